"""Which residuals are outliers: a normal core, the long tails that some columns have by nature, and a broad law."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..kernels.entries import LEAST_FREEDOM

SHOULDER, RATIO = 2.5, 1.8  # a tail shows between SHOULDER and RATIO times that, and its slope in the next such band
SIGNIFICANT = 4.0  # standard errors by which that band must exceed the normal law's
STEEPEST, FLATTEST = 4.0, 2.0  # a tail's exponent. The outliers' is 1, so they always win far out
NEAREST, FARTHEST = 6.0, 100.0  # bounds on the scale of the outliers' law, in σ
RAREST = 1e-5  # the least share of outliers that is assumed
ROUNDS = 15


class Law(NamedTuple):
    share: float  # of outliers
    reach: float  # the scale of their Cauchy law, in σ
    cut: float  # the squared residual, in σ², beyond which an entry had no part in the fit


def standardised(residual: np.ndarray, leverage: np.ndarray, cut: float) -> np.ndarray:
    """A residual in σ as the other entries would predict it, in spreads of that prediction. `leverage` is L's
    variance in σ². A complex one becomes the real one that noise exceeds as often."""
    size, leverage = np.abs(residual), np.maximum(leverage, 0)
    z = size / np.sqrt(np.where(size < math.sqrt(cut), np.maximum(1 - leverage, LEAST_FREEDOM), 1 + leverage))
    if residual.dtype.kind != "c":
        return np.copysign(z, residual)
    from scipy.special import ndtri_exp

    return -ndtri_exp(-(np.minimum(z, 1e15) ** 2) - math.log(2))


def _tail(near: Any, far: Any, count: Any, sides: int) -> tuple[np.ndarray, np.ndarray]:
    """A tail's share beyond the shoulder and its exponent, from the counts in the two bands."""
    expected = count * (math.erfc(SHOULDER / 2**0.5) - math.erfc(RATIO * SHOULDER / 2**0.5)) / sides
    excess = near - expected
    real = (excess > SIGNIFICANT * np.sqrt(expected + 1)) & (excess > far)
    exponent = np.clip(np.log(np.maximum(excess, 1) / (far + 1)) / math.log(RATIO), FLATTEST, STEEPEST)
    return real * excess / np.maximum(count, 1) / (1 - RATIO**-exponent), exponent


def long_tails(z: np.ndarray, column: np.ndarray, count: np.ndarray, sides: int = 2) -> np.ndarray:
    """n × 4: share and exponent of each column's lower tail, then of its upper one.

    `z` are the residuals beyond the shoulder, of columns with `count` entries. Outliers stand apart from the
    noise; a tail goes on from it, thinning out. A column that shows none takes what the others have in common.
    """
    n, out = len(count), []
    for side in (-z, z):
        bands = ((side > SHOULDER * RATIO**i) & (side <= SHOULDER * RATIO ** (i + 1)) for i in (0, 1))
        near, far = (np.bincount(column[band], minlength=n) for band in bands)
        share, exponent = _tail(near, far, count, sides)
        plain = share == 0 if 2 * np.count_nonzero(share) < n else share >= 0
        pooled = _tail(near[plain].sum(), far[plain].sum(), count[plain].sum(), sides)
        out += [np.where(share > 0, share, pooled[0]), np.where(share > 0, exponent, pooled[1])]
    return np.column_stack(out)


def _noise_density(z: np.ndarray, tails: list[np.ndarray]) -> np.ndarray:
    size = np.minimum(np.abs(z), 1e30, dtype=float)
    density = np.exp(-0.5 * np.minimum(size, 30) ** 2) / math.sqrt(2 * math.pi)
    if tails[0].any() or tails[2].any():
        share, exponent = (np.where(z < 0, lower, upper) for lower, upper in zip(tails[:2], tails[2:], strict=True))
        density = density + share * exponent / SHOULDER * np.maximum(size / SHOULDER, 1) ** (-1 - exponent)
    return density


def _posterior(z: np.ndarray, density: np.ndarray, law: Law) -> np.ndarray:
    outlier = law.share / (math.pi * law.reach * (1 + (np.minimum(np.abs(z), 1e30, dtype=float) / law.reach) ** 2))
    return outlier / (outlier + (1 - law.share) * density)


def probability(z: np.ndarray, tails: list[np.ndarray], law: Law) -> np.ndarray:
    """Of being an outlier. `tails` are the four columns of `long_tails`, shaped to meet z."""
    return _posterior(z, _noise_density(z, tails), law)


def estimated(z: np.ndarray, column: np.ndarray, count: int, tails: np.ndarray, cut: float) -> Law:
    """By EM on those of `count` residuals that lie beyond the shoulder."""
    law, density = Law(0.01, 10.0, cut), _noise_density(z, list(tails[column].T))
    for _ in range(ROUNDS):
        chance, before = _posterior(z, density, law), law.share
        clear = np.abs(z[chance > 0.5])
        reach = min(max(float(np.median(clear)) if len(clear) else 0, NEAREST), FARTHEST)
        visible = 1 - 2 / math.pi * math.atan(SHOULDER / reach)
        law = Law(min(max(float(chance.sum()) / visible / max(count, 1), RAREST), 0.5), reach, cut)
        if abs(law.share / before - 1) < 0.01:
            break
    return law
