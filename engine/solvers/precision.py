"""float32 while its rounding stays clear of the tolerance, and float64 from then on."""

import math
from typing import Any

import numpy as np

from ..kernels.protocols import Weights
from ..model.factors import Factors
from ..model.problem import Lambda, Problem
from .snapshot import Resumable
from .timing import Outlook

SINGLE_GAP = 3e-5  # float32 cannot prove less
SINGLE_MOTION, SINGLE_IDLE = 1e-3, 15  # nor can ADMM move less in it, or go so many steps without progress
SETTLED, NO_BETTER = 1e-3, 0.7  # L has no more than this share of tol to gain, and yet the gap has kept this much
SPLIT_ROUNDING = 10.0  # roundings of L's size that reach an entry of Z
DOUBLE, MARGIN = 1e-16, 1e-3  # float64's rounding, and the share of tol that it may take
EIGEN_ROUNDING, EIGEN_ERROR = 2e-7, 1e-5  # of a float32 eigenvalue, over the trace; and what the threshold bears


class Precision(Resumable):
    STATE = "wanting", "gap"

    def __init__(self, problem: Problem, tol: float) -> None:
        self.problem, self.tol, self.wanting = problem, tol, False  # whether float32 has been found wanting
        self.gap = math.inf

    def _type(self, amplification: float) -> Any:
        return np.float64 if self.wanting else self.problem.precision(amplification, self.tol)

    def of_split(self, L: Factors, lam: Lambda) -> Any:
        return self._type(SPLIT_ROUNDING * L.s.max(initial=0) / lam.l / math.sqrt(self.problem.n))

    def after_epoch(self, outlook: Outlook) -> None:
        stuck = outlook.left < SETTLED * self.tol and outlook.gap > NO_BETTER * self.gap
        beyond = self.tol < SINGLE_GAP and (outlook.gap < 3 * SINGLE_GAP or outlook.left < SETTLED * SINGLE_GAP)
        self.wanting, self.gap = self.wanting or outlook.futile or stuck or beyond, outlook.gap

    def _amplification(self, top: float, w: Weights) -> float:
        """A Gram matrix squares the ratio of the top singular value to the threshold."""
        ratio = top / self.problem.lam.l
        return (ratio * w.rho) ** 2 / math.sqrt(self.problem.n) + ratio * w.gain

    def of_admm(self, top: float, w: Weights) -> Any:
        return self._type(self._amplification(top, w))

    def squares_too_much(self, top: float, w: Weights) -> bool:
        return DOUBLE * self._amplification(top, w) > MARGIN * self.tol

    def of_eigenvalues(self, G: np.ndarray, w: Weights) -> Any:
        """Errors in forming G average out over its entries; those of its eigenvalues do not."""
        error = EIGEN_ROUNDING * np.trace(G) * (w.rho / self.problem.lam.l) ** 2
        return np.float32 if error < EIGEN_ERROR * math.sqrt(len(G)) else np.float64

    def after_admm(self, motion: float, idle: int) -> None:
        self.wanting |= idle > SINGLE_IDLE or (self.tol < SINGLE_GAP and motion < SINGLE_MOTION)
