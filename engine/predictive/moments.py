"""What is kept of the samples: their mean and covariance, which merge without the samples themselves, and the
low-rank Gaussian that those give."""

from typing import NamedTuple

import numpy as np

from ..refit.directions import spectrum
from ..refit.objective import edge
from .density import Density, Factored, Mixture

DENSE_FEATURES = 256  # up to which the whole covariance is kept. Beyond, its inverse is too dear and too uncertain
SPARE = 16  # directions that are kept beyond the components, so that a weak one can build up over updates
MOST_COMPONENTS = 96  # as many again would double the cost of a step, for directions that are next to noise
EDGE_MARGIN = 1.1  # the largest eigenvalue of finite noise strays this far beyond the edge
UNEXPLAINED = 0.02  # the least share of a column that counts as lying outside the components
STEEPEST_FALL = 1e-3  # of the noise at its start: the floor under a column that others predict exactly
QUIETEST = 1e-4  # of a feature's spread: the least noise, for one that the others give exactly
BY_CHANCE = (
    0.9  # of the covariance's difference from the factor model: if chance explains more, that model stands alone
)
LEAST_SHRINKAGE = 1e-3  # towards the factor model, which keeps the covariance invertible


def leading(Y: np.ndarray, most: int = MOST_COMPONENTS) -> tuple[np.ndarray, np.ndarray]:
    """The largest eigenvalues of YᵀY, and their vectors."""
    count = min(most, *Y.shape)
    roots, vectors = spectrum(Y, count, np.random.default_rng(0), graded=True)
    return roots[:count] ** 2, vectors[:, :count]


class Moments(NamedTuple):
    """The covariance is rootᵀ·root + diag(rest)."""

    weight: float  # the samples that they stand for, less what has been forgotten
    evidence: float  # the number of equally weighted samples that would give them as precisely
    mean: np.ndarray
    root: np.ndarray
    rest: np.ndarray
    floor: np.ndarray  # a variance that each feature has besides, such as that of its rounding

    def with_floor(self) -> "Moments":
        return self._replace(rest=self.rest + self.floor)

    @property
    def dense(self) -> bool:
        return len(self.mean) <= DENSE_FEATURES

    @property
    def variances(self) -> np.ndarray:
        return np.einsum("ij,ij->j", self.root, self.root) + self.rest

    def covariance(self) -> np.ndarray:
        return self.root.T @ self.root + np.diag(self.rest)


def of_samples(F: np.ndarray, variance: np.ndarray, floor: np.ndarray, each: float = 1.0) -> Moments:
    """F is complete, and `variance` is that of each entry that was filled. A sample has the weight `each`."""
    mean = F.mean(axis=0)
    moments = Moments(each * len(F), len(F), mean, (F - mean) / len(F) ** 0.5, variance.mean(axis=0), floor)
    return _square(moments) if moments.dense else moments


def _square(moments: Moments) -> Moments:
    """The same, with a square root and no rest."""
    values, vectors = np.linalg.eigh(moments.covariance())
    return moments._replace(root=(vectors * np.sqrt(np.maximum(values, 0))).T, rest=np.zeros(len(values)))


def _truncated(moments: Moments, noise: np.ndarray, count: int) -> Moments:
    """To the leading directions in units of the noise. The others go into `rest`, at one level for all."""
    Y = moments.root / noise
    if len(Y) <= count:
        return moments
    values, vectors = leading(Y, count + SPARE)
    values, vectors = values[:count], vectors[:, :count]
    level = max(float(np.vdot(Y, Y) - values.sum()), 0) / max(Y.shape[1] - count, 1)
    root = (vectors * np.sqrt(np.maximum(values - level, 0))).T * noise
    return moments._replace(root=root, rest=np.maximum(moments.variances - np.einsum("ij,ij->j", root, root), 0))


def merged(parts: list[Moments], noise: np.ndarray, rank: int) -> Moments:
    """Of all their samples together. `noise` and `rank` say which directions are worth keeping."""
    total = sum(part.weight for part in parts)
    shares = np.array([part.weight for part in parts]) / total
    means = np.array([part.mean for part in parts])
    mean = shares @ means
    roots = [share**0.5 * part.root for share, part in zip(shares, parts, strict=True)]
    root = np.vstack([*roots, np.sqrt(shares)[:, None] * (means - mean)])
    evidence = 1 / float(shares**2 @ [1 / part.evidence for part in parts])
    whole = Moments(total, evidence, mean, root, shares @ np.array([part.rest for part in parts]), parts[0].floor)
    return _square(whole) if whole.dense else _truncated(whole, noise, rank + SPARE)


def factor_analysis(
    Y: np.ndarray, m: int, noise: np.ndarray, diagonal: np.ndarray | float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """Each column's noise, and every direction above the Marchenko–Pastur edge of the rest.

    YᵀY + diag(diagonal) is the covariance of m rows. `noise` is the start.
    """
    n, variances = Y.shape[1], np.einsum("ij,ij->j", Y, Y) + diagonal
    floor = STEEPEST_FALL * noise
    for _ in range(3):
        used = noise
        values, vectors = leading(Y / used)
        values = values + diagonal / used**2 @ vectors**2
        whitened = variances / used**2
        counts = np.arange(len(values))
        level = np.maximum(whitened.sum() - np.cumsum(values) + values, 0) / (n - counts)
        rows_left = np.maximum(m - counts, 1)
        above = values > EDGE_MARGIN * level * edge(rows_left, n - counts) ** 2 / rows_left
        k = int(np.argmin(np.append(above & (counts < min(n - 1, m // 2)), False)))
        V, rest = vectors[:, :k], level[min(k, len(level) - 1)]
        left = np.maximum(whitened - V**2 @ values[:k], 0)
        share = 1 - (V**2).sum(axis=1)
        noise = np.maximum(used * np.sqrt((left + UNEXPLAINED * rest) / (share + UNEXPLAINED)), floor)
    return used, V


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
    noise, V = factor_analysis(moments.root, count, np.maximum(noise, QUIETEST), moments.rest)
    values = ((moments.root / noise @ V) ** 2).sum(axis=0) + moments.rest / noise**2 @ V**2
    level = max(float(moments.variances @ noise**-2.0 - values.sum()) / (p - len(values)), 1e-12)
    level = max(level, float((QUIETEST / noise).min()) ** 2 / 4)
    return Factors(noise * level**0.5, V, np.maximum(values / level - 1, 0))


class Widening(NamedTuple):
    """The covariance diag(own) + commonᵀ·common, which is added for what wanders."""

    own: np.ndarray
    common: np.ndarray

    @classmethod
    def none(cls, features: int) -> "Widening":
        return cls(np.zeros(features), np.zeros((0, features)))

    def covariance(self) -> np.ndarray:
        return np.diag(self.own) + self.common.T @ self.common


def gaussian_of(moments: Moments, factors: Factors, widening: Widening) -> Density:
    """The covariance is shrunk to the factor model by as much as chance explains their difference (Ledoit and Wolf's
    rule)."""
    p = len(factors.noise)
    noise = np.sqrt(factors.noise**2 + widening.own)
    loadings = np.hstack([factors.W * factors.noise[:, None], widening.common.T])
    factored = Factored(moments.mean, noise, loadings / noise[:, None])
    if not moments.dense:
        return factored
    units = np.outer(factors.noise, factors.noise)
    seen = moments.with_floor().covariance() / units
    modelled = factors.W @ factors.W.T + np.eye(p)
    whitener = np.eye(p) - (factors.V * (1 - (1 + factors.strengths) ** -0.5)) @ factors.V.T
    difference = float(((whitener @ seen @ whitener - np.eye(p)) ** 2).sum())
    share = np.clip(p * (p + 1) / moments.evidence / max(difference, 1e-300), LEAST_SHRINKAGE, 1)
    share = 1.0 if share > BY_CHANCE else share
    covariance = share * modelled + (1 - share) * seen + widening.covariance() / units
    values, vectors = np.linalg.eigh(covariance)
    precision = vectors / np.maximum(values, share) @ vectors.T / units
    return Mixture(np.ones(1), moments.mean[None], precision[None], factored=factored if share == 1 else None)
