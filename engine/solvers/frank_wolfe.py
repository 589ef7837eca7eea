"""Frank-Wolfe with S marginalised: the paper's Algorithm 1, with L = UVᵀ kept in factors.

It minimises λ_L·t + φ(L) subject to ‖L‖_* ≤ t. Each step moves towards one rank-one matrix.
"""

import math
from collections.abc import Iterator

import numpy as np

from ..kernels.protocols import LossSums
from ..model.certificate import Proof, prove_by_residual
from ..model.factors import Factors, from_any, zero
from ..model.problem import Problem
from .base import Settings, Step
from .snapshot import Resumable, Sharded, Snapshot

BLOCK, POWER_STEPS, MERGE_EVERY = 4, 3, 20


class FrankWolfe(Resumable):
    STATE = "V", "t", "block", "steps", "due"

    def __init__(self, problem: Problem, settings: Settings, start: Factors | None, resumed: Snapshot | None) -> None:
        self.problem, self.settings = problem, settings
        self.block = problem.comm.broadcast(problem.rng.standard_normal((problem.n, min(BLOCK, problem.n))))
        self.steps = self.due = 0
        if resumed:
            self.restore(resumed)
            self.U = resumed["U"].rows
            self._evaluate()
        else:
            self._restart(start or zero(problem))

    def snapshot(self) -> Snapshot:
        return {"stage": "frank-wolfe", "U": Sharded(self.U), **super().snapshot()}

    def _restart(self, L: Factors) -> None:
        k = self.settings.rank_cap(self.problem)
        self.U, self.V = L.U[:, :k].astype(np.float64, order="C"), (L.V * L.s)[:, :k]
        self.t = math.fsum(L.s[:k])
        self._evaluate()

    def _evaluate(self) -> None:
        problem = self.problem
        shares = problem.shard.gradient(
            self.U, self.V, problem.xp.empty_like(self.U), 0.0, problem.lam.s, problem.reach
        )
        sums, self.UtZ, self.UtU = problem.total(*shares)
        self.value = problem.lam.l * self.t + float(LossSums(*sums).tamed + LossSums(*sums).far)

    def step(self) -> Step:
        problem, lam = self.problem, self.problem.lam.l
        Z = problem.shard.residual(self.U, self.V, problem.lam.s)
        for _ in range(POWER_STEPS):
            (image,) = problem.total(Z.gram(self.block))
            self.block = problem.factorise(lambda B=image.T: np.linalg.svd(B, full_matrices=False)[0], 0)  # type: ignore[misc]
        v = self.block[:, :1]
        u = Z.times(v)
        sigma = math.sqrt(problem.total(u.T @ u)[0].item())
        radius = self.value / lam if sigma > lam else 0.0  # no better L has a larger nuclear norm

        def line_search() -> float:
            """With S fixed. ‖D‖² stands for ‖P_Ω D‖², which it bounds."""
            overlap = ((self.UtZ @ v).T @ (self.V.T @ v)).item() / sigma if radius else 0.0
            length = radius**2 - 2 * radius * overlap + np.sum(self.UtU * (self.V.T @ self.V))
            slope = radius * sigma - np.sum(self.UtZ * self.V.T) - lam * (radius - self.t)
            return float(min(1.0, max(0.0, slope / length))) if length > 0 else 0.0

        eta = problem.comm.decide(line_search)
        self.V, self.t = (1 - eta) * self.V, (1 - eta) * self.t + eta * radius
        if eta * radius:
            self.U = problem.xp.concatenate([self.U, u / sigma], axis=1)
            self.V = np.hstack([self.V, eta * radius * v])
        self.steps += 1
        capped = self.V.shape[1] >= (self.settings.max_rank or math.inf) < min(problem.m, problem.n)
        if self.steps % MERGE_EVERY == 0:
            self._restart(self.factors())
        else:
            self._evaluate()
        ripe = self.steps >= self.due
        return Step(
            "frank-wolfe",
            self.value,
            min(self.V.shape[1], problem.n),
            self.factors,
            self.prove,
            self.snapshot,
            ripe,
            "max_rank" if capped else None,
        )

    def factors(self) -> Factors:
        return from_any(self.problem, self.U, self.V)

    def prove(self) -> Proof:
        self.due = self.steps + 10 + self.steps // 3
        return prove_by_residual(self.problem, self.factors())


def frank_wolfe_steps(
    problem: Problem, settings: Settings, start: Factors | None, resumed: Snapshot | None = None
) -> Iterator[Step]:
    return iter(FrankWolfe(problem, settings, start, resumed).step, None)
