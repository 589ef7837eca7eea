"""The objective of Split-SPCP, φ(UVᵀ) + ½λ_L(‖U‖² + ‖V‖²), with its gradient and its preconditioner."""

import math

import numpy as np

from ..kernels.protocols import Array
from ..model.factors import spd_inverse
from ..model.problem import Problem
from .base import pass_cost
from .lbfgs import Point

CURVATURE = 0.12  # the preconditioner's guess at the mean curvature of φ


class Factored:
    """For one epoch. Without `precondition`, `top` (the largest singular value of L) sets the step's scale."""

    def __init__(self, problem: Problem, lam: tuple[float, float], k: int, precondition: bool, top: float) -> None:
        self.problem, (self.lam_l, self.lam_s), self.precondition, self.top = problem, lam, precondition, top
        self.small = 100 * k * k * problem.n < pass_cost(problem, k)  # k×k work is negligible beside a pass
        self.watchful = 25 * k < problem.n  # renew UᵀU every time, as it is free or the end is near
        self.evaluations = 0

    def __call__(self, U: Array, V: np.ndarray, gU: Array, gV: np.ndarray) -> Point:
        """The value, and the gradients λ_L·U − ZV and λ_L·V − ZᵀU, in one pass and one allreduce."""
        problem = self.problem
        self.evaluations += 1
        self.fresh = self.evaluations % 3 == 1 or (self.small and (self.evaluations < 4 or self.watchful))
        shares = problem.shard.gradient(U, V, gU, self.lam_l, self.lam_s, problem.reach, self.fresh)
        norm_v = problem.xp.full(1, float(np.square(V).sum(dtype=float)) * (problem.comm.rank == 0))
        sums, UtZ, UtU, (vv,) = problem.total(*shares, norm_v)
        self.zz, self.loss, far = map(float, sums)
        gV[...] = self.lam_l * V - UtZ.T
        value = 0.5 * self.lam_l * math.fsum([*np.diagonal(UtU), vv]) + self.loss + far
        if self.fresh:
            self.seen = V.copy(), UtU, UtZ  # for the forecast
            self.preconditioners = self._inverse(V.T @ V, V.dtype), self._inverse(UtU, V.dtype)
        return Point(value, 2 * float(np.finfo(V.dtype).eps) * value, self.preconditioners)

    def _inverse(self, G: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """Of one factor's Hessian, c·G + λ_L·I, were the curvature of φ a constant c."""
        problem, eye = self.problem, np.eye(len(G))
        c = CURVATURE * min(1.0, problem.data.observed / (problem.m * problem.n))
        if not self.precondition:
            return eye / (c * self.top + self.lam_l)
        return spd_inverse((c * G + self.lam_l * eye).astype(dtype))
