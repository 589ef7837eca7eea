"""The field's operators against dense linear algebra."""

import numpy as np
import pytest
from series import sensors

from splitspcp.predictive.density import Factored
from splitspcp.predictive.field import autoregression
from splitspcp.predictive.field.lattice import Stencil
from splitspcp.predictive.field.parameters import Field, estimated
from splitspcp.predictive.field.posterior import State, completed
from splitspcp.predictive.field.precision import Precision


def small_field(seed, column_lags, compiled):
    rng, m, n, lags = np.random.default_rng(seed), 40, 7, (1, 2, 5)
    X, stencil = sensors(seed, 300, n, 2, memory=0.5), Stencil.of(np.arange(300), lags)
    along = autoregression.covariance(X.T, Stencil.of(np.arange(n), column_lags), np.ones(n), pooled=True)
    field = Field(lags, column_lags, np.arange(n), along, np.ones(n), np.zeros((n, 0)), np.ones((1, 1, 1)))
    field = estimated(field, [X], stencil, np.ones(300), None)
    stencil = Stencil.of(np.sort(rng.choice(50, m, replace=False)), lags)._replace(compiled=compiled)
    return field, stencil, rng.uniform(0.5, 2, m), X[:m]


def dense_precision(field, stencil, scale):
    """RᵀR, with R written out from the definition."""
    (m, n), k, V = (len(scale), len(field.noise)), field.V.shape[1], field.V
    weights, C = autoregression.whitening(field.down, stencil.patterns), field.column_filter().toarray()
    filters = np.zeros((k + 1, m, m))
    for i in range(m):
        for lag, site in enumerate(stencil.sites[i]):
            filters[:, i, site] += weights[stencil.pattern[i], lag] / scale[i]
    R = np.vstack(
        [np.kron(filters[c], V[:, c] @ C) for c in range(k)] + [np.kron(filters[k], (np.eye(n) - V @ V.T) @ C)]
    )
    return R.T @ R


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("column_lags", [(), (1, 2)])
def test_the_precision_and_the_posterior_mean(column_lags, compiled):
    field, stencil, scale, X = small_field(1, column_lags, compiled)
    Q, dense = Precision(field, stencil, scale), dense_precision(field, stencil, scale)
    assert field.V.shape[1]
    np.testing.assert_allclose(Q(X).ravel(), dense @ X.ravel(), rtol=1e-7, atol=1e-7)
    np.testing.assert_allclose(Q.diagonal.ravel(), np.diag(dense), rtol=1e-7)
    free = np.random.default_rng(0).random(X.shape) < 0.3
    at = free.ravel()
    exact = -np.linalg.solve(dense[np.ix_(at, at)], dense[np.ix_(at, ~at)] @ X[~free])
    np.testing.assert_allclose(completed(Q, State(X, X, free, scale), 1e-9).F[free], exact, atol=1e-6)


def test_draws_have_the_precision_for_their_covariance():
    field, stencil, scale, X = small_field(2, (), False)
    Q, rng = Precision(field, stencil, scale), np.random.default_rng(0)
    draws = np.array([np.vdot(Q.drawn(rng), X) for _ in range(2000)])
    assert draws.var() == pytest.approx(np.vdot(X, Q(X)), rel=0.12)


def test_a_row_is_conditioned_exactly():
    rng = np.random.default_rng(0)
    W, Z = rng.standard_normal((6, 2)), rng.standard_normal((20, 6))
    free, covariance = rng.random(Z.shape) < 0.3, W @ W.T + np.eye(6)
    mean, variance, _ = Factored(np.zeros(6), np.ones(6), W).conditioned(Z, free)
    for i, j in np.ndindex(Z.shape):
        known = ~free[i] & (np.arange(6) != j)
        gain = np.linalg.solve(covariance[np.ix_(known, known)], covariance[known, j])
        assert mean[i, j] == pytest.approx(gain @ Z[i, known], abs=1e-9)
        assert variance[i, j] == pytest.approx(covariance[j, j] - gain @ covariance[known, j])
