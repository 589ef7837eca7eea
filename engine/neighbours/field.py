"""The field's parameters, and their estimate from a completed sample (the M-step)."""

from typing import Any, NamedTuple

import numpy as np

from . import autoregression
from .lattice import Stencil

QUIETEST = 1e-3  # of the fit's own noise: the floor under a column that others predict exactly
MOST_COMPONENTS = 96  # as many again would double the cost of a step, for directions that are next to noise
DENSE_COLUMNS = 400  # beyond which the leading eigenvectors come from subspace iteration
EDGE_MARGIN = 1.1  # the largest eigenvalue of finite noise strays this far beyond the edge
UNEXPLAINED = 0.02  # the least share of a column that counts as lying outside the components


class Field(NamedTuple):
    """Z = X·Cᵀ = T·Vᵀ + E. C whitens each row along the columns, each column of T is an autoregression down the
    rows, and all columns of E are one more. X is centred, and in units of its columns' spreads."""

    row_lags: tuple[int, ...]
    column_lags: tuple[int, ...]
    column_positions: np.ndarray
    along: np.ndarray  # the covariance of the autoregression along a row
    noise: np.ndarray  # of each column after that filter; C is the filter over the noise
    V: np.ndarray  # columns × components, orthonormal
    down: np.ndarray  # the covariances of the components' autoregressions, and last of E's

    def column_filter(self) -> Any:
        """C, as a sparse matrix."""
        stencil = Stencil.of(self.column_positions, self.column_lags)
        return autoregression.as_matrix(autoregression.whitening(self.along, stencil.patterns), stencil, self.noise)


def leading(Y: np.ndarray, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The largest eigenvalues of YᵀY, and their vectors."""
    n = Y.shape[1]
    if len(Y) <= min(MOST_COMPONENTS, n // 2):
        _, roots, Vt = np.linalg.svd(Y, full_matrices=False)
        return roots**2, Vt.T
    if n <= DENSE_COLUMNS:
        values, vectors = np.linalg.eigh(Y.T @ Y)
    else:
        fresh = np.random.default_rng(0).standard_normal((n, MOST_COMPONENTS - start.shape[1]))
        basis = np.hstack([start, fresh])
        for _ in range(2):
            basis = np.linalg.qr(Y.T @ (Y @ basis))[0]
        scores = Y @ basis
        values, turn = np.linalg.eigh(scores.T @ scores)
        vectors = basis @ turn
    return values[::-1][:MOST_COMPONENTS], vectors[:, ::-1][:, :MOST_COMPONENTS]


def factor_analysis(
    Y: np.ndarray, m: int, noise: np.ndarray, V: np.ndarray, diagonal: Any = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """Each column's noise, and every direction above the Marchenko–Pastur edge of the rest.

    YᵀY + diag(diagonal) is the covariance of m rows. `noise` and V are the start.
    """
    n, variances = Y.shape[1], np.einsum("ij,ij->j", Y, Y) + diagonal
    floor = QUIETEST * noise
    for _ in range(3):
        used = noise
        values, vectors = leading(Y / used, V)
        values = values + diagonal / used**2 @ vectors**2
        whitened = variances / used**2
        counts = np.arange(len(values))
        level = np.maximum(whitened.sum() - np.cumsum(values) + values, 0) / (n - counts)
        edge = EDGE_MARGIN * level * (1 + np.sqrt((n - counts) / np.maximum(m - counts, 1))) ** 2
        k = int(np.argmin(np.append((values > edge) & (counts < min(n - 1, m // 2)), False)))
        V, rest = vectors[:, :k], level[min(k, len(level) - 1)]
        left, share = np.maximum(whitened - V**2 @ values[:k], 0), 1 - (V**2).sum(axis=1)
        noise = np.maximum(used * np.sqrt((left + UNEXPLAINED * rest) / (share + UNEXPLAINED)), floor)
    return used, V


def estimated(field: Field, parts: list[np.ndarray], stencil: Stencil, scale: np.ndarray) -> Field:
    """The second moments of the completed sample are the sum of those of `parts`: the posterior mean, and draws of
    its error. Without the draws the gaps would seem quieter and smoother than the data."""
    (m, n), weights = parts[0].shape, scale**-2.0
    if field.column_lags:
        along_rows = field._replace(noise=np.ones(n)).column_filter()
        parts = [np.ascontiguousarray((along_rows @ X.T).T) for X in parts]
    noise, V = factor_analysis(np.vstack([Y / (scale[:, None] * m**0.5) for Y in parts]), m, field.noise, field.V)
    down = np.zeros((V.shape[1] + 1, *2 * [1 + len(field.row_lags)]))
    for Y in parts:
        Z = Y / noise
        T = Z @ V
        down[:-1] += autoregression.covariance(T, stencil, weights)
        down[-1:] += autoregression.covariance(Z - T @ V.T, stencil, weights, pooled=True) / (n - V.shape[1])
    return field._replace(noise=noise, V=V, down=down)
