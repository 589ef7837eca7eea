"""Cheap guesses at how far Split-SPCP has come. They say when to try a certificate, and prove nothing."""

import math

import numpy as np

from ..model.factors import gram_root
from ..model.problem import Problem


class Decay:
    """Extrapolates a series of decreases as a geometric one."""

    def __init__(self) -> None:
        self.drops: list[float] = []
        self.left, self.rate = math.inf, 1.0  # the decrease still to come, and its ratio per iteration

    def add(self, drop: float) -> None:
        self.drops.append(drop)
        span = min(4, len(self.drops) // 2)
        if span >= 2:
            recent, earlier = sum(self.drops[-span:]), sum(self.drops[-2 * span : -span])
            ratio = min(recent / earlier, 0.9**span) if earlier else 0.0
            self.left, self.rate = recent * ratio / (1 - ratio), ratio ** (1 / span)


def residual_gap(problem: Problem, V: np.ndarray, UtU: np.ndarray, UtZ: np.ndarray, zz: float, loss: float) -> float:
    """The tamed gap that the residual Z would prove, if it is within λ_L outside the span of L = UVᵀ."""

    def estimate() -> float:
        R, T = gram_root(UtU)
        B = V @ R.T
        C = (T.T @ UtZ) / problem.lam_l  # ÛᵀZ for an orthonormal Û, and L = ÛBᵀ
        s = np.linalg.norm(B, axis=0)  # the columns are nearly the singular vectors
        if not s.all() or not len(s):
            return 0.0
        theta = min(1.0, 1 / math.sqrt(np.linalg.eigvalsh(C @ C.T)[-1] or 1))
        weights = problem.lam_l * problem.tame(s)
        lost = weights @ np.abs(1 - theta * np.einsum("ij,ji->i", C, B) / s)
        return float(lost + (1 - theta) * (loss - 0.5 * zz)) / (weights.sum() + loss)

    return problem.factorise(estimate, 0)
