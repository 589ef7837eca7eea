"""A tile's fills, expected values and intervals, and the widths that make those intervals hold."""

from typing import NamedTuple

import numpy as np

from .lattice import Stencil
from .learning import Model, hidden_entries, hiding, left_out, on_field
from .patch import Tile, start
from .posterior import Prediction, State, inferred, predicted

DRAWS = 12  # for the variances. They give a width to within a tenth where gaps are scattered, and a fifth in an outage
TAILS = np.geomspace(1, 1e-4, 81)  # the shares of the entries, outside an interval, for which its width is tabled
LEAST_BEYOND = 10  # residuals beyond a quantile for it to be read off. Further out, the tail is extrapolated
PRIOR_RESIDUALS = 30.0  # a column's width is shrunk to the common one as if it had so many more that agreed


class Widths(NamedTuple):
    """An interval is ± the quantile, times the column's factor, times the model's standard deviation."""

    quantiles: np.ndarray  # at TAILS
    columns: np.ndarray
    in_runs: float  # a further factor for a gap that is as deep in a run as `depth`
    depth: float


def _trust(model: Model, state: State) -> np.ndarray:
    """The weight of L in each entry. With neighbours to go by, L counts for less in a row with few entries."""
    trust = (1 - model.weight) * ~model.units.thin * np.ones((len(state.X), 1))
    if model.field.row_lags:
        counts = np.count_nonzero(~np.isnan(state.X), axis=1)
        trust *= np.minimum(counts / max(np.median(counts), 1), 1)[:, None]
    return trust


def _blend(of_field: np.ndarray, of_fit: np.ndarray, trust: np.ndarray) -> np.ndarray:
    return np.where(trust > 0, of_field + trust * (of_fit - of_field), of_field)


def _stencil(model: Model, tile: Tile) -> Stencil:
    return Stencil.of(tile.rows.positions, model.field.row_lags)


def _needs_field(model: Model) -> bool:
    return bool(model.weight or model.field.row_lags or model.field.column_lags)


def at_gaps(model: Model, tile: Tile) -> np.ndarray:
    """Like `tile.x`, and right where that is missing. It needs no draws."""
    if not _needs_field(model):
        return tile.judge.low_rank(*tile.patch)
    units, first = model.units, start(tile, model.units, model.field)
    mean = inferred(model.field, _stencil(model, tile), first, model.sweeps)[1].F
    if model.weight < 1:  # at a gap, the start is L
        mean += _trust(model, first) * (first.F - mean)
    return tile.off_sites(units.restored(mean), units.columns)


def _predicted(model: Model, tile: Tile, state: State) -> Prediction:
    """On the field's sites and scale."""
    mean, variance = left_out(tile, model.units)
    stencil, trust, rng = _stencil(model, tile), _trust(model, state), np.random.default_rng(tile.number)
    found = predicted(*inferred(model.field, stencil, state, model.sweeps), stencil, DRAWS, rng)
    found = found._replace(mean=_blend(found.mean, mean, trust))
    if tile.judge.known_errors:  # of which the field knows nothing
        return Prediction(found.mean, _blend(found.variance, variance, trust), _blend(found.least, variance, trust))
    return found


def expected(model: Model, tile: Tile) -> np.ndarray:
    units = model.units
    mean = _predicted(model, tile, start(tile, units, model.field)).mean
    return tile.off_sites(units.restored(mean), units.columns)


def _depth(prediction: Prediction) -> np.ndarray:
    """The share of an entry's variance that is due to other gaps."""
    return 1 - prediction.least / prediction.variance


def _deviation(prediction: Prediction, widths: Widths) -> np.ndarray:
    deep = np.minimum(_depth(prediction) / widths.depth, 1)
    return np.sqrt(prediction.variance) * widths.columns * widths.in_runs**deep


def interval(model: Model, tile: Tile, widths: Widths, level: float) -> np.ndarray:
    """Below and above, stacked."""
    units, prediction = model.units, _predicted(model, tile, start(tile, model.units, model.field))
    slope = np.diff(widths.quantiles[-2:])[0] / np.diff(np.log(TAILS[-2:]))[0]
    quantile = np.interp(-np.log1p(-level), -np.log(TAILS), widths.quantiles)
    half = (quantile + slope * min(np.log((1 - level) / TAILS[-1]), 0)) * _deviation(prediction, widths)
    return np.stack([tile.off_sites(units.restored(prediction.mean + sign * half), units.columns) for sign in (-1, 1)])


def _quantiles(sizes: np.ndarray) -> np.ndarray:
    """At TAILS. Beyond the data they go on as an exponential tail does, and with too few data they are the normal's."""
    from scipy.special import ndtri

    if len(sizes) < 4 * LEAST_BEYOND:
        return -ndtri(TAILS / 2)
    last = LEAST_BEYOND / len(sizes)
    edge = np.quantile(sizes, 1 - last)
    excess = np.sort(sizes)[-LEAST_BEYOND:].mean() - edge
    return np.where(last < TAILS, np.quantile(sizes, 1 - TAILS), edge + excess * np.log(last / TAILS))


def calibrated(model: Model, tile: Tile) -> Widths:
    """From the sample. Each entry's residual from all the others gives the law's shape and each column's width.
    The field was learnt from those entries, so the hidden ones say how much wider it is on new ones."""
    units, hidden = model.units, hidden_entries(tile)
    whole = start(tile, units, model.field)
    usable = on_field(tile, units, ~np.isnan(tile.x) & (tile.judge.outlier_probability(*tile.patch) <= 0.5))
    scattered, runs = (on_field(tile, units, mask) for mask in hidden)
    blind = hiding(whole, scattered | runs, left_out(tile, units)[0])
    seen, unseen = _predicted(model, tile, whole), _predicted(model._replace(field=model.tested), tile, blind)
    inside, outside = (np.abs(whole.X - each.mean) / np.sqrt(each.variance) for each in (seen, unseen))
    if not usable.any() or not inside[usable].any():
        return Widths(_quantiles(np.zeros(0)), np.ones(len(units.columns)), 1.0, 1.0)
    cap = 2 * float(np.quantile(inside[usable], 0.95)) or np.inf
    squares = np.where(usable, np.minimum(inside, cap), 0) ** 2
    common = squares.sum() / usable.sum()
    columns = np.sqrt((squares.sum(axis=0) / common + PRIOR_RESIDUALS) / (usable.sum(axis=0) + PRIOR_RESIDUALS))
    inside, outside = inside / columns, outside / columns

    def optimism(at: np.ndarray) -> float:
        new, old = (
            float((np.minimum(sizes[at], cap) ** 2).sum()) + PRIOR_RESIDUALS * common for sizes in (outside, inside)
        )
        return (new / old) ** 0.5

    alone, deep = optimism(scattered), float(_depth(unseen)[runs].mean()) if runs.any() else 0.0
    in_runs = max(optimism(runs) / alone, 1) if model.field.row_lags and deep > 0 else 1.0
    widths = Widths(np.zeros(0), columns, in_runs, deep or 1.0)
    sizes = np.abs(whole.X - seen.mean) / _deviation(seen, widths)
    return widths._replace(quantiles=alone * _quantiles(sizes[usable]))
