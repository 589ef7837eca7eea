"""What the rivals are told, and the steps that they share."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ....model.comm import Meter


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

    def shrink(self, R: np.ndarray, threshold: Any) -> np.ndarray:
        """Soft thresholding. A missing entry costs nothing, so S takes all of it."""
        return R - np.clip(R, -threshold, threshold) * self.seen

    def qr(self, A: np.ndarray) -> np.ndarray:
        with self.meter.section("qr"):
            return np.linalg.qr(A)[0]

    def svd(self, A: np.ndarray, k: int | None = None, warm: np.ndarray | None = None) -> tuple[Any, Any, Any]:
        """The thin SVD, or k triplets from two subspace steps that start at the rows of `warm`."""
        with self.meter.section("svd"):
            if k is None or 2 * (k + 5) > min(A.shape):
                U, s, Vt = np.linalg.svd(A, full_matrices=False)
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
