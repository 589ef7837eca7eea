"""ScaledGD for robust PCA (Tong, Ma and Chi, 2021): gradient descent on L = UVᵀ, preconditioned by the other factor.

    S = T_2α(X − UVᵀ),   Z = X − UVᵀ − S,   U ← U + η·ZV(VᵀV)⁻¹,   V ← V + η·ZᵀU(UᵀU)⁻¹

T_α keeps the entries that are among the largest share α of both their row and their column.

The paper starts from a rank-r SVD of X − T_α(X). There, weak components drown in the outliers that are left, and what
takes their place then fits those outliers for good. So components enter in stages, each from the SVD of Z.
"""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from ....kernels.convex.shard import Implicit
from ....kernels.protocols import Array, Tile
from ....model.factors import gram, times
from ....model.problem import Problem
from .sharded import both_products, leading, residual, working_type

STEP = 2 / 3  # η: the largest that the paper's theorem allows
MOST_TRIMMED = 0.6  # of a row or a column. With less of it left, no fit could be told from another
SAMPLE_ROWS = 1024  # from which a column's quantile is taken, at most
OCTAVES, BINS_AN_OCTAVE = 6, 4  # of a column's histogram, about its last quantile
SMALLEST = 1e-18  # of X's spread: smaller residuals count as this
STAGE, STAGE_SETTLED = 0.5, 0.1  # a stage takes singular values down to this share of Z's first, and ends at this move
SETTLED = 1e-3  # of ‖Z‖: a step that moves L by less ends the method
PATIENCE, SHORTER = 12, 0.9  # as do so many steps in which neither the move nor ‖Z‖² falls by this factor


class ColumnQuantiles:
    """Of the sizes of a residual's entries. No rank holds a column, so they come from histograms that add up.

    The sample is drawn by the rows' numbers in the whole matrix, so the sharding does not matter.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, rows = problem, problem.shard.rows
        numbers = np.random.default_rng(0).choice(problem.m, min(problem.m, SAMPLE_ROWS), replace=False)
        self.own = np.flatnonzero(np.isin(rows.numbers(), numbers))
        self.sample = rows.take(self.own)
        self.floor = math.log2(SMALLEST * problem.data.spread)
        self.levels = np.full(problem.n, math.log2(problem.data.spread))  # log₂ of the last quantiles

    def _counts(self, logs: np.ndarray, lowest: np.ndarray) -> np.ndarray:
        """For each column and each edge of its bins, how many entries lie at or above that edge."""
        edges, n = OCTAVES * BINS_AN_OCTAVE + 1, len(lowest)
        passed = np.clip(np.floor((logs - lowest) * BINS_AN_OCTAVE) + 1, 0, edges).astype(np.intp)
        histogram = np.bincount((passed + (edges + 1) * np.arange(n)).ravel(), minlength=n * (edges + 1))
        return self.problem.comm.allreduce(histogram.reshape(n, -1)[:, ::-1].cumsum(axis=1)[:, ::-1])

    def above(self, share: float, U: Array, V: np.ndarray) -> np.ndarray:
        """The size that this share of each column of X − UVᵀ exceeds. A gap counts as an entry of zero."""
        device = self.problem.device
        sizes = np.abs(np.nan_to_num(self.sample - device.download(U[device.upload(self.own)]) @ V.T))
        logs = np.log2(np.maximum(sizes, 2.0**self.floor))
        while True:
            lowest = self.levels - OCTAVES / 2
            counts = self._counts(logs, lowest)
            wanted, counts = share * counts[:, 0], counts[:, 1:]
            low, high = (counts[:, 0] < wanted) & (lowest > self.floor), counts[:, -1] > wanted
            if not (low.any() or high.any()):
                break
            self.levels += (OCTAVES - 1) * (high.astype(float) - low)
        edge = np.clip((counts > wanted[:, None]).sum(axis=1) - 1, 0, counts.shape[1] - 2)
        more, fewer = (np.take_along_axis(counts, edge[:, None] + i, axis=1)[:, 0] for i in (0, 1))
        self.levels = lowest + (edge + np.clip((more - wanted) / np.maximum(more - fewer, 1), 0, 1)) / BINS_AN_OCTAVE
        return 2.0**self.levels


def _most_in_line(share: float, length: int, lines: int) -> float:
    """The paper's α bounds the outliers of every row. This is Bernstein's bound on that, where they fall at random."""
    exponent = math.log(10 * lines) / length
    return share + math.sqrt(2 * share * (1 - share) * exponent) + exponent / 3 if share else 0.0


class Trimming:
    """The residual without its outliers: R − T(R)."""

    def __init__(self, problem: Problem, outliers: float) -> None:
        self.problem, self.quantiles, (m, n) = problem, ColumnQuantiles(problem), (problem.m, problem.n)
        seen = problem.observed_share
        of_row, self.of_column = (
            min(max(2 * outliers * seen, _most_in_line(outliers * seen, *line)), MOST_TRIMMED * seen)
            for line in ((n, m), (m, n))
        )
        self.last_kept = max(n - math.ceil(of_row * n), 1) - 1  # of a row's entries, in rising size

    def residual(self, U: Array, V: np.ndarray) -> Implicit:
        problem, xp, R = self.problem, self.problem.xp, residual(self.problem, U, V)
        by_column = problem.device.upload(self.quantiles.above(self.of_column, U, V), R.dtype)

        def make(tile: Tile) -> Array:
            r = R.make(tile)
            sizes = xp.abs(r)
            by_row = xp.partition(sizes, self.last_kept, axis=1)[:, self.last_kept, None]
            r *= sizes <= xp.maximum(by_row, by_column)
            return r

        return Implicit(problem.shard, make, R.dtype, R.width)


def _extended(problem: Problem, Z: Implicit, U: Array, V: np.ndarray, rank: int) -> tuple[Array, np.ndarray]:
    """The factors, with the leading components of Z beside them."""
    left, s, right = leading(problem, Z, rank - V.shape[1])
    k = max(1, int(np.count_nonzero(s > STAGE * s[0])))
    new = left[:, :k] * problem.device.upload(np.sqrt(s[:k]), U.dtype)
    return problem.xp.concatenate([U, new], axis=1), np.hstack([V, right[:, :k] * np.sqrt(s[:k])])


def _inverses(*grams: np.ndarray) -> list[np.ndarray]:
    return [np.linalg.pinv(G, hermitian=True) for G in grams]


def scaledgd(problem: Problem, rank: int, outliers: float) -> Iterator[tuple[Array, np.ndarray]]:
    dtype, trimming, stride = working_type(problem), Trimming(problem, outliers), STEP / problem.observed_share
    U, V = problem.xp.zeros((problem.shard.m, 0), dtype=dtype), np.zeros((problem.n, 0))
    while V.shape[1] < rank:
        U, V = _extended(problem, trimming.residual(U, V), U, V, rank)
        enough = SETTLED if V.shape[1] == rank else STAGE_SETTLED
        shortest, least, idle = math.inf, math.inf, 0  # the least move and ‖Z‖² so far, and the steps since
        while idle < PATIENCE:
            ZV, ZtU, squares = both_products(problem, trimming.residual(U, V), U, V)
            UtU, VtV = gram(problem, U, dtype), V.T @ V
            for_u, for_v = problem.factorise(partial(_inverses, VtV, UtU), 0)
            dU, dV = times(problem, ZV, stride * for_u, dtype), stride * ZtU @ for_v
            squared_move = np.sum(gram(problem, dU, dtype) * VtV) + np.sum((dV.T @ dV) * UtU)
            move = problem.comm.broadcast(math.sqrt(max(squared_move, 0.0)))
            U += dU
            V = V + dV
            yield U, V
            if move <= enough * math.sqrt(squares):
                break
            idle += 1
            if move < SHORTER * shortest or squares < SHORTER * least:
                shortest, least, idle = min(move, shortest), min(squares, least), 0
