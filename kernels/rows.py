"""One rank's rows of X, kept as they came: arrays, memory maps or datasets on disk."""

import sys
from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

RUN_ENTRIES = 1 << 22  # read from a dataset on disk at once
GPU_RUN_ENTRIES = 1 << 14  # gathered on a GPU at once, so that a sample needs next to none of its memory
KERNEL_TYPES = tuple(map(np.dtype, ("uint8", "int16", "uint16", "float32", "float64")))


def kernel_type(dtype: Any) -> np.dtype:
    """The type in which the kernels read data of `dtype`."""
    native = np.dtype(dtype).newbyteorder("=")
    if native.kind == "c":
        return np.dtype(np.complex64 if native.itemsize <= 8 else np.complex128)
    return next((t for t in KERNEL_TYPES if np.can_cast(native, t)), KERNEL_TYPES[-1])


def on_gpu(array: Any) -> bool:
    """Whether it is a CuPy array. Other libraries' GPU arrays become such where they come in."""
    return isinstance(array, getattr(sys.modules.get("cupy"), "ndarray", ()))


def on_host(array: Any) -> np.ndarray:
    return array.get() if on_gpu(array) else np.asarray(array)


def is_sparse(array: Any) -> bool:
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(array)


def with_gaps(csr: Any) -> np.ndarray:
    """A few rows of a sparse matrix, with NaN for what it does not store."""
    out = np.full(csr.shape, np.nan, np.result_type(csr.dtype, np.float32))
    out[np.repeat(np.arange(len(out)), np.diff(csr.indptr)), csr.indices] = csr.data
    return out


def in_memory(array: Any) -> bool:
    """False for memory maps, their views, and datasets on disk."""
    while isinstance(array, np.ndarray) and not isinstance(array, np.memmap):
        if array.base is None or not isinstance(array.base, np.ndarray):
            return True
        array = array.base
    return False


def _in_library(array: Any, xp: Any) -> Any:
    return array.get() if xp is np and on_gpu(array) else xp.asarray(array)


def _picked(x: Any, rows: np.ndarray) -> np.ndarray:
    if on_gpu(x):
        with x.device:
            spans = cut(len(rows), 1 + GPU_RUN_ENTRIES // x.shape[1])
            return np.concatenate([x[__import__("cupy").asarray(rows[span])].get() for span in spans])
    if isinstance(x, np.ndarray):
        return x[rows]
    # A dataset on disk is stored in chunks, so it is read in long runs.
    seekable = getattr(x.source, "seekable", False) and not x.flipped
    runs = np.split(
        rows, np.flatnonzero(np.diff(rows) > 1 if seekable else np.diff(rows // (1 + RUN_ENTRIES // x.shape[1]))) + 1
    )
    return np.concatenate([np.asarray(x[int(run[0]) : int(run[-1]) + 1])[run - run[0]] for run in runs])


class Block(NamedTuple):
    start: int  # the first row's number in the whole matrix
    x: Any  # if it is a CSR array, what it does not store is missing
    mask: Any = None  # True = observed


class Rows:
    """Blocks of rows, read as if they were stacked. There is at least one, which may be empty."""

    def __init__(self, blocks: Sequence[Block]) -> None:
        self.blocks = list(blocks)
        self.edges = [0, *accumulate(b.x.shape[0] for b in blocks)]
        self.shape = (self.edges[-1], int(blocks[0].x.shape[1]))
        self.dtype = kernel_type(np.result_type(*{b.x.dtype for b in blocks}))
        self.sparse = is_sparse(blocks[0].x)
        self.dtype = np.result_type(self.dtype, np.float32) if self.sparse else self.dtype
        self.stored = (
            1 + sum(b.x.nnz for b in blocks) // max(1, self.shape[0]) if self.sparse else self.shape[1]
        )  # a row
        self._joined: Any = None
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

    def scattered(self, rows: slice | np.ndarray) -> Any:
        """Some rows of a sparse matrix, as a CSR array."""
        if len(self.blocks) > 1 and self._joined is None:
            self._joined = sys.modules["scipy.sparse"].vstack([block.x for block in self.blocks], format="csr")
        return (self.blocks[0].x if self._joined is None else self._joined)[rows]

    def take(self, local: np.ndarray) -> Any:
        """Some rows, given in rising order, on the host and with NaN for what is missing, unless they are sparse."""
        if self.sparse:
            return self.scattered(local)
        out = np.empty((len(local), self.shape[1]), np.result_type(self.dtype, np.float32))
        for block, lo, hi in zip(self.blocks, self.edges, self.edges[1:], strict=False):
            first, end = np.searchsorted(local, [lo, hi])
            if end > first:
                out[first:end] = _picked(block.x, local[first:end] - lo)
                if block.mask is not None:
                    out[first:end][~_picked(block.mask, local[first:end] - lo)] = np.nan
        return out

    def read(self, rows: slice, xp: Any = np) -> tuple[Any, Any]:
        """(values, mask or None), C-contiguous and in the kernels' type. A view where possible."""
        if self.sparse:
            return xp.asarray(with_gaps(self.scattered(rows)).astype(self.dtype, copy=False)), None
        first = min(bisect_right(self.edges, rows.start), len(self.blocks)) - 1
        values, masks = [], []
        for block, edge in zip(self.blocks[first:], self.edges[first:], strict=False):
            part = slice(max(0, rows.start - edge), rows.stop - edge)
            values.append(xp.ascontiguousarray(_in_library(block.x[part], xp), dtype=self.dtype))
            if self.masked:
                seen = xp.ones(values[-1].shape, dtype=bool) if block.mask is None else block.mask[part]
                masks.append(xp.ascontiguousarray(_in_library(seen, xp), dtype=bool))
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
    def chunks(self) -> tuple[int, ...] | None:
        found = getattr(self.source, "chunks", None)
        return found and tuple(found)[:: -1 if self.flipped else 1]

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


def unbroken(lines: np.ndarray) -> Any:
    """A slice where one serves, as it copies nothing."""
    return slice(int(lines[0]), int(lines[-1]) + 1) if len(lines) and (np.diff(lines) == 1).all() else lines


def cut(m: int, size: int) -> list[slice]:
    """m rows in runs of `size`. No rows make one empty run, so that every rank does every step."""
    return [slice(lo, min(m, lo + size)) for lo in range(0, max(m, 1), max(size, 1))]
