"""Planted problems with everything known, and the oracle that `fit` is measured against."""

from typing import NamedTuple

import numpy as np
from problems import nudged

KINDS = {
    "tall": {"m": 4000, "n": 100, "k": 5},
    "square": {"m": 600, "n": 600, "k": 10},
    "two to one": {"m": 1000, "n": 500, "k": 10},
    "wide": {"m": 100, "n": 3000, "k": 5},
    "30% outliers": {"m": 3000, "n": 150, "k": 5, "share": 0.3},
    "one-sided": {"m": 3000, "n": 150, "k": 5, "share": 0.2, "signs": (1,)},
    "ill-conditioned": {"m": 3000, "n": 150, "k": 6, "condition": 100},
    "20 columns": {"m": 3000, "n": 20, "k": 3},
    "noise by column": {"m": 3000, "n": 100, "k": 5, "uneven": (1, 50)},
    "noise by row": {"m": 3000, "n": 100, "k": 5, "uneven": (50, 1)},
    "half missing": {"m": 3000, "n": 150, "k": 5, "missing": 0.5},
    "85% missing": {"m": 2000, "n": 300, "k": 5, "missing": 0.85},
    "no outliers": {"m": 3000, "n": 100, "k": 5, "share": 0},
}


class Truth(NamedTuple):
    X: np.ndarray
    L: np.ndarray
    sigma: np.ndarray
    outliers: np.ndarray
    k: int


def truth(seed, m, n, k, share=0.05, signs=(-1, 1), condition=1, uneven=(1, 1), missing=0, noise=0.1):
    """L has a spread of 1, and outliers a size of 3 to 10."""
    rng = np.random.default_rng(seed)
    scores = rng.normal(size=(m, k)) * np.geomspace(1, 1 / condition, k)
    L = scores @ rng.normal(size=(k, n))
    L /= L.std()
    by_row, by_column = (ratio ** rng.uniform(-0.6, 0.4, size) for ratio, size in zip(uneven, (m, n), strict=True))
    sigma, hit = noise * by_row[:, None] * by_column, rng.random((m, n)) < share
    X = L + sigma * rng.normal(size=(m, n))
    X += hit * rng.choice(signs, (m, n)) * rng.uniform(3, 10, (m, n))
    X[rng.random((m, n)) < missing] = np.nan
    return Truth(nudged(X), L, sigma, hit & ~np.isnan(X), k)


def random_truth(seed):
    """10 million entries in 20 to 2000 columns, of rank 3 to 60, with 1% to 10% outliers of 30σ to 500σ."""
    rng = np.random.default_rng([seed, 1])
    n = round(20 * 100 ** rng.random())
    k = round(3 * (min(60, n / 5) / 3) ** rng.random())
    t = truth(seed, 10_000_000 // n, n, k, share=0)
    hit, smallest = rng.random(t.X.shape) < 0.01 * 10 ** rng.random(), 3 * (500 / 90) ** rng.random()
    signs = 1 if seed % 3 == 0 else rng.choice([-1, 1], hit.sum())
    t.X[hit] += signs * rng.uniform(smallest, 3 * smallest, hit.sum())
    return t._replace(outliers=hit)


def oracle_error(t):
    """Of alternating weighted least squares that is told the rank, σ and the outliers, and starts from the truth."""
    weights, values = (np.isfinite(t.X) & ~t.outliers) / t.sigma**2, np.nan_to_num(t.X)
    factors = [None, np.linalg.svd(t.L, full_matrices=False)[2][: t.k].T]
    for turn in range(12):
        W, Y, other = (weights.T, values.T, factors[0]) if turn % 2 else (weights, values, factors[1])
        normal = np.tensordot(W, np.einsum("ja,jb->jab", other, other), 1) + 1e-12 * np.eye(t.k)
        factors[turn % 2] = np.linalg.solve(normal, ((W * Y) @ other)[..., None])[..., 0]
    return np.linalg.norm(factors[0] @ factors[1].T - t.L)


def graded(fitted, t):
    """L's error over the oracle's, the outliers' F-measure (with none, the share flagged), and the coverage."""
    error, found = fitted.low_rank() - t.L, fitted.sparse() != 0
    f = 2 * (found & t.outliers).sum() / (found.sum() + t.outliers.sum()) if t.outliers.any() else found.mean()
    return np.linalg.norm(error) / oracle_error(t), f, np.mean(np.abs(error) < 1.96 * fitted.standard_error())


def ratings(m, n, stored, seed=0, noise=0.1):
    """A sparse matrix of rank 5 with 2% outliers, and its factors."""
    from scipy.sparse import csr_array

    rng, width = np.random.default_rng(seed), stored // m
    U, V = rng.standard_normal((m, 5), np.float32), rng.standard_normal((n, 5), np.float32) / np.float32(5**0.5)
    columns, values = np.empty((m, width), np.int32), np.empty((m, width), np.float32)
    for lo in range(0, m, 4096):
        own = columns[lo : lo + 4096]
        own[...] = np.arange(width) * (n // width) + rng.integers(n // width, size=own.shape)
        wild = (rng.random(own.shape) < 0.02) * rng.choice([-1, 1], own.shape) * rng.uniform(3, 10, own.shape)
        values[lo : lo + 4096] = (
            np.einsum("ik,ijk->ij", U[lo : lo + 4096], V[own]) + rng.normal(0, noise, own.shape) + wild
        )
    return csr_array((values.ravel(), columns.ravel(), np.arange(m + 1, dtype=np.int32) * width), (m, n)), U, V
