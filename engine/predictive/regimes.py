"""Mixtures that follow curves and operating states. Several of different sizes are fitted at once, and averaged.

They are learnt from completed samples. A component keeps its weighted sums of 1, z and z·zᵀ, from which both an EM
step and an update go on.
"""

from typing import NamedTuple

import numpy as np

from .density import Mixture
from .moments import Widening

SIZES = (4, 8, 16, 32)  # of the mixtures. Their average predicts better than the best one alone
LEAST_ROWS, ROWS_A_FEATURE = 12, 0.7  # that a mixture's components must have on average
MOST_PARAMETERS = 30_000  # in all the precisions together, which bounds the cost of judging a row
MOST_FEATURES = int((MOST_PARAMETERS / SIZES[0]) ** 0.5)
PRIOR_ROWS = 0.8  # for each feature: the weight of the covariance that a mixture's components have in common
POOLED_WEIGHT = 0.02  # of the one Gaussian of all samples, which serves the rows that no component reaches
FADED = 1e-3  # of the rows: a component with less is dropped when a new state needs one
STEPS = 5  # of EM, between two completions of the samples


class Regimes(NamedTuple):
    sums: np.ndarray  # components × `statistics`
    mixture: np.ndarray  # to which each component belongs
    offset: float = 0.0  # as in `Mixture`

    @property
    def rows(self) -> float:
        """The weight of the rows in each mixture."""
        return float(self.sums[:, 0].sum()) / len(np.unique(self.mixture))


def sizes_for(rows: int, features: int, most: float) -> list[int]:
    """Of the mixtures that so many rows can support, with `most` components in all unless the smallest has more."""
    most = min(max(most, SIZES[0]), MOST_PARAMETERS / features**2)
    supported = [size for size in SIZES if rows / size >= max(LEAST_ROWS, ROWS_A_FEATURE * features)]
    return [size for size, total in zip(supported, np.cumsum(supported), strict=True) if total <= most]


def statistics(F: np.ndarray) -> np.ndarray:
    """Each row's 1, z and the upper triangle of z·zᵀ. Both steps of EM are one matrix product with these."""
    n = F.shape[1]
    out, columns = np.empty((1 + n + n * (n + 1) // 2, len(F))), np.ascontiguousarray(F.T)
    out[0], out[1 : 1 + n] = 1, columns
    first = 1 + n
    for j in range(n):
        np.multiply(columns[j], columns[j:], out=out[first : first + n - j])
        first += n - j
    return out.T


def _components(regimes: Regimes, pooled: np.ndarray, floor: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The M-step: each component's weight in its mixture, its mean and its covariance.

    A covariance is shrunk to that within all the mixture's components, scaled to its own size. That in turn is shrunk
    to `pooled`, the low-rank covariance of all samples."""
    n, upper = len(pooled), np.triu_indices(len(pooled))
    counts = regimes.sums[:, 0] + 1e-6
    means = regimes.sums[:, 1 : 1 + n] / counts[:, None]
    scatters = np.empty((len(counts), n, n))
    scatters[:, upper[0], upper[1]] = scatters[:, upper[1], upper[0]] = regimes.sums[:, 1 + n :]
    scatters -= counts[:, None, None] * means[:, :, None] * means[:, None, :]
    weights, prior = np.empty(len(counts)), PRIOR_ROWS * n
    for number in np.unique(regimes.mixture):
        own = regimes.mixture == number
        total = counts[own].sum()
        within = (scatters[own].sum(axis=0) + n * pooled) / (total + n) + np.diag(floor)
        volumes = (np.einsum("kij,ij->k", scatters[own], np.linalg.inv(within)) / n + prior / 4) / (
            counts[own] + prior / 4
        )
        scatters[own] += prior * np.maximum(volumes, 0)[:, None, None] * within
        weights[own] = counts[own] / total
    return weights, means, scatters / (counts + prior)[:, None, None] + np.diag(floor)


def _covariance(pooled: Mixture) -> np.ndarray:
    return np.linalg.inv(pooled.precisions[0])


def mixture_of(regimes: Regimes, pooled: Mixture, floor: np.ndarray, widening: Widening) -> Mixture:
    """The average of the mixtures, with `pooled` for its first component."""
    weights, means, covariances = _components(regimes, _covariance(pooled), floor)
    weights *= (1 - POOLED_WEIGHT) / weights.sum()
    precisions = np.linalg.inv(covariances + widening.covariance())
    return Mixture(
        np.append(POOLED_WEIGHT, weights),
        np.vstack([pooled.means, means]),
        np.vstack([pooled.precisions, (precisions + precisions.transpose(0, 2, 1)) / 2]),
        regimes.offset,
    )


def _normalised(log_joint: np.ndarray, mixture: np.ndarray) -> np.ndarray:
    """Components × rows, so that each row's shares add up to 1 within each mixture."""
    shares = np.empty(log_joint.shape)
    for number in np.unique(mixture):
        own = mixture == number
        joint = np.exp(np.maximum(log_joint[own] - log_joint[own].max(axis=0), -50), dtype=np.float32)
        shares[own] = joint / joint.sum(axis=0)
    return shares


def responsibilities(regimes: Regimes, pooled: Mixture, floor: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The E-step, as components × rows. `rows` are `statistics`."""
    weights, means, covariances = _components(regimes, _covariance(pooled), floor)
    precisions, upper = np.linalg.inv(covariances), np.triu_indices(len(floor))
    pulls = np.einsum("kij,kj->ki", precisions, means)
    constant = np.log(weights) - (np.linalg.slogdet(covariances)[1] + np.einsum("ki,ki->k", pulls, means)) / 2
    quadratic = precisions[:, upper[0], upper[1]] * np.where(upper[0] == upper[1], -0.5, -1)
    return _normalised(np.column_stack([constant, pulls, quadratic]) @ rows.T, regimes.mixture)


def started(F: np.ndarray, weights: np.ndarray, sizes: list[int]) -> Regimes:
    """From random rows as centres, each with the rows that are near it."""
    rng = np.random.default_rng(0)
    centres = F[np.concatenate([rng.choice(len(F), size, replace=False) for size in sizes])]
    mixture = np.repeat(np.arange(len(sizes)), sizes)
    shares = _normalised(2 * centres @ F.T - (centres**2).sum(axis=1, keepdims=True), mixture)
    return Regimes((shares * weights) @ statistics(F), mixture)


def refined(
    regimes: Regimes,
    pooled: Mixture,
    floor: np.ndarray,
    F: np.ndarray,
    weights: np.ndarray,
    earlier: np.ndarray | float = 0.0,
    steps: int = STEPS,
) -> Regimes:
    """After some steps of EM on these rows. `earlier` are the sums of other rows, which stay as they are."""
    rows = statistics(F)
    for _ in range(steps):
        regimes = regimes._replace(sums=earlier + (responsibilities(regimes, pooled, floor, rows) * weights) @ rows)
    return regimes


def with_another(regimes: Regimes, F: np.ndarray) -> tuple[Regimes, Regimes]:
    """With one more component in each mixture: empty, and made of these rows. It replaces one that has faded."""
    numbers = np.unique(regimes.mixture)
    kept = regimes.sums[:, 0] > FADED * regimes.rows
    mixture = np.append(regimes.mixture[kept], numbers)
    new = np.tile(statistics(F).sum(axis=0), (len(numbers), 1))
    empty, made = (
        regimes._replace(sums=np.vstack([regimes.sums[kept], own]), mixture=mixture) for own in (0 * new, new)
    )
    return empty, made
