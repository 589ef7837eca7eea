"""A field without an order: each row is normal, and is conditioned exactly, whatever rows come with it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..kernels.rows import cut
from .field import Field
from .patch import LARGEST, Units
from .posterior import CUT, PRIOR_ENTRIES

ROUNDS = 8  # in which a row's outliers are left out, the worst first
ONE_BY_ONE = 3  # of those take only the worst entry, since it makes the entries that it helps to predict look bad too
RUN_ENTRIES = 1 << 18  # of the rows' own matrices at once


def row_level(squares: np.ndarray, free: np.ndarray) -> np.ndarray:
    """How many times the usual variance each row has, and at least once."""
    total = np.where(free, 0, np.minimum(squares, CUT / 2)).sum(axis=1)
    return np.maximum((total + PRIOR_ENTRIES) / (free.shape[1] - free.sum(axis=1) + PRIOR_ENTRIES), 1)


class Conditional:
    """A normal law of a row."""

    def conditioned(self, Z: np.ndarray, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance of each entry of Z, given the others in its row that are not free."""
        raise NotImplementedError

    def judged(self, Z: np.ndarray, suspects: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The same, given the others that are neither missing nor outliers, and which entries are one of those."""
        missing = np.isnan(Z)
        free, rows = missing | (False if suspects is None else suspects), np.arange(len(Z))
        mean, variance = self.conditioned(Z, free)
        for number in range(ROUNDS):
            at = rows if number else slice(None)
            squares, was_free = (Z[at] - mean[at]) ** 2 / variance[at], free[at]
            kept = np.where(was_free, 0, squares)
            worst = kept.max(axis=1, keepdims=True) * (1 if number < ONE_BY_ONE else 1 / CUT)
            outlying = (squares > CUT * row_level(squares, was_free)[:, None]) & (kept >= worst)
            now_free = missing[at] | outlying | (was_free & (squares > CUT))
            changed = (now_free != was_free).any(axis=1)
            rows = rows[changed]
            if not len(rows):
                break
            free[rows] = now_free[changed]
            mean[rows], variance[rows] = self.conditioned(Z[rows], free[rows])
        return mean, variance, free


@dataclass
class Gaussian(Conditional):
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

    def _doubts(self, free: np.ndarray, gappy: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Runs of these rows, with the covariance of each one's scores."""
        W, k = self.W, self.W.shape[1]
        for run in cut(len(gappy), 1 + RUN_ENTRIES // (W.size + 1)) if len(gappy) else ():
            yield gappy[run], np.linalg.inv(np.eye(k) + (~free[gappy[run], None, :] * W.T) @ W)

    def conditioned(self, Z: np.ndarray, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        W, k = self.W, self.W.shape[1]
        known = np.where(free, 0, Z)
        projections, gain = known @ W, W @ np.linalg.inv(np.eye(k) + W.T @ W)
        mean, leverage = projections @ gain.T, np.tile(np.einsum("jk,jk->j", gain, W), (len(Z), 1))
        for rows, doubt in self._doubts(free, np.flatnonzero(free.any(axis=1))):
            mean[rows] = np.einsum("ikl,il->ik", doubt, projections[rows]) @ W.T
            leverage[rows] = np.einsum("ijk,jk->ij", W @ doubt, W)
        variance = np.where(free, 1 + leverage, 1 / np.maximum(1 - leverage, np.finfo(float).eps))
        return np.where(free, mean, known - (known - mean) * variance), variance

    def distances(self, Z: np.ndarray, free: np.ndarray) -> np.ndarray:
        """Mahalanobis', squared, of the entries that are not free."""
        W, k, known = self.W, self.W.shape[1], np.where(free, 0, Z)
        projections, gappy = known @ W, np.flatnonzero(free.any(axis=1))
        scores = projections @ np.linalg.inv(np.eye(k) + W.T @ W)
        for rows, doubt in self._doubts(free, gappy):
            scores[rows] = np.einsum("ikl,il->ik", doubt, projections[rows])
        residual = np.where(free, 0, known - scores @ W.T)
        return np.einsum("ij,ij->i", residual, residual) + np.einsum("ik,ik->i", scores, scores)

    def expected(self, x: np.ndarray) -> np.ndarray:
        """For `columns`, in X's units."""
        return self.centre + self.noise * self.judged(self.whitened(x))[0]
