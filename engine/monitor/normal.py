"""The normal law of a sample, from its moments: in full for a few features, and as a factor model for many."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..kernels.rows import cut
from ..neighbours.field import factor_analysis
from ..neighbours.gaussian import RUN_ENTRIES, Conditional, Gaussian
from .moments import Moments

QUIETEST = 1e-4  # of a feature's spread: the least noise, for one that the others give exactly
LEAST_SHRINKAGE = 1e-3  # towards the factor model, which keeps the covariance invertible


class Factors(NamedTuple):
    """The covariance is D·(V·diag(strengths)·Vᵀ + I)·D, with D = diag(noise)."""

    noise: np.ndarray
    V: np.ndarray
    strengths: np.ndarray

    @property
    def W(self) -> np.ndarray:
        return self.V * np.sqrt(self.strengths)


def factors_of(moments: Moments, noise: np.ndarray) -> Factors:
    """Every direction above the Marchenko–Pastur edge. `noise` is a start."""
    moments = moments.with_floor()
    p, count = len(noise), max(round(moments.evidence), 1)
    noise, V = factor_analysis(moments.root, count, np.maximum(noise, QUIETEST), np.zeros((p, 0)), moments.rest)
    values = ((moments.root / noise @ V) ** 2).sum(axis=0) + moments.rest / noise**2 @ V**2
    level = max(float(moments.variances @ noise**-2.0 - values.sum()) / (p - len(values)), 1e-12)
    level = max(level, float((QUIETEST / noise).min()) ** 2 / 4)
    return Factors(noise * level**0.5, V, np.maximum(values / level - 1, 0))


@dataclass
class Full(Conditional):
    """(x − centre)/noise has this precision. A row is conditioned through the block of its free entries."""

    centre: np.ndarray
    noise: np.ndarray
    precision: np.ndarray

    def _groups(self, free: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Rows with equally many free entries, as a column, and those entries' places."""
        counts, found = np.count_nonzero(free, axis=1), []
        for count in sorted(set(counts.tolist()) - {0}):
            rows = np.flatnonzero(counts == count)
            for run in cut(len(rows), 1 + RUN_ENTRIES // (count * free.shape[1])):
                found.append((rows[run, None], np.nonzero(free[rows[run]])[1].reshape(-1, count)))
        return found

    def _block(self, places: np.ndarray) -> np.ndarray:
        return self.precision[places[:, :, None], places[:, None, :]]

    def distances(self, Z: np.ndarray, free: np.ndarray) -> np.ndarray:
        known = np.where(free, 0, Z)
        image = known @ self.precision
        squares = np.einsum("ij,ij->i", known, image)
        for rows, places in self._groups(free):
            pull = image[rows, places]
            squares[rows[:, 0]] -= (pull * np.linalg.solve(self._block(places), pull[..., None])[..., 0]).sum(axis=1)
        return squares

    def conditioned(self, Z: np.ndarray, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        P, F = self.precision, np.where(free, 0, Z)
        image, own = F @ P, np.tile(P.diagonal(), (len(Z), 1))
        for rows, places in self._groups(free):
            doubt, across = np.linalg.inv(self._block(places)), P[places]
            F[rows, places] = -(doubt @ image[rows, places][..., None])[..., 0]
            own[rows[:, 0]] -= (doubt @ across * across).sum(axis=1)
            own[rows, places] = 1 / doubt.diagonal(0, 1, 2)
        variance = 1 / np.maximum(own, np.finfo(float).eps * P.diagonal())
        return np.where(free, F, F - F @ P * variance), variance


Normal = Full | Gaussian


def normal_of(moments: Moments, factors: Factors, widening: np.ndarray) -> Normal:
    """`widening` is added to each feature's variance. The covariance is shrunk to the factor model by as much as
    chance explains their difference (Ledoit and Wolf's rule)."""
    p, noise = len(widening), np.sqrt(factors.noise**2 + widening)
    if not moments.dense:
        return Gaussian(np.arange(p), moments.mean, noise, factors.W * (factors.noise / noise)[:, None])
    seen, modelled = (
        moments.with_floor().covariance() / np.outer(factors.noise, factors.noise),
        factors.W @ factors.W.T + np.eye(p),
    )
    whitener = np.eye(p) - (factors.V * (1 - (1 + factors.strengths) ** -0.5)) @ factors.V.T
    difference = float(((whitener @ seen @ whitener - np.eye(p)) ** 2).sum())
    share = np.clip(p * (p + 1) / moments.evidence / max(difference, 1e-300), LEAST_SHRINKAGE, 1)
    covariance = share * modelled + (1 - share) * seen + np.diag(widening / factors.noise**2)
    values, vectors = np.linalg.eigh(covariance)
    return Full(moments.mean, factors.noise, vectors / np.maximum(values, share) @ vectors.T)
