"""Answers as Zarr stores: named arrays, and facts in the attributes. docs/formats.md describes each kind."""

import os
import shutil
import uuid
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...data.arrays import is_dask
from ...data.forms import Form
from ...runtimes.local import communicator
from ..chunks import cut_chunks
from ..output import shared_stage, staged
from ..signals import held_back
from .labels import packed

RESULT, FIT, MODEL, APPLIED = "splitspcp-result", "splitspcp-fit", "splitspcp-model", "splitspcp-applied"
VERSIONS = {RESULT: 3, FIT: 3, MODEL: 1, APPLIED: 1}  # those that we write, and the newest that we read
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
    from zarr.codecs import BloscCodec, Crc32cCodec

    group = zarr.create_group(folder, attributes=attributes)
    for name, array in arrays.items():
        shape, spread = array.shape, isinstance(array, ByRows)
        row = max(1, shape[1]) if len(shape) == 2 else 1
        chunks = (max(1, min(shape[0], CHUNK_ENTRIES // row)), row)[: len(shape)]
        codecs: Any = [BloscCodec(cname="lz4", shuffle="noshuffle")] if spread and array.compress else []
        group.create_array(name, shape=shape, chunks=chunks, dtype=array.dtype, compressors=[*codecs, Crc32cCodec()])
        if not spread and array.size:
            _Writer(folder, name)[...] = array


class _Writer:
    """One array of a store that is being written, on any rank or worker."""

    def __init__(self, folder: Path, name: str) -> None:
        import zarr

        found: Any = zarr.open_array(folder / name, mode="r+")
        # Chunks of zeros are written too, so that a missing chunk is damage and never reads as zeros.
        self.array = zarr.Array(zarr.AsyncArray(found.metadata, found.store_path, {"write_empty_chunks": True}))
        self.folder, self.chunks = folder, found.chunks

    def __setitem__(self, index: Any, values: Any) -> None:
        # Zarr writes from a thread of its own and makes any folder that it lacks, so a write that outlived a
        # stopped save would bring the discarded folder back.
        with held_back():
            self.array[index] = values
        if not (self.folder / "zarr.json").exists():
            shutil.rmtree(self.folder, ignore_errors=True)
            raise OSError(f"{self.folder} was discarded while it was being written")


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


def _values(store: Path, name: str, array: Any, index: Any) -> np.ndarray:
    try:
        return array[index]
    except (ValueError, RuntimeError) as error:
        cause = "it fails its checksum" if "checksum" in str(error) else error
        raise OSError(f"{store} is damaged: a chunk of {name} cannot be read, as {cause}") from error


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
    kind: str,
    attributes: dict[str, Any],
    arrays: dict[str, np.ndarray | ByRows],
    form: Form,
    comm: Any = None,
    client: Any = None,
    annex: Callable[[Path], None] | None = None,
    shape: tuple[int, ...] | None = None,
) -> None:
    """Under MPI every rank calls this. Plain arrays are the same on all of them.

    `annex` gets the finished store's folder before that takes its place, and may add files to it.
    `shape` is the matrix's, where there are no factors to give it.
    """
    whole = shape or (arrays["U"].shape[0], arrays["Vt"].shape[1])
    with communicator(comm) as ranks, ExitStack() as stack:

        def begin() -> Path:
            folder = stack.enter_context(staged(path, force, [Path(origin.path) for origin in form.origins]))
            # Under MPI a form may describe only this rank's rows.
            about, labels = packed(form if form.matrix_shape == whole else Form(whole, origins=form.origins), folder)
            head = {"format": kind, "format_version": VERSIONS[kind], "id": uuid.uuid4().hex, "form": about}
            with held_back():
                _create(folder, {**head, **attributes}, arrays | labels)
            return folder

        def finish() -> None:
            for name in arrays:
                _checked(folder, name, f"{path} must be on a file system that all ranks and workers share")
            try:
                if annex:
                    annex(folder)
            except (ValueError, TypeError, ArithmeticError, LookupError, MemoryError):
                stack.close()  # the answer is worth keeping without it
                raise
            stack.close()

        folder = ranks.broadcast(ranks.together(begin if ranks.rank == 0 else Path))
        if ranks.size > 1:
            stack.enter_context(shared_stage(folder))
        for name, rows in arrays.items():
            if isinstance(rows, ByRows) and all(rows.shape):
                array = ranks.together(lambda name=name: _Writer(folder, name))  # type: ignore[misc]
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

    def _array(self, name: str) -> Any:
        array = _checked(self.path, name, f"{self.path} is damaged")
        if cut := cut_chunks(self.path / name, array):
            raise OSError(f"{self.path} is damaged: {len(cut)} of the {array.nchunks} chunks of {name} are cut short")
        return array

    def whole(self, name: str) -> np.ndarray:
        array = self._array(name)
        return _values(self.path, name, array, ...) if array.size else np.zeros(array.shape, array.dtype)

    def scattered(self, name: str, n: int) -> Any:
        from scipy.sparse import csr_array

        values, columns, counts = (self.whole(f"{name}_{part}") for part in ("values", "columns", "counts"))
        return csr_array((values, columns, np.append(0, np.cumsum(counts))), (len(counts), n))

    def lazy(self, name: str) -> "Lazy":
        return Lazy(self, name, self._array(name))

    def check_unchanged(self) -> None:
        if self._attributes()["id"] != self.attributes["id"]:
            raise OSError(f"{self.path} has been replaced since it was loaded; load it again")


class Lazy:
    """An array of a store, read when it is sliced."""

    def __init__(self, store: Store, name: str, array: Any) -> None:
        self.store, self.name, self.array = store, name, array
        self.shape, self.dtype = array.shape, array.dtype

    def __getitem__(self, index: Any) -> np.ndarray:
        self.store.check_unchanged()
        return _values(self.store.path, self.name, self.array, index)
