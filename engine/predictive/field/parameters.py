"""The field's parameters, and their estimate from a completed sample (the M-step)."""

from typing import Any, NamedTuple

import numpy as np

from ..moments import factor_analysis, leading
from . import autoregression, uneven
from .autoregression import JITTER
from .lattice import Stencil

SLOW_COMPONENTS = 16  # that a field by steps has beyond those of the steps
SHORTEST_STEP = 0.1  # of the usual one. A shorter step is mostly noise, which does not shrink with it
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
    uneven: bool = False  # whether those are processes in continuous time instead, as `uneven.whitening` takes them
    by_steps: bool = False  # whether the noise is that of the steps from row to row, as suits random walks

    def row_filters(self, stencil: Stencil) -> np.ndarray:
        """As `autoregression.whitening` gives them."""
        if stencil.times is None:
            return autoregression.whitening(self.down, stencil.patterns)
        return uneven.whitening(self.down, stencil.times, np.insert(stencil.patterns, 0, True, axis=1))

    def column_filter(self) -> Any:
        """C, as a sparse matrix."""
        stencil = Stencil.of(self.column_positions, self.column_lags)
        return autoregression.as_matrix(autoregression.whitening(self.along, stencil.patterns), stencil, self.noise)


def _factors_of_steps(parts: list[np.ndarray], stencil: Stencil, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The noise and the components of the steps. The directions in which the levels spread most come after those, so
    that what wanders gets another autoregression than what does not."""
    lengths = 1.0 if stencil.times is None else np.maximum(stencil.times[stencil.pattern, 1], SHORTEST_STEP)
    sizes = (scale * (len(scale) * lengths) ** 0.5)[:, None]
    steps = np.vstack([(Y - Y[stencil.sites[:, 1]]) / sizes for Y in parts])
    noise, V = factor_analysis(steps, len(scale), np.maximum(np.linalg.norm(steps, axis=0), JITTER**0.5))
    Z = parts[0] / noise
    if count := min(SLOW_COMPONENTS, len(V) - 1 - V.shape[1]):
        V = np.linalg.qr(np.hstack([V, leading(Z - Z @ V @ V.T, count)[1]]))[0]
    return noise, V


def estimated(
    field: Field, parts: list[np.ndarray], stencil: Stencil, scale: np.ndarray, likelihood: uneven.Likelihood | None
) -> Field:
    """The second moments of the completed sample are the sum of those of `parts`: the posterior mean, and draws of
    its error. Without the draws the gaps would seem quieter and smoother than the data. An uneven field needs the
    `likelihood` of its stencil."""
    (m, n), weights = parts[0].shape, scale**-2.0
    if field.column_lags:
        along_rows = field._replace(noise=np.ones(n)).column_filter()
        parts = [np.ascontiguousarray((along_rows @ X.T).T) for X in parts]
    if field.by_steps:
        noise, V = _factors_of_steps(parts, stencil, scale)
    else:
        noise, V = factor_analysis(np.vstack([Y / (scale[:, None] * m**0.5) for Y in parts]), m, field.noise)

    def moments(series: np.ndarray, pooled: bool) -> np.ndarray:
        if likelihood:
            return likelihood.mean_squares(series, weights, pooled)
        return autoregression.covariance(series, stencil, weights, pooled)

    down: Any = 0
    for Y in parts:
        Z = Y / noise
        T = Z @ V
        down = down + np.concatenate([moments(T, False), moments(Z - T @ V.T, True) / (n - V.shape[1])])
    # An exact relation, as among a category's indicators, leaves no noise, beside which all else would round away.
    if likelihood:
        down = likelihood.likeliest(down)
        down[:, -1] = np.maximum(down[:, -1], LEAST_NOISE)
    else:
        down[-1] += np.eye(len(down[-1])) * max(LEAST_NOISE - down[-1, 0, 0], 0)
    return field._replace(noise=noise, V=V, down=down)
