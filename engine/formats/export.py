"""One part of an answer as a file of another format, a block at a time, with the input's shape and labels."""

import re
from collections.abc import Callable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..data.forms import Form, hollow
from ..data.unfolding import slabs
from ..kernels.rows import cut, is_sparse
from .table import Table
from .table_output import as_rows, write_text

BLOCK_ENTRIES = 1 << 22
OLD_MAT_BYTES = 1 << 27  # up to here a .mat is in version 5, which SciPy reads but cannot write in blocks


class Exported(NamedTuple):
    name: str
    read: Callable[[slice], Any]  # rows of the matrix
    form: Form
    units: bool  # whether its values are in the input's units

    @property
    def dtype(self) -> np.dtype:
        return self.read(slice(0, 1)).dtype

    def blocks(self) -> Iterator[tuple[slice, np.ndarray]]:
        m, *rest = self.form.matrix_shape
        for span in cut(m, 1 + BLOCK_ENTRIES // int(np.prod(rest))):
            block = self.read(span)
            yield span, block.toarray() if is_sparse(block) else block

    def boxes(self) -> Iterator[tuple[tuple[slice, ...], np.ndarray]]:
        """The same, as boxes of the input's shape."""
        axis, cells = self.form.axis, self.form.cells
        for span, block in self.blocks():
            if axis is None:
                yield (span,), block
                continue
            for box in slabs(cells, span.start, span.stop):
                shape = [len(range(size)[part]) for size, part in zip(cells, box, strict=True)]
                values, block = np.split(block, [np.prod(shape)])
                yield (*box[:axis], slice(None), *box[axis:]), np.moveaxis(values.reshape(*shape, -1), -1, axis)

    def fill(self, target: Any) -> None:
        for box, values in self.boxes():
            target[box] = values

    def labels(self) -> Any:
        found = self.form.labels()
        return hollow(self.form.shape) if found is None else found


def _npy(path: Path, part: Exported) -> None:
    part.fill(np.lib.format.open_memmap(path, "w+", part.dtype, part.form.shape))


def _tiff(path: Path, part: Exported) -> None:
    """A page for each sample, in single precision, which is what image programs open."""
    import tifffile

    shape, axis = list(part.form.shape), part.form.axis or 0
    shape.insert(0, shape.pop(axis))
    dtype = np.complex64 if part.dtype.kind == "c" else np.float32
    part.fill(np.moveaxis(tifffile.memmap(path, shape=tuple(shape), dtype=dtype, photometric="minisblack"), 0, axis))


def _netcdf(path: Path, part: Exported) -> None:
    import h5netcdf

    labels = part.labels()
    labels = labels.rename({name: re.sub(r"[ /]", "_", name) for name in labels.coords if re.search("[ /]", name)})
    coordinates = labels.coords.to_dataset().reset_coords()
    for variable in coordinates.variables.values():
        variable.encoding = {k: v for k, v in variable.encoding.items() if k in ("units", "calendar")}
    coordinates.to_netcdf(path, engine="h5netcdf")
    name = (
        re.sub(r"\W", "_", part.form.name or "") if part.form.labels() is not None and "row" not in labels.dims else ""
    )
    with h5netcdf.File(path, "a") as file:
        for dimension in set(labels.dims) - set(file.dimensions):
            file.dimensions[dimension] = labels.sizes[dimension]
        target = file.create_variable(name or part.name, labels.dims, part.dtype, fillvalue=np.nan)
        attributes = {**(labels.attrs if part.units else {}), "splitspcp_part": part.name}
        if beside := [other for other in labels.coords if other not in labels.dims]:
            attributes["coordinates"] = " ".join(beside)
        target.attrs.update({k: v if np.asarray(v).dtype.kind in "iuf" else str(v) for k, v in attributes.items()})
        part.fill(target)


def _mat(path: Path, part: Exported) -> None:
    shape, is_complex = part.form.shape, part.dtype.kind == "c"
    if np.prod(shape) * part.dtype.itemsize <= OLD_MAT_BYTES:
        from scipy.io import savemat

        part.fill(whole := np.empty(shape, part.dtype))
        return savemat(path, {part.name: whole}, appendmat=False)
    import h5py

    dtype = np.dtype([("real", float), ("imag", float)] if is_complex else float)
    with h5py.File(path, "w", userblock_size=512) as file:
        target = file.create_dataset(part.name, shape[::-1], dtype)
        target.attrs["MATLAB_class"] = np.bytes_("double")
        for box, values in part.boxes():  # MATLAB stores columns first
            target[(..., *box[::-1])] = np.ascontiguousarray(values.T).view(dtype)
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(116) + bytes(8) + b"\x00\x02IM")


def _table(part: Exported) -> tuple[list[str], Iterator[list[Any]]]:
    """The names of the columns, and blocks of them: the labels of each row or cell, and then its values."""
    labels, form = part.labels(), part.form
    across = labels.dims[-1 if form.axis is None else form.axis]
    down = [name for name in labels.dims if name != across]
    beside = [labels[name] for name in down if name in labels.coords or len(down) > 1]
    beside += [c for name, c in labels.coords.items() if name not in down and c.ndim and set(c.dims) <= set(down)]
    heads = labels[across].to_numpy()
    names = np.datetime_as_string(heads, "auto") if heads.dtype.kind == "M" else heads

    def columns(span: slice, block: np.ndarray) -> list[Any]:
        places = dict(
            zip(down, np.unravel_index(np.arange(span.start, span.stop), [labels.sizes[d] for d in down]), strict=True)
        )
        return [*(c.to_numpy()[tuple(places[d] for d in c.dims)] for c in beside), *np.ascontiguousarray(block.T)]

    header = [*(str(c.attrs.get("title", c.name)) for c in beside), *map(str, names)]
    return header, (columns(*each) for each in part.blocks())


def _parquet(path: Path, part: Exported) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    header, blocks = _table(part)
    first = pa.table(next(blocks), names=header)
    with pq.ParquetWriter(path, first.schema) as writer:
        for table in chain([first], (pa.table(columns, names=header) for columns in blocks)):
            writer.write_table(table)


def _csv(path: Path, part: Exported) -> None:
    header, blocks = _table(part)
    dated = ([np.datetime_as_string(c, "auto") if c.dtype.kind == "M" else c for c in columns] for columns in blocks)
    head = [header] * (part.form.labels() is not None or part.form.axis is not None)
    like = Table("text", separator="\t" if path.suffix == ".tsv" else ",")
    write_text(path, like, chain(head, (row for columns in dated for row in as_rows(None, columns))), digits="")


WRITERS: dict[str, Callable[[Path, Exported], None]] = {
    ".nc": _netcdf, ".tif": _tiff, ".tiff": _tiff, ".npy": _npy, ".mat": _mat, ".parquet": _parquet,
    ".csv": _csv, ".tsv": _csv,
}  # fmt: skip


def writer(path: Path, part: Exported) -> Callable[[Path, Exported], None]:
    if path.suffix.lower() not in WRITERS:
        raise ValueError(f"cannot write {path.suffix or 'a file without a suffix'}; choose from {', '.join(WRITERS)}")
    if part.dtype.kind == "c" and WRITERS[path.suffix.lower()] in (_netcdf, _parquet, _csv):
        raise ValueError(f"{path.suffix} has no complex numbers; write .npy, .mat or .tif")
    return WRITERS[path.suffix.lower()]
