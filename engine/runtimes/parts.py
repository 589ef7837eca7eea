"""The m×n parts of an answer, built on demand from X and the factors, here or on a Dask cluster."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..data.arrays import as_block
from ..kernels.devices.cpu import Cpu
from ..kernels.rows import Rows, cut, kernel_type, with_gaps
from .dask.allocator import freed_memory_kept
from .layout import host_values

RUN_ENTRIES = 1 << 16  # a formula's temporaries stay in cache
READ_ENTRIES = 1 << 22  # from disk at once
GPU_ENTRIES = 1 << 22  # in a run on a GPU: few launches, and temporaries of some hundred MB
SPARSE_PARTS = ("sparse", "outlier_probability")  # zero wherever X is missing


@dataclass(frozen=True)
class Shrinkage:
    """S under the l1 penalty. `right` is diag(s)·Vt."""

    right: np.ndarray
    threshold: float

    def sparse(self, x: np.ndarray, U: np.ndarray) -> np.ndarray:
        R = x - U @ self.right
        R -= np.clip(R, -self.threshold, self.threshold)
        R[np.isnan(R)] = 0
        return R

    def narrowed(self, columns: np.ndarray) -> "Shrinkage":
        return replace(self, right=self.right[:, columns])

    @property
    def width(self) -> int:
        return self.right.shape[1]

    def dtype(self, part: str, data: Any) -> np.dtype:
        return np.dtype(float)


class Formula(NamedTuple):
    """The method `name` of a `Shrinkage` or a `LinearModel`. It takes some rows of X, and those of the other arrays."""

    model: Any
    name: str

    def __call__(self, *rows: Any) -> np.ndarray:
        return getattr(self.model, self.name)(*rows)

    def empty(self, count: int, data: Any, sparse: bool = False) -> Any:
        """Room for so many of its rows, where X has the type `data`."""
        shape, dtype = (count, self.model.width), self.model.dtype(self.name, data)
        if sparse and self.name in SPARSE_PARTS:
            from scipy.sparse import csr_array

            return csr_array(shape, dtype=dtype)
        return np.empty(shape, dtype)


def in_runs(
    work: Callable[[Any, slice], Any], rows: Rows | None, span: slice, height: int, threads: int | None
) -> list:
    """`work` of each run of these rows and of its place, on several threads. X may be on disk, so it is read in longer
    runs."""
    found: list[Any] = []

    def job(x: Any, first: int, runs: list[slice], base: int, number: int) -> None:
        run = runs[number]
        found[base + number] = work(None if x is None else x[run], slice(first + run.start, first + run.stop))

    host = Cpu(threads if span.stop - span.start > height else 1)
    with host.active():
        longest = height * max(1, READ_ENTRIES // (height * rows.shape[1])) if rows else span.stop
        for first in range(span.start, span.stop, max(longest, 1)):
            last = min(first + longest, span.stop)
            x, runs = host_values(rows, slice(first, last)) if rows else None, cut(last - first, height)
            found += [None] * len(runs)
            host.deal(partial(job, x, first, runs, len(found) - len(runs)), len(runs))
    return found


@dataclass
class Part:
    """Refers to X and does not copy it. `rows` is None if the formula needs no X."""

    formula: Formula
    rows: Rows | None
    others: tuple[np.ndarray, ...]
    threads: int | None = 1

    def __call__(self, span: slice) -> Any:
        others = [a[span] for a in self.others]
        if self.rows and self.rows.sparse and self.formula.name in SPARSE_PARTS:
            return self._scattered(self.rows.scattered(span), others)
        out = self.formula.empty(span.stop - span.start, self.rows.dtype if self.rows else float)

        def place(x: np.ndarray | None, at: slice) -> None:
            at = slice(at.start - span.start, at.stop - span.start)
            out[at] = self.formula(x, *(a[at] for a in others))

        in_runs(place, self.rows, span, max(16, RUN_ENTRIES // out.shape[1]), self.threads)
        return out

    def _scattered(self, csr: Any, others: list[np.ndarray]) -> Any:
        """A few rows at a time, on just the columns that they store."""
        m, out = csr.shape[0], csr.astype(self.formula.empty(0, csr.dtype).dtype)
        for run in cut(m, 1 + int((0.25 * RUN_ENTRIES * m / (1 + csr.nnz)) ** 0.5)):
            starts = csr.indptr[run.start : run.stop + 1]
            span, counts = slice(starts[0], starts[-1]), np.diff(starts)
            columns, places = np.unique(csr.indices[span], return_inverse=True)
            x = with_gaps(type(csr)((csr.data[span], places, starts - starts[0]), (len(counts), len(columns))))
            values = Formula(self.formula.model.narrowed(columns), self.formula.name)(x, *(a[run] for a in others))
            out.data[span] = values[np.repeat(np.arange(len(counts)), counts), places]
        out.eliminate_zeros()
        return out


def on_its_gpu(
    work: Callable[..., Any], rows: Rows, others: tuple[Any, ...], first: int, span: Any = None
) -> list[Any]:
    """`work` of each run of an X on a GPU, of its place after the `first` row, and of its rows of the `others`."""
    import cupy

    span, height, found = span or slice(0, rows.shape[0]), 1 + GPU_ENTRIES // rows.shape[1], []
    with rows.blocks[0].x.device:
        for lo in range(span.start, span.stop, height):
            at = slice(lo, min(lo + height, span.stop))
            x, mask = rows.read(at, cupy)
            x = x if mask is None else cupy.where(mask, x, np.float32("nan"))
            found.append(work(x, slice(first + at.start, first + at.stop), *(cupy.asarray(a[at]) for a in others)))
    return found


def part_on_its_gpu(formula: Formula, rows: Rows, others: tuple[np.ndarray, ...], span: slice) -> Any:
    """`Part` for an X on a GPU, where it stays. CuPy answers the NumPy calls in a `LinearModel`'s formulas."""
    import cupy

    def place(x: Any, at: slice, *rest: Any) -> None:
        out[at] = Formula(formula.model.beside(x), formula.name)(x, *rest)

    with rows.blocks[0].x.device:
        out = cupy.empty((span.stop - span.start, rows.shape[1]), dtype=formula.model.dtype(formula.name, rows.dtype))
    on_its_gpu(place, rows, others, -span.start, span)
    return out


def _block(formula: list[Formula], sparse: bool, x: Any, mask: Any, *others: np.ndarray) -> Any:
    rows = None if x is None else Rows([as_block(x, mask, keep_sparse=sparse)])
    with freed_memory_kept():
        return Part(formula[0], rows, others)(slice(0, rows.shape[0] if rows else len(others[0])))


def lazy_part(formula: Formula, X: Any, mask: Any, others: tuple[Any, ...], sparse: bool) -> Any:
    """`Part` as a Dask array. All arrays have the same blocks of whole rows."""
    import dask
    import dask.array as da

    operands = [dask.delayed([formula], pure=False, traverse=False), None, sparse, None]
    meta = formula.empty(0, float if X is None else kernel_type(X.dtype), sparse)
    for letter, array in zip("jjabcd", (X, mask, *others), strict=False):
        operands += [array, None if array is None else "i" + letter]
    width = {"j": meta.shape[1]} if X is None else None
    return da.blockwise(_block, "ij", *operands, new_axes=width, concatenate=True, meta=meta[:, :0])


@dataclass
class Stored:
    """An S that had to be computed all at once."""

    S: Any

    def __call__(self, span: slice) -> Any:
        return self.S[span].copy()


def picked(read: Callable[[slice], Any], count: int, rows: Any) -> Any:
    """Any choice among `count` rows, from a function that takes only a plain run of them."""
    if isinstance(rows, slice) and rows.step in (None, 1):
        lo, hi, _ = rows.indices(count)
        return read(slice(lo, max(lo, hi)))
    wanted = np.arange(count)[rows]
    lo = int(wanted.min()) if wanted.size else 0
    return read(slice(lo, int(wanted.max(initial=-1)) + 1))[wanted - lo]
