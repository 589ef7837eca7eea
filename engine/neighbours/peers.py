"""What the other sensors say that each one should read, learnt so that a lasting fault does not become a component."""

from typing import NamedTuple

import numpy as np

from .field import estimated
from .gaussian import Gaussian
from .lattice import Stencil
from .learning import Model
from .patch import Tile, start
from .posterior import drawn_error, inferred

MOST_SENSORS = 256  # the regressions cost their cube. Beyond it, faults are looked for in the fit's own residual
ROWS_A_SENSOR = 6  # the least with which those regressions can do without half of the rows
BLOCKS, LONGEST_FAULT = 10, 6  # the sample is cut in blocks, and a fault may cover so many in a row
BETTER = 3.0  # times less variance must remain in the other blocks for some to be left out
WINDOW, ASTRAY = 9, 3.0  # a sensor is astray where the running median of its residual exceeds so many spreads
ROUNDS = 4  # of repairing one sensor in each row
ORDINARY, ORDINARY_SIZE = 0.9, 1.645  # a share of the residuals, and the normal's bound on it. MAD is blind to tails


class Peers(NamedTuple):
    gaussian: Gaussian
    spread: np.ndarray  # of each column's residuals, in the model's standard deviations

    def residuals(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """In X's units, and in spreads."""
        gaussian, (residual, z) = self.gaussian, np.full((2, *x.shape), np.nan)
        Z = gaussian.whitened(x)
        mean, variance = gaussian.robustly(Z)
        residual[:, gaussian.columns] = x[:, gaussian.columns] - gaussian.centre - mean * gaussian.noise
        z[:, gaussian.columns] = (Z - mean) / np.sqrt(variance) / self.spread
        return residual, z


def _trimmed_regressions(F: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's residual from the others, and its spread. The regression leaves out the run of blocks without
    which its quietest blocks fit best: least trimmed squares, with starts that suit faults which last."""
    A = np.column_stack([F, np.ones(len(F))])
    blocks = np.array_split(A, BLOCKS)
    grams = np.array([block.T @ block / len(block) for block in blocks])
    n, ridge = F.shape[1], 1e-9 * np.eye(A.shape[1])
    best, weights, spread = np.full(n, np.inf), np.zeros((n + 1, n)), np.ones(n)
    for first, length in [(0, 0), *((i, j) for j in range(1, LONGEST_FAULT + 1) for i in range(BLOCKS - j + 1))]:
        kept = np.delete(np.arange(BLOCKS), slice(first, first + length))
        precision = np.linalg.inv(grams[kept].mean(axis=0) + ridge)
        regressions = (precision / np.diag(precision))[:, :n]
        variances = np.maximum((grams[kept] @ regressions * regressions).sum(axis=1), ridge[0, 0])
        variances /= 1 - n / (len(kept) * len(blocks[-1]))
        # Leaving out more must pay more.
        score = np.sort(variances, axis=0)[: BLOCKS - LONGEST_FAULT].mean(axis=0) * (
            BETTER + length / BLOCKS if length else 1
        )
        better = score < best
        best[better], weights[:, better] = score[better], regressions[:, better]
        spread[better] = np.sqrt(np.median(variances, axis=0))[better]
    return A @ weights, spread


def _repaired(F: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Without its lasting faults, and where they were."""
    from scipy.ndimage import median_filter

    F, repaired, rng = F.copy(), np.zeros(F.shape, bool), np.random.default_rng(0)
    for _ in range(ROUNDS):
        residual, spread = _trimmed_regressions(F)
        size = np.abs(np.column_stack([median_filter(column, WINDOW) for column in residual.T])) / spread
        astray = (size > ASTRAY) & (size == size.max(axis=1, keepdims=True))
        if not astray.any():
            break
        F -= astray * (residual - spread * rng.standard_normal(F.shape))
        repaired |= astray
    return F, repaired


def learn_peers(model: Model, tile: Tile) -> Peers | None:
    """From the sample, or None if it has too many columns for its rows."""
    units, real = model.units, ~model.units.thin
    if not 1 < real.sum() <= min(MOST_SENSORS, len(tile.x) / ROWS_A_SENSOR) or len(tile.x) < BLOCKS * WINDOW:
        return None
    stencil = tile.stencil(model.field.row_lags)
    Q, state = inferred(model.field, stencil, start(tile, units, model.field), model.sweeps)
    live = ~np.isnan(state.X).all(axis=1)
    F, repaired = _repaired((state.F + drawn_error(Q, state.free, np.random.default_rng(0))[0])[live][:, real])
    middle, n = F.mean(axis=0), F.shape[1]
    field = model.field._replace(row_lags=(), column_lags=(), noise=units.noise[real], V=np.zeros((n, 0)))
    for _ in range(2):  # the noise starts at the fit's, which a fault may have inflated
        field = estimated(field, [F - middle], Stencil.of(np.arange(len(F)), ()), np.ones(len(F)))
    centre = units.centre[real] + middle * units.spread[real]
    gaussian = Gaussian.of(units._replace(columns=units.columns[real], centre=centre, spread=units.spread[real]), field)
    z = Peers(gaussian, np.ones(n)).residuals(tile.on_sites(tile.x)[live])[1][:, gaussian.columns]
    usable = ~(repaired | state.free[live][:, real])
    sizes = [np.quantile(np.abs(own[at]), ORDINARY) if at.any() else 0 for own, at in zip(z.T, usable.T, strict=True)]
    return Peers(gaussian, np.maximum(np.array(sizes) / ORDINARY_SIZE, 1))
