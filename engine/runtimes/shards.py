"""A matrix whose rows are spread over the ranks of an MPI job or over Dask's workers, or lie in this one process.

All that follows a solve is written against the two classes here, which offer the same. `part` and `pieces` map over
runs of rows, and `batched` and `assembled` over tiles with their halos. The `others` are arrays with a row for each of
the matrix's, and each function gets its rows of them too.

The lines of a tile are rows. If the shards are `turned` they are columns, and go without the `others`.
"""

from collections.abc import Callable, Iterator
from functools import cached_property, partial, reduce
from itertools import compress, zip_longest
from typing import Any, TypeVar, cast

import numpy as np

from ..data.arrays import as_block
from ..kernels.devices.cpu import Cpu, one_blas_thread
from ..kernels.rows import Block, Rows, cut, kernel_type, on_gpu, on_host, unbroken
from ..model.comm import Communicator, first_given
from ..predictive.field.tiling import BATCH_ENTRIES, Batch
from .devices import choose
from .job import Job
from .layout import host_values
from .local import communicator
from .parts import Formula, Part, in_runs, lazy_part, on_its_gpu
from .pieces import OnRanks, OnWorkers, shared, task

T = TypeVar("T")
Arrays = tuple[np.ndarray, ...]  # some lines of the matrix, and of the others
Answers = list[tuple[np.ndarray, Any]]  # of each tile: the lines that it answers for, and its answer
Solve = Callable[[Batch, Arrays, Cpu], Answers]
Work = Callable[..., Any]  # of a run of rows, of its place among all, and of the others' rows


def _placed(work: Work, first: int, others: Arrays, x: np.ndarray, at: slice) -> Any:
    return work(x, slice(first + at.start, first + at.stop), *(array[at] for array in others))


class Local:
    """Each rank holds a run of the rows. Every rank must make each call but `read`, `runs` and `part`."""

    lazy, client, turned = False, None, False
    others: Arrays = ()

    def __init__(
        self, rows: Rows, comm: Any = None, threads: int | None = None, others: Arrays = (), turned: bool = False
    ) -> None:
        self.rows, self.comm, self.threads, self.others, self.turned = rows, comm, threads, others, turned
        with communicator(comm) as ranks:
            self.edges = np.cumsum([0, *ranks.gather(rows.shape[0])])
            self.own = slice(*self.edges[ranks.rank : ranks.rank + 2].tolist())
            if ranks.size > 1:
                self.threads = choose(Job(device="cpu", threads=threads), ranks, 0)[0].threads
        self.count, self.dtype = int(self.edges[-1]), np.result_type(rows.dtype, np.float32)

    def read(self, span: slice) -> np.ndarray:
        return host_values(self.rows, span).astype(self.dtype, copy=False)

    def runs(self, span: slice, height: int) -> Iterator[np.ndarray]:
        return (self.read(slice(lo, min(lo + height, span.stop))) for lo in range(span.start, span.stop, height))

    def part(self, formula: Formula) -> Callable[[slice], Any]:
        """Reads some of this rank's rows of the formula's values."""
        return Part(formula, self.rows, self.others, self.threads)

    def folded(self, step: Callable[[T, np.ndarray], T], state: T, height: int) -> T:
        """After a step with each run of rows in turn. It is the state that travels."""
        with communicator(self.comm) as ranks:
            for rank in range(ranks.size):
                runs = self.runs(slice(0, self.rows.shape[0] * (rank == ranks.rank)), height)
                after = ranks.together(partial(reduce, step, runs, state))
                state = cast(T, ranks.merged(after if rank == ranks.rank else None, first_given))
        return state

    def whole(self, array: np.ndarray) -> np.ndarray:
        """Of an array of which each rank has a run."""
        with communicator(self.comm) as ranks:
            return np.concatenate(ranks.gather(array))

    def where(self, test: Callable[[Any], Any], array: Any) -> np.ndarray:
        """The numbers of the rows of all ranks that pass the test. The array may be on disk."""
        runs = cut(array.shape[0], 1 + BATCH_ENTRIES // array.shape[1])
        return self.whole(
            np.concatenate([self.own.start + run.start + np.flatnonzero(test(array[run])) for run in runs])
        )

    def pieces(self, work: Work, entries: int, on_device: bool = False) -> OnRanks[list[Any]]:
        """Each has the answers of some runs of so many entries. With `on_device`, rows on a GPU are worked on there."""
        height = max(8, entries // self.rows.shape[1])
        with communicator(self.comm) as ranks:
            if on_device and on_gpu(self.rows.blocks[0].x):
                found = ranks.together(partial(on_its_gpu, work, self.rows, self.others, self.own.start))
                return OnRanks(([answer] for answer in found), self.comm, self.threads)
            placed, span = partial(_placed, work, self.own.start, self.others), slice(0, self.rows.shape[0])
            found = ranks.together(partial(in_runs, placed, self.rows, span, height, self.threads))
        groups = cut(len(found), max(1, BATCH_ENTRIES // entries)) if found else []
        return OnRanks((found[group] for group in groups), self.comm, self.threads)

    @cached_property
    def _transpose(self) -> Rows:
        ((_, x, mask),) = self.rows.blocks
        x, mask = [on_host(a) if on_gpu(a) else a for a in (x, mask)] if on_gpu(x) else [x, mask]
        return Rows([Block(0, cast(Any, x).T.tocsr() if self.rows.sparse else x.T, None if mask is None else mask.T)])

    def _held(self, lines: np.ndarray) -> Arrays:
        """What this rank holds of these rising lines."""
        rows = self._transpose if self.turned else self.rows
        own = lines if self.turned else lines[(lines >= self.own.start) & (lines < self.own.stop)] - self.own.start
        at = unbroken(own) if len(own) else slice(0, 0)
        x = host_values(
            *(rows, at) if isinstance(at, slice) else (Rows([Block(0, rows.take(own))]), slice(0, len(own)))
        )
        return (x,) if self.turned else (x, *(array[at] for array in self.others))

    def _fetched(self, ranks: Communicator, wanted: list[np.ndarray]) -> Arrays:
        """Each rank gets the lines that it wants."""
        pieces = ranks.all_to_all(ranks.together(lambda: [self._held(lines) for lines in wanted]))
        filled = [piece for piece in pieces if piece[0].size] or pieces[:1]
        return tuple(np.concatenate(p, int(self.turned)) if len(p) > 1 else p[0] for p in zip(*filled, strict=True))

    def on_lines(self, function: Callable[[Arrays], T], lines: np.ndarray) -> T:
        """Of these rising lines. One rank computes it, so that all have the same."""
        with communicator(self.comm) as ranks, one_blas_thread:
            arrays = self._fetched(ranks, [lines] + [lines[:0]] * (ranks.size - 1))
            return cast(T, ranks.broadcast(ranks.together(lambda: None if ranks.rank else function(arrays))))

    def _rounds(self, ranks: Communicator, solve: Solve, batches: list[Batch]) -> Iterator[Answers]:
        """Each batch goes to the rank that holds its middle line, so that little but halos travels."""
        queues: list[list[Batch]] = [[] for _ in range(ranks.size)]
        for number, batch in enumerate(batches):
            holder = np.searchsorted(self.edges, batch.lines[len(batch.lines) // 2], side="right") - 1
            queues[number % ranks.size if self.turned else holder].append(batch)
        host = Cpu(self.threads)
        with host.active():
            for dealt in zip_longest(*queues):
                arrays = self._fetched(ranks, [batch.read if batch else np.zeros(0, int) for batch in dealt])
                yield ranks.together(partial(solve, dealt[ranks.rank], arrays, host) if dealt[ranks.rank] else list)

    def batched(self, solve: Solve, batches: list[Batch]) -> OnRanks[Answers]:
        with communicator(self.comm) as ranks:
            return OnRanks(filter(None, self._rounds(ranks, solve, batches)), self.comm, self.threads)

    def assembled(self, solve: Solve, batches: list[Batch], span: slice, out: np.ndarray) -> np.ndarray:
        """These of this rank's rows of the tiles' answers, as layers × rows × columns. It fills `out`."""

        def share(answers: Answers, peer: int) -> Answers:
            if self.turned:
                return [(lines, values[:, :, slice(*spans[peer])]) for lines, values in answers]
            inside = (unbroken(np.flatnonzero((own >= spans[peer][0]) & (own < spans[peer][1]))) for own, _ in answers)
            return [(lines[at], values[:, at]) for (lines, values), at in zip(answers, inside, strict=True)]

        with communicator(self.comm) as ranks:
            spans = ranks.gather((self.own.start + span.start, self.own.start + span.stop))
            needed = batches if self.turned else [part for batch in batches if (part := batch.touching(spans))]
            target, first = (out.transpose(0, 2, 1), 0) if self.turned else (out, spans[ranks.rank][0])
            for answers in self._rounds(ranks, solve, needed):
                for _, received in ranks.exchange(partial(share, answers)):
                    for lines, values in received:
                        target[:, unbroken(lines - first)] = values
        return out


def _dense(x: Any, mask: Any, sparse: bool, dtype: np.dtype) -> np.ndarray:
    return host_values(Rows([as_block(x, mask, keep_sparse=sparse)]), slice(0, x.shape[0])).astype(dtype, copy=False)


def _on_chunk(work: Work, entries: int, first: int, x: np.ndarray, *others: np.ndarray) -> list[Any]:
    placed = partial(_placed, work, first, others)
    return in_runs(placed, Rows([Block(0, x)]), slice(0, len(x)), max(8, entries // x.shape[1]), 1)


def _on_batch(solve: Solve, batch: Callable[[], Batch], arrays: Arrays) -> Answers:
    with one_blas_thread:
        return solve(batch(), arrays, Cpu(1))


def _block(shape: tuple[int, int, int], dtype: np.dtype, batch: Callable[[], Batch], answers: Answers) -> np.ndarray:
    lines = np.asarray(batch().lines)
    out, order = np.full(shape, np.nan, dtype), np.argsort(lines)
    for own, values in answers:
        out[:, order[np.searchsorted(lines, own, sorter=order)]] = values
    return out


class OnDask:
    """All arrays have the same chunks of whole rows. What is read from it is lazy."""

    lazy, comm = True, None

    def __init__(self, X: Any, mask: Any, sparse: bool, client: Any, others: Arrays = (), turned: bool = False) -> None:
        self.X, self.mask, self.sparse, self.client, self.others, self.turned = X, mask, sparse, client, others, turned
        self.count, self.own = X.shape[0], slice(0, X.shape[0])
        self.dtype = np.result_type(kernel_type(X.dtype), np.float32)
        self.x = X.map_blocks(_dense, mask, sparse, self.dtype, meta=np.empty((0, 0), self.dtype))

    def read(self, span: slice) -> Any:
        return self.x[span]

    def runs(self, span: slice, height: int) -> Iterator[np.ndarray]:
        return (self.whole(self.x[span][run]) for run in cut(span.stop - span.start, height))

    def part(self, formula: Formula) -> Callable[[slice], Any]:
        return lazy_part(formula, self.X, self.mask, self.others, self.sparse).__getitem__

    def folded(self, step: Callable[[T, np.ndarray], T], state: T, height: int) -> T:
        once, later = shared(step), task(shared(lambda: state))
        for run in cut(self.count, height):
            later = task(once, later, self.x[run])
        return cast(T, self.whole(later))

    def whole(self, array: Any) -> np.ndarray:
        return array.compute(scheduler=self.client)

    def where(self, test: Callable[[Any], Any], array: Any) -> np.ndarray:
        return np.flatnonzero(self.whole(test(array)))

    def pieces(self, work: Work, entries: int, on_device: bool = False) -> OnWorkers[list[Any]]:
        once, firsts = shared(partial(_on_chunk, work, entries)), np.cumsum([0, *self.x.chunks[0][:-1]]).tolist()
        chunks = (array.to_delayed(optimize_graph=False).ravel() for array in cast(Any, (self.x, *self.others)))
        filled = compress(zip(firsts, *chunks, strict=True), self.x.chunks[0])
        return OnWorkers((task(once, *each) for each in filled), self.client)

    def _lines(self, lines: np.ndarray) -> tuple[Any, ...]:
        at = unbroken(lines)
        return (self.x[:, at].T,) if self.turned else (self.x[at], *(array[at] for array in self.others))

    def on_lines(self, function: Callable[[Arrays], T], lines: np.ndarray) -> T:
        import dask

        arrays = dask.compute(*self._lines(lines), scheduler=self.client)
        with one_blas_thread:
            return function(arrays)

    def batched(self, solve: Solve, batches: list[Batch]) -> OnWorkers[Answers]:
        once = shared(partial(_on_batch, solve))
        return OnWorkers((task(once, shared(batch), self._lines(batch.read)) for batch in batches), self.client)

    def assembled(self, solve: Solve, batches: list[Batch], span: slice, out: np.ndarray) -> Any:
        """Only the shape and the type of `out` count."""
        import dask
        import dask.array as da

        blocks, width = [], self.x.shape[not self.turned]
        for batch, answers in zip(batches, self.batched(solve, batches).tasks, strict=True):
            shape = len(out), len(batch.lines), width
            blocks.append(
                da.from_delayed(dask.delayed(_block)(shape, out.dtype, shared(batch), answers), shape, out.dtype)
            )
        lines = np.concatenate([batch.lines for batch in batches])
        whole = da.concatenate(blocks, axis=1)[:, unbroken(np.argsort(lines))]
        return (whole.transpose(0, 2, 1) if self.turned else whole)[:, span]


Shards = Local | OnDask
