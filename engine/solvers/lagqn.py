"""LagQN (Aravkin, Becker, Cevher and Olsen, 2014): the paper's convex baseline.

With R = L + S − X, proximal steps in S, then L, then S again, each along R plus the other block's latest
change. The state is D = X − S, which an outlier cannot inflate.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy.linalg import lapack

from ..kernels.convex.shard import Implicit
from ..kernels.protocols import LossSums, Slot, Sums, Tile
from ..model.certificate import Proof, prove_by_residual
from ..model.factors import Factors, exact, times
from ..model.problem import Problem
from ..tsqr.randomized import sketch, subspace_svd
from ..tsqr.tree import factor
from .base import Settings, Step
from .snapshot import Resumable, Sharded, Snapshot
from .start import first_guess, orthonormal

STEP = 0.8
OVERSAMPLE, LANES = 5, 8  # a sketch has at least so many more columns than L, and fills the processor's vectors
# Relative changes of the objective: float32's least, and the share of tol worth a proof.
SINGLE_CHANGE, RIPE = 1e-8, 0.01
CUTOFF = 300  # roundings, below which a direction of the sketch is noise


def _inverse(R: np.ndarray, cutoff: float) -> np.ndarray:
    """The pseudo-inverse of a triangular R with columns of unit length."""
    if len(R) == R.shape[1]:
        T, singular = lapack.dtrtri(R)
        if not singular and np.linalg.norm(T) * math.sqrt(len(R)) * cutoff < 1:
            return T
    return np.linalg.pinv(R, cutoff)


class LagQN(Resumable):
    STATE = "vectors", "steps", "due", "value"

    def __init__(self, problem: Problem, settings: Settings, start: Factors | None, resumed: Snapshot | None) -> None:
        self.problem, self.settings = problem, settings
        self.L = U, s, V = start or first_guess(problem, settings)
        if resumed:
            self.restore(resumed)
            self.D, self.M = resumed["D"].rows, resumed["M"].rows
            self.L = Factors(U.astype(self.D.dtype), s, V)
            return
        noise = 3 * float(s.max(initial=0)) / problem.lam.l / math.sqrt(problem.n)
        self.D = problem.xp.empty((problem.shard.m, problem.n), dtype=problem.precision(noise))
        self.L = Factors(U.astype(self.D.dtype), s, V)
        self.M = problem.xp.empty_like(self.D)  # the matrix whose singular values are thresholded next
        self.vectors, self.steps, self.due = V, 0, 0
        self.value = self._s_steps(None)

    def snapshot(self) -> Snapshot:
        return {"stage": "lagqn", "D": Sharded(self.D), "M": Sharded(self.M), **super().snapshot()}

    def _s_steps(self, before: Factors | None) -> float:
        """The S step that ends one iteration and the one that opens the next. Returns the objective.

        With no L `before` this one, S starts as the best for it.
        """
        problem, shard, lam = self.problem, self.problem.shard, self.problem.lam.s
        now, old = (problem.device.upload((L.V * L.s).T, self.D.dtype) for L in (self.L, before or self.L))

        def work(tile: Tile) -> Sums:
            L = shard.product(self.L.U[tile.rows], now)
            last = shard.product((before or self.L).U[tile.rows], old, Slot.IMAGE)
            if before is None:
                shard.loss.multiplier(tile, L, self.D[tile.rows], lam, 1.0, 1.0, 1.0)
            shard.s_steps(tile, self.D[tile.rows], self.M[tile.rows], L, last, lam, STEP)
            return (shard.loss.residual(tile, L, lam, problem.reach),)

        sums = LossSums(*problem.total(*shard.sweep(work, len(self.L.s) // 2))[0].tolist())
        self.scale = problem.lam.l * math.fsum(problem.tame(self.L.s)) + sums.tamed
        return problem.lam.l * math.fsum(self.L.s) + sums.tamed + sums.far

    def svd(self, width: int, power: int) -> Factors:
        problem = self.problem
        vectors = problem.comm.decide(lambda: sketch(problem.n, width, problem.rng, self.vectors))
        M = Implicit(problem.shard, lambda tile: self.M[tile.rows], self.M.dtype, 512)
        if power or self.settings.qr != "tsqr":
            return Factors(
                *subspace_svd(M, vectors, power, problem.comm, lambda B: orthonormal(problem, B, self.settings.qr))
            )
        # From a warm start the columns of B are nearly orthogonal, so Q = B·R⁻¹ is accurate and is never formed.
        B = M.times(vectors)
        with problem.comm.meter.section("qr"):
            R = factor(B, problem.comm, problem.host.threads, with_q=False)[1].astype(float)
        (C,) = problem.total(M.under(B))

        def small() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            lengths = np.linalg.norm(R, axis=0) + 1e-300
            T = _inverse(R / lengths, CUTOFF * float(np.finfo(B.dtype).eps)) / lengths[:, None]
            W, s, Vt = np.linalg.svd(T.T @ C, full_matrices=False)
            return T @ W, s, Vt.T

        W, s, V = problem.factorise(small, 0)
        return Factors(times(problem, B, W, B.dtype), s, V)

    def step(self) -> Step:
        problem, before, threshold = self.problem, self.L, STEP * self.problem.lam.l
        cap, most = self.settings.rank_cap(problem), min(problem.m, problem.n)
        width = min(most, LANES * math.ceil((len(before.s) + OVERSAMPLE) / LANES))
        swept = problem.device.seconds
        with problem.comm.meter.section("svd"):
            U, s, self.vectors = self.svd(width, 0)
            while s[-1] > threshold and len(s) < most and len(s) <= cap:
                U, s, self.vectors = self.svd(min(most, 2 * len(s)), 1)
        problem.device.seconds = swept  # those passes count as SVD time, and not again as kernels
        wanted = int(np.count_nonzero(s > threshold))
        k = min(wanted, cap)
        self.L = Factors(U[:, :k], s[:k] - threshold, self.vectors[:, :k])
        previous, self.value = self.value, self._s_steps(before)
        change, tol = abs(previous - self.value) / (self.scale or 1), self.settings.tol
        self.steps += 1
        if self.D.dtype == np.float32 and change < SINGLE_CHANGE:
            self.D, self.M = self.D.astype(np.float64), self.M.astype(np.float64)
        ripe = change < RIPE * tol and self.steps >= self.due
        stuck = "max_rank" if ripe and wanted > k else None
        return Step("lagqn", self.value, k, lambda: self.L, self.prove, self.snapshot, ripe, stuck)

    def prove(self) -> Proof:
        self.due = self.steps + 3 + self.steps // 5
        return prove_by_residual(self.problem, exact(self.problem, self.L))


def lagqn_steps(
    problem: Problem, settings: Settings, start: Factors | None, resumed: Snapshot | None = None
) -> Iterator[Step]:
    return iter(LagQN(problem, settings, start, resumed).step, None)
