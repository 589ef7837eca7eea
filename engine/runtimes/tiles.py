"""X with its fit, a batch of tiles at a time: in this process, over the ranks of an MPI job, or on Dask.

The lines are the user's rows, or their columns if the tiles are `turned`.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from itertools import zip_longest
from typing import Any, TypeVar, cast

import numpy as np

from ..data.arrays import as_block
from ..kernels.devices.cpu import Cpu, one_blas_thread
from ..kernels.rows import Block, Rows, cut, on_gpu
from ..model.comm import Communicator
from ..predictive.field.lattice import ABSENT
from ..predictive.field.tile import Run
from ..predictive.field.tiling import Batch
from ..predictive.sample import Patch
from ..refit.linear import LinearModel
from ..refit.places import EMPTY, STATE
from .devices import choose
from .fitting import Fitted
from .job import Job
from .layout import host_values, on_host
from .local import communicator

T = TypeVar("T")
ROUND_BATCHES = 12  # for each of Dask's threads: enough that few stand idle at the end of a round
Work = Callable[[Run, slice], Any]  # of a run, and of the rows of its patch that it answers for


def _turned_model(fitted: Fitted, U: np.ndarray, parameters: np.ndarray) -> LinearModel:
    """Of the transpose, given all of U and of the rows' parameters."""
    return replace(
        fitted.linear, right=np.ascontiguousarray(U.T), parameters=parameters, transposed=not fitted.linear.transposed
    )


def _turned_patch(fitted: Fitted, x: np.ndarray, lines: np.ndarray) -> Patch:
    return Patch(x, fitted.linear.right.T[lines], fitted.linear.parameters[lines])


def _unbroken(lines: np.ndarray) -> Any:
    """A slice where one serves, as it copies nothing."""
    return slice(int(lines[0]), int(lines[-1]) + 1) if len(lines) and (np.diff(lines) == 1).all() else lines


def _solve(work: Work, linear: LinearModel, batch: Batch, patch: Patch, host: Cpu, keep: Callable[..., None]) -> None:
    """`keep` gets each tile's own lines and its answer."""
    read = batch.read

    def solve(number: int) -> None:
        span = batch.spans[number]
        rows = batch.rows.part(span.sites)
        real = rows.lines != ABSENT
        own, lines = slice(int(real[: span.own.start].sum()), int(real[: span.own.stop].sum())), rows.lines[real]
        if own.stop > own.start:
            keep(
                lines[own],
                work(Run(linear, patch.take(np.searchsorted(read, lines)), rows, batch.compiled, span.number), own),
            )

    host.deal(solve, len(batch.spans))


def _answers(work: Work, linear: LinearModel, batch: Batch, patch: Patch, host: Cpu) -> list[tuple[np.ndarray, Any]]:
    found: list[tuple[np.ndarray, Any]] = []
    _solve(work, linear, batch, patch, host, lambda *pair: found.append(pair))
    return sorted(found, key=lambda pair: pair[0][0])


class Resident:
    """Each rank holds a run of the user's rows, and every rank must make each call."""

    def __init__(self, fitted: Fitted, rows: Rows, comm: Any, turned: bool) -> None:
        self.fitted, self.rows, self.comm, self.turned = fitted, rows, comm, turned
        with communicator(comm) as ranks:
            self.edges = np.cumsum([0, *ranks.gather(rows.shape[0])])
            self.first = int(self.edges[ranks.rank])
            if turned:
                self.linear = _turned_model(
                    fitted, *(np.vstack(ranks.gather(a)) for a in (fitted.U, fitted.parameters))
                )
                self.live = fitted.linear.parameters[:, STATE] != EMPTY
            else:
                self.linear, self.live = (
                    fitted.linear,
                    np.concatenate(ranks.gather(fitted.parameters[:, STATE] != EMPTY)),
                )

    @cached_property
    def _transpose(self) -> Rows:
        ((_, x, mask),) = self.rows.blocks
        x, mask = [on_host(a) if on_gpu(a) else a for a in (x, mask)] if on_gpu(x) else [x, mask]
        return Rows([Block(0, cast(Any, x).T.tocsr() if self.rows.sparse else x.T, None if mask is None else mask.T)])

    def _piece(self, lines: np.ndarray) -> tuple[np.ndarray, ...]:
        """What this rank holds of these rising lines."""
        rows = self._transpose if self.turned else self.rows
        own = lines if self.turned else lines[(lines >= self.first) & (lines < self.first + rows.shape[0])] - self.first
        at = _unbroken(own) if len(own) else slice(0, 0)
        if isinstance(at, slice):
            x = host_values(rows, at)
        else:
            x = host_values(Rows([Block(0, rows.take(own))]), slice(0, len(own)))
        return (x,) if self.turned else (x, self.fitted.U[at], self.fitted.parameters[at])

    def _fetched(self, ranks: Communicator, wanted: list[np.ndarray]) -> Patch:
        """Each rank gets the lines that it wants."""
        pieces: list[Any] = [None] * ranks.size
        mine = ranks.together(lambda: [self._piece(lines) for lines in wanted])
        for turn in range(ranks.size):
            peer = (turn - ranks.rank) % ranks.size  # in each turn the ranks pair off
            pieces[peer] = ranks.swap(mine[peer], peer)
        whole = [
            np.concatenate(parts, int(self.turned)) if ranks.size > 1 else parts[0]
            for parts in zip(*pieces, strict=True)
        ]
        return _turned_patch(self.fitted, whole[0], wanted[ranks.rank]) if self.turned else Patch(*whole)

    def on_sample(self, function: Callable[[Patch], T], lines: np.ndarray) -> T:
        """Of these rising lines. One rank computes it, so that all have the same."""
        with communicator(self.comm) as ranks, one_blas_thread:
            patch = self._fetched(ranks, [lines] + [lines[:0]] * (ranks.size - 1))
            return ranks.broadcast(ranks.together(lambda: None if ranks.rank else function(patch)))  # type: ignore[return-value]

    def _rounds(self, ranks: Communicator, batches: list[Batch]) -> Iterator[tuple[Batch | None, Patch, Cpu]]:
        """This rank's batches. Each goes to the rank that holds its middle line, so that little but halos travels."""
        queues: list[list[Batch]] = [[] for _ in range(ranks.size)]
        for number, batch in enumerate(batches):
            holder = np.searchsorted(self.edges, batch.lines[len(batch.lines) // 2], side="right") - 1
            queues[number % ranks.size if self.turned else holder].append(batch)
        host = choose(Job(device="cpu", threads=self.fitted.threads), ranks, 0)[0]
        with host.active():
            for dealt in zip_longest(*queues):
                wanted = [batch.read if batch else np.zeros(0, int) for batch in dealt]
                yield dealt[ranks.rank], self._fetched(ranks, wanted), host

    def _mine(self, ranks: Communicator, work: Work, batch: Batch | None, patch: Patch, host: Cpu) -> list[Any]:
        return ranks.together(lambda: _answers(work, self.linear, batch, patch, host) if batch else [])

    def collected(self, work: Work, batches: list[Batch]) -> list[Any]:
        """Every tile's answer, on every rank."""
        with communicator(self.comm) as ranks:
            own = [answer for turn in self._rounds(ranks, batches) for _, answer in self._mine(ranks, work, *turn)]
            return [answer for answers in ranks.gather(own) for answer in answers]

    def fill(self, out: np.ndarray, span: slice, work: Work, batches: list[Batch], unsolved: np.ndarray) -> None:
        """Write these of this rank's rows of a part, as layers × rows × columns. The `unsolved` lines are NaN."""

        def place(lines: np.ndarray, values: np.ndarray) -> None:
            if self.turned:
                out[:, :, _unbroken(lines)] = values.transpose(0, 2, 1)
            else:
                out[:, _unbroken(lines - self.first - span.start)] = values

        def share(wanted: tuple[int, int], lines: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            if self.turned:
                return lines, values[:, :, slice(*wanted)]
            inside = _unbroken(np.flatnonzero((lines >= wanted[0]) & (lines < wanted[1])))
            return lines[inside], values[:, inside]

        with communicator(self.comm) as ranks:
            spans = ranks.gather((self.first + span.start, self.first + span.stop))
            place(
                *share(
                    spans[ranks.rank],
                    unsolved,
                    np.broadcast_to(np.nan, (len(out), len(unsolved), len(self.linear.parameters))),
                )
            )
            needed = batches if self.turned else [part for batch in batches if (part := batch.touching(spans))]
            for batch, patch, host in self._rounds(ranks, needed):
                if ranks.size == 1 and batch:
                    _solve(work, self.linear, batch, patch, host, lambda *pair: place(*share(spans[0], *pair)))
                    continue
                answers = self._mine(ranks, work, batch, patch, host)
                for turn in range(ranks.size):
                    peer = (turn - ranks.rank) % ranks.size
                    for pair in ranks.swap([share(spans[peer], *pair) for pair in answers], peer):
                        place(*pair)


def dense_block(x: Any, mask: Any, sparse: bool, dtype: np.dtype) -> np.ndarray:
    return host_values(Rows([as_block(x, mask, keep_sparse=sparse)]), slice(0, x.shape[0])).astype(dtype, copy=False)


def _task(fixed: list[Any], batch: list[Batch], patch: tuple[np.ndarray, ...]) -> list[tuple[np.ndarray, Any]]:
    with one_blas_thread:
        return _answers(fixed[0], fixed[1], batch[0], Patch(*patch), Cpu(1))


def _block(shape: tuple[int, int, int], dtype: np.dtype, lines: np.ndarray, answers: list[Any]) -> np.ndarray:
    out, order = np.full(shape, np.nan, dtype), np.argsort(lines)
    for own, values in answers:
        out[:, order[np.searchsorted(lines, own, sorter=order)]] = values
    return out


def _without_lines(answers: list[tuple[np.ndarray, Any]]) -> list[Any]:
    return [answer for _, answer in answers]


class Lazy:
    """X, U and the rows' parameters are Dask arrays. A batch is one task."""

    def __init__(self, fitted: Fitted, X: Any, mask: Any, sparse: bool, client: Any, turned: bool) -> None:
        self.fitted, self.client, self.turned = fitted, client, turned
        dtype = np.result_type(X.dtype, np.float32)
        self.x = X.map_blocks(dense_block, mask, sparse, dtype, meta=np.empty((0, 0), dtype))
        if turned:
            self.linear = _turned_model(fitted, *self._computed(fitted.U, fitted.parameters))
            self.live = fitted.linear.parameters[:, STATE] != EMPTY
        else:
            self.linear, (self.live,) = fitted.linear, self._computed(fitted.parameters[:, STATE] != EMPTY)

    def _computed(self, *lazy: Any) -> tuple[Any, ...]:
        import dask

        return dask.compute(*lazy, scheduler=self.client)

    def _patch(self, lines: np.ndarray) -> tuple[Any, ...]:
        at = _unbroken(lines)
        if self.turned:
            return tuple(_turned_patch(self.fitted, self.x[:, at].T, lines))
        return self.x[at], self.fitted.U[at], self.fitted.parameters[at]

    def on_sample(self, function: Callable[[Patch], T], lines: np.ndarray) -> T:
        patch = Patch(*self._computed(*self._patch(lines)))
        with one_blas_thread:
            return function(patch)

    def _tasks(self, work: Work, batches: list[Batch]) -> list[Any]:
        import dask

        opaque = partial(dask.delayed, pure=False, traverse=False)
        fixed = opaque([work, self.linear])
        return [dask.delayed(_task)(fixed, opaque([batch]), self._patch(batch.read)) for batch in batches]

    def collected(self, work: Work, batches: list[Batch]) -> list[Any]:
        """In rounds, since the workers hold their answers until a round ends."""
        import dask

        threads = sum(self.client.nthreads().values()) if self.client else 0
        found = []
        for span in cut(len(batches), ROUND_BATCHES * max(1, threads)):
            tasks = map(dask.delayed(_without_lines), self._tasks(work, batches[span]))
            found += [answer for answers in self._computed(*tasks) for answer in answers]
        return found

    def regrouped(
        self, work: Work, batches: list[Batch], groups: int, split: Callable[..., Any], join: Callable[..., T]
    ) -> list[Any]:
        """A delayed `join` of each group's parts, where `split` cuts the answers of a batch into so many `groups`."""
        import dask

        answers = map(dask.delayed(_without_lines), self._tasks(work, batches))
        parts = [dask.delayed(split, nout=groups)(each, groups) for each in answers]
        return [dask.delayed(join)([part[group] for part in parts]) for group in range(groups)]

    def part(self, work: Work, batches: list[Batch], layers: int, dtype: np.dtype) -> Any:
        """Layers × the user's rows × columns."""
        import dask
        import dask.array as da

        blocks = []
        for batch, task in zip(batches, self._tasks(work, batches), strict=True):
            shape = layers, len(batch.lines), len(self.linear.parameters)
            blocks.append(da.from_delayed(dask.delayed(_block)(shape, dtype, batch.lines, task), shape, dtype))
        lines = np.concatenate([batch.lines for batch in batches])
        whole = da.concatenate(blocks, axis=1)[:, _unbroken(np.argsort(lines))]
        return whole.transpose(0, 2, 1) if self.turned else whole
