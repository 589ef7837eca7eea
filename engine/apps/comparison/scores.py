"""How good an L is: by the convex objective, and against the truth."""

import math
from typing import Any, Protocol

import numpy as np

from ...kernels.protocols import LossSums, Sums, Tile
from ...kernels.rows import Rows, cut
from ...model.comm import Communicator
from ...model.factors import Factors
from ...model.problem import Problem
from ...runtimes.layout import host_values
from ..synthetic import Synthetic

TRUTH_ENTRIES = 1 << 18  # compared at once


def _loss_sums(problem: Problem, L: Factors, lam: float) -> LossSums:
    shares = problem.shard.loss_sums(L.U.astype(np.float64, copy=False), L.V * L.s, lam, problem.reach)
    return LossSums(*problem.total(*shares)[0].tolist())


def objective(problem: Problem, L: Factors) -> float:
    """In float64, for exact factors."""
    sums = _loss_sums(problem, L, problem.lam.s)
    return problem.lam.l * math.fsum(L.s) + sums.tamed + sums.far


def count_beyond(problem: Problem, L: Factors, size: float) -> float:
    """How many entries of X − L are at least this large."""
    Z = problem.shard.residual(L.U.astype(np.float64, copy=False), L.V * L.s, size)

    def clipped(tile: Tile) -> Sums:
        return (problem.xp.count_nonzero(problem.xp.abs(Z.make(tile)) >= size) + problem.xp.zeros(1),)

    return float(problem.total(*problem.shard.sweep(clipped, len(L.s)))[0][0])


def sparse_part(problem: Problem, L: Factors) -> tuple[float, float, float]:
    """Of the best S for this L: ‖X − L − S‖², ‖S‖₁, and how many entries are not zero."""
    lam = problem.lam.s
    nonzeros = count_beyond(problem, L, lam)
    sums = _loss_sums(problem, L, lam)
    return sums.zz, max(0.0, sums.tamed + sums.far - 0.5 * sums.zz) / lam * bool(nonzeros), nonzeros


def criteria(problem: Problem, L: Factors) -> dict[str, Any]:
    """The share of S that is not zero, and the paper's corrected Akaike criterion."""
    zz, l1, nonzeros = sparse_part(problem, L)
    nothing = Factors(L.U[:, :0], L.s[:0], L.V[:, :0])
    xx = _loss_sums(problem, nothing, 2 * problem.data.largest or 1.0).zz
    count, k, nuclear = problem.data.observed, len(L.s), math.fsum(L.s)
    p = k * (problem.m + problem.n - k) + nonzeros + (count * zz / xx if xx else 0)
    aicc = None  # its correction changes sign past count − 1 parameters
    if p < count - 1 and xx and l1 and k:
        log_likelihood = (
            -0.5 * count * (math.log(2 * math.pi * xx / count) + zz / xx)
            - count * (math.log(2 * l1 / count) + 0.5)
            - k * (math.log(2 * nuclear / k) + 0.5)
        )
        aicc = 2 * (p - log_likelihood) + 2 * p * (p + 1) / (count - p - 1)
    return {"sparse_share": nonzeros / count, "aicc": aicc}


class Truth(Protocol):
    def error(self, U: np.ndarray, V: np.ndarray) -> float:
        """‖UVᵀ − truth‖ over ‖truth‖. U has this rank's rows, as the user sees X."""


class PlantedTruth:
    """It stays in factors, so an error costs no pass over X."""

    def __init__(self, source: Synthetic, rows: Rows, comm: Communicator) -> None:
        blocks = [source[block.start : block.start + block.x.shape[0]].factors() for block in rows.blocks]
        self.comm, (self.basis, weights) = comm, np.linalg.qr(blocks[0][1].T)
        self.scores = np.vstack([left @ weights.T for left, _ in blocks])  # the truth is scores · basisᵀ
        self.squares = float(comm.allreduce([np.vdot(self.scores, self.scores)])[0])

    def error(self, U: np.ndarray, V: np.ndarray) -> float:
        """The parts inside and outside the true row space are summed apart, so that nothing cancels."""
        inside = V.T @ self.basis
        outside = V - self.basis @ inside.T
        across, squares = outside.T @ outside, 0.0
        for span in cut(len(U), TRUTH_ENTRIES // (1 + sum(inside.shape))):
            u = U[span].astype(float, copy=False)
            difference = u @ inside - self.scores[span]
            squares += float(np.vdot(difference, difference) + np.vdot(u.T @ u, across))
        return math.sqrt(max(self.comm.allreduce([squares])[0], 0.0) / self.squares)


class GivenTruth:
    """A user's own, for the same rows as X. Where it is NaN, nothing is scored."""

    def __init__(self, truth: Rows, rows: Rows, comm: Communicator) -> None:
        self.rows, self.comm = truth, comm
        shapes = comm.gather((truth.shape, rows.shape))
        for own, wanted in shapes:
            if own != wanted:
                where = "a rank's part of the truth" if comm.size > 1 else "the truth"
                raise ValueError(f"{where} has shape {own}, but that of X is {wanted}")
        if any(comm.gather(truth.dtype.kind == "c")):
            raise ValueError("the truth is complex, but X is real")
        self.squares = self._distance(np.zeros((truth.shape[0], 0)), np.zeros((truth.shape[1], 0)))
        if not 0 < self.squares < math.inf:
            raise ValueError("the truth must be finite, and not all zero or NaN: errors are relative to its size")

    def _distance(self, U: np.ndarray, V: np.ndarray) -> float:
        squares = 0.0
        for span in cut(len(U), 1 + TRUTH_ENTRIES // len(V)):
            truth = host_values(self.rows, span)
            difference = np.where(truth == truth, U[span] @ V.T - truth, 0.0)
            squares += float(np.vdot(difference, difference))
        return float(self.comm.allreduce([squares])[0])

    def error(self, U: np.ndarray, V: np.ndarray) -> float:
        return math.sqrt(self._distance(U.astype(float, copy=False), V.astype(float, copy=False)) / self.squares)
