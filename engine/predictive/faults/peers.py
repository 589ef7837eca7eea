"""What the other sensors say that each one should read, learnt so that a lasting fault does not become a component."""

from typing import NamedTuple

import numpy as np

from ..density import CUT, LARGEST, Factored
from ..field.tile import Tile
from ..moments import QUIETEST, factors_of, of_samples
from .signs import LEAST_OFF

MOST_SENSORS = 256  # the regressions cost their cube. Beyond it, faults are looked for in the fit's own residual
ROWS_A_SENSOR = 6  # the least with which those regressions can do without half of the rows
BLOCKS, SOUND = 20, 11  # the sample is cut in blocks, of which so many are taken to be without a fault
C_STEPS = 3  # of concentration, from each start
WINDOW = 9  # of the running median of a residual, which shows a lasting fault
FEWEST_READINGS = 0.1  # of those that the median sensor has
WANDERING = 6.0  # times the share of a residual's variance that lies between blocks is added to its spread
ORDINARY, ORDINARY_SIZE = 0.9, 1.645  # a share of the residuals, and the normal's bound on it. MAD is blind to tails


class Peers(NamedTuple):
    """`gaussian` is the density of (x[columns] − centre)/unit."""

    columns: np.ndarray
    centre: np.ndarray
    unit: np.ndarray
    gaussian: Factored
    spread: np.ndarray  # of each column's residuals, in the Gaussian's standard deviations

    def predicted(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each entry's mean on the scale of x, and its residual in spreads."""
        mean, z = np.full((2, *x.shape), np.nan)
        Z = np.clip((x[:, self.columns] - self.centre) / self.unit, -LARGEST, LARGEST)
        gaps = np.isnan(Z)
        laws = self.gaussian.judged(Z, self.gaussian.conditioned(Z, gaps.copy()), gaps)
        mean[:, self.columns] = self.centre + laws.mean * self.unit
        z[:, self.columns] = (Z - laws.mean) / np.sqrt(laws.variance) / self.spread
        return mean, z


def _sound_rows(F: np.ndarray) -> np.ndarray:
    """Those of the blocks whose covariance has the least determinant: Rousseeuw's MCD, with starts that suit faults
    which last."""
    blocks = np.array_split(np.column_stack([F, np.ones(len(F))]), BLOCKS)
    grams, ridge = np.array([block.T @ block / len(block) for block in blocks]), 1e-9 * np.eye(F.shape[1] + 1)
    subsets = set()
    for kept in [np.arange(BLOCKS), *((first + np.arange(SOUND)) % BLOCKS for first in range(BLOCKS))]:
        for _ in range(C_STEPS):
            distances = np.einsum("bij,ij->b", grams, np.linalg.inv(grams[kept].mean(axis=0) + ridge))
            kept = np.sort(np.argsort(distances)[:SOUND])
        subsets.add(tuple(kept))
    best = min(sorted(subsets), key=lambda kept: np.linalg.slogdet(grams[list(kept)].mean(axis=0) + ridge)[1])
    return np.repeat(np.isin(np.arange(BLOCKS), best), list(map(len, blocks)))


def _gaussian(F: np.ndarray, variance: np.ndarray, noise: np.ndarray) -> Factored:
    """Of F's rows. `variance` is that of each entry that was filled, and `noise` is a start."""
    moments = of_samples(F, variance, np.full(F.shape[1], QUIETEST**2))
    factors = factors_of(moments, factors_of(moments, noise).noise)  # a fault may have inflated that start
    return Factored(moments.mean, factors.noise, factors.W)


def _spreads(z: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Of each column's residuals. Where most wander slowly, they have shown only part of their range, and get more."""
    sizes, between = np.ones(z.shape[1]), np.zeros(z.shape[1])
    for j, own in enumerate(column[at] for column, at in zip(z.T, usable.T, strict=True)):
        if len(own) >= BLOCKS * WINDOW // 4 and (size := np.quantile(np.abs(own), ORDINARY) / ORDINARY_SIZE):
            sizes[j], between[j] = (
                size,
                np.var([np.median(part) for part in np.array_split(own, BLOCKS // 2)]) / size**2,
            )
    return np.maximum(sizes, 1) * (1 + WANDERING * np.minimum(between, np.median(between)))


def learn_peers(tile: Tile) -> Peers | None:
    """From the sample, or None if it has too many columns for its rows."""
    from scipy.ndimage import median_filter

    counts = np.count_nonzero(~np.isnan(tile.x), axis=0) * tile.live_columns
    columns, x = np.flatnonzero(counts >= max(FEWEST_READINGS * np.median(counts), 1)), tile.x[tile.live_rows]
    if not 1 < len(columns) <= min(MOST_SENSORS, len(x) / ROWS_A_SENSOR) or len(x) < BLOCKS * WINDOW // 2:
        return None
    at = np.ix_(tile.live_rows, columns)
    mean, variance = (part[at] for part in tile.left_out())
    free = ~((x[:, columns] - mean) ** 2 <= CUT * variance)
    F = np.where(free, mean, x[:, columns])
    noise = np.sqrt(np.median(variance, axis=0))
    centre, unit = F.mean(axis=0), np.hypot(F.std(axis=0), noise)
    F, variance = (F - centre) / unit, free * variance / unit**2

    def of_rows(rows: np.ndarray) -> tuple[Peers, np.ndarray]:
        """Also every row's residuals."""
        peers = Peers(columns, centre, unit, _gaussian(F[rows], variance[rows], noise / unit), np.ones(len(columns)))
        z = peers.predicted(x)[1][:, columns]
        return peers._replace(spread=_spreads(z, rows[:, None] & ~free)), z

    # A filled entry without its noise would make the blocks with the most gaps look the soundest.
    sound = _sound_rows(F + np.sqrt(variance) * np.random.default_rng(0).standard_normal(F.shape))
    first, z = of_rows(sound)
    level = np.column_stack([median_filter(column, WINDOW) for column in np.nan_to_num(z).T])
    faulty = (np.abs(level) > LEAST_OFF * first.spread).any(axis=1)
    # Rows in or beside a lasting fault are left out whole, as their gaps were filled from the faulty sensor.
    return of_rows(sound | (np.convolve(faulty, np.ones(2 * WINDOW + 1), "same") == 0))[0]
