"""Split-SPCP at one rank k and one λ: L-BFGS on the paper's smooth, non-convex problem (eq:smoothNC)

    minimise over U, V    ½λ_L(‖U‖² + ‖V‖²) + φ(UVᵀ),

whose first term is λ_L‖L‖_* at its best (eq:factChar). φ has S minimised out (PhiDef), and its gradient is −Z, the
clipped residual (eq:diff). Nothing large is ever factorised.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..kernels.protocols import Array, LossSums
from ..model.certificate import Glimpse, prove
from ..model.factors import Factors, from_any, spd_inverse
from ..model.problem import Lambda, Problem
from .base import Settings, Step
from .lbfgs import Lbfgs, Point
from .snapshot import Sharded, Snapshot

CURVATURE = 0.12  # the preconditioner's guess at the mean curvature of φ
FIRST_STEP = 1.3 * CURVATURE  # L-BFGS's scale until it has measured one: a little beyond a step at curvature 1
SLIM, RENEWAL = 8, 3  # with fewer columns for each of the rank, UᵀU is costly and is renewed only this often
LAGGING = 0.25  # of λ_S: a row or column whose entries pull this hard on average is still far from its fit


class Report(NamedTuple):
    drop: float  # in the objective; 0 if no step helps
    scale: float  # the objective with outliers and offsets tamed, against which that counts
    sums: LossSums
    glimpse: Glimpse | None  # if UᵀU was renewed


class Split:
    """U (this rank's rows, on its device) and V (on every host) are the whole state, with L-BFGS's memory of them."""

    def __init__(
        self, problem: Problem, settings: Settings, lam: Lambda, U: Array, V: np.ndarray, s: np.ndarray, step: float
    ) -> None:
        """`s` are the singular values that UVᵀ had when its epoch began."""
        self.problem, self.lam, self.precondition = problem, lam, settings.precondition
        self.U, self.V, self.s = U, V, s
        self.evaluations = 0
        self.lbfgs = Lbfgs(problem, self.U, self.V, settings.memory, step, self.evaluate)

    @classmethod
    def at(cls, problem: Problem, settings: Settings, lam: Lambda, L: Factors, dtype: Any, step: float) -> "Split":
        """With factors that are balanced, as they are at the optimum."""
        U, V = L.U.astype(dtype), np.ascontiguousarray(L.V * np.sqrt(L.s), dtype)
        U *= problem.device.upload(np.sqrt(L.s), dtype)
        return cls(problem, settings, lam, U, V, L.s, step)

    @classmethod
    def resumed(cls, problem: Problem, settings: Settings, lam: Lambda, saved: Snapshot) -> "Split":
        split = cls(problem, settings, lam, saved["U"].rows, saved["V"], saved["s"], FIRST_STEP)
        split.lbfgs.restore(saved["lbfgs"])
        split.evaluations = saved["evaluations"]
        return split

    def snapshot(self) -> Snapshot:
        factors = {"U": Sharded(self.U), "V": self.V, "s": self.s}
        return {**factors, "evaluations": self.evaluations, "lbfgs": self.lbfgs.snapshot()}

    def evaluate(self, gU: Array, gV: np.ndarray) -> Point:
        """The value, and the gradients λ_L·U − ZV and λ_L·V − ZᵀU, in one pass and one allreduce."""
        problem, U, V, (lam_l, lam_s) = self.problem, self.U, self.V, self.lam
        renew = SLIM * V.shape[1] < len(V) or self.evaluations % RENEWAL == 0
        self.evaluations += 1
        shares = problem.shard.gradient(U, V, gU, lam_l, lam_s, problem.reach, renew)
        vv = problem.xp.full(1, float(np.square(V).sum(dtype=float)) * (problem.comm.rank == 0))
        sums, UtZ, UtU, vv = problem.total(*shares, vv)
        self.sums = LossSums(*sums.tolist())
        gV[...] = lam_l * V - UtZ.T
        value = 0.5 * lam_l * math.fsum([*np.diagonal(UtU), *vv]) + self.sums.tamed + self.sums.far
        self.glimpse = Glimpse(V.copy(), UtU, UtZ, self.sums) if renew else None
        if renew:
            self.preconditioners = self._inverse_hessian(V.T @ V), self._inverse_hessian(UtU)
        return Point(value, 2 * float(np.finfo(V.dtype).eps) * value, self.preconditioners)

    def _inverse_hessian(self, G: np.ndarray) -> np.ndarray:
        """Were φ's curvature a constant c, a factor's Hessian would be c·G + λ_L·I, with G the other's Gram matrix."""
        c, eye = CURVATURE * self.problem.observed_share, np.eye(len(G))
        if not self.precondition:
            return eye / (c * self.s.max(initial=0) + self.lam.l)
        return spd_inverse((c * G + self.lam.l * eye).astype(self.V.dtype))

    def step(self) -> Report:
        drop = self.lbfgs.step(self.evaluate) if self.V.size else 0.0
        return Report(
            drop, self.lam.l * math.fsum(self.problem.tame(self.s)) + self.sums.tamed, self.sums, self.glimpse
        )

    def lags(self) -> bool:
        """Whether some row or column is still so far from its fit that most of its entries are clipped."""
        weights = 1 / self.problem.observed_share / self.s / (LAGGING * self.lam.s) ** 2
        return bool(self.lbfgs.steep_rows(weights / self.problem.n, weights / self.problem.m))

    def next_step(self) -> float:
        """The scale for the next epoch to start with."""
        return min(max(self.lbfgs.gamma, FIRST_STEP / 2), 1.0) if self.precondition else self.lbfgs.gamma

    def factors(self) -> Factors:
        return from_any(self.problem, self.U, self.V.astype(float))

    @property
    def value(self) -> float:
        return self.lbfgs.point.value

    def as_step(self, of_stage: Callable[[], Snapshot]) -> Step:
        """`of_stage` gives the snapshot of the loop that takes these steps."""
        return Step(
            "split",
            self.value,
            len(self.s),
            self.factors,
            lambda: prove(self.problem, self.factors()),
            lambda: {**of_stage(), "split": self.snapshot()},
        )
