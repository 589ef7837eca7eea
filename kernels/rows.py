"""One rank's rows of X, kept as they came: arrays, memory maps or datasets on disk."""

from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

KERNEL_TYPES = tuple(map(np.dtype, ("uint8", "int16", "uint16", "float32", "float64")))


def kernel_type(dtype: Any) -> np.dtype:
    """The type in which the kernels read data of `dtype`."""
    native = np.dtype(dtype).newbyteorder("=")
    return next((t for t in KERNEL_TYPES if np.can_cast(native, t)), KERNEL_TYPES[-1])


def on_gpu(array: Any) -> bool:
    return hasattr(array, "__cuda_array_interface__")


def in_memory(array: Any) -> bool:
    """False for memory maps, their views, and datasets on disk."""
    while isinstance(array, np.ndarray) and not isinstance(array, np.memmap):
        if array.base is None or not isinstance(array.base, np.ndarray):
            return True
        array = array.base
    return False


class Block(NamedTuple):
    start: int  # the first row's number in the whole matrix
    x: Any
    mask: Any = None  # True = observed


class Rows:
    """Blocks of rows, read as if they were stacked. There is at least one, which may be empty."""

    def __init__(self, blocks: Sequence[Block]) -> None:
        self.blocks = list(blocks)
        self.edges = [0, *accumulate(b.x.shape[0] for b in blocks)]
        self.shape = (self.edges[-1], int(blocks[0].x.shape[1]))
        self.dtype = kernel_type(np.result_type(*{b.x.dtype for b in blocks}))
        self.masked = any(b.mask is not None for b in blocks)

    def numbers(self) -> np.ndarray:
        """Each row's number in the whole matrix."""
        return np.concatenate([np.arange(b.start, b.start + b.x.shape[0]) for b in self.blocks])

    def locate(self, numbers: np.ndarray) -> list[tuple[int, int]]:
        """(position in `numbers`, local row) for those of these rows that are held here."""
        return [
            (int(i), edge + int(numbers[i]) - b.start)
            for b, edge in zip(self.blocks, self.edges, strict=False)
            for i in np.flatnonzero((numbers >= b.start) & (numbers < b.start + b.x.shape[0]))
        ]

    def read(self, rows: slice, xp: Any = np) -> tuple[Any, Any]:
        """(values, mask or None), C-contiguous and in the kernels' type. A view where possible."""
        first = min(bisect_right(self.edges, rows.start), len(self.blocks)) - 1
        values, masks = [], []
        for block, edge in zip(self.blocks[first:], self.edges[first:], strict=False):
            part = slice(max(0, rows.start - edge), rows.stop - edge)
            values.append(xp.ascontiguousarray(xp.asarray(block.x[part]), dtype=self.dtype))
            if self.masked:
                seen = xp.ones(values[-1].shape, dtype=bool) if block.mask is None else block.mask[part]
                masks.append(xp.ascontiguousarray(xp.asarray(seen), dtype=bool))
            if edge + block.x.shape[0] >= rows.stop:
                break
        if len(values) == 1:
            return values[0], masks[0] if masks else None
        return xp.concatenate(values), xp.concatenate(masks) if masks else None


class View:
    """Part of a matrix on disk (HDF5, Zarr), or of its transpose, that reads only what is sliced."""

    ndim = 2

    def __init__(self, source: Any, ranges: tuple[range, ...] | None = None, flipped: bool = False) -> None:
        self.source, self.flipped, self.dtype = source, flipped, np.dtype(source.dtype)
        self.ranges = ranges or tuple(map(range, source.shape))
        self.shape = tuple(map(len, self.ranges))[:: -1 if flipped else 1]

    @property
    def T(self) -> "View":
        return View(self.source, self.ranges, not self.flipped)

    def __getitem__(self, rows: slice) -> "View":
        down, across = self.ranges
        return View(self.source, (down, across[rows]) if self.flipped else (down[rows], across), self.flipped)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        if 0 in self.shape:
            return np.empty(self.shape, dtype or self.dtype)
        values = np.asarray(self.source[tuple(slice(r.start, r.stop) for r in self.ranges)], dtype)
        return values.T if self.flipped else values


def cut(m: int, size: int) -> list[slice]:
    """m rows in runs of `size`. No rows make one empty run, so that every rank does every step."""
    return [slice(lo, min(m, lo + size)) for lo in range(0, max(m, 1), max(size, 1))]
