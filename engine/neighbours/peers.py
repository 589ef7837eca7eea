"""What the other sensors say that each one should read, learnt so that a lasting fault does not become a component."""

from typing import NamedTuple

import numpy as np

from .field import Field, estimated
from .gaussian import Gaussian
from .lattice import Stencil
from .learning import Model
from .patch import Tile, Units, start
from .posterior import drawn_error, inferred

MOST_SENSORS = 256  # the regressions cost their cube. Beyond it, faults are looked for in the fit's own residual
ROWS_A_SENSOR = 6  # the least with which those regressions can do without half of the rows
BLOCKS, SOUND = 20, 11  # the sample is cut in blocks, of which so many are taken to be without a fault
C_STEPS = 3  # of concentration, from each start
WINDOW, ASTRAY = 9, 4.0  # a sensor is astray where the running median of its residual exceeds so many spreads
WANDERING = 6.0  # times the share of a residual's variance that lies between blocks is added to its spread
ORDINARY, ORDINARY_SIZE = 0.9, 1.645  # a share of the residuals, and the normal's bound on it. MAD is blind to tails


class Peers(NamedTuple):
    gaussian: Gaussian
    spread: np.ndarray  # of each column's residuals, in the model's standard deviations

    def residuals(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """In X's units, and in spreads."""
        gaussian, (residual, z) = self.gaussian, np.full((2, *x.shape), np.nan)
        Z = gaussian.whitened(x)
        mean, variance, _ = gaussian.judged(Z)
        residual[:, gaussian.columns] = x[:, gaussian.columns] - gaussian.centre - mean * gaussian.noise
        z[:, gaussian.columns] = (Z - mean) / np.sqrt(variance) / self.spread
        return residual, z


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


def _gaussian(F: np.ndarray, units: Units, field: Field) -> Gaussian:
    """Of F's rows. `units` are those of its columns."""
    middle = F.mean(axis=0)
    field = field._replace(row_lags=(), column_lags=(), noise=units.noise, V=np.zeros((F.shape[1], 0)))
    for _ in range(2):  # the noise starts at the fit's, which a fault may have inflated
        field = estimated(field, [F - middle], Stencil.of(np.arange(len(F)), ()), np.ones(len(F)))
    return Gaussian.of(units._replace(centre=units.centre + middle * units.spread), field)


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


def learn_peers(model: Model, tile: Tile) -> Peers | None:
    """From the sample, or None if it has too many columns for its rows."""
    from scipy.ndimage import median_filter

    real, rng = ~model.units.thin, np.random.default_rng(0)
    if not 1 < real.sum() <= min(MOST_SENSORS, len(tile.x) / ROWS_A_SENSOR) or len(tile.x) < BLOCKS * WINDOW // 2:
        return None
    Q, state = inferred(
        model.field, tile.stencil(model.field.row_lags), start(tile, model.units, model.field), model.sweeps
    )
    live, units = (
        ~np.isnan(state.X).all(axis=1),
        Units._make([*(each[real] for each in model.units[:-1]), model.units.row_noise]),
    )
    F, free = (each[live][:, real] for each in (state.F + drawn_error(Q, state.free, rng)[0], state.free))
    x = tile.on_sites(tile.x)[live]

    sound = _sound_rows(F)
    first = _gaussian(F[sound], units, model.field)
    Z = first.whitened(x)
    mean, variance, _ = first.judged(Z)
    z = (Z - mean) / np.sqrt(variance)
    level = np.column_stack([median_filter(column, WINDOW) for column in np.nan_to_num(z).T])
    faulty = np.abs(level) > ASTRAY * _spreads(z, sound[:, None] & ~free)
    # Rows in or beside a lasting fault are left out whole, as their gaps were filled from the faulty sensor.
    kept = sound | (np.convolve(faulty.any(axis=1), np.ones(2 * WINDOW + 1), "same") == 0)
    gaussian = _gaussian(F[kept], units, model.field)
    z = Peers(gaussian, np.ones(F.shape[1])).residuals(x)[1][:, gaussian.columns]
    return Peers(gaussian, _spreads(z, kept[:, None] & ~free))
