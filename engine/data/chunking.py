"""The chunks in which an array on disk is stored. Reading any entry of one decodes all of it."""

import numbers
from collections.abc import Iterable
from typing import Any

from ..kernels.rows import cut

PIECE_ENTRIES = 1 << 22  # that are read at once, unless a chunk has more
LARGEST_PIECE = 1 << 26  # beyond it, a band of chunks is read in several parts, and so decoded several times


def chunks_of(array: Any) -> tuple[int, ...] | None:
    """Their shape, as h5py, Zarr, xarray or netCDF4 states it. None for an array that has none."""
    encoding = getattr(array, "encoding", None) or {}
    stated = getattr(array, "chunks", None) or encoding.get("chunksizes") or encoding.get("chunks")
    stated = stated or (array.chunking() if hasattr(array, "chunking") else None)
    if not isinstance(stated, tuple | list) or len(stated) != len(array.shape):
        return None
    if not all(isinstance(size, numbers.Integral) for size in stated):
        return None
    return tuple(max(1, min(int(size), whole)) for size, whole in zip(stated, array.shape, strict=True))


def widest(matrices: Iterable[Any]) -> tuple[int, ...] | None:
    """Chunks that hold those of all these matrices."""
    found = [chunks for chunks in map(chunks_of, matrices) if chunks]
    return tuple(map(max, zip(*found, strict=True))) or None


def pieces(shape: tuple[int, ...], chunks: tuple[int, ...], entries: int = 0) -> tuple[list[slice], list[slice]]:
    """Runs of rows and of columns that cut a matrix into pieces of whole chunks, as wide as `entries` allow."""
    (m, n), (height, width), entries = shape, chunks, entries or PIECE_ENTRIES
    width = min(width * max(1, entries // (height * width)), n, max(1, LARGEST_PIECE // height))
    return cut(m, height * max(1, entries // (height * width))), cut(n, width)
