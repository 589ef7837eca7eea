"""What each entry of a table's matrix should be, in its own units, and how likely it is to be an outlier."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...api.fit_access import with_row_labels
from ...data.kinds import DECADE, ENOUGH, MEASURED, Kind, Warp, kind_of, restored, restored_interval, warped
from ...model.summary import MAD, column_medians
from ...refit import law as laws
from ..running import OUTLYING, Engine
from . import censoring
from .modelled import Modelled

RANGE = 1.96  # spreads on each side: 95% of ordinary values lie in the expected range
LISTED = 0.08  # the least probability of a listed cell: a missed fault costs more than a needless look
SLIGHT = 0.02  # of its column's scale: a smaller departure is not listed, however exactly the others predict the cell
FAR_OUT = 0.5  # of a value's distance from its column's median counts as that scale, where it exceeds the spread
SHORT, MANY = 5, 0.25  # rows for each column, below which columns are short, and the share of them that is many
TRIED_ROWS = 1000  # of a long table, on which the scales are compared
CONTAMINATED = 0.05  # a larger share of outliers is more than Student's tails account for
STUDENT_CONSTANT = 0.97  # minus the logarithm of that law's density at 0, which the costs leave out
LOOSE_LOG = 0.7  # the least spread of the logarithms of a column with too few values to show its own
WHOLE_ROW, ROW_CELLS = 0.5, 4  # a row is outlying with this share of its cells listed, and at least so many


class Verdict(NamedTuple):
    low_rank: np.ndarray
    expected: np.ndarray  # what the other cells predict
    low: np.ndarray
    high: np.ndarray
    probability: np.ndarray
    listed: np.ndarray
    sparse: np.ndarray
    size: np.ndarray  # of the change to `expected`, as `_sizes` gives it
    whole_rows: np.ndarray
    kinds: list[Kind]
    answer: Any  # the Fit or the Result
    fitted: np.ndarray | None = None  # which columns a Fit has


def column_scales(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's median and robust spread. The spread is 0 only for a constant column."""
    centre = column_medians(values)
    deviations = np.abs(values - centre)
    spread = MAD * column_medians(deviations)
    # Where most values are equal, the others set the scale, by their size and their number.
    others = np.nan_to_num(column_medians(np.where(deviations > 0, deviations, np.nan)))
    return centre, np.where(spread > 0, spread, others * np.sqrt((deviations > 0).mean(axis=0)))


def by_convex(X: np.ndarray, kinds: list[Kind], engine: Engine) -> Verdict:
    """On columns that are centred and scaled. It gives no probabilities and no ranges."""
    centre, scale = column_scales(X)
    live, unknown = scale > 0, np.full(X.shape, np.nan)
    r = engine.decompose((X[:, live] - centre[live]) / scale[live])
    low, scores = np.tile(centre, (len(X), 1)), np.zeros_like(X)
    low[:, live] += r.low_rank() * scale[live]
    scores[:, live] = r.sparse()
    listed = np.abs(scores) > max(OUTLYING * r.lam_s, 1e-3)
    return Verdict(
        low, low, unknown, unknown, unknown, listed, scores * scale, np.abs(scores), np.zeros(len(X), bool), kinds, r
    )


def _cost(X: np.ndarray, kinds: list[Kind], fit: Any, outliers: float) -> float:
    """Minus the log likelihood of X in its own units, each entry as the others predict it. Where the share of
    `outliers` is large, no entry costs more than one that may lie anywhere in its column's range."""
    z, noise = fit.standardised(), fit.noise()
    unexplained = np.maximum(1 - (fit.standard_error() / noise) ** 2, 0.02)
    cost = (
        np.log(noise) - 0.5 * np.log(unexplained) + 3 * np.log1p(np.minimum(z * z, 1e30) / 5)
    )  # Student's t, for the outliers
    for j, kind in enumerate(kinds):
        if kind.warp and kind.floor is None:
            cost[:, j] -= kind.warp.log_slope(X[:, j])
    if outliers > CONTAMINATED:
        low, high = np.nanquantile(X, [0.01, 0.99], axis=0)
        cost = np.minimum(cost, np.log(np.where(high > low, high - low, np.inf) / outliers) - STUDENT_CONSTANT)
    return float(np.nansum(cost))


def _alike(X: np.ndarray, kinds: list[Kind]) -> list[Kind]:
    """Where many positive columns are skewed, the kinds in which all of them get the plain logarithm."""
    least = np.fmin.reduce(X)
    positive = [kind.floor is None and not kind.pair and low > 0 for kind, low in zip(kinds, least, strict=True)]
    skewed = sum(
        own and kind.warp is not None and kind.warp.unit > 0 for kind, own in zip(kinds, positive, strict=True)
    )
    if skewed < MANY * len(kinds):
        return kinds
    return [
        replace(kind, name=kind.name.split(",")[0] + ", skewed", warp=Warp(0.0, float(low) / DECADE)) if own else kind
        for kind, own, low in zip(kinds, positive, least, strict=True)
    ]


def _best_fit(X: np.ndarray, kinds: list[Kind], engine: Engine) -> tuple[list[Kind], Any]:
    """Skewed columns may yet be exactly linear in one another, which their logarithms would not be. Or they may be
    products, which only one logarithm for all makes linear. So each is tried."""
    alike = _alike(X, kinds)
    if len(X) < X.shape[1] * SHORT:  # short columns show their own skew only by chance
        kinds = alike
    plain = [kind if kind.floor is not None else replace(kind, warp=None) for kind in kinds]
    some = X[:: len(X) // TRIED_ROWS] if len(X) > 4 * TRIED_ROWS else X
    if plain != kinds:
        candidates = [kinds, plain] if alike == kinds else [kinds, plain, alike]
        tried = [(each, engine.fit(warped(some, each))) for each in candidates]
        outliers = max(fit.outlier_share for _, fit in tried)
        kinds, fit = min(tried, key=lambda pair: _cost(some, pair[0], pair[1], outliers))
        if some is X:
            return kinds, fit
    return kinds, engine.fit(warped(X, kinds))


def _alone(y: np.ndarray, anchor: float) -> tuple[float, float, np.ndarray]:
    """Centre, spread and probabilities for a handful of logarithms. `anchor` is one more, unless it is NaN."""
    known = np.append(y, anchor)[~np.isnan(np.append(y, anchor))]
    centre = float(np.quantile(known, 0.5, method="lower"))
    spread = max(MAD * float(np.quantile(np.abs(known - centre), 0.5, method="lower")), LOOSE_LOG)
    chance = laws.probability(np.maximum((y - centre) / spread, 0), 1.0, [np.zeros(1)] * 4, laws.Law(0.01, 10.0, 0))
    return centre, spread, np.nan_to_num(chance)


def _at_floor(x: np.ndarray, floor: float, U: np.ndarray) -> np.ndarray:
    """Where a column is in its zero state: as it was seen and, in its gaps, as the rows' scores suggest."""
    seen, A = ~np.isnan(x), np.column_stack([U, np.ones(len(U))])
    return np.where(seen, x == floor, A @ np.linalg.lstsq(A[seen], x[seen] == floor)[0] > 0.5)


def _sizes(Y: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Each departure over its column's scale."""
    centre, spread = column_scales(Y)
    return np.abs(Y - expected) / np.maximum(np.maximum(spread, FAR_OUT * np.abs(expected - centre)), 1e-300)


def _censor(
    bands: np.ndarray, chance: np.ndarray, Y: np.ndarray, limits: np.ndarray, side: np.ndarray, stated: np.ndarray
) -> None:
    """Moves the bands of the censored cells beyond their limits, in place. A `stated` limit that lies far from what
    the others predict is an outlier, and its bands stay."""
    censored = ~np.isnan(limits)
    own = np.flatnonzero(stated.any(axis=0) & (np.count_nonzero(~np.isnan(Y), axis=0) >= MEASURED))
    F = np.where(
        censored, side * np.fmax(side * bands[3], side * limits), np.where(np.isnan(Y) | (chance > 0.5), bands[3], Y)
    )
    for j in own.tolist() if Y.shape[1] <= censoring.MOST_COLUMNS else ():
        y, at = np.where(chance[:, j] > 0.5, np.nan, Y[:, j]), np.isnan(Y[:, j])
        mean, spread = censoring.tobit(y, limits[:, j], side[:, j], np.nan_to_num(np.delete(F, j, axis=1)))
        bands[:, at, j] = mean[at] + RANGE * spread * np.array([[0], [-1], [1], [0]])
    mean, spread = bands[3][censored], (bands[2] - bands[1])[censored] / (2 * RANGE)
    limit, side = limits[censored], side[censored]
    z = np.maximum(side * (limit - mean), 0) / np.maximum(spread, 1e-300) * stated[censored]
    chance[censored] = laws.probability(z, 1.0, [np.zeros(1)] * 4, laws.Law(laws.RAREST, 10.0, 0))
    moved, variance = censoring.beyond(mean, spread, limit, side)
    found = moved + RANGE * np.sqrt(variance) * np.array([[0], [-1], [1], [0]])
    bands[:, censored] = np.where(
        chance[censored] > 0.5, bands[:, censored], side * np.maximum(side * found, side * limit)
    )
    chance[censored] *= chance[censored] > 0.5


def by_fit(model: Modelled, kinds: list[Kind], below: np.ndarray, above: np.ndarray, engine: Engine) -> Verdict:
    """`below` and `above` are like `model.X`, with the limit of each censored cell."""
    floored = np.array([kind.floor is not None for kind in kinds])
    X = np.where(floored & np.isfinite(below), 0, model.X)  # there, a censored cell is in the zero state
    few = floored & (np.count_nonzero(X > 0, axis=0) < ENOUGH)
    fitted = ~few & [kind.name not in ("constant", "empty") for kind in kinds]
    fitted = fitted if fitted.any() else few
    used, fit = _best_fit(X[:, fitted], [kind for kind, wanted in zip(kinds, fitted, strict=True) if wanted], engine)
    kinds = [used.pop(0) if wanted else kind for kind, wanted in zip(kinds, fitted, strict=True)]
    Y, fit = warped(X, kinds), with_row_labels(fit, model.shape.dates)
    bands, chance = np.tile(column_medians(Y), (4, len(X), 1)), np.zeros(X.shape)  # L, below, above and expected
    found = np.concatenate([fit.low_rank()[None], fit._stage.band(slice(0, len(X)))])
    bands[..., fitted], chance[:, fitted] = (
        np.where(np.isnan(found), bands[..., fitted], found),
        fit.outlier_probability(),
    )
    for j in np.flatnonzero(few).tolist():
        centre, spread, chance[:, j] = _alone(Y[:, j], warped(np.fmax.reduce(below)[None], kinds)[0, j])
        bands[..., j] = centre + RANGE * spread * np.array([[0], [-1], [1], [0]])
    limits = np.where(floored, np.nan, warped(np.fmin(below, above), kinds))
    if np.isfinite(limits).any():
        stated = np.isfinite(model.shape.spread(np.fmin(model.below, model.above))) & ~floored
        _censor(bands, chance, Y, limits, np.where(np.isnan(below), 1, -1), stated)
    size = np.nan_to_num(_sizes(np.where(np.isnan(Y), limits, Y), bands[3]))
    bands[::3], bands[1:3] = restored(bands[::3], kinds), restored_interval(bands[1], bands[2], kinds)
    for j in np.flatnonzero(floored).tolist():
        bands[::3, _at_floor(X[:, j], 0.0, fit.U), j] = bands[1, :, j] = 0.0
    low_rank, low, high, expected = bands[0], bands[1], bands[2], bands[3]
    listed = (chance > LISTED) & (size > SLIGHT) & (expected != X) & ~((low <= X) & (high >= X))
    counts, seen = listed.sum(axis=1), np.isfinite(X).sum(axis=1)
    whole = fit.unusual_rows | (counts >= np.maximum(WHOLE_ROW * seen, ROW_CELLS))
    sparse = np.where(listed, np.where(np.isnan(X), np.fmin(below, above), X) - expected, 0)
    low_rank = np.where(listed, expected, low_rank)
    return Verdict(low_rank, expected, low, high, chance, listed, sparse, size, whole, kinds, fit, fitted)


def judge(model: Modelled, undetected: np.ndarray | None, engine: Engine) -> Verdict:
    """`undetected` is like `model.X`, with a limit for each gap that counts as lying below it."""
    X, below, above = model.X, model.shape.spread(model.below), model.shape.spread(model.above)

    def kind(columns: Any) -> Kind:
        return kind_of(X[:, columns][~np.isnan(X[:, columns])], int(np.isfinite(below[:, columns]).sum()))

    kinds = [kind(slice(None))] * X.shape[1] if model.shape.period else [kind(j) for j in range(X.shape[1])]
    if all(each.name in ("constant", "empty") for each in kinds):
        raise ValueError("every numeric column is constant, so there is nothing to separate")
    if undetected is not None:
        below, kinds = np.fmin(below, undetected), [replace(each, low=min(each.low, 0.0)) for each in kinds]
    verdict = by_convex(X, kinds, engine) if engine.convex else by_fit(model, kinds, below, above, engine)
    low_rank, expected = (np.where(verdict.listed, part, np.fmax(np.fmin(part, below), above)) for part in verdict[:2])
    return verdict._replace(low_rank=low_rank, expected=expected)
