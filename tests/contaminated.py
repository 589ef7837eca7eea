"""Problems with many outliers: random planted ones, and real tables that are spoiled."""

import numpy as np
from truths import Truth, oracle_error

KINDS = "both signs", "one sign", "saturated", "in runs", "by row"
RECOVERED = 1.5  # times the oracle's error
RUN = 20  # rows


def contaminated(seed, kind, m=500, n=40, k=3, share=0.3, noise=0.05, size=1.0):
    """L has a spread of 1. Outliers are 0.6 to 2 times `size`, or saturated just above L's largest value."""
    rng = np.random.default_rng([seed, 2])
    L = rng.normal(size=(m, k)) @ rng.normal(size=(k, n))
    L /= L.std()
    draws = rng.random((m, n))
    if kind == "in runs":
        draws = np.column_stack([np.roll(np.repeat(column, RUN)[:m], rng.integers(RUN)) for column in draws.T])
    hit = draws < (np.minimum(rng.uniform(0, 2 * share, (m, 1)), 0.55) if kind == "by row" else share)
    X = L + noise * rng.normal(size=(m, n))
    signs = rng.choice([-1, 1], hit.sum()) if kind == "both signs" else 1
    X[hit] = L.max() + 1 if kind == "saturated" else X[hit] + signs * size * rng.uniform(0.6, 2, hit.sum())
    return Truth(X, L, np.full((m, n), noise), hit, k)


def excess(low_rank, t):
    """L's error over the oracle's, without the worst 1% of the rows, which may have too few true entries."""
    by_row = np.sort(((low_rank - t.L) ** 2).sum(axis=1))
    return np.sqrt(by_row[: len(by_row) * 99 // 100].sum()) / oracle_error(t)


def spoiled(X, share, seed=0, columns=slice(None)):
    """X with this share of some columns raised by 4 to 8 standard deviations, and where."""
    rng, hit = np.random.default_rng(seed), np.zeros(X.shape, bool)
    hit[:, columns] = (rng.random(X.shape) < share)[:, columns]
    hit &= np.isfinite(X)
    return X + hit * rng.uniform(4, 8, X.shape) * np.nanstd(X, axis=0), hit


def error_at(cleaned, X, where):
    """The root mean square, in standard deviations of the columns."""
    return float(np.sqrt(np.mean(((cleaned - X) / np.nanstd(X, axis=0))[where] ** 2)))
