"""The principal components of L = U·diag(s)·Vt about its mean, from k×k matrices alone."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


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
    turn: np.ndarray  # unitary: takes scores on Vt to principal ones
    variance: np.ndarray
    ratio: np.ndarray


def principal_axes(samples: Moments, s: np.ndarray, noise: float) -> Axes:
    """`noise` is the root of the noise's variance, summed over the features."""
    lengths = np.sqrt(np.maximum(np.diagonal(samples.scatter).real, 1e-300))
    values, W = np.linalg.eigh(samples.scatter / lengths / lengths[:, None])
    root = np.sqrt(np.maximum(values, 0) / max(samples.size - 1, 1))[:, None] * W.conj().T * lengths * s
    _, spreads, axes = np.linalg.svd(root)
    unit = max(spreads.max(initial=0), noise, 1e-300)
    relative = (spreads / unit) ** 2
    return Axes(axes.conj().T, spreads**2, relative / max(relative.sum() + (noise / unit) ** 2, 1e-300))
