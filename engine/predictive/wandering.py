"""A feature whose level moved during the history will go on moving, so the monitor allows it more variance."""

import numpy as np

from .moments import DENSE_FEATURES, QUIETEST, Widening

SEASONS = 4  # stretches of the history, between which a feature's level may have moved
SHORTEST = 12  # samples in one
STEADY = 0.3  # of its variance may lie between the seasons by chance
WANDERING = 10.0  # times its movement so far, over what stays within a season, is added to its variance
LEAST_WITHIN = 0.02  # of its variance; a straight ramp has a sixteenth
SPELLS = 6  # in a season
SIGNIFICANT = 3.0  # the F statistic of the seasons beside their spells, at the 5% level
WALKED = 20.0  # times the variance between its seasons, a random walk moves in a few more histories
SHORT = 1000  # samples. In a longer history the held-out stretches show such a movement, so that allowance fades
ON_ITS_OWN = 0.1  # of that addition must be left once the other features have explained what they can


def _levels(F: np.ndarray) -> np.ndarray:
    """Seasons × features, about their mean."""
    levels = np.array([season.mean(axis=0) for season in np.array_split(F, SEASONS)])
    return levels - levels.mean(axis=0)


def mostly_wander(F: np.ndarray) -> bool:
    return len(F) >= SEASONS * SHORTEST and bool(np.mean(_levels(F).var(axis=0) > STEADY * F.var(axis=0)) > 0.5)


def _by_chance(F: np.ndarray) -> np.ndarray:
    """The variance between the seasons' levels that the spells within them would give."""
    spells = np.array([spell.mean(axis=0) for spell in np.array_split(F, SEASONS * SPELLS)])
    return spells.reshape(SEASONS, SPELLS, -1).var(axis=1, ddof=1).mean(axis=0) / SPELLS


def _added_variance(F: np.ndarray) -> np.ndarray:
    """For a movement that is most of a feature's variance, or for a smaller one that is beyond chance."""
    variance = np.maximum(F.var(axis=0), QUIETEST**2)
    between = _levels(F).var(axis=0) / variance
    plainly = variance * WANDERING * np.maximum(between - STEADY, 0) / np.maximum(1 - between, LEAST_WITHIN)
    beyond_chance = np.maximum(_levels(F).var(axis=0, ddof=1) - SIGNIFICANT * _by_chance(F), 0)
    return np.maximum(plainly, WALKED * min(SHORT / len(F), 1) * beyond_chance)


def _unexplained(F: np.ndarray) -> np.ndarray:
    """Each feature less what the others predict for it, by the relations that hold within the seasons. Over a
    whole history, any two features that wander would seem related."""
    within = np.vstack([season - season.mean(axis=0) for season in np.array_split(F, SEASONS)])
    covariance = within.T @ within / len(F)
    precision = np.linalg.inv(covariance + QUIETEST * np.diag(covariance.diagonal() + QUIETEST))
    return F @ precision / precision.diagonal()


def widening(F: np.ndarray, in_order: bool) -> Widening:
    """F has the history's completed samples. Features that have moved together, as with the seasons of the year, may
    go on only together, so that a fault which breaks their relation still shows."""
    m, n = F.shape
    if not in_order or m < SEASONS * SHORTEST or not (added := _added_variance(F)).any():
        return Widening.none(n)
    if n > min(DENSE_FEATURES, m / 2):
        return Widening.none(n)._replace(own=added)
    apart = _added_variance(_unexplained(F))
    together = apart < ON_ITS_OWN * added
    # A large signal that the features share may hide one's own movement from its level.
    own = np.maximum(added, apart) * ~together
    levels = _levels(F) / SEASONS**0.5
    factor = np.max(added[together] / (levels**2).sum(axis=0)[together], initial=0)
    return Widening(own, levels * factor**0.5 if factor else levels[:0])
