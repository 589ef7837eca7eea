"""What is kept of the samples: their mean and their covariance, which merge without the samples themselves."""

from typing import NamedTuple

import numpy as np

DENSE_FEATURES = 256  # up to which the whole covariance is kept. Beyond, its inverse is too dear and too uncertain
SPARE = 16  # directions that are kept beyond the components, so that a weak one can build up over updates
POWER_STEPS = 3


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


def of_samples(F: np.ndarray, doubt: np.ndarray, floor: np.ndarray, each: float = 1.0) -> Moments:
    """F is complete, and `doubt` is the variance of each entry that was filled. A sample has the weight `each`."""
    mean = F.mean(axis=0)
    moments = Moments(each * len(F), len(F), mean, (F - mean) / len(F) ** 0.5, doubt.mean(axis=0), floor)
    return _square(moments) if moments.dense else moments


def _square(moments: Moments) -> Moments:
    values, vectors = np.linalg.eigh(moments.covariance())
    return moments._replace(root=(vectors * np.sqrt(np.maximum(values, 0))).T, rest=np.zeros(len(values)))


def _truncated(moments: Moments, noise: np.ndarray, count: int) -> Moments:
    """To the leading directions in units of the noise. The others go into `rest`, at one level for all."""
    Y = moments.root / noise
    if len(Y) <= count:
        return moments
    basis = Y @ np.random.default_rng(0).standard_normal((Y.shape[1], min(len(Y), count + SPARE)))
    for _ in range(POWER_STEPS):
        basis = Y @ (Y.T @ np.linalg.qr(basis)[0])
    small = np.linalg.qr(basis)[0].T @ Y
    values, turn = (each[..., : -count - 1 : -1] for each in np.linalg.eigh(small @ small.T))
    level = max(float(np.vdot(Y, Y) - values.sum()), 0) / max(Y.shape[1] - count, 1)
    root = (turn * np.sqrt(np.maximum(1 - level / np.maximum(values, 1e-300), 0))).T @ small * noise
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
