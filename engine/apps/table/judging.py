"""What each entry of a table's matrix should be, in its own units, and how likely it is to be an outlier."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...api.fit_access import with_row_labels
from ...data.kinds import ENOUGH, Kind, warped
from ...model.survey import MAD, column_medians
from ...refit import law as laws
from ..running import OUTLYING, Engine

RANGE = 1.96  # spreads on each side: 95% of ordinary values lie in the expected range
LISTED = 0.08  # the least probability of a listed cell: a missed fault costs more than a needless look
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
    return Verdict(low, low, unknown, unknown, unknown, listed, scores * scale, np.zeros(len(X), bool), kinds, r)


def _cost(X: np.ndarray, kinds: list[Kind], fit: Any) -> float:
    """Minus the log likelihood of X in its own units, each entry as the others predict it."""
    z, noise = fit.standardised(), fit.noise()
    unexplained = np.maximum(1 - (fit.standard_error() / noise) ** 2, 0.02)
    cost = (
        np.log(noise) - 0.5 * np.log(unexplained) + 3 * np.log1p(np.minimum(z * z, 1e30) / 5)
    )  # Student's t, for the outliers
    return float(np.nansum(cost)) - sum(
        float(np.nansum(kind.warp.log_slope(x)))
        for x, kind in zip(X.T, kinds, strict=True)
        if kind.warp and kind.floor is None
    )


def _best_fit(X: np.ndarray, kinds: list[Kind], engine: Engine) -> tuple[list[Kind], Any]:
    """Skewed columns may yet be exactly linear in one another, which their logarithms would not be. So try both."""
    plain = [kind if kind.floor is not None else replace(kind, warp=None) for kind in kinds]
    tried = [(each, engine.fit(warped(X, each))) for each in ([kinds] if plain == kinds else [kinds, plain])]
    return min(tried, key=lambda pair: _cost(X, *pair) if len(tried) > 1 else 0)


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


def by_fit(X: np.ndarray, kinds: list[Kind], limits: np.ndarray, dates: Any, engine: Engine) -> Verdict:
    """`limits` has each column's limit of detection, or NaN. `dates` are the rows', or None."""
    few = np.array(
        [kind.floor is not None and np.count_nonzero(x > 0) < ENOUGH for x, kind in zip(X.T, kinds, strict=True)]
    )
    fitted = ~few & [kind.name not in ("constant", "empty") for kind in kinds]
    fitted = fitted if fitted.any() else few
    used, fit = _best_fit(X[:, fitted], [kind for kind, wanted in zip(kinds, fitted, strict=True) if wanted], engine)
    kinds = [used.pop(0) if wanted else kind for kind, wanted in zip(kinds, fitted, strict=True)]
    Y = warped(X, kinds)
    fit = with_row_labels(fit, dates)
    bands, chance = np.tile(column_medians(Y), (4, len(X), 1)), np.zeros(X.shape)  # L, below, above and expected
    found = np.concatenate([fit.low_rank()[None], fit._stage.band(slice(0, len(X)))])
    bands[..., fitted], chance[:, fitted] = (
        np.where(np.isnan(found), bands[..., fitted], found),
        fit.outlier_probability(),
    )
    for j in np.flatnonzero(few).tolist():
        centre, spread, chance[:, j] = _alone(Y[:, j], warped(limits[None], kinds)[0, j])
        bands[..., j] = centre + RANGE * spread * np.array([[0], [-1], [1], [0]])
    for j, kind in enumerate(kinds):
        bands[..., j] = kind.possible(kind.warp.backward(bands[..., j]) if kind.warp else bands[..., j])
        if kind.floor is not None:
            bands[::3, _at_floor(X[:, j], kind.floor, fit.U), j] = bands[1, :, j] = kind.floor
    low_rank, low, high, expected = bands[0], bands[1], bands[2], bands[3]
    listed = (chance > LISTED) & (expected != X) & ~((low < X) & (high > X))
    counts, seen = listed.sum(axis=1), np.isfinite(X).sum(axis=1)
    whole = fit.unusual_rows | (counts >= np.maximum(WHOLE_ROW * seen, ROW_CELLS))
    sparse, low_rank = np.where(listed, X - expected, 0), np.where(listed, expected, low_rank)
    return Verdict(low_rank, expected, low, high, chance, listed, sparse, whole, kinds, fit, fitted)
