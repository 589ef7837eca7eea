"""The principal components of L = U·diag(s)·Vt about its mean, from k×k matrices alone."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

LEAST_WEIGHT = 1e-14  # of a direction that lies wholly on features of weight zero, so that L can still be rebuilt


class PrincipalComponents(NamedTuple):
    """L = mean + scores·loadings, with one row of scores for each sample."""

    mean: Any  # of each feature
    loadings: Any  # components × features, with orthonormal rows
    scores: Any  # samples × components: centred and uncorrelated
    explained_variance: np.ndarray  # of each component's scores, largest first
    explained_variance_ratio: np.ndarray  # over the total variance of L and the noise. Outliers have no part in it


class Moments(NamedTuple):
    """Of the samples' side of the factors."""

    size: float
    mean: np.ndarray
    scatter: np.ndarray  # about that mean


def moments(A: np.ndarray, live: np.ndarray, total: Callable[[Any], Any] = np.asarray) -> Moments:
    """Of A's live rows. `total` adds an array over the ranks. The mean comes first, as it may dwarf the rest."""
    count = max(float(total([np.count_nonzero(live)])[0]), 1.0)
    mean, scatter = total(live.astype(A.dtype) @ A) / count, np.zeros((A.shape[1],) * 2, A.dtype)
    for lo in range(0, len(A), 8192):
        centred = (A[lo : lo + 8192] - mean) * live[lo : lo + 8192, None]
        scatter += centred.conj().T @ centred
    return Moments(count, mean, total(scatter))


class Axes(NamedTuple):
    turn: np.ndarray  # takes scores on Vt to principal ones. It is unitary unless the features have weights
    back: np.ndarray  # its inverse, which takes Vt to the loadings
    variance: np.ndarray
    ratio: np.ndarray


def principal_axes(samples: Moments, s: np.ndarray, noise: float, gram: np.ndarray | None = None) -> Axes:
    """`noise` is the root of the noise's variance, summed over the features. With weights W on the features, `gram`
    is Vt·W·Vtᴴ, and the loadings are orthonormal under W."""
    lengths = np.sqrt(np.maximum(np.diagonal(samples.scatter).real, 1e-300))
    values, W = np.linalg.eigh(samples.scatter / lengths / lengths[:, None])
    root = np.sqrt(np.maximum(values, 0) / max(samples.size - 1, 1))[:, None] * W.conj().T * lengths * s
    forth = back = np.eye(len(s))
    if gram is not None:
        values, W = np.linalg.eigh(gram)
        stretch = np.sqrt(np.maximum(values, LEAST_WEIGHT))
        forth, back = W * stretch, W.conj().T / stretch[:, None]
    _, spreads, axes = np.linalg.svd(root @ forth)
    unit = max(spreads.max(initial=0), noise, 1e-300)
    relative = (spreads / unit) ** 2
    return Axes(
        forth @ axes.conj().T, axes @ back, spreads**2, relative / max(relative.sum() + (noise / unit) ** 2, 1e-300)
    )
