"""The field of a sample, by Monte Carlo EM. Entries that are hidden meanwhile say when to stop, which field is
better, and how much weight it gets beside each entry's own row."""

from typing import NamedTuple

import numpy as np

from ..choice import clearly_less, loss
from ..density import CUT
from ..detection import SMALL_STEP
from ..moments import DENSE_FEATURES
from . import survey
from .blending import Blend, best_by_variance, best_constant, remoteness
from .cross_fitting import from_other_stretches
from .lattice import Lattice, Stencil
from .order import NEAREST
from .parameters import Field, estimated
from .posterior import ROUGH, State, completed, drawn_error, inferred, reweighted
from .precision import Precision
from .tile import ModelTile, Tile, Units, across_thin_columns, start
from .uneven import Likelihood

HIDDEN = 0.04  # of the entries are hidden one by one, and as many again in runs
PATCHES = 2.0  # times as many are hidden in patches, since part of each falls on real gaps
RUN = 24  # rows in a hidden run, or a tenth of them all if that is less
START_NOISE = 0.2  # spreads. EM lowers a noise that is too high in a few steps, but hardly raises one that is too low
LEAST_STEPS, MOST_STEPS = 3, 8  # of EM
GAIN = 0.02  # the fall in the hidden entries' squared error that is worth another step; the same for the sweeps
PERSISTING = 0.25  # of the columns must wander for a field by steps to be tried
FAVOURED = 0.85  # of its loss counts. A field of levels has seen where a walk went, so the hidden entries flatter it
SURE = 7.0  # standard errors by which rows must help such a field. That is two, as the errors in a run are alike
FEWEST_KEPT = 8  # entries, from which a column's steps show their size
SWEEPS = 2  # in which a tile's outliers and row scales are revised


class Hidden(NamedTuple):
    scattered: np.ndarray
    runs: np.ndarray

    @property
    def all(self) -> np.ndarray:
        return self.scattered | self.runs


class Neighbours(NamedTuple):
    """Without a field, an entry is predicted from its own row alone."""

    units: Units
    field: Field | None
    tested: Field | None  # as it was before it saw the hidden entries
    blend: Blend
    sweeps: int
    errors: tuple[float, float]  # the root mean square on the entries hidden one by one and in runs, in spreads

    @property
    def row_lags(self) -> tuple[int, ...]:
        return self.field.row_lags if self.field else ()


def _like_the_gaps(gaps: np.ndarray, rng: np.random.Generator) -> np.ndarray | None:
    """Where gaps come in patches, as under clouds: some columns' gaps, moved to other columns. Else None."""
    n, gaps = gaps.shape[1], gaps & ~gaps.all(axis=0) & ~gaps.all(axis=1, keepdims=True)
    share = gaps.mean()
    if share < 2 * HIDDEN or (gaps[1:] & gaps[:-1]).mean() < share * (1 + share) / 2 or n < 1 / HIDDEN:
        return None
    chosen = rng.permutation(n) < max(2, PATCHES * HIDDEN / share * n)
    return np.roll(gaps, rng.integers(n // 4, n // 2), axis=1) & chosen


def hidden_entries(tile: Tile, seed: int = 0) -> Hidden:
    """Like `tile.x`. None is an outlier of the fit."""
    (m, n), rng = tile.x.shape, np.random.default_rng(seed)
    length = max(1, min(RUN, m // 10))
    run = (np.arange(m)[:, None] + rng.integers(length, size=n)) // length
    runs = (rng.random((m // length + 2, n)) < HIDDEN)[run, np.arange(n)]
    like_gaps = _like_the_gaps(np.isnan(tile.x), rng)
    runs = runs if like_gaps is None else like_gaps
    usable = ~np.isnan(tile.x) & ~tile.outlying
    return Hidden((rng.random((m, n)) < HIDDEN) & usable & ~runs, runs & usable)


def on_field(tile: Tile, units: Units, mask: np.ndarray) -> np.ndarray:
    return (tile.on_sites(mask, units.columns) == 1) & ~units.thin


def hiding(state: State, hidden: np.ndarray, low_rank: np.ndarray) -> State:
    """The gaps start at `low_rank` too, or they would give the hidden entries away."""
    X = np.where(hidden, np.nan, state.X)
    return State(
        X,
        np.where(np.isnan(X) & ~np.isnan(low_rank) & hidden.any(axis=0), low_rank, state.F),
        state.free | hidden,
        state.scale,
    )


def left_out(tile: Tile, units: Units, hidden: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """What its own row predicts for each site without the `hidden` entries, and the variance, on the field's scale."""
    laws = tile.left_out() if hidden is None else tile.laws_without(hidden)
    mean, variance = (tile.on_sites(part, units.columns) for part in laws)
    return units.scaled(mean), variance / units.spread**2


class Trial(NamedTuple):
    """A field that was learnt without the hidden entries."""

    units: Units
    field: Field
    state: State  # its last
    error: np.ndarray  # a draw of that state's
    loss: float
    stencil: Stencil
    likelihood: Likelihood | None


def _first_error(units: Units, field: Field, state: State, rng: np.random.Generator) -> np.ndarray:
    error = rng.standard_normal(state.F.shape)
    thin = units.thin
    if thin.any():
        error[:, thin] = error[:, thin] @ np.linalg.inv(np.linalg.cholesky(across_thin_columns(field, thin)[1]))
    error[:, ~thin] *= np.maximum(state.scale[:, None] * units.noise, START_NOISE)[:, ~thin]
    return error * state.free


def _from_neighbours(state: State, error: np.ndarray, times: np.ndarray) -> tuple[State, np.ndarray]:
    """A start in which the free entries are drawn towards their columns' interpolation, as far as that is the surer.

    EM would take many steps to find that a series is far smoother than its start."""
    F, error = state.F.copy(), error.copy()
    for j in np.flatnonzero((~state.free).sum(axis=0) > FEWEST_KEPT).tolist():
        free = state.free[:, j]
        known, values = times[~free], F[~free, j]
        rate = np.mean(np.diff(values) ** 2) / np.median(np.diff(known))
        after = np.clip(np.searchsorted(known, times[free]), 1, len(known) - 1)
        apart = np.minimum(np.abs(known[after] - times[free]), np.abs(times[free] - known[after - 1]))
        variance = max(np.mean(error[free, j] ** 2), 1e-300) if free.any() else 1.0
        weight = variance / (variance + rate * apart)
        F[free, j] += weight * (np.interp(times[free], known, values) - F[free, j])
        error[free, j] *= min(rate * np.median(np.diff(known)) / variance, 1) ** 0.5
    return state._replace(F=F), error


def _trial(tile: Tile, units: Units, field: Field, hidden: np.ndarray, low: np.ndarray) -> Trial:
    stencil, likelihood = tile.stencil(field), None
    if stencil.times is not None:
        likelihood = Likelihood(stencil.sites[stencil.complete], stencil.times[stencil.pattern[stencil.complete]])
    rng, hidden, whole = np.random.default_rng(0), on_field(tile, units, hidden), start(tile, units, field)
    state = hiding(whole, hidden, units.scaled(tile.on_sites(low, units.columns)))
    error = _first_error(units, field, state, rng)
    field = field._replace(noise=np.maximum(field.noise, START_NOISE))
    if field.by_steps or field.uneven:
        state, error = _from_neighbours(state, error, np.asarray(tile.rows.times, float))
    losses: list[float] = []
    while len(losses) < MOST_STEPS:
        field = estimated(field, [state.F, error], stencil, state.scale, likelihood)
        Q = Precision(field, stencil, state.scale)
        state = completed(Q, state, ROUGH)
        losses.append(loss(state.F[hidden] - whole.X[hidden]))
        state = reweighted(Q, state, stencil)
        error = drawn_error(Q, state.free, rng)[0]
        if len(losses) >= LEAST_STEPS and losses[-1] >= (1 - GAIN) * losses[-2]:
            break
    return Trial(units, field, state, error, losses[-1], stencil, likelihood)


def _persists(tile: Tile, units: Units) -> bool:
    """Whether some column's steps are small beside its spread, as a random walk's are."""
    X = units.scaled(tile.on_sites(np.where(tile.outlying, np.nan, tile.x), units.columns))
    steps = np.abs(np.diff(X, axis=0))
    return bool(
        np.mean(np.count_nonzero(steps < SMALL_STEP, axis=0) > np.count_nonzero(steps >= SMALL_STEP, axis=0))
        >= PERSISTING
    )


def _starts(tile: Tile, columns: Lattice, orders: survey.Orders) -> list[tuple[Units, Field]]:
    """The fields that are worth a trial."""
    row_lags, column_lags = orders.rows.lags, orders.columns.lags
    # With many rows the components hold all that the columns' order says, and a filter along them may only blur it.
    starts = [survey.with_column_order(tile, columns, row_lags, column_lags)] if column_lags else []
    if starts and starts[0][0].thin.any():
        return starts
    units, field = survey.without_column_order(tile, columns, row_lags)
    starts.append((units, field))
    if not row_lags or tile.rows.strides:
        return starts
    if tile.rows.clock is not None:
        field = field._replace(row_lags=NEAREST, uneven=True)
        starts.append((units, field))
    if len(units.columns) <= DENSE_FEATURES and _persists(tile, units):
        starts.append((units, field._replace(by_steps=True)))
    return starts


def _errors(errors: np.ndarray, in_runs: np.ndarray) -> tuple[float, float]:
    scattered, runs = (float(np.sqrt(np.mean(errors[at] ** 2))) if at.any() else np.nan for at in (~in_runs, in_runs))
    return scattered, runs


def without_field(tile: Tile, columns: Lattice) -> Neighbours:
    """`tile` is the sample."""
    hidden, units = hidden_entries(tile), survey.without_column_order(tile, columns)[0]
    chosen, in_runs = on_field(tile, units, hidden.all), on_field(tile, units, hidden.runs)
    errors = tile.on_sites(tile.without(hidden.all) - tile.x, units.columns) / units.spread
    return Neighbours(units, None, None, Blend(0.0, 0.0), 0, _errors(errors[chosen], in_runs[chosen]))


def learn(tile: Tile, columns: Lattice, orders: survey.Orders) -> Neighbours:
    """`tile` is the sample."""
    hidden = hidden_entries(tile)
    low = tile.without(hidden.all)
    trials = [_trial(tile, units, field, hidden.all, low) for units, field in _starts(tile, columns, orders)]
    best = min(trials, key=lambda trial: trial.loss * (FAVOURED if trial.field.by_steps else 1))
    units, tested, state, error, _, stencil, likelihood = best

    if tested.by_steps:
        low = np.where(hidden.runs, from_other_stretches(tile, hidden.all, low), low)
    whole, low = start(tile, units, tested), units.scaled(tile.on_sites(low, units.columns))
    chosen, in_runs = on_field(tile, units, hidden.all), on_field(tile, units, hidden.runs)
    truth, blind = whole.X[chosen], hiding(whole, chosen, low)
    (Q, plain), (swept_Q, swept) = (inferred(tested, stencil, blind, sweeps) for sweeps in (0, SWEEPS))
    of_field, sweeps = plain.F[chosen] - truth, 0
    if loss((swept.F - plain.F)[chosen]) > GAIN * loss(of_field):
        Q, of_field, sweeps = swept_Q, swept.F[chosen] - truth, SWEEPS
    of_rows = low[chosen] - truth
    if isinstance(tile, ModelTile):
        ratio, depth = (1 / Q.diagonal / left_out(tile, units)[1])[chosen], remoteness(blind.X)[chosen]
        blend = best_by_variance(of_field, of_rows, np.nan_to_num(ratio), depth)
        blended = of_field + blend.of_rows(np.nan_to_num(ratio), depth) * (of_rows - of_field)
        if tested.by_steps and not clearly_less(blended, of_field, SURE):
            blend, blended = Blend(1.0, 1.0), of_field
    else:
        blend = best_constant(of_field, of_rows, bool(tested.row_lags or tested.column_lags))
        blended = of_rows + blend.weight * (of_field - of_rows)

    shown = chosen & (CUT * np.quantile(of_field**2, 0.95) > (state.F - whole.X) ** 2 if chosen.any() else False)
    field = estimated(tested, [np.where(shown, whole.X, state.F), error * ~shown], stencil, state.scale, likelihood)
    return Neighbours(units, field, tested, blend, sweeps, _errors(blended, in_runs[chosen]))
