"""The field's parameters, and their estimate from a completed sample (the M-step)."""

from typing import Any, NamedTuple

import numpy as np

from ..moments import factor_analysis
from . import autoregression
from .lattice import Stencil

LEAST_NOISE = 0.1  # E's variance, which is about 1 unless the columns' noise is still falling towards nothing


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


def estimated(field: Field, parts: list[np.ndarray], stencil: Stencil, scale: np.ndarray) -> Field:
    """The second moments of the completed sample are the sum of those of `parts`: the posterior mean, and draws of
    its error. Without the draws the gaps would seem quieter and smoother than the data."""
    (m, n), weights = parts[0].shape, scale**-2.0
    if field.column_lags:
        along_rows = field._replace(noise=np.ones(n)).column_filter()
        parts = [np.ascontiguousarray((along_rows @ X.T).T) for X in parts]
    noise, V = factor_analysis(np.vstack([Y / (scale[:, None] * m**0.5) for Y in parts]), m, field.noise)
    down = np.zeros((V.shape[1] + 1, *2 * [1 + len(field.row_lags)]))
    for Y in parts:
        Z = Y / noise
        T = Z @ V
        down[:-1] += autoregression.covariance(T, stencil, weights)
        down[-1:] += autoregression.covariance(Z - T @ V.T, stencil, weights, pooled=True) / (n - V.shape[1])
    # An exact relation, as among a category's indicators, leaves no noise, beside which all else would round away.
    down[-1] += np.eye(len(down[-1])) * max(LEAST_NOISE - down[-1, 0, 0], 0)
    return field._replace(noise=noise, V=V, down=down)
