"""What the rivals are told, and the steps that they share."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ....model.comm import Meter
from ....tsqr.leaves import Leaves
from ..stopwatch import OutOfTime

TALL = 16  # rows for each column, from which TSQR has several leaves
QUICK_SVD = 1e9  # m·n², up to which an SVD takes no time worth forecasting
PROBE, PROBE_GROWTH = 4, 30  # a block with sides so many times shorter, and how many times longer the whole takes


@dataclass
class Given:
    X: np.ndarray  # zero where missing
    seen: np.ndarray
    lam_l: float
    lam_s: float
    # Of the best known solution, for the methods that take these in place of λ:
    rank: int
    nonzeros: int
    nuclear_norm: float
    l1_norm: float
    meter: Meter = field(default_factory=Meter)
    rng: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))
    left: Callable[[], float] = lambda: math.inf  # seconds

    def shrink(self, R: np.ndarray, threshold: Any) -> np.ndarray:
        """Soft thresholding. A missing entry costs nothing, so S takes all of it."""
        return R - np.clip(R, -threshold, threshold) * self.seen

    def qr(self, A: np.ndarray) -> np.ndarray:
        with self.meter.section("qr"):
            return np.linalg.qr(A)[0]

    def _thin_svd(self, A: np.ndarray) -> tuple[Any, Any, Any]:
        """Nothing can interrupt LAPACK. So a tall A goes by the leaves of TSQR, and no other is begun without time."""
        m, n = A.shape
        if m >= TALL * n:
            leaves = Leaves(A, None)
            W, s, Vt = self._thin_svd(leaves.R)
            return leaves.apply(W), s, Vt
        if m * n * min(m, n) > QUICK_SVD and math.isfinite(self.left()):
            began = time.perf_counter()
            self._thin_svd(A[: m // PROBE, : n // PROBE])
            if PROBE_GROWTH * (time.perf_counter() - began) > self.left():
                raise OutOfTime
        return np.linalg.svd(A, full_matrices=False)

    def svd(self, A: np.ndarray, k: int | None = None, warm: np.ndarray | None = None) -> tuple[Any, Any, Any]:
        """The thin SVD, or k triplets from two subspace steps that start at the rows of `warm`."""
        with self.meter.section("svd"):
            if k is None or 2 * (k + 5) > min(A.shape):
                U, s, Vt = self._thin_svd(A)
                return U[:, :k], s[:k], Vt[:k]
            Vt = self.rng.standard_normal((k + 5, A.shape[1]))
            if warm is not None:
                Vt[: min(k, len(warm))] = warm[:k]
            for _ in range(2):
                Q = self.qr(A @ Vt.T)
                W, s, Vt = np.linalg.svd(Q.T @ A, full_matrices=False)
            return Q @ W[:, :k], s[:k], Vt[:k]


def unchanged(new: np.ndarray, old: np.ndarray, tol: float = 1e-9) -> bool:
    return bool(np.linalg.norm(new - old) <= tol * np.linalg.norm(new))
