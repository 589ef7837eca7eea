"""L for samples that the linear fit has not seen: its subspace in X's own units, which an update renews."""

from typing import NamedTuple

import numpy as np

from .model import Model
from .moments import Factors, Moments
from .sample import Sample

OUTSIDE = 2.0  # times what chance leaves of the mean outside the components: more makes it one of its own
SLACK = 12  # degrees of freedom that are added in that test, which is erratic with few


class Subspace(NamedTuple):
    """Of the live features: L = mean + scores·(noise·W)ᵀ, with standard normal scores."""

    mean: np.ndarray
    noise: np.ndarray
    W: np.ndarray
    basis: np.ndarray  # rank × all features, orthonormal: a table's Vt
    s: np.ndarray
    weakest: float  # the least strength of a direction that counts as a component

    @property
    def gain(self) -> np.ndarray:
        """Takes a whole whitened sample to its scores."""
        return self.W @ np.linalg.inv(np.eye(self.W.shape[1]) + self.W.T @ self.W)

    def projected(self, x: np.ndarray) -> np.ndarray:
        """L of complete samples."""
        return self.mean + (x - self.mean) / self.noise @ self.gain @ self.W.T * self.noise

    def moments(self, like: Moments) -> Moments:
        """Of (x − mean)/noise, with the weight and the evidence of those others."""
        ones = np.ones(len(self.mean))
        return like._replace(mean=0 * ones, root=self.W.T, rest=ones, floor=0 * ones)


def _outside(moments: Moments, factors: Factors, offset: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """X's mean in units of the noise: its scores on the components, and what they leave."""
    mean = (offset + moments.mean) / factors.noise
    scores = mean @ factors.V
    return scores, mean - factors.V @ scores


def _mean_stands_apart(moments: Moments, factors: Factors, offset: np.ndarray) -> bool:
    """L is not centred, so such a mean counts as a component. The loadings' variance adds to its own."""
    (scores, rest), (p, k) = _outside(moments, factors, offset), factors.V.shape
    variance = (1 + float(scores**2 @ (1 / np.maximum(factors.strengths, 1e-12)))) / moments.evidence
    return bool(k < p and rest @ rest > OUTSIDE * (p - k + SLACK) * variance)


def of_the_fit(sample: Sample, usable: np.ndarray, model: Model, basis: np.ndarray, s: np.ndarray) -> Subspace:
    """From the scores of the sample's `usable` rows."""
    U, right = sample.patch.U[usable].astype(float), sample.linear.right[:, sample.live].astype(float)
    mean = U.mean(axis=0)
    root = np.linalg.qr((U - mean) / len(U) ** 0.5, mode="r")
    least = np.where(model.kinds.skewed, 0, model.moments.floor**0.5 * model.spread)
    noise, weakest = np.clip(sample.noise, least, np.where(model.kinds.skewed, np.inf, model.spread)), 0.0
    if not model.kinds.skewed.any():
        strengths = model.factors.strengths
        k = len(s) - _mean_stands_apart(model.moments, model.factors, model.centre / model.spread)
        weakest = float(np.sqrt(strengths[k - 1] * strengths[k])) if 0 < k < len(strengths) else 0.0
    return Subspace(mean @ right, noise, (root @ right / noise).T, basis, s, weakest)


def of_moments(
    moments: Moments, factors: Factors, centre: np.ndarray, unit: np.ndarray, weakest: float, model: Model
) -> Subspace:
    """From the moments of (x − centre)/unit."""
    strong, offset = factors.strengths > weakest, centre / unit
    factors = Factors(factors.noise, factors.V[:, strong], factors.strengths[strong])
    apart = _mean_stands_apart(moments, factors, offset)
    mean = moments.mean - (0 if apart else _outside(moments, factors, offset)[1] * factors.noise)
    rows = np.vstack([factors.W.T * factors.noise, offset + mean]) * unit * moments.weight**0.5
    _, s, Vt = np.linalg.svd(rows, full_matrices=False)
    rank = int(strong.sum()) + apart
    return Subspace(
        centre + unit * mean, factors.noise * unit, factors.W, model.widened(Vt[:rank], 0), s[:rank], weakest
    )


def principal_components(subspace: Subspace, model: Model) -> tuple[np.ndarray, ...]:
    """L's mean, its loadings about that, and each one's variance and its share."""
    _, spreads, loadings = np.linalg.svd(model.widened(subspace.W.T * subspace.noise, 0), full_matrices=False)
    total = spreads @ spreads + subspace.noise @ subspace.noise
    return model.widened(subspace.mean, 0), loadings, spreads**2, spreads**2 / total
