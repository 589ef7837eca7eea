"""The compiled twins of the loops in `refit.judging`. Only large jobs import them."""

import math

import numpy as np

from .compiler.jit import kernel
from .compiler.lanes import LANES, absolute, exp, load, log, sqrt, store, where
from .compiler.simd import widest_vectors
from .fitting.problem import LEAST_FREEDOM, TINY
from .protocols import Array

# An entry's parameter is the product of its row's and its column's. Pairs are for below and above L.
SPREAD, TAILS, SHARES, SIZES = 0, 1, 5, 7
# The numbers that all entries share.
CUT, SHARE, REACH, BROAD, BROAD_REACH, NEAREST, SHOULDER, MOST_SCREENED, WIDTHS = range(9)
LARGEST, STEEPEST = 1e9, 65.0  # of a residual and of a decay, within single precision
NORMAL = 1 / math.sqrt(2 * math.pi)


@kernel
def _whiten(x: Array, out: Array, low_rank: Array, rows: Array, columns: Array) -> None:
    widest_vectors()
    n = len(columns)
    for i in range(len(rows)):
        values, fitted, whitened = x[i * n : i * n + n], low_rank[i], out[i * n : i * n + n]
        for j in range(n):
            whitened[j] = (values[j] - fitted[j]) * columns[j] * rows[i]


def whiten(x: Array, low_rank: Array, rows: Array, columns: Array, real: np.dtype) -> Array:
    """(x − L) times the gains of its row and its column."""
    flat, out = np.ascontiguousarray(x, real).ravel().view(np.ndarray), np.empty(x.shape, real)
    flat.flags.writeable = False  # so that one compiled kernel serves for memory maps too
    _whiten(flat, out.ravel(), low_rank, rows, columns)
    return out


@kernel
def _probabilities(tile: Array, rows: Array, columns: Array, law: Array, n: int) -> None:
    """`tile` has the flat whitened residuals and their leverages, and gets the answer in its third row. A row of X
    ends within a vector, whose other lanes the next row then writes over."""
    widest_vectors()
    share, reach = law[SHARE], law[REACH]
    for i in range(len(rows)):
        row, whitened, leverages, out = rows[i], tile[0][i * n :], tile[1][i * n :], tile[2][i * n :]
        for j in range((n + LANES - 1) // LANES):
            residual, leverage = load(whitened, j), max(load(leverages, j), 0.0)
            size, upper, widening = absolute(residual), residual > 0.0, sqrt(1.0 + leverage)
            z = size / where(size * size < law[CUT], sqrt(max(1.0 - leverage, LEAST_FREEDOM)), widening)
            z = where(z > LARGEST, LARGEST, z)

            median = law[BROAD_REACH] * row[SPREAD] * load(columns[SPREAD], j) / widening
            median = min(max(median, law[NEAREST]), 1e30)
            ratio = z / median
            outliers = share * law[BROAD] * 1.5 * (ratio / (1.0 + ratio * ratio * ratio)) * ratio
            outliers /= median * (1.0 + ratio * ratio * ratio)
            outliers += share * (1 - law[BROAD]) / math.pi * reach / (reach * reach + z * z)
            if len(columns) > SHARES:
                below, above = row[SHARES] * load(columns[SHARES], j), row[SHARES + 1] * load(columns[SHARES + 1], j)
                usual = where(upper, row[SIZES + 1] * load(columns[SIZES + 1], j), row[SIZES] * load(columns[SIZES], j))
                width = where(upper, 0.0 * z + law[WIDTHS + 1], law[WIDTHS])
                log_size = log(min(size, LARGEST) / usual + TINY)
                decay = min(0.5 * (log_size / width) * (log_size / width) + log_size, STEEPEST)
                bump = where(upper, above, below) * NORMAL / (width * usual) * exp(0.0 - decay)
                outliers += widening * bump / (1.0 - min(below + above, law[MOST_SCREENED]))

            tail = where(upper, row[TAILS + 2] * load(columns[TAILS + 2], j), row[TAILS] * load(columns[TAILS], j))
            power = where(
                upper, row[TAILS + 3] * load(columns[TAILS + 3], j), row[TAILS + 1] * load(columns[TAILS + 1], j)
            )
            tail *= power / law[SHOULDER] * exp(0.0 - min((1.0 + power) * log(max(z / law[SHOULDER], 1.0)), STEEPEST))
            core = NORMAL * exp(0.0 - min(0.5 * z * z, STEEPEST))
            store(out, j, outliers / (outliers + (1 - share) * (core + tail)))


def probabilities(whitened: Array, leverage: Array, rows: Array, columns: Array, law: list[float]) -> Array:
    """`rows` and `columns` are parameters × lines. They end before SHARES unless there is a contamination."""
    (m, n), real = whitened.shape, whitened.dtype
    tile, padded = np.empty((3, m * n + LANES), real), np.ones((len(columns), n + -n % LANES), real)
    tile[0, : m * n], tile[1, : m * n], tile[:2, m * n :], padded[:, :n] = (
        whitened.ravel(),
        leverage.ravel(),
        0,
        columns,
    )
    _probabilities(tile, np.ascontiguousarray(rows.T, real), padded, np.array(law, real), n)
    return tile[2, : m * n].reshape(m, n)
