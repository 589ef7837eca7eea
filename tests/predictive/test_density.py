"""Each entry's law given the others, against the textbook formulas."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from splitspcp.predictive.density import Factored, Mixture


def conditional(mean, covariance, z, given, j):
    """The mean and the variance of entry j, and the density of the given ones."""
    inner = covariance[np.ix_(given, given)]
    gain = np.linalg.solve(inner, covariance[given, j])
    density = multivariate_normal(mean[given], inner).pdf(z[given])
    return mean[j] + gain @ (z - mean)[given], covariance[j, j] - gain @ covariance[given, j], density


def by_the_book(weights, means, covariances, Z, free):
    out = np.empty((2, *Z.shape))
    for i, j in np.ndindex(Z.shape):
        given = [k for k in np.flatnonzero(~free[i]) if k != j]
        laws = [conditional(*component, Z[i], given, j) for component in zip(means, covariances, strict=True)]
        mean, variance, density = np.transpose(laws)
        shares = weights * density / (weights @ density)
        out[:, i, j] = shares @ mean, shares @ (variance + (mean - shares @ mean) ** 2)
    return out


def rows_with_gaps(rng, n):
    """From none to nearly all of them, so that both ways of inverting a block are used."""
    return rng.normal(size=(5, n)), rng.permuted(np.arange(n) < np.array([0, 1, 2, 7, 17])[:, None], axis=1)


@pytest.mark.parametrize("components", [1, 4])
def test_a_mixture(components):
    rng, n = np.random.default_rng(components), 20
    roots = rng.normal(size=(components, n, 3 * n))
    covariances, means = roots @ roots.transpose(0, 2, 1) / (3 * n), 0.3 * rng.normal(size=(components, n))
    weights, (Z, free) = rng.dirichlet(np.ones(components)), rows_with_gaps(rng, n)
    found = Mixture(weights, means, np.linalg.inv(covariances)).conditioned(np.where(free, np.nan, Z), free)
    np.testing.assert_allclose(found[:2], by_the_book(weights, means, covariances, Z, free), atol=1e-5)


def test_a_factor_model():
    rng, n = np.random.default_rng(0), 20
    mean, noise, W = rng.normal(size=n), rng.uniform(0.5, 2, n), rng.normal(size=(n, 3))
    covariance, (Z, free) = (W @ W.T + np.eye(n)) * np.outer(noise, noise), rows_with_gaps(rng, n)
    found = Factored(mean, noise, W).conditioned(np.where(free, np.nan, Z), free)
    np.testing.assert_allclose(found[:2], by_the_book(np.ones(1), [mean], [covariance], Z, free), atol=1e-9)
