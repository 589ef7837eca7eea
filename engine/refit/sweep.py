"""One sweep: update every row while it is in cache, and add up the objective and what the next step needs."""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from ..kernels.devices.cpu import Cpu
from ..kernels.entries import Dense, downloaded, real_type, squared
from ..kernels.fitting.plain import RowUpdate
from ..kernels.fitting.problem import PARAMETERS, ColumnSums, RowModel, RowSums, Solved, Start, unpacked
from ..kernels.protocols import Array, Device, Sums, Tile
from ..kernels.rows import Rows, cut
from ..kernels.scattered import Scattered
from ..model.comm import Communicator
from . import census
from .census import Census
from .contamination import SCREEN_PARAMETERS, Screen, with_screened
from .model import Model
from .objective import cut_cost, objective

TILE_ENTRIES = 400_000  # enough to outweigh the calls that a tile costs
PACKED_NUMBERS, PACKED_RANK = 1 << 22, 8  # the scores' whole covariances are kept up to so many numbers, or this rank


class RowState(NamedTuple):
    """This rank's rows after a sweep, on its device."""

    scores: Array
    covariance: Array  # of the scores, over the row's variance: packed, or just the diagonal
    parameters: Array  # the columns below
    screened: Array  # SCREEN_PARAMETERS, or no columns if the model has no contamination
    # What each row was solved with: the RAW and the FREEDOM of its variance, and the SCREEN_SCORES at which it was
    # screened, if it was. Also whether these are HELD as they are.
    given: Array

    def start(self, index: Any) -> Start:
        return Start(self.scores[index], self.parameters[index, RAW], self.parameters[index, FREEDOM])


RAW, FREEDOM, FLOOR, SEEN, KEPT, COST = range(len(PARAMETERS))
HELD, SCREEN_SCORES = FREEDOM + 1, slice(FREEDOM + 2, None)
JUMP = 1.0  # in a row's cost. A step of the shared parameters moves it by far less


class State(NamedTuple):
    """A model, the rows as it fits them, and the objective there."""

    model: Model
    exact: bool
    objective: float
    rows: RowState
    by_row: RowSums
    by_column: ColumnSums
    census: Census
    screened_by_column: np.ndarray  # entries, which `by_column` does not count as seen

    @property
    def screened(self) -> float:
        return float(self.screened_by_column.sum())

    def low_rank(self) -> np.ndarray:
        """Of a sample, in X's units."""
        return self.rows.scores @ (self.model.V * self.model.noise[:, None]).T

    @property
    def left_out(self) -> float:
        """The share of the observed entries that are screened or cut."""
        return 1 - float(self.by_column.kept.sum()) / max(float(self.by_column.seen.sum()) + self.screened, 1)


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
        self.holds_rows = False  # whether any row may be HELD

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

    def counts(self, numbers: np.ndarray, fill: float | np.ndarray) -> np.ndarray:
        """For each of these rows, how many of its entries are observed. A dense X may have a `fill` for each column."""
        tiles = (self.on_host(numbers[run]) for run in cut(len(numbers), 1 + TILE_ENTRIES // self.rows.stored))
        return np.concatenate([tile.row_sums((np.abs(tile.y) <= np.float64(fill)) * 1.0) for tile in tiles])

    def keeps_packed(self, model: RowModel) -> bool:
        k = model.V.shape[1]
        return model.exact and (k <= PACKED_RANK or self.m * k * k <= 2 * PACKED_NUMBERS)

    def sweep(self, model: Model, last: RowState | None) -> State:
        """Without their `last` state, the rows start afresh."""
        device, xp, (m, n), k = self.device, self.device.xp, self.rows.shape, model.rank
        row_model = model.for_rows
        update, packed = device.row_update(row_model), self.keeps_packed(row_model)
        real, screen = real_type(row_model.dtype), screen_of(update, model)
        rows = RowState(
            xp.empty((m, k), dtype=row_model.dtype),
            xp.empty((m, k * (k + 1) // 2 if packed else k), dtype=row_model.dtype if packed else real),
            xp.empty((m, len(PARAMETERS)), dtype=real),
            xp.empty((m, len(SCREEN_PARAMETERS) if screen else 0), dtype=real),
            xp.zeros((m, SCREEN_SCORES.start + (k if screen else 0)), dtype=real),
        )
        turn: Any = last and device.upload(model.turn, np.result_type(row_model.dtype, last.scores.dtype))

        holding = self.holds_rows and last is not None and last.scores.shape[1] == k and not model.afresh

        def work(span: slice) -> Sums:
            tile, start, given = self.read(span), None, None
            if last and not model.afresh:
                start, given = _carried_over(last, span, turn, model, holding)
            if screen:
                if start is None or given is None:
                    start = given = screen.cold_start(tile)
                screened = screen.at(tile, given)
                solved, sums = update.summed(screened.tile, start)
                cost = screened.cost.sum(dtype=np.float64).reshape(1)
                solved, sums = with_screened(solved, screened), (*sums, xp.concatenate([cost, screened.counts]))
            else:
                solved, sums = update.summed(tile, start)
            self.store(rows, span, update, solved, given or solved.as_start())
            if last and holding:
                rows.given[span, HELD] = last.given[span, HELD]
            return sums

        width = k * k if row_model.exact else 2 * k  # a tile outweighs the sums that it adds to
        spans = device.spans(
            m, self.rows.stored + width, 8 * k * update.threaded, max(TILE_ENTRIES, 2 * (width + 8) * n)
        )
        *own, parameters, scores = downloaded(device, *device.sweep(work, spans), *self._watched(rows))
        of_screen = own.pop() if screen else np.zeros(2)  # its cost, and then its count in each column
        (of_screen, *sums), found = self._added(model, parameters, scores, of_screen, *chain(*update.arranged(own)))
        screen_cost, screened = float(of_screen[0].real), of_screen[1:].real
        by_row, by_column = _unpacked(sums, k, row_model.exact)
        if by_column.beyond[0].real and not model.double:
            self.check()
            return self.sweep(replace(model, double=True), last)
        by_row = by_row._replace(cost=by_row.cost + screen_cost)
        value = objective(model, by_row.cost, by_column.seen + screened, by_row.count)
        return State(model, row_model.exact, value, rows, by_row, by_column, found, screened)

    def hold_jumping_rows(self, best: RowState, tried: RowState) -> None:
        """A row's cost jumps where its variance meets a floor, where it keeps too few entries, and where the screen
        changes. A few rows can so spoil a step for all. From now on they keep what they have in the `best` state."""
        self.holds_rows, rise = True, tried.parameters[:, COST] - best.parameters[:, COST]
        best.given[:, HELD] = self.device.xp.maximum(best.given[:, HELD], rise > JUMP)

    def store(self, rows: RowState, index: Any, update: Any, solved: Solved, given: Start) -> None:
        packed = self.keeps_packed(update.model)
        rows.scores[index] = solved.scores
        whole = packed or not update.model.exact
        rows.covariance[index] = solved.covariance if whole else solved.covariance[:, update.diagonal].real
        rows.parameters[index] = solved.parameters(self.device.xp)
        rows.given[index, RAW], rows.given[index, FREEDOM] = given.raw, given.freedom
        if solved.screened is not None:
            rows.screened[index], rows.given[index, SCREEN_SCORES] = solved.screened, given.scores

    def _watched(self, rows: RowState) -> tuple[Array, Array]:
        return rows.parameters[self.watched_here], rows.scores[self.watched_here]

    def _added(
        self, model: Model, parameters: np.ndarray, scores: np.ndarray, *sums: np.ndarray
    ) -> tuple[list[np.ndarray], Census]:
        """The sums over all ranks, and the census of the watched rows, in one allreduce."""
        counted = parameters[:, FREEDOM] > 0
        variance, freedom = (
            np.maximum(parameters[counted, RAW], parameters[counted, FLOOR]),
            parameters[counted, FREEDOM],
        )
        own = variance.astype(float), freedom.astype(float), squared(scores[counted]).sum(axis=1, dtype=float)
        if self.is_sample:
            return list(sums), census.of_rows(*own)
        *totals, bins = self.comm.added(*sums, census.binned(*own, model.share.sum(), model.row_size * len(model.V)))
        return totals, census.of_bins(bins.real)

    def recounted(self, model: Model, rows: RowState) -> Census:
        return self._added(model, *downloaded(self.device, *self._watched(rows)))[1]


def _carried_over(last: RowState, span: slice, turn: Array, model: Model, holding: bool) -> tuple[Start, Start]:
    """What some rows start from in this model's basis, and the same with the scores at which they are screened.

    Those scores and each row's variance go the model's `length` of the way, from what the row was last given to what
    it then showed. So a step of no length changes neither, nor does any step for a HELD row while `holding`.
    """
    given, shown = last.given[span], last.start(span)
    rescaling = math.exp(-model.row_prior.log_centre)
    if model.length == 1 and not holding:
        start = Start(shown.scores @ turn, shown.raw * rescaling, shown.freedom)
        return start, start
    length = model.length * (1 - given[:, HELD] * holding)
    raw = given[:, RAW] ** (1 - length) * shown.raw**length * rescaling
    freedom = given[:, FREEDOM] + length * (shown.freedom - given[:, FREEDOM])
    start = Start(shown.scores @ turn, raw, freedom)
    if not last.screened.shape[1]:
        return start, start
    before = given[:, SCREEN_SCORES]
    return start, start._replace(scores=(before + length[:, None] * (shown.scores - before)) @ turn)


def screen_of(update: RowUpdate, model: Model) -> Screen | None:
    law = model.contamination
    return None if law is None else Screen(update, law, model.across, cut_cost(model.cut))


def unscreened(tile: Dense, model: Model, start: Start) -> Dense:
    """The entries that rows with these scores are fitted to."""
    screen = model.contamination and screen_of(RowUpdate(tile.device, model.for_rows), model)
    return screen.at(tile, start).tile if screen else tile


def _unpacked(sums: list[np.ndarray], k: int, exact: bool) -> tuple[RowSums, ColumnSums]:
    """With what is real as real, and whole covariances. Those are conjugated, to match the Gram matrices."""

    def whole(packed: np.ndarray) -> np.ndarray:
        return unpacked(packed[None], k)[0].conj() if exact else np.diag(packed.real)

    by_row, by_column = RowSums(*sums[: len(RowSums._fields)]), ColumnSums(*sums[len(RowSums._fields) :])
    by_row = by_row._replace(
        **{name: getattr(by_row, name).real.item() for name in ("count", "cost", "prior_weight")},
        posterior=whole(by_row.posterior),
        covariance=whole(by_row.covariance),
    )
    return by_row, by_column._replace(**{n: getattr(by_column, n).real for n in ("seen", "kept", "weight", "squares")})
