"""Autoregressions on a lattice. One is held as the covariance of a site and its neighbours, so that a site which
lacks some of them is regressed on the others (Vecchia's approximation)."""

from functools import cached_property
from typing import Any

import numpy as np

from .lattice import Stencil
from .uneven import first_innovation

JITTER = 1e-7  # of the variance: keeps the regression of an exactly predictable series solvable


def covariance(series: np.ndarray, stencil: Stencil, weights: np.ndarray, pooled: bool = False) -> np.ndarray:
    """For each column of `series` (sites × series), or for their sum: series × (1 + lags) × (1 + lags)."""
    complete = stencil.complete
    sites, roots = stencil.sites[complete], np.sqrt(weights[complete] / complete.sum())
    lagged = series[sites.T]
    lagged *= roots[:, None]
    lagged = lagged.reshape(1, len(lagged), -1) if pooled else np.ascontiguousarray(lagged.transpose(2, 0, 1))
    return lagged @ lagged.transpose(0, 2, 1)


def whitening(covariances: np.ndarray, patterns: np.ndarray) -> np.ndarray:
    """patterns × (1 + lags) × series: the weights of a site and its neighbours in an innovation of unit variance."""
    size = covariances.shape[1]
    used = np.column_stack([np.ones(len(patterns), bool), patterns])
    variance = np.maximum(covariances[:, :1, :1], JITTER)
    steadied = covariances + JITTER * variance * np.eye(size)
    joint = np.where((used[:, :, None] & used[:, None, :])[:, None], steadied, np.eye(size))
    return np.ascontiguousarray(first_innovation(joint).transpose(0, 2, 1))


def as_matrix(weights: np.ndarray, stencil: Stencil, scale: np.ndarray) -> Any:
    """The filter as a sparse matrix on a flattened sites × series array, with each site's innovation over its scale."""
    from scipy.sparse import csr_array

    (m, size), count = stencil.sites.shape, weights.shape[2]
    values = weights.transpose(0, 2, 1)[stencil.pattern] / scale[:, None, None]
    columns = stencil.sites[:, None, :] * count + np.arange(count, dtype=np.int32)[:, None]
    starts = np.arange(m * count + 1, dtype=np.int32) * size
    return csr_array((values.ravel(), columns.ravel(), starts), shape=(m * count, m * count))


class Filter:
    """R takes sites × series to their innovations, each over its site's scale. `weights` are as `whitening` gives
    them, for each series or for all alike."""

    def __init__(self, weights: np.ndarray, stencil: Stencil, scale: np.ndarray) -> None:
        self.weights, self.stencil, self.scale = weights, stencil, scale
        self.precision = 1 / (scale * scale)

    @cached_property
    def _matrices(self) -> tuple[Any, Any]:
        R = as_matrix(self.weights, self.stencil, self.scale)
        return R, R.T

    def _flat(self, Y: np.ndarray) -> np.ndarray:
        return Y if self.weights.shape[2] == 1 else Y.ravel()

    def adjoint(self, innovations: np.ndarray) -> np.ndarray:
        return (self._matrices[1] @ self._flat(innovations)).reshape(innovations.shape)

    def normal(self, Y: np.ndarray, gain: np.ndarray | float = 1.0, onto: np.ndarray | None = None) -> np.ndarray:
        """RᵀR·Y, with each series times the square of its gain. It is added to `onto`, in place, if that is given."""
        stencil = self.stencil
        if not Y.size:
            return np.zeros(Y.shape)
        if not stencil.compiled:
            image = self.adjoint((self._matrices[0] @ self._flat(Y)).reshape(Y.shape))
            image *= gain**2
            return image if onto is None else np.add(onto, image, out=onto)
        from ...kernels.filters import add_normal

        out, row = np.zeros(Y.shape) if onto is None else onto, np.ones(Y.shape[1])
        weights = np.ascontiguousarray(self.weights * (gain * row))
        add_normal(np.require(Y, float, ["C", "W"]), weights, stencil.sites, stencil.pattern, self.precision, out, row)
        return out

    def factorised(self, places: np.ndarray) -> Any:
        """The sparse LU factors of the block of RᵀR at these of its flat places."""
        from scipy.sparse.linalg import splu

        part = self._matrices[0].tocsc()[:, places]
        return splu((part.T @ part).tocsc())

    def diagonal(self) -> np.ndarray:
        """Of RᵀR, as sites × series."""
        from scipy.sparse import coo_array

        (m, size), (patterns, _, count) = self.stencil.sites.shape, self.weights.shape
        roles = self.stencil.pattern[:, None] * size + np.arange(size, dtype=np.int32)
        places = self.stencil.sites.ravel(), roles.ravel()
        uses = coo_array((np.repeat(self.precision, size), places), shape=(m, patterns * size))
        return (uses @ self.weights.reshape(patterns * size, count) ** 2).reshape(m, count)
