"""A field without an order: each row is normal, and is conditioned exactly, whatever rows come with it."""

from dataclasses import dataclass

import numpy as np

from ..kernels.rows import cut
from .field import Field
from .patch import LARGEST, Units
from .posterior import CUT, PRIOR_ENTRIES

ROUNDS = 8  # in which a row's outliers are left out, the worst first
ONE_BY_ONE = 3  # of those take only the worst entry, since it makes the entries that it helps to predict look bad too
RUN_ENTRIES = 1 << 18  # of the rows' k×k matrices at once


@dataclass
class Gaussian:
    """(x[columns] − centre)/noise ~ N(0, W·Wᵀ + I). Pickled estimators hold these fields."""

    columns: np.ndarray
    centre: np.ndarray
    noise: np.ndarray
    W: np.ndarray

    @classmethod
    def of(cls, units: Units, field: Field) -> "Gaussian":
        variances, rest = field.down[:-1, 0, 0], max(float(field.down[-1, 0, 0]), np.finfo(float).eps)
        W = field.V * np.sqrt(np.maximum(variances / rest - 1, 0))
        return cls(units.columns, units.centre, units.spread * field.noise * rest**0.5, W)

    def whitened(self, x: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.clip((x[:, self.columns] - self.centre) / self.noise, -LARGEST, LARGEST)

    def conditioned(self, Z: np.ndarray, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance of each entry of Z, given the others in its row that are not free."""
        W, (n, k) = self.W, self.W.shape
        known = np.where(free, 0, Z)
        projections, gain = known @ W, W @ np.linalg.inv(np.eye(k) + W.T @ W)
        mean, leverage = projections @ gain.T, np.tile(np.einsum("jk,jk->j", gain, W), (len(Z), 1))
        gappy = np.flatnonzero(free.any(axis=1))
        products = (W[:, :, None] * W[:, None, :]).reshape(n, k * k) if len(gappy) else W
        for run in cut(len(gappy), 1 + RUN_ENTRIES // (n + k * k)) if len(gappy) else ():
            rows = gappy[run]
            doubt = np.linalg.inv(np.eye(k) + (~free[rows] @ products).reshape(len(rows), k, k))
            mean[rows] = np.einsum("ikl,il->ik", doubt, projections[rows]) @ W.T
            leverage[rows] = doubt.reshape(len(rows), k * k) @ products.T
        variance = np.where(free, 1 + leverage, 1 / np.maximum(1 - leverage, np.finfo(float).eps))
        return np.where(free, mean, known - (known - mean) * variance), variance

    def robustly(self, Z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same, given the others that are neither missing nor outliers."""
        missing = np.isnan(Z)
        free, rows = missing.copy(), np.arange(len(Z))
        mean, variance = self.conditioned(Z, free)
        for number in range(ROUNDS):
            squares = (Z[rows] - mean[rows]) ** 2 / variance[rows]
            kept, count = np.where(free[rows], 0, squares), np.count_nonzero(~free[rows], axis=1)
            level = (np.minimum(kept, CUT / 2).sum(axis=1) + PRIOR_ENTRIES) / (count + PRIOR_ENTRIES)
            worst = kept.max(axis=1, keepdims=True) * (1 if number < ONE_BY_ONE else 1 / CUT)
            outlying = (squares > CUT * np.maximum(level, 1)[:, None]) & (kept >= worst)
            now_free = missing[rows] | outlying | (free[rows] & (squares > CUT))
            changed = (now_free != free[rows]).any(axis=1)
            rows = rows[changed]
            if not len(rows):
                break
            free[rows] = now_free[changed]
            mean[rows], variance[rows] = self.conditioned(Z[rows], free[rows])
        return mean, variance

    def expected(self, x: np.ndarray) -> np.ndarray:
        """For `columns`, in X's units."""
        return self.centre + self.noise * self.robustly(self.whitened(x))[0]
