"""One sweep: update every row while it is in cache, and add up the objective and what the next step needs."""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from ..kernels.devices.cpu import Cpu
from ..kernels.entries import Dense, downloaded, real_type, squared
from ..kernels.fitting.problem import TRAITS, ColumnSums, RowModel, RowSums, Solved, Start, unpacked
from ..kernels.protocols import Array, Device, Sums, Tile
from ..kernels.rows import Rows, cut
from ..kernels.scattered import Scattered
from ..model.comm import Communicator
from . import census
from .census import Census
from .model import Model
from .objective import objective

TILE_ENTRIES = 400_000  # enough to outweigh the calls that a tile costs
PACKED_NUMBERS, PACKED_RANK = 1 << 22, 8  # the scores' whole covariances are kept up to so many numbers, or this rank


class RowState(NamedTuple):
    """This rank's rows after a sweep, on its device."""

    scores: Array
    covariance: Array  # of the scores, over the row's variance: packed, or just the diagonal
    traits: Array  # the columns below


RAW, FREEDOM, FLOOR, SEEN, KEPT, COST = range(len(TRAITS))


class State(NamedTuple):
    """A model, the rows as it fits them, and the objective there."""

    model: Model
    exact: bool
    objective: float
    rows: RowState
    by_row: RowSums
    by_column: ColumnSums
    census: Census


class Source:
    """The rows that are swept: a sample in one process, or all of X on every rank."""

    def __init__(
        self, rows: Rows, device: Device, comm: Communicator, watched: np.ndarray, check: Callable[[], None]
    ) -> None:
        """`watched` numbers this rank's rows of the sample, from which the laws of all rows are estimated.
        `check` raises if X has an infinite entry."""
        self.rows, self.device, self.comm, self.watched = rows, device, comm, watched
        self.check, self.tiles = check, device.visit(rows)
        self.m, self.watched_here = int(comm.allreduce([rows.shape[0]])[0]), device.upload(watched)
        self.is_sample = comm.size == 1 and len(watched) == self.m

    def read(self, index: slice | np.ndarray) -> Dense:
        """A run of rows, or those with these numbers."""
        if self.rows.sparse:
            return Scattered.of(self.device, self.rows.scattered(index))
        if isinstance(index, slice):
            return self.device.entries(self.tiles.read(index))
        return self.device.entries(Tile(self.device.upload(self.rows.take(index)), None, slice(0)))

    def on_host(self, numbers: np.ndarray) -> Dense:
        rows, host = self.rows.take(numbers), self.device if self.device.name == "cpu" else Cpu(1)
        return Scattered.of(host, rows) if self.rows.sparse else Dense(host, rows)

    def counts(self, numbers: np.ndarray, fill: float) -> np.ndarray:
        """For each of these rows, how many of its entries are observed."""
        tiles = (self.on_host(numbers[run]) for run in cut(len(numbers), 1 + TILE_ENTRIES // self.rows.stored))
        return np.concatenate([tile.row_sums((np.abs(tile.y) <= np.float64(fill)) * 1.0) for tile in tiles])

    def keeps_packed(self, model: RowModel) -> bool:
        k = model.V.shape[1]
        return model.exact and (k <= PACKED_RANK or self.m * k * k <= 2 * PACKED_NUMBERS)

    def sweep(self, model: Model, last: State | None) -> State:
        """Without the `last` state, each row starts afresh."""
        device, xp, (m, n), k = self.device, self.device.xp, self.rows.shape, model.rank
        row_model = model.for_rows
        update, packed = device.row_update(row_model), self.keeps_packed(row_model)
        real = real_type(row_model.dtype)
        rows = RowState(
            xp.empty((m, k), dtype=row_model.dtype),
            xp.empty((m, k * (k + 1) // 2 if packed else k), dtype=row_model.dtype if packed else real),
            xp.empty((m, len(TRAITS)), dtype=real),
        )
        turn: Any = last and device.upload(model.turn, np.result_type(row_model.dtype, last.rows.scores.dtype))

        def work(span: slice) -> Sums:
            start = None
            if last and not model.afresh:
                raw = last.rows.traits[span, RAW] * math.exp(-model.row_prior.log_centre)
                start = Start(last.rows.scores[span] @ turn, raw, last.rows.traits[span, FREEDOM])
            solved, sums = update.summed(self.read(span), start)
            self.store(rows, span, update, solved)
            return sums

        width = k * k if row_model.exact else 2 * k  # a tile outweighs the sums that it adds to
        spans = device.spans(
            m, self.rows.stored + width, 8 * k * update.threaded, max(TILE_ENTRIES, 2 * (width + 8) * n)
        )
        *own, traits, scores = downloaded(device, *device.sweep(work, spans), *self._watched(rows))
        sums, found = self._added(model, traits, scores, *chain(*update.arranged(own)))
        by_row, by_column = _unpacked(sums, k, row_model.exact)
        if by_column.beyond[0].real and not model.double:
            self.check()
            return self.sweep(replace(model, double=True), last)
        value = objective(model, by_row.cost, by_column.seen, by_row.count)
        return State(model, row_model.exact, value, rows, by_row, by_column, found)

    def store(self, rows: RowState, index: Any, update: Any, solved: Solved) -> None:
        packed = self.keeps_packed(update.model)
        rows.scores[index] = solved.scores
        whole = packed or not update.model.exact
        rows.covariance[index] = solved.covariance if whole else solved.covariance[:, update.diagonal].real
        rows.traits[index] = solved.traits(self.device.xp)

    def _watched(self, rows: RowState) -> tuple[Array, Array]:
        return rows.traits[self.watched_here], rows.scores[self.watched_here]

    def _added(
        self, model: Model, traits: np.ndarray, scores: np.ndarray, *sums: np.ndarray
    ) -> tuple[list[np.ndarray], Census]:
        """The sums over all ranks, and the census of the watched rows, in one allreduce."""
        say = traits[:, FREEDOM] > 0
        variance, freedom = np.maximum(traits[say, RAW], traits[say, FLOOR]), traits[say, FREEDOM]
        own = variance.astype(float), freedom.astype(float), squared(scores[say]).sum(axis=1, dtype=float)
        if self.is_sample:
            return list(sums), census.of_rows(*own)
        *totals, bins = self.comm.added(*sums, census.binned(*own, model.share.sum(), model.row_size * len(model.V)))
        return totals, census.of_bins(bins.real)

    def recounted(self, model: Model, rows: RowState) -> Census:
        return self._added(model, *downloaded(self.device, *self._watched(rows)))[1]


def _unpacked(sums: list[np.ndarray], k: int, exact: bool) -> tuple[RowSums, ColumnSums]:
    """With what is real as real, and whole covariances. Those are conjugated, to match the Gram matrices."""

    def whole(packed: np.ndarray) -> np.ndarray:
        return unpacked(packed[None], k)[0].conj() if exact else np.diag(packed.real)

    by_row, by_column = RowSums(*sums[: len(RowSums._fields)]), ColumnSums(*sums[len(RowSums._fields) :])
    by_row = by_row._replace(
        **{name: getattr(by_row, name).real.item() for name in ("count", "cost", "trust")},
        posterior=whole(by_row.posterior),
        covariance=whole(by_row.covariance),
    )
    return by_row, by_column._replace(**{n: getattr(by_column, n).real for n in ("seen", "kept", "weight", "squares")})
