"""ADMM on X = L + E, with the nuclear norm on L and φ on E.

Its whole state is one array A = X − E − Y/ρ, from which the multiplier Y follows entry by entry. A step
thresholds the singular values of M = A + 2Y/ρ, found from the n×n Gram matrix of the step before.
"""

import math
from typing import ClassVar

import numpy as np
from scipy.linalg import eigh

from ..kernels.protocols import Weights
from ..model.certificate import Proof, gram_fits, prove, repaired
from ..model.factors import Factors, exact, gram_root
from ..model.problem import Problem
from .base import Settings, Step
from .start import first_guess
from .stride import REACH, STIFFNESS, Stride, natural_rho


def admm_fits(problem: Problem) -> bool:
    return problem.splits and problem.has_room(16.0 * problem.shard.m * problem.n) and gram_fits(problem)


class Admm:
    name = "admm"
    tunes: ClassVar[bool] = False  # it can finish the choice of λ, but is slow to notice faint noise

    def __init__(self, problem: Problem, settings: Settings, start: Factors | None, for_bound: bool = False) -> None:
        """With `for_bound` the start is already good, and it is the multiplier that lags."""
        self.problem, self.settings = problem, settings
        self.cap = settings.rank_cap(problem)
        self.L = U, s, V = start or first_guess(problem, settings)
        shard, lam = problem.shard, problem.lam_s
        ((zz, loss, _),) = problem.total(*shard.loss_sums(U, V * s, lam, problem.reach))
        rho = natural_rho(float(zz), float(loss))
        self.w = self.next = Weights(lam, rho)
        self.lam_l = problem.lam_l
        U = U.astype(self._precision(float(s.max(initial=0))), copy=False)
        self.A = shard.residual(U, V * s, lam).scaled(-1 / rho).plus(U, V * s).dense()
        self.basis: np.ndarray | None = None
        self.G = self._gram()
        self.steps, self.value = 0, math.inf
        self.slope, self.due, self.motion = 0.2 if for_bound else 0.05, 0, math.inf
        self.stride = Stride(problem.exact_fit)
        self.recent: list[float] = []
        self.excess = 0.0  # what another solver's L takes of the gap
        self.precise, self.last_gap = False, math.inf
        self.stillest = self.tightest = math.inf, 0  # the least motion and gap so far, and their steps
        self.buffer = problem.xp.empty(0, dtype=self.A.dtype)

    def _amplification(self, top: float) -> float:
        """A Gram matrix squares the ratio of the top singular value to the threshold."""
        return (top * self.w.rho / self.lam_l) ** 2 / math.sqrt(self.problem.n) + top / self.lam_l * self.w.gain

    def _precision(self, top: float) -> type:
        return self.problem.precision(self._amplification(top), self.settings.tol)

    def _eigen_precision(self) -> type:
        """Errors in forming G average out over its entries; those of its eigenvalues do not."""
        coarse = 2e-7 * np.trace(self.G) * (self.w.rho / self.lam_l) ** 2 < 1e-4 * math.sqrt(len(self.G))
        return np.float32 if coarse and self.A.dtype == np.float32 else np.float64

    def _gram(self) -> np.ndarray:
        M = self.problem.shard.multiplier(self.A, self.w, 1.0, 2 / self.w.rho)
        return self.problem.total((M if self.basis is None else M.turned(self.basis)).gram())[0]

    def _spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        """M's singular values, largest first, and its right singular vectors."""

        def solve() -> tuple[np.ndarray, np.ndarray]:
            if self.basis is None:
                values, V = eigh(self.G.astype(self._eigen_precision()), driver="evd", check_finite=False)
                return np.sqrt(np.maximum(values[::-1], 0), dtype=float), V[:, ::-1].astype(float)
            _, values, Wt = np.linalg.svd(gram_root(self.G)[0])
            return values, self.basis @ Wt.T

        values, V = self.problem.factorise(solve, self.problem.n)
        top = float(values.max(initial=0))
        if self.A.dtype == np.float32 and (self.precise or self._precision(top) == np.float64):
            self.A = self.A.astype(np.float64)
        elif self.basis is None and 1e-16 * self._amplification(top) > 1e-3 * self.settings.tol:
            # In the last step's singular vectors M's columns are nearly orthogonal, and nothing is squared.
            self.basis = V
        else:
            return values, V
        self.G = self._gram()
        return self._spectrum()

    def step(self) -> Step:
        problem, m = self.problem, self.problem.shard.m
        values, V = self._spectrum()
        self.basis = None if self.basis is None else V
        threshold = self.lam_l / self.w.rho
        wanted = int(np.count_nonzero(values > threshold))
        k = min(wanted, self.cap)
        values, V, s = values[:k], V[:, :k], values[:k] - threshold
        if self.buffer.size < m * k or self.buffer.dtype != self.A.dtype:
            self.buffer = problem.xp.empty(m * min(problem.n, k + k // 4), dtype=self.A.dtype)
        self.L = Factors(self.buffer[: m * k].reshape(m, k), s, V)
        scalars = self.w, self.next, self.stride.relax, REACH * self.w.lam / self.w.rho
        sums, self.G = problem.total(*problem.shard.admm(self.A, self.L.U, V / values, V * s, self.basis, *scalars))
        zz, loss, far, split, yy, moved = map(float, sums)
        self.value = self.lam_l * math.fsum(s) + loss + far
        self.motion = self.w.rho * math.sqrt(split / yy) if yy else 0.0
        self.steps += 1
        self.w, self.lam_l = self.next, problem.lam_l
        if self.motion < 0.9 * self.stillest[0] or not problem.settled:
            self.stillest = self.motion, self.steps
        idle = self.steps - self.stillest[1]
        share = moved / split / (self.w.rho * self.stride.relax) ** 2 if split else 0.5
        rho = self.stride.next_rho(self.w.rho, natural_rho(zz, loss), share, idle)
        if self.steps % 2 == 0:
            if not problem.tuner.active:
                problem.follow(yy)
            elif self.motion < 0.05 or self.steps % 10 == 0:  # until L has caught up, its residual is no noise
                problem.retune(zz, self.motion < 0.01)
            rho = min(STIFFNESS, rho * problem.lam_s / self.w.lam)
        self.next = Weights(problem.lam_s, rho)
        self.precise |= idle > 15 or (self.settings.tol < 3e-5 and self.motion < 1e-3 and problem.settled)
        if wanted > k and problem.settled and (idle > 20 or self.motion < self.settings.tol):
            return Step(self.value, k, True, "max_rank")
        ripe = (
            problem.settled and self.steps >= self.due and self.slope * self.motion <= self.settings.tol - self.excess
        )
        # Exact recovery shows as fast linear convergence, in which each further digit is cheap.
        self.recent = [*self.recent[-4:], self.motion]
        if self.steps > 20 and self.recent[0] * 0.5 < self.motion < self.recent[0]:
            self.stride.crawling()
        ripe = ripe and not (problem.exact_fit and 1e-6 < self.motion < 0.5 * self.recent[0])
        overdue = self.steps >= (1.3 * self.due + 5 if self.last_gap < 10 * self.settings.tol else 2 * self.due + 60)
        ripe = ripe or (problem.settled and overdue)
        # The motion scales with ρ, so a stall must show in the gap too.
        stalled = idle > 200 + self.stillest[1] and self.steps > 500 + 3 * self.tightest[1]
        return Step(self.value, k, ripe, "stalled" if stalled else None)

    def behind(self, value: float, scale: float) -> bool:
        """Whether the bound, and not a primal point with this objective, is what keeps the gap open."""
        self.excess = max(0.0, (value - self.value) / scale) if scale else 0.0
        return self.excess < 0.6 * self.settings.tol

    def factors(self) -> Factors:
        return self.L

    def prove(self, factors: Factors | None = None) -> Proof:
        problem = self.problem
        Y = problem.shard.multiplier(self.A, self.w)
        proof = prove(problem, factors or exact(problem, self.L), repaired(problem, Y))
        self.due = self.steps + 2 + self.steps // 25
        self.precise |= proof.tamed_gap > 0.9 * self.last_gap
        self.last_gap = proof.tamed_gap
        if proof.tamed_gap < 0.9 * self.tightest[0]:
            self.tightest = proof.tamed_gap, self.steps
        if self.motion:
            self.slope = 1.05 * max(proof.tamed_gap - self.excess, 0.3 * proof.tamed_gap) / self.motion
        return proof
