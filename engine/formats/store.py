"""Results as Zarr stores. docs/formats.md describes the layout."""

import os
import uuid
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from ..result import Result
from .output import staged

FORMAT, VERSION = "splitspcp-result", 1
CHUNK_ENTRIES = 1 << 20


def _create(folder: Path, result: Result) -> None:
    import zarr
    from zarr.codecs import BloscCodec

    (m, n), k = result.shape, result.rank
    attributes = {
        "format": FORMAT,
        "format_version": VERSION,
        "id": uuid.uuid4().hex,
        "result": result._facts,
    }
    sparse = (m, n) if result._facts["measurements"] is None else (result._facts["measurements"],)
    group = zarr.create_group(folder, attributes=attributes)
    for name, shape in (("U", (m, k)), ("s", (k,)), ("Vt", (k, n)), ("S", sparse)):
        row = max(1, shape[1]) if len(shape) == 2 else 1
        chunks = (max(1, min(shape[0], CHUNK_ENTRIES // row)), row)[: len(shape)]
        codec = BloscCodec(cname="lz4", shuffle="noshuffle") if name == "S" else None
        group.create_array(name, shape=shape, chunks=chunks, dtype="f8", compressors=codec)
    if k:
        _writer(folder, "s")[...], _writer(folder, "Vt")[...] = result.s, result.Vt


def _writer(folder: Path, name: str) -> Any:
    import zarr

    # Chunks of zeros are written too, so that a missing chunk is damage and never reads as zeros.
    with zarr.config.set({"array.write_empty_chunks": True}):
        return zarr.open_array(folder / name, mode="r+")


def _check_whole(folder: Path, why: str) -> None:
    import zarr

    for name in ("U", "s", "Vt", "S"):
        array = zarr.open_array(folder / name, mode="r")
        missing = array.size and array.nchunks - array.nchunks_initialized
        if missing:
            raise OSError(f"{why}: {missing} of the {array.nchunks} chunks of {name} are missing")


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


def save(result: Result, path: str | os.PathLike[str], force: bool) -> None:
    from ..runtimes.inputs import is_dask
    from ..runtimes.local import communicator

    with communicator(result._comm) as ranks, ExitStack() as stack:

        def begin() -> Path:
            folder = stack.enter_context(staged(path, force))
            _create(folder, result)
            return folder

        def finish() -> None:
            _check_whole(folder, f"{path} must be on a file system that all ranks and workers share")
            stack.close()

        folder = ranks.broadcast(ranks.together(begin if ranks.rank == 0 else Path))
        counts = ranks.gather(int(result.U.shape[0]))
        for name, read in (("U", result.U.__getitem__), ("S", result.sparse))[not result.rank :]:
            array = ranks.together(lambda name=name: _writer(folder, name))  # type: ignore[misc]
            if is_dask(result.U):
                read(slice(None)).rechunk(array.chunks).store(array, lock=False, scheduler=result._client)
            else:
                _write_rows(array, read, counts if ranks.size > 1 else array.shape[:1], ranks)
        ranks.together(finish if ranks.rank == 0 else lambda: None)


class _StoredSparse:
    def __init__(self, path: Path, identity: str) -> None:
        self.path, self.identity = path, identity

    def __call__(self, rows: slice) -> np.ndarray:
        group = _open(self.path)
        if group.attrs["id"] != self.identity:
            raise OSError(f"{self.path} has been replaced since it was loaded; load it again")
        return group["S"][rows]


def _open(path: Path) -> Any:
    import zarr

    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist")
    try:
        group = zarr.open_group(path, mode="r")
    except (OSError, ValueError, TypeError) as error:
        raise ValueError(f"{path} is not a splitspcp result") from error
    attributes: Any = group.attrs
    if attributes.get("format") != FORMAT:
        raise ValueError(f"{path} is a Zarr store, but not a splitspcp result")
    if attributes["format_version"] > VERSION:
        raise ValueError(f"{path} has format version {attributes['format_version']}, which needs a newer splitspcp")
    return group


def load(path: str | os.PathLike[str]) -> Result:
    """Open a saved result. It needs no X. The factors are read now, and S when it is asked for."""
    path = Path(path).resolve()
    group = _open(path)
    _check_whole(path, f"{path} is damaged")
    U, s, Vt = (group[name][...] if group[name].size else np.zeros(group[name].shape) for name in ("U", "s", "Vt"))
    return Result(U, s, Vt, dict(group.attrs["result"]), _StoredSparse(path, group.attrs["id"]))
