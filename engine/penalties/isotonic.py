"""Isotonic regression of many rows at once, in array operations that a GPU can run too."""

import numpy as np

from ..kernels.protocols import Array
from .base import library


def pool_violators(a: Array, b: Array) -> tuple[Array, Array]:
    """The means of a and of b over the runs on which the best non-increasing fit to each row of a − b is flat."""
    xp, (m, n) = library(a), a.shape
    sums = [a.ravel(), b.ravel(), xp.ones(a.size, dtype=np.float64)]
    pool = xp.arange(a.size)  # of each entry
    row = pool // n  # of each pool
    if xp is np and m == 1:  # one long row can need a round for every entry
        from scipy.optimize import isotonic_regression

        lengths = np.diff(isotonic_regression(sums[0] - sums[1], increasing=False).blocks)
        pool = np.repeat(np.arange(len(lengths)), lengths)
        sums, row = [np.bincount(pool, weights=values) for values in sums], row[: len(lengths)]
    while True:
        means = (sums[0] - sums[1]) / sums[2]
        opens = xp.concatenate([xp.ones(1, dtype=bool), (means[1:] <= means[:-1]) | (row[1:] != row[:-1])])
        if bool(opens.all()):
            return (sums[0] / sums[2])[pool].reshape(m, n), (sums[1] / sums[2])[pool].reshape(m, n)
        merged = xp.cumsum(opens) - 1
        sums, row, pool = [xp.bincount(merged, weights=values) for values in sums], row[opens], merged[pool]
