"""New samples, a block at a time: in this process, over the ranks of an MPI job, or on Dask."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..kernels.devices.cpu import Cpu, one_blas_thread
from ..kernels.rows import Rows, View, cut
from .dask.chunks import as_dask
from .layout import host_values
from .local import communicator
from .tiles import dense_block

BLOCK_ENTRIES = 1 << 17  # a block's arrays stay in cache
READ_ENTRIES = 1 << 24  # from disk at once
Work = Callable[[np.ndarray, slice], Any]  # of a block, and of its place among all samples


class Local:
    """`rows` has this rank's samples × features. Under MPI every rank must make each call but `part`."""

    lazy = False

    def __init__(self, rows: Rows, comm: Any = None, threads: int | None = None) -> None:
        self.rows, self.comm, self.threads, self.client = rows, comm, threads, None
        with communicator(comm) as ranks:
            counts = ranks.gather(rows.shape[0])
            first, self.sharers = sum(counts[: ranks.rank]), ranks.size
        self.count, self.own = sum(counts), slice(first, first + rows.shape[0])
        self.dtype = np.result_type(rows.dtype, np.float32)

    def read(self, span: slice) -> np.ndarray:
        return host_values(self.rows, span).astype(self.dtype, copy=False)

    def runs(self, span: slice, entries: int = READ_ENTRIES) -> Iterator[tuple[int, np.ndarray]]:
        """Each with its first sample's number on this rank."""
        for run in cut(span.stop - span.start, max(1, entries // self.rows.shape[1])) if span.stop > span.start else ():
            yield span.start + run.start, self.read(slice(span.start + run.start, span.start + run.stop))

    def _each(self, work: Work, span: slice, entries: int) -> list[Any]:
        found: list[Any] = []
        host = Cpu(self.threads or (1 if self.sharers > 1 or span.stop - span.start < 2 else None))
        with host.active():
            for first, x in self.runs(span):
                blocks, start, base = cut(len(x), max(8, entries // x.shape[1])), self.own.start + first, len(found)
                found.extend([None] * len(blocks))

                def job(i: int, x: Any = x, blocks: Any = blocks, start: int = start, base: int = base) -> None:
                    found[base + i] = work(x[blocks[i]], slice(start + blocks[i].start, start + blocks[i].stop))

                host.deal(job, len(blocks))
        return found

    def collected(self, work: Work, entries: int = BLOCK_ENTRIES) -> list[Any]:
        """Every block's answer, in order and on every rank."""
        with communicator(self.comm) as ranks:
            own = ranks.together(lambda: self._each(work, slice(0, self.rows.shape[0]), entries))
            return [answer for answers in ranks.gather(own) for answer in answers]

    def part(self, work: Work, span: slice, out: Any) -> Any:
        """These of this rank's samples."""
        first = self.own.start + span.start

        def place(x: np.ndarray, at: slice) -> None:
            out[at.start - first : at.stop - first] = work(x, at)

        self._each(place, span, BLOCK_ENTRIES)
        return out


def _on_block(x: np.ndarray, work: list[Work], first: int, entries: int) -> list[Any]:
    with one_blas_thread:
        blocks = cut(len(x), max(8, entries // x.shape[1])) if len(x) else []
        return [work[0](x[block], slice(first + block.start, first + block.stop)) for block in blocks]


def _stacked(x: np.ndarray, work: list[Work]) -> np.ndarray:
    return np.concatenate([np.empty((0, x.shape[1])), *_on_block(x, work, 0, BLOCK_ENTRIES)])


class OnDask:
    """A chunk holds whole samples."""

    lazy = True

    def __init__(self, matrix: Any, mask: Any, turned: bool, sparse: bool, client: Any) -> None:
        X, self.client, self.comm = as_dask(matrix, client), client, None
        self.dtype = np.result_type(X.dtype, np.float32)
        mask = None if mask is None else as_dask(mask, client, "mask").rechunk(X.chunks)
        X = X.map_blocks(dense_block, mask, sparse, self.dtype, meta=np.empty((0, 0), self.dtype))
        X = X.T if turned else X
        self.x = X if X.numblocks[1] == 1 else X.rechunk(("auto", -1))
        self.count, self.own = X.shape[0], slice(0, X.shape[0])

    def read(self, span: slice) -> Any:
        return self.x[span]

    def runs(self, span: slice, entries: int = READ_ENTRIES) -> Iterator[tuple[int, np.ndarray]]:
        for run in cut(span.stop - span.start, max(1, entries // self.x.shape[1])):
            yield span.start + run.start, self.x[span][run].compute(scheduler=self.client)

    def collected(self, work: Work, entries: int = BLOCK_ENTRIES) -> list[Any]:
        import dask

        fixed, firsts = dask.delayed([work], pure=False, traverse=False), np.cumsum([0, *self.x.chunks[0]]).tolist()
        blocks = zip(self.x.to_delayed().ravel(), firsts, strict=False)
        tasks = [dask.delayed(_on_block)(block, fixed, first, entries) for block, first in blocks]
        return [answer for answers in dask.compute(*tasks, scheduler=self.client) for answer in answers]

    def part(self, work: Work, span: slice, out: Any = None) -> Any:
        import dask

        return self.x.map_blocks(_stacked, dask.delayed([work], pure=False, traverse=False), meta=np.empty((0, 0)))[
            span
        ]


def in_memory_if_small(rows: Rows, free: float) -> Rows:
    """So that a file is decoded once, however many steps look at it."""
    x = rows.blocks[0].x
    if not isinstance(x, View) or 4 * rows.dtype.itemsize * rows.shape[0] * rows.shape[1] > free or not rows.shape[0]:
        return rows
    return Rows([rows.blocks[0]._replace(x=host_values(rows, slice(0, rows.shape[0])), mask=None)])
