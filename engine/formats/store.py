"""Answers as Zarr stores: named arrays, and facts in the attributes. docs/formats.md describes each kind."""

import os
import uuid
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..data.arrays import is_dask
from ..data.forms import Form
from ..runtimes.local import communicator
from .labels import write_form
from .output import staged

RESULT, FIT = "splitspcp-result", "splitspcp-fit"
VERSIONS = {RESULT: 2, FIT: 1}  # the newest that we read
CHUNK_ENTRIES = 1 << 20


class ByRows(NamedTuple):
    """An array whose rows are spread over the ranks or the workers, and are written a run at a time."""

    shape: tuple[int, ...]  # of the whole
    dtype: Any
    read: Callable[[slice], Any]  # some of this rank's rows
    held: int  # how many this rank has
    compress: bool = False


def scattered(name: str, csr: Any, comm: Any, client: Any) -> dict[str, ByRows]:
    """The three arrays that hold a sparse matrix. `csr` is this rank's rows, or a Dask array."""
    if is_dask(csr):
        import dask
        from scipy.sparse import csr_array, vstack

        csr = csr_array(vstack(dask.compute(*csr.to_delayed().ravel(), scheduler=client), format="csr"))
    parts = {
        "values": csr.data,
        "columns": csr.indices.astype(np.int64),
        "counts": np.diff(csr.indptr).astype(np.int64),
    }
    with communicator(comm) as ranks:
        return {
            f"{name}_{part}": ByRows((sum(ranks.gather(len(a))),), a.dtype, a.__getitem__, len(a), True)
            for part, a in parts.items()
        }


def _create(folder: Path, attributes: dict[str, Any], arrays: dict[str, Any]) -> None:
    import zarr
    from zarr.codecs import BloscCodec

    group = zarr.create_group(folder, attributes=attributes)
    for name, array in arrays.items():
        shape, spread = array.shape, isinstance(array, ByRows)
        row = max(1, shape[1]) if len(shape) == 2 else 1
        chunks = (max(1, min(shape[0], CHUNK_ENTRIES // row)), row)[: len(shape)]
        codec = BloscCodec(cname="lz4", shuffle="noshuffle") if spread and array.compress else None
        group.create_array(name, shape=shape, chunks=chunks, dtype=array.dtype, compressors=codec)
        if not spread and array.size:
            _writer(folder, name)[...] = array


def _writer(folder: Path, name: str) -> Any:
    import zarr

    # Chunks of zeros are written too, so that a missing chunk is damage and never reads as zeros.
    with zarr.config.set({"array.write_empty_chunks": True}):
        return zarr.open_array(folder / name, mode="r+")


def _checked(folder: Path, name: str, why: str) -> Any:
    import zarr

    try:
        array = zarr.open_array(folder / name, mode="r")
    except (OSError, ValueError) as error:
        raise OSError(f"{why}: the array {name} is missing") from error
    missing = array.size and array.nchunks - array.nchunks_initialized
    if missing:
        raise OSError(f"{why}: {missing} of the {array.nchunks} chunks of {name} are missing")
    return array


def _write_rows(array: Any, read: Callable[[slice], Any], counts: list[int], ranks: Any) -> None:
    """Ranks whose rows share a chunk take turns at it, since writing part of a chunk rewrites all of it."""
    size, starts = array.chunks[0], np.cumsum([0, *counts]).tolist()
    first, end = starts[ranks.rank], starts[ranks.rank + 1]
    boundary = min(end, first + -first % size)
    heads = [start // size if start % size and count else None for start, count in zip(starts, counts, strict=False)]
    turns = [0 if head is None else heads[: rank + 1].count(head) for rank, head in enumerate(heads)]

    def write(lo: int, hi: int) -> None:
        for start in range(lo, hi, size):
            stop = min(hi, start + size)
            array[start:stop] = read(slice(start - first, stop - first))

    ranks.together(lambda: write(boundary, end))
    for turn in range(1, max(turns) + 1):
        ranks.together(lambda mine=turn == turns[ranks.rank]: write(first, boundary if mine else first))


def save(
    path: str | os.PathLike[str],
    force: bool,
    kind: tuple[str, int],
    attributes: dict[str, Any],
    arrays: dict[str, np.ndarray | ByRows],
    form: Form,
    comm: Any = None,
    client: Any = None,
) -> None:
    """Under MPI every rank calls this. Plain arrays are the same on all of them."""
    with communicator(comm) as ranks, ExitStack() as stack:

        def begin() -> Path:
            folder = stack.enter_context(staged(path, force))
            head: dict[str, Any] = {"format": kind[0], "format_version": kind[1], "id": uuid.uuid4().hex}
            if form.matrix_shape == (arrays["U"].shape[0], arrays["Vt"].shape[1]) and (
                about := write_form(folder, form)
            ):
                head["form"] = about
            _create(folder, {**head, **attributes}, arrays)
            return folder

        def finish() -> None:
            for name in arrays:
                _checked(folder, name, f"{path} must be on a file system that all ranks and workers share")
            stack.close()

        folder = ranks.broadcast(ranks.together(begin if ranks.rank == 0 else Path))
        for name, rows in arrays.items():
            if isinstance(rows, ByRows) and all(rows.shape):
                array = ranks.together(lambda name=name: _writer(folder, name))  # type: ignore[misc]
                if is_dask(rows.read(slice(0, 0))):
                    rows.read(slice(None)).rechunk(array.chunks).store(array, lock=False, scheduler=client)
                else:
                    _write_rows(array, rows.read, ranks.gather(rows.held), ranks)
        ranks.together(finish if ranks.rank == 0 else lambda: None)


class Store:
    """A saved answer, open for reading."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).resolve()
        self.attributes = self._attributes()
        self.kind = self.attributes["format"]

    def _attributes(self) -> dict[str, Any]:
        import zarr

        if not self.path.exists():
            raise FileNotFoundError(f"{self.path} does not exist")
        try:
            found: dict[str, Any] = dict(zarr.open_group(self.path, mode="r").attrs)
        except (OSError, ValueError, TypeError) as error:
            raise ValueError(f"{self.path} is not a splitspcp result") from error
        if found.get("format") not in VERSIONS:
            raise ValueError(f"{self.path} is a Zarr store, but not a splitspcp result")
        if found["format_version"] > VERSIONS[found["format"]]:
            raise ValueError(f"{self.path} has format version {found['format_version']}, which needs a newer splitspcp")
        return found

    def whole(self, name: str) -> np.ndarray:
        array = _checked(self.path, name, f"{self.path} is damaged")
        return array[...] if array.size else np.zeros(array.shape, array.dtype)

    def scattered(self, name: str, n: int) -> Any:
        from scipy.sparse import csr_array

        values, columns, counts = (self.whole(f"{name}_{part}") for part in ("values", "columns", "counts"))
        return csr_array((values, columns, np.append(0, np.cumsum(counts))), (len(counts), n))

    def lazy(self, name: str) -> "Lazy":
        return Lazy(self, _checked(self.path, name, f"{self.path} is damaged"))

    def check_unchanged(self) -> None:
        if self._attributes()["id"] != self.attributes["id"]:
            raise OSError(f"{self.path} has been replaced since it was loaded; load it again")


class Lazy:
    """An array of a store, read when it is sliced."""

    def __init__(self, store: Store, array: Any) -> None:
        self.store, self.array, self.shape, self.dtype = store, array, array.shape, array.dtype

    def __getitem__(self, index: Any) -> np.ndarray:
        self.store.check_unchanged()
        return self.array[index]
