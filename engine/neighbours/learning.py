"""The field of a sample, by Monte Carlo EM. Entries that are hidden meanwhile say when to stop, which field is
better, and how far to trust it over L."""

from typing import NamedTuple

import numpy as np

from ..refit.linear import EMPTY, NOISE, STATE
from . import survey
from .field import Field, estimated
from .gaussian import Gaussian
from .lattice import Lattice, Stencil
from .patch import Tile, Units, across_thin_columns, start
from .posterior import CUT, ROUGH, State, completed, drawn_error, inferred, reweighted
from .precision import Precision

HIDDEN = 0.04  # of the entries are hidden one by one, and as many again in runs
PATCHES = 2.0  # times as many are hidden in patches, since part of each falls on real gaps
RUN = 24  # rows in a hidden run, or a tenth of them all if that is less
START_NOISE = 0.2  # spreads. EM lowers a noise that is too high in a few steps, but hardly raises one that is too low
LEAST_STEPS, MOST_STEPS = 3, 8  # of EM
GAIN = 0.02  # the fall in the hidden entries' squared error that is worth another step; the same for the sweeps
SWEEPS = 2  # in which a tile's outliers and row scales are revised
RIDGE = 0.01  # of one row's weight: keeps a column with fewer entries than components solvable
SIGNIFICANT = 3.0  # standard errors by which a blend of the field and L must be better


class Hidden(NamedTuple):
    scattered: np.ndarray
    runs: np.ndarray

    @property
    def all(self) -> np.ndarray:
        return self.scattered | self.runs


class Model(NamedTuple):
    """The prediction is L + weight·(the field's − L)."""

    units: Units
    field: Field
    tested: Field  # as it was before it saw the hidden entries
    weight: float
    sweeps: int
    orders: survey.Orders
    errors: tuple[float, float]  # the root mean square on the entries hidden one by one and in runs, in spreads
    negative: np.ndarray  # whether each of X's columns has a negative entry in the sample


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
    usable = ~np.isnan(tile.x) & (tile.linear.outlier_probability(*tile.patch) <= 0.5)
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


def left_out(tile: Tile, units: Units) -> tuple[np.ndarray, np.ndarray]:
    """What the fit predicts for each site without it, and the variance, on the field's scale."""
    mean, variance = (tile.on_sites(part, units.columns) for part in tile.linear.left_out(*tile.patch))
    return units.scaled(mean), variance / units.spread**2


def low_rank_without(tile: Tile, hidden: np.ndarray) -> np.ndarray:
    """Like `tile.x`: what L would be had the fit not seen the hidden entries. Their rows are scored again without
    them, and so are their columns' loadings."""
    linear, (_, U, parameters) = tile.linear, tile.patch
    low = linear.left_out(*tile.patch)[0]
    if linear.known_errors or not U.shape[1]:
        return low
    rows, columns = parameters[:, STATE] != EMPTY, np.flatnonzero(linear.parameters[:, STATE] != EMPTY)
    row_noise = parameters[rows, NOISE].astype(float)
    typical = float(np.median(row_noise))
    sizes = row_noise[:, None] / typical
    weighted = U[rows] / sizes
    left, values, turn = np.linalg.svd(weighted, full_matrices=False)
    noise = typical * linear.parameters[columns, NOISE].astype(float)
    W = ((values[:, None] * turn) @ linear.right[:, columns] / noise).T / len(weighted) ** 0.5
    gaussian = Gaussian(columns, np.zeros(len(columns)), noise, W)
    Z = gaussian.whitened(tile.x[rows])
    left_out = np.isnan(tile.x) | hidden | (linear.outlier_probability(*tile.patch) > 0.5)
    mean = gaussian.conditioned(Z, left_out[np.ix_(rows, columns)])[0]
    at = np.ix_(rows, columns)
    residual = (Z - linear.low_rank(*tile.patch)[at] / noise) / sizes
    blind, used, ridge = (hidden | np.isnan(tile.x))[at], ~left_out[at], RIDGE / len(left) * np.eye(left.shape[1])
    for j in np.flatnonzero(hidden[at].any(axis=0)).tolist():
        own, others = left[blind[:, j]] * sizes[blind[:, j]], left[used[:, j]]
        mean[blind[:, j], j] += own @ np.linalg.solve(others.T @ others + ridge, others.T @ residual[used[:, j], j])
    low[at] = np.where(blind, mean * noise, low[at])
    return low


def _loss(errors: np.ndarray) -> float:
    """The mean square, but for the worst few, which would decide every comparison alone."""
    squares = errors**2
    return float(np.minimum(squares, np.quantile(squares, 0.998)).mean()) if errors.size else 0.0


class Trial(NamedTuple):
    """A field that was learnt without the hidden entries."""

    units: Units
    field: Field
    state: State  # its last
    error: np.ndarray  # a draw of that state's
    loss: float


def _first_error(units: Units, field: Field, state: State, rng: np.random.Generator) -> np.ndarray:
    error = rng.standard_normal(state.F.shape)
    thin = units.thin
    if thin.any():
        error[:, thin] = error[:, thin] @ np.linalg.inv(np.linalg.cholesky(across_thin_columns(field, thin)[1]))
    error[:, ~thin] *= np.maximum(state.scale[:, None] * units.noise, START_NOISE)[:, ~thin]
    return error * state.free


def _trial(tile: Tile, units: Units, field: Field, stencil: Stencil, hidden: np.ndarray, low: np.ndarray) -> Trial:
    rng, hidden, whole = np.random.default_rng(0), on_field(tile, units, hidden), start(tile, units, field)
    state = hiding(whole, hidden, units.scaled(tile.on_sites(low, units.columns)))
    error = _first_error(units, field, state, rng)
    field = field._replace(noise=np.maximum(field.noise, START_NOISE))
    losses: list[float] = []
    while len(losses) < MOST_STEPS:
        field = estimated(field, [state.F, error], stencil, state.scale)
        Q = Precision(field, stencil, state.scale)
        state = completed(Q, state, ROUGH)
        losses.append(_loss(state.F[hidden] - whole.X[hidden]))
        state = reweighted(Q, state, stencil)
        error = drawn_error(Q, state.free, rng)[0]
        if len(losses) >= LEAST_STEPS and losses[-1] >= (1 - GAIN) * losses[-2]:
            break
    return Trial(units, field, state, error, losses[-1])


def _weight(of_field: np.ndarray, of_fit: np.ndarray, ordered: bool) -> float:
    """The blend with the least error, given each one's errors on the hidden entries. Unless it is clearly better,
    the field stands alone where there is an order, and L where there is none."""
    weights, default = np.linspace(0, 1, 21), float(ordered)
    if not len(of_fit):
        return default
    best = float(weights[np.argmin([_loss(w * of_field + (1 - w) * of_fit) for w in weights])])
    usual, blended = (w * of_field + (1 - w) * of_fit for w in (default, best))
    gains = usual**2 - blended**2
    gains = np.clip(gains, *np.quantile(gains, [0.002, 0.998]))
    return best if gains.mean() * len(gains) ** 0.5 > SIGNIFICANT * gains.std() else default


def learn(tile: Tile, columns: Lattice, orders: survey.Orders) -> Model:
    """`tile` is the sample."""
    row_lags, column_lags = orders.rows.lags, orders.columns.lags
    stencil, hidden = tile.stencil(row_lags), hidden_entries(tile)
    low = low_rank_without(tile, hidden.all)
    # With many rows the components hold all that the columns' order says, and a filter along them may only blur it.
    starts = [survey.with_column_order(tile, columns, row_lags, column_lags)] if column_lags else []
    if not (starts and starts[0][0].thin.any()):
        starts.append(survey.without_column_order(tile, columns, row_lags))
    trials = [_trial(tile, units, field, stencil, hidden.all, low) for units, field in starts]
    units, tested, state, error, _ = min(trials, key=lambda trial: trial.loss)

    whole, low = start(tile, units, tested), units.scaled(tile.on_sites(low, units.columns))
    chosen, in_runs = on_field(tile, units, hidden.all), on_field(tile, units, hidden.runs)
    truth, blind = whole.X[chosen], hiding(whole, chosen, low)
    plain, swept = (inferred(tested, stencil, blind, sweeps)[1].F[chosen] - truth for sweeps in (0, SWEEPS))
    sweeps = SWEEPS if _loss(swept - plain) > GAIN * _loss(plain) else 0
    of_field, of_fit = swept if sweeps else plain, low[chosen] - truth
    weight = _weight(of_field, of_fit, bool(row_lags or tested.column_lags))
    blended = weight * of_field + (1 - weight) * of_fit
    scattered, runs = (
        float(np.sqrt(np.mean(blended[at] ** 2))) if at.any() else np.nan for at in (~in_runs[chosen], in_runs[chosen])
    )

    shown = chosen & (CUT * np.quantile(of_field**2, 0.95) > (state.F - whole.X) ** 2 if chosen.any() else False)
    field = estimated(tested, [np.where(shown, whole.X, state.F), error * ~shown], stencil, state.scale)
    return Model(units, field, tested, weight, sweeps, orders, (scattered, runs), np.any(tile.x < 0, axis=0))
