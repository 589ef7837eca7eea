"""The noise of rows and columns: each one's own estimate, shrunk towards what the others have in common."""

import math
from typing import Any

import numpy as np

from ..kernels.protocols import Array
from .model import RowLaw

MAD = 1.4826  # turns a normal law's median deviation into its spread
STRAY = 3.0  # an estimate is never shrunk by more than this many of its own standard errors
LUCKY = 20.0  # over the degrees of freedom: how far a log variance falls short once in 100,000 times
QUIETEST = 4e-4  # no row of ordinary size has less of the typical variance, or V would be fitted to it alone
WIDEST_GROWTH = 30.0  # of a scale that keeps next to nothing, in one step
REACH = 20.0  # a typical outlier, in σ, for the choice of the cut
FEWEST_OUTLIERS, MOST_OUTLIERS = 3e-3, 0.3  # shares that hold the cut between 4.2σ and 2.9σ
TINY, VAST = 1e-30, 1e33  # variances stay between these, within float32


def shrunk(xp: Any, log: Array, freedom: Array, diversity: float, kurtosis: float) -> Array:
    """Log variances, measured from the common one, after shrinkage."""
    freedom = xp.maximum(freedom, 1e-3)
    chance = (kurtosis - 1) / freedom
    log = log + xp.minimum(0.5 * chance, 0.5)  # the logarithm of an unbiased estimate falls short
    stray = STRAY * xp.sqrt(chance)
    return xp.minimum(xp.maximum(log * (diversity / (diversity + chance)), log - stray), log + stray + LUCKY / freedom)


def common(log: np.ndarray, freedom: np.ndarray, kurtosis: float) -> tuple[float, float]:
    """The typical log variance, and how much the true ones vary about it. A few wild ones move neither."""
    usable = (freedom >= min(1.0, freedom.max(initial=0))) & (freedom > 0)
    if not usable.any():
        return 0.0, 0.0
    chance = (kurtosis - 1) / np.maximum(freedom[usable], 1)
    log = log[usable] + np.minimum(chance / 3, 0.8)  # the median of χ² lies under its mean
    centre, typical = float(np.median(log)), float(np.median(chance))
    spread = MAD * float(np.median(np.abs(log - centre)))
    return centre, max(spread**2 - typical * (1 + typical / 2), 0.0)


def row_variance(xp: Any, law: RowLaw, raw: Array, freedom: Array, size: Array) -> Array:
    """row_i², from a row's mean squared residual and the mean square of its part of L."""
    log = shrunk(xp, xp.log(xp.maximum(raw, TINY)), freedom, law.diversity, law.kurtosis)
    relative = size / law.size
    floor = xp.maximum(QUIETEST * xp.minimum(relative, 1.0), law.floor * xp.maximum(relative, 1.0))
    return xp.minimum(xp.maximum(xp.exp(log), floor + TINY**0.5), VAST)


def growth(xp: Any, kept: Array, seen: Array) -> Array:
    """The factor for a variance whose cut keeps too few: within a narrow cut, their share follows its width."""
    return xp.clip(0.8 * seen / xp.maximum(kept, 1e-3), 1.5, WIDEST_GROWTH) ** 2


def cut_for(outliers: float, is_complex: bool) -> float:
    """The squared residual at which noise and outliers are equally likely, given the outliers' share."""
    outliers = min(max(outliers, FEWEST_OUTLIERS), MOST_OUTLIERS)
    cut = 2 * math.log((1 - outliers) / outliers * REACH * math.sqrt(math.pi / 2))
    return cut / 2 + 1.5 if is_complex else cut  # the same tail of |z|²'s exponential law


def retained(cut: float, is_complex: bool) -> float:
    """The variance of unit noise that is cut there."""
    if is_complex:
        return 1 - cut / math.expm1(cut)
    return 1 - math.sqrt(2 * cut / math.pi) * math.exp(-cut / 2) / math.erf(math.sqrt(cut / 2))
