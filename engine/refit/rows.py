"""Single rows between sweeps: which fit badly, their residuals, and fresh starts for them."""

from typing import Any

import numpy as np

from ..kernels.entries import Dense, squared
from ..kernels.fitting.entries import whitened
from ..kernels.fitting.plain import RowUpdate
from ..kernels.fitting.problem import SUSPECT, TINY, Solved, shrunk
from ..kernels.protocols import Array, Sums
from .contamination import COUNT, Screen
from .sweep import COST, FLOOR, FREEDOM, KEPT, RAW, SEEN, TILE_ENTRIES, Source, State, screen_of, unscreened

EFFORT = 0.1  # restarts for each row of X, at most, once they cost more than a few tiles
CONTAMINATED_EFFORT = 2.0  # the same where many outliers mislead many rows
RESTARTS, LEFT_OUT = 20, 0.45  # starts from a part of a row's entries, and the share that each leaves out


def kept_residual(source: Source, state: State, index: slice | np.ndarray, cut: float | None = None) -> Dense:
    """Of some rows, in σ. It is 0 where an entry is missing, screened, or beyond this `cut` or else the model's."""
    device, xp, model = source.device, source.device.xp, state.model.for_rows
    on_device = index if isinstance(index, slice) else device.upload(index)
    tile = unscreened(source.read(index), state.model, state.rows.start(on_device))
    parameters = state.rows.parameters[on_device]
    variance = xp.maximum(
        shrunk(xp, parameters[:, RAW], parameters[:, FREEDOM], model.row_freedom)[0], parameters[:, FLOOR]
    )
    with np.errstate(over="ignore", invalid="ignore"):
        y, precision, tested, _ = whitened(tile, model)
        z = y - tile.product(state.rows.scores[on_device], device.upload(model.V, model.dtype))
        z *= tile.by_row(1 / xp.sqrt(variance))
        return tile.having(xp.where(squared(z) * tested < (cut or model.cut), z * xp.sqrt(precision), 0))


def excess_variance(raw: np.ndarray, freedom: np.ndarray, prior_freedom: float) -> np.ndarray:
    """Above 1 for a row that is noisier than the prior and chance would make it but rarely."""
    return np.log(raw + TINY) / (SUSPECT * np.sqrt(2 / np.maximum(freedom, 1) + 2 / prior_freedom))


def fits_badly(raw: np.ndarray, freedom: np.ndarray, cut: np.ndarray, usual: Any, prior_freedom: float) -> np.ndarray:
    """`cut` counts each row's entries beyond the cut, of which `usual` are to be expected."""
    return ((excess_variance(raw, freedom, prior_freedom) > 1) & (raw > 2)) | (
        cut > 1.5 * usual + SUSPECT * np.sqrt(usual) + 1
    )


def best_of_restarts(update: RowUpdate | Screen, tile: Dense, tries: int) -> tuple[Solved, Solved]:
    """Each row's best fit, from all its entries and from parts of them. Also the fit to that part."""
    xp, count = update.xp, tile.height
    many = tile.take(xp.asarray(np.tile(np.arange(count), tries)))[0]
    left_out = np.random.default_rng(0).random((tries, update.n)) < LEFT_OUT
    left_out[0] = False
    hidden = xp.asarray(left_out)[many.by_row(xp.asarray(np.repeat(np.arange(tries), count))), many.column_numbers()]
    guess = update.rows(many.having(xp.where(hidden, float("nan"), many.y)), None)
    solved = update.rows(many, guess.as_start())
    costs = xp.where(solved.cost == solved.cost, solved.cost, float("inf"))
    best = xp.argmin(costs.reshape(tries, count), axis=0) * count + xp.arange(count)
    return solved.take(best), guess.take(best)


def restarted(source: Source, state: State) -> State:
    """The state in which each row that fits badly has taken a fresh start, if that lowers its cost."""
    device, rows, sums = source.device, state.rows, state.by_column
    parameters = device.download(rows.parameters)
    raw, freedom, seen, kept = (parameters[:, place] for place in (RAW, FREEDOM, SEEN, KEPT))
    if state.screened:
        seen = seen + device.download(rows.screened[:, COUNT])
    usual = seen * max(state.left_out, 0.0)
    # An outlier may also hide in a score that lies far out, which shows only in the row's cost.
    excess = parameters[:, COST] - seen * (state.by_row.cost / max(sums.seen.sum() + state.screened, 1))
    costly = excess - seen * np.log(np.maximum(raw, 1)) > state.model.cut * (2 * (seen - kept) + np.sqrt(seen))
    poor = np.flatnonzero(costly | fits_badly(raw, freedom, seen - kept, usual, state.model.row_prior.freedom))
    update, (m, n) = device.row_update(state.model.for_rows), (source.m, len(state.model.V))
    screen = screen_of(update, state.model)
    # Where a row has many entries for each score, no few of them can mislead it, so parts of them add nothing.
    tries = RESTARTS if state.exact or n < RESTARTS * update.k else 1
    width = float(sums.seen.sum()) / m + state.exact * update.k**2 + 1
    effort = CONTAMINATED_EFFORT if screen else EFFORT
    affordable = (effort * m + TILE_ENTRIES / 4 / width) / (source.comm.allreduce([len(poor)])[0] + 1)
    tries = min(tries, int(affordable))
    if affordable < min(tries + 1, RESTARTS / 4):  # so many rows fit badly that it is the data's nature
        return state

    def work(span: slice) -> Sums:
        if span.stop == span.start:
            return (device.xp.zeros(1),)
        index: Array = device.upload(poor[span])
        solved, guess = best_of_restarts(screen or update, source.read(poor[span]), tries)
        saved = rows.parameters[index, COST] - solved.cost
        better = device.xp.flatnonzero(saved > 1)
        source.store(rows, index[better], update, solved.take(better), guess.take(better).as_start())
        return (saved[better].sum().reshape(1),)

    spans = device.spans(len(poor), int(tries * width), 0, 4 * TILE_ENTRIES)
    saved = float(source.comm.total(device, *device.sweep(work, spans))[0][0])
    return state._replace(objective=state.objective - saved / 2, census=source.recounted(state.model, rows))
