"""Which residuals are outliers: a normal core, the long tails that columns have by nature, and two broad laws.
Saved fits rely on `standardised` and `probability`, so a change there needs a new format version."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..kernels.fitting.problem import LEAST_FREEDOM

SHOULDER = 2.5  # in σ: where a tail begins
TAIL_EXPONENTS = 2.0, 5.0  # the outliers' is 1, so they always win far out
SIGNIFICANT = 4.0  # standard errors by which a tail must show
BORROWED = 5.0  # entries of the tail that all columns have in common, which each column's own estimate starts with
NEAREST = 6.0  # the least scale of the outliers' law, in σ
BROAD_SHAPE = 3.0  # of the log-logistic law: most outliers lie within a factor of two of its median
RAREST = 1e-3  # the least share of outliers that is assumed: the prior belief that any one entry is wrong
ORDINARY = 0.05  # times the probability of a value that its column has by nature: it is ranked, but never flagged
ROUNDS = 12  # of EM


class Law(NamedTuple):
    """Some outliers scale with an entry's noise, by Cauchy's law, and some with its column's values, by a
    log-logistic one. The defaults are those of the stores of versions 1 and 2."""

    share: float  # of outliers
    reach: float  # the scale of the first law, in σ
    cut: float  # the squared residual, in σ², beyond which an entry had no part in the fit
    broad: float = 0.0  # the second law's part of the share
    broad_reach: float = 1.0  # its median, in spreads of the column
    ordinary: float = 0.0  # the factor for a value that its column has by nature
    whole_lines: bool = True  # whether all of an unusual row or column is flagged


class Far(NamedTuple):
    """The entries of a sample that lie beyond the shoulder."""

    z: np.ndarray
    spread: np.ndarray  # of each one's column, in the units of z
    column: np.ndarray
    ordinary: np.ndarray
    entries: np.ndarray  # how many each column has in all
    fills: int  # of screened entries and of values that mark gaps, which are outliers for certain


def widening(leverage: np.ndarray) -> np.ndarray:
    """The spread of an outlier's residual, in σ. It had no part in the fit, so L's error adds to its own."""
    return np.sqrt(1 + np.maximum(leverage, 0))


def standardised(residual: np.ndarray, leverage: np.ndarray, cut: float) -> np.ndarray:
    """A residual in σ as the other entries would predict it, in spreads of that prediction. `leverage` is L's
    variance in σ². A complex one becomes the real one that noise exceeds as often."""
    size, leverage = np.abs(residual), np.maximum(leverage, 0)
    z = size / np.sqrt(np.where(size < math.sqrt(cut), np.maximum(1 - leverage, LEAST_FREEDOM), 1 + leverage))
    if residual.dtype.kind != "c":
        return np.copysign(z, residual)
    from scipy.special import ndtri_exp

    return -ndtri_exp(-(np.minimum(z, 1e15) ** 2) - math.log(2))


def _sizes(z: np.ndarray) -> np.ndarray:
    """In z's precision, and small enough for every power of them that is taken here."""
    return np.minimum(np.abs(z), 1e9 if z.dtype == np.float32 else 1e30)


def _decayed(exponent: np.ndarray) -> np.ndarray:
    """exp(−exponent), held above the subnormal numbers, on which processors are slow."""
    return np.exp(-np.minimum(exponent, 65.0 if exponent.dtype == np.float32 else 450.0))


def _core(size: np.ndarray) -> np.ndarray:
    return _decayed(0.5 * np.square(size)) / math.sqrt(2 * math.pi)


def _tail(size: np.ndarray, share: np.ndarray, exponent: np.ndarray) -> np.ndarray:
    """Pareto's density."""
    return share * exponent / SHOULDER * _decayed((1 + exponent) * np.log(np.maximum(size / SHOULDER, 1)))


def _outliers(size: np.ndarray, spread: Any, law: Law) -> tuple[np.ndarray, np.ndarray]:
    """The density of each law, times its share."""
    near = law.share * (1 - law.broad) / math.pi * law.reach / (law.reach**2 + size**2)
    median = np.clip(law.broad_reach * spread, NEAREST, 1e30)
    rising = (size / median) ** int(BROAD_SHAPE - 1)
    return near, law.share * law.broad * BROAD_SHAPE / 2 / median * rising / (1 + rising * size / median) ** 2


def least_outlier(law: Law) -> float:
    """The size of z below which the normal core outweighs both laws of the outliers, even at their highest."""
    highest = law.share * max(1 / (math.pi * law.reach), BROAD_SHAPE / 2 / NEAREST)
    return math.sqrt(max(-2 * math.log(max(highest, 1e-300) * math.sqrt(2 * math.pi) / (1 - law.share)), 0.01))


def probability(z: np.ndarray, spread: Any, tails: list[np.ndarray], law: Law, bump: Any = 0.0) -> np.ndarray:
    """Of being an outlier. `tails` has the share and the exponent of the lower tail, then of the upper one. `bump` is
    the density of a contamination at z."""
    size = _sizes(z)
    share, exponent = (np.where(z < 0, lower, upper) for lower, upper in zip(tails[:2], tails[2:], strict=True))
    near, broad = _outliers(size, spread, law)
    outliers = near + broad + bump
    return outliers / (outliers + (1 - law.share) * (_core(size) + _tail(size, share, exponent)))


def _tails(weights: np.ndarray, logs: np.ndarray, side: np.ndarray, count: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The share and Hill's exponent of each column's two tails, 2×n, from the entries' weights in them."""
    number, total = (np.bincount(side, w, 2 * len(count)).reshape(2, -1) for w in (weights, weights * logs))
    pooled = (number.sum(axis=1, keepdims=True) + 0.1) / max(count.sum(), 1)
    pooled_log = (total.sum(axis=1, keepdims=True) + 1 / TAIL_EXPONENTS[1]) / (number.sum(axis=1, keepdims=True) + 1)
    exponent = (number + BORROWED) / (total + BORROWED * pooled_log)
    return (number + BORROWED) / (count + BORROWED / pooled), np.clip(exponent, *TAIL_EXPONENTS)


def _has_tail(size: np.ndarray, side: np.ndarray, count: np.ndarray, significant: np.ndarray | float) -> np.ndarray:
    """2×n. Outliers stand apart from the noise, but a tail goes on from it: just beyond the shoulder there are then
    more entries than the normal law has, in this column or in all together."""
    expected = count * (math.erfc(SHOULDER / 2**0.5) - math.erfc(NEAREST * 0.75 / 2**0.5)) / 2
    excess = np.bincount(side[size < NEAREST * 0.75], minlength=2 * len(count)).reshape(2, -1) - expected
    own = excess > SIGNIFICANT * np.sqrt(expected + 1)
    others = ~own | (2 * own.sum(axis=1, keepdims=True) >= len(count))
    together = (excess * others).sum(axis=1) > SIGNIFICANT * np.sqrt((expected * others).sum(axis=1) + 1)
    return (excess > significant * np.sqrt(expected + 1)) | together[:, None]


def _median(values: np.ndarray, weights: np.ndarray) -> float:
    """Of values in rising order."""
    return float(values[np.searchsorted(np.cumsum(weights), weights.sum() / 2 * (1 - 1e-9))]) if len(values) else 0.0


def estimated(far: Far, cut: float, significant: np.ndarray | float = SIGNIFICANT) -> tuple[np.ndarray, Law, int]:
    """By EM: each column's tails, n×4; the outliers' law; and how many of the entries it flags.

    A tail must show by `significant` standard errors, which may differ from tail to tail, 2×n."""
    by_size = np.flatnonzero(~far.ordinary)[np.argsort(np.abs(far.z[~far.ordinary]))]
    z, spread, column = (a[by_size] for a in far[:3])
    size, side, entries = _sizes(z), column + len(far.entries) * (z > 0), max(float(far.entries.sum()), 1)
    core, logs = _core(size), np.log(size / SHOULDER)
    by_spread = np.argsort(size / spread)
    in_spreads = (size / spread)[by_spread]
    law = Law(0.01, 10.0, cut, 0.5, NEAREST, ORDINARY, False)
    share, exponent = np.full((2, len(far.entries)), RAREST), np.full((2, len(far.entries)), TAIL_EXPONENTS[1])
    has_tail = _has_tail(np.abs(far.z), far.column + len(far.entries) * (far.z > 0), far.entries, significant)
    for _ in range(ROUNDS):
        near, broad = _outliers(size, spread, law)
        tail = _tail(size, share.ravel()[side], exponent.ravel()[side])
        total = near + broad + (1 - law.share) * (core + tail)
        near, broad = near / total, broad / total
        share, exponent = _tails((1 - law.share) * tail / total, logs, side, far.entries)
        share = np.where(has_tail, share, 0.1 / entries)  # never none, so that no probability rounds to 1
        visible = 1 - 2 / math.pi * math.atan(SHOULDER / law.reach)
        shares = np.maximum(np.array([near.sum() / visible, broad.sum()]) / entries, RAREST / 2)
        law = law._replace(
            share=min(float(shares.sum()), 0.5),
            reach=max(_median(size, near), NEAREST),
            broad=float(shares[1] / shares.sum()),
            broad_reach=max(_median(in_spreads, broad[by_spread]), SHOULDER),
        )
    tails = np.column_stack([share[0], exponent[0], share[1], exponent[1]])
    return tails, law, int(np.count_nonzero(probability(z, spread, list(tails[column].T), law) > 0.5))
