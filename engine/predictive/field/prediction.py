"""A tile's fills, expected values and intervals, and the widths that make those intervals hold."""

from typing import NamedTuple

import numpy as np

from .blending import Blend, depth_in_runs, remoteness
from .cross_fitting import cross_fitted
from .lattice import SHORT_OUTAGE
from .learning import Neighbours, hidden_entries, hiding, left_out, on_field
from .posterior import Prediction, State, inferred, predicted
from .precision import Precision
from .tile import ModelTile, Tile, start

DRAWS = 12  # for the variances. They give a width to within a tenth where gaps are scattered, and a fifth in an outage
TAILS = np.geomspace(1, 1e-4, 81)  # the shares of the entries, outside an interval, for which its width is tabled
LEAST_BEYOND = 10  # residuals beyond a quantile for it to be read off. Further out, the tail is extrapolated
OWN_TAIL = 0.25  # of the entries outside an interval, at most, are taken to be among those that were called outliers
RUN_ENTRIES, MOST_REPEATS = 36_000, 8  # a smaller sample has too few hidden runs, so others are hidden in turn
TALL = 25  # rows a column, from which it hardly matters that the field has seen those others
UNDERSTATED = 1.5  # a power on the factor in runs, since EM started from a fit that had seen them
RUN_TAIL = 0.04  # at which the width in runs is set. Runs are few and their errors alike, so it errs on the wide side
PRIOR_RESIDUALS = 30.0  # a column's width is shrunk to the common one as if it had so many more that agreed


class Widths(NamedTuple):
    """An interval is ± the quantile, times the column's factor, times the model's standard deviation."""

    quantiles: np.ndarray  # at TAILS
    columns: np.ndarray
    in_runs: float  # a further factor for a gap in a run of gaps


def _weight_of_rows(model: Neighbours, tile: Tile, state: State, Q: Precision) -> np.ndarray:
    """In each entry. With neighbours to go by, a row with few entries counts for less."""
    if isinstance(tile, ModelTile) and model.blend.weight < 1:
        ratio = np.nan_to_num(1 / Q.diagonal / left_out(tile, model.units)[1])
        return model.blend.of_rows(ratio, remoteness(state.X)) * ~model.units.thin
    weight = (1 - model.blend.weight) * ~model.units.thin * np.ones((len(state.X), 1))
    if model.row_lags:
        counts = np.count_nonzero(~np.isnan(state.X), axis=1)
        weight *= np.minimum(counts / max(np.median(counts), 1), 1)[:, None]
    return weight


def _blended(of_field: np.ndarray, of_rows: np.ndarray, weight: np.ndarray) -> np.ndarray:
    return np.where(weight > 0, of_field + weight * (of_rows - of_field), of_field)


def _carry_departures(X: np.ndarray, mean: np.ndarray, free: np.ndarray) -> None:
    """A gap amid three like outliers of its column lies in a lasting departure, so it gets that too. In place.

    Two may meet by chance."""
    row, column = np.divmod(np.flatnonzero(free & ~np.isnan(X)), X.shape[1])
    order = np.argsort(column, kind="stable")
    row, column = row[order], column[order]
    departure, between = X[row, column] - mean[row, column], np.diff(row) - 1
    alike = np.abs(np.diff(departure)) < np.minimum(np.abs(departure[1:]), np.abs(departure[:-1]))
    alike &= np.diff(X[row, column]) != 0  # one value over and over is a code or a stuck sensor, and no departure
    follows = (between == 0) | np.isnan(X[np.minimum(row[:-1] + 1, len(X) - 1), column[:-1]])
    linked = np.pad((np.diff(column) == 0) & (between <= SHORT_OUTAGE) & alike & follows, 1)
    pairs = np.flatnonzero(linked[1:-1] & (linked[:-2] | linked[2:]) & (between > 0))
    pair = np.repeat(pairs, between[pairs])
    step = 1 + np.arange(len(pair)) - np.searchsorted(pair, pair)
    unbroken = ~np.isin(pair, pair[~np.isnan(X[row[pair] + step, column[pair]])])
    pair, step = pair[unbroken], step[unbroken]
    mean[row[pair] + step, column[pair]] += departure[pair] + np.diff(departure)[pair] * step / (between[pair] + 1)


def at_gaps(model: Neighbours | None, tile: Tile) -> np.ndarray:
    """Like `tile.x`, and each entry's mean where that is missing. It needs no draws."""
    if not (model and model.field and (model.blend.weight or model.row_lags or model.field.column_lags)):
        return tile.smooth()
    units, first = model.units, start(tile, model.units, model.field)
    Q, (X, mean, free, _) = inferred(model.field, tile.stencil(model.field), first, model.sweeps)
    if model.blend.weight < 1:  # at a gap, the start is what its row predicts
        mean += _weight_of_rows(model, tile, first, Q) * (first.F - mean)
    if model.row_lags:
        _carry_departures(X, mean, free)
    return tile.off_sites(units.restored(mean), units.columns)


def _predicted(
    model: Neighbours, tile: Tile, state: State, of_rows: Prediction | None = None, clean: bool = False
) -> Prediction:
    """On the field's sites and scale. `of_rows` stands in for what the rows predict. If `clean`, no gap shares in the
    departure of the outliers around it."""
    mean, variance = of_rows or left_out(tile, model.units)
    if model.field is None:
        return Prediction(mean, variance)
    stencil = tile.stencil(model.field)
    Q, done = inferred(model.field, stencil, state, model.sweeps)
    found, weight = (
        predicted(Q, done, stencil, DRAWS, np.random.default_rng(tile.number)),
        _weight_of_rows(model, tile, state, Q),
    )
    found = found._replace(mean=_blended(found.mean, mean, weight))
    if model.row_lags and not clean:
        _carry_departures(done.X, found.mean, done.free)
    if tile.linear.known_errors or isinstance(tile, ModelTile):  # the field knows nothing of errors or of regimes
        # A row's own law has learnt from the rows beside it, so it is too narrow for a run in which they are missing.
        in_runs = np.maximum(found.variance, variance) * depth_in_runs(state.X) * bool(model.row_lags)
        return Prediction(found.mean, np.fmax(_blended(found.variance, variance, weight), in_runs))
    return found


def means(model: Neighbours | None, tile: Tile, clean: bool = False) -> np.ndarray:
    """Of each entry, given all the others."""
    if not (model and model.field):
        return tile.left_out()[0]
    mean = _predicted(model, tile, start(tile, model.units, model.field), clean=clean).mean
    return tile.off_sites(model.units.restored(mean), model.units.columns)


def _deviation(prediction: Prediction, X: np.ndarray, widths: Widths) -> np.ndarray:
    return np.sqrt(prediction.variance) * widths.columns * (1 + (widths.in_runs - 1) * depth_in_runs(X))


def interval(model: Neighbours, tile: Tile, widths: Widths, level: float) -> tuple[np.ndarray, np.ndarray]:
    """Each entry's mean, and the half width about that."""
    units, state = model.units, start(tile, model.units, model.field)
    prediction = _predicted(model, tile, state)
    slope = np.diff(widths.quantiles[-2:])[0] / np.diff(np.log(TAILS[-2:]))[0]
    quantile = np.interp(-np.log1p(-level), -np.log(TAILS), widths.quantiles)
    half = (quantile + slope * min(np.log((1 - level) / TAILS[-1]), 0)) * _deviation(prediction, state.X, widths)
    return tile.off_sites(units.restored(prediction.mean), units.columns), tile.off_sites(
        half * units.spread, units.columns
    )


def _quantiles(sizes: np.ndarray, outliers: float = 0.0) -> np.ndarray:
    """At TAILS. Beyond the data they go on as an exponential tail does, and with too few data they are the normal's.

    `sizes` lack this share of outliers, some of which are the law's own tail."""
    from scipy.special import ndtri

    if len(sizes) < 4 * LEAST_BEYOND:
        return -ndtri(TAILS / 2)
    last = LEAST_BEYOND / len(sizes)
    edge = np.quantile(sizes, 1 - last)
    excess = np.sort(sizes)[-LEAST_BEYOND:].mean() - edge
    tails = TAILS - np.minimum(outliers / 2, OWN_TAIL * TAILS * (1 - TAILS))
    return np.where(last < tails, np.quantile(sizes, 1 - tails), edge + excess * np.log(last / tails))


def _factor_in_runs(model: Neighbours, tile: Tile, whole: State, quantiles: np.ndarray, columns: np.ndarray) -> float:
    """An autoregression forgets sooner than real series do. The field is tried alone, since L has seen each run."""
    units, alone, sizes = model.units, model._replace(field=model.tested, blend=Blend(1.0, 1.0)), []
    m, n = whole.X.shape
    for seed in range(min(MOST_REPEATS, 1 + RUN_ENTRIES // (m * n)) if m >= TALL * n else 1):
        hidden = hidden_entries(tile, seed)
        found = _predicted(alone, tile, hiding(whole, on_field(tile, units, hidden.all), left_out(tile, units)[0]))
        sizes.append(
            (np.abs(whole.X - found.mean) / np.sqrt(found.variance) / columns)[on_field(tile, units, hidden.runs)]
        )
    if sum(map(len, sizes)) < LEAST_BEYOND / RUN_TAIL:
        return 1.0
    usual = np.interp(-np.log(RUN_TAIL), -np.log(TAILS), quantiles)
    return max(float(np.quantile(np.concatenate(sizes), 1 - RUN_TAIL) / usual), 1.0) ** UNDERSTATED


def calibrated(model: Neighbours, tile: Tile) -> Widths:
    """From the sample. Each entry's residual from all the others gives the law's shape and each column's width.
    The field was learnt from those entries, so the hidden ones say how much wider it is on new ones."""
    tile = cross_fitted(tile)
    units, hidden = model.units, hidden_entries(tile)
    whole = start(tile, units, model.field)
    usable = on_field(tile, units, ~np.isnan(tile.x) & ~tile.outlying)
    scattered = on_field(tile, units, hidden.scattered)
    of_rows = Prediction(*left_out(tile, units, hidden.all))
    blind = hiding(whole, on_field(tile, units, hidden.all), of_rows.mean)
    seen, unseen = _predicted(model, tile, whole), _predicted(model._replace(field=model.tested), tile, blind, of_rows)
    inside, outside = (np.abs(whole.X - each.mean) / np.sqrt(each.variance) for each in (seen, unseen))
    if not usable.any() or not inside[usable].any():
        return Widths(_quantiles(np.zeros(0)), np.ones(len(units.columns)), 1.0)
    cap = 2 * float(np.quantile(inside[usable], 0.95)) or np.inf
    squares = np.where(usable, np.minimum(inside, cap), 0) ** 2
    common = squares.sum() / usable.sum()
    columns = np.sqrt((squares.sum(axis=0) / common + PRIOR_RESIDUALS) / (usable.sum(axis=0) + PRIOR_RESIDUALS))
    inside, outside = inside / columns, outside / columns

    new, old = (
        float((np.minimum(sizes[scattered], cap) ** 2).sum()) + PRIOR_RESIDUALS * common for sizes in (outside, inside)
    )
    quantiles = _quantiles(inside[usable], np.mean(~usable[~np.isnan(whole.X) & ~units.thin])) * (new / old) ** 0.5
    in_runs = _factor_in_runs(model, tile, whole, quantiles, columns) if model.row_lags else 1.0
    return Widths(quantiles, columns, in_runs)
