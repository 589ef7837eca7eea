"""Linear measurements b = A(X), with S in the space of b.

The problem is solved for A/‖A‖ and b/‖A‖, so that the gradient of φ has the usual Lipschitz constant of 1.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ..kernels.protocols import Array, Tile
from ..penalties import Penalty
from .loss import PenaltyLoss
from .problem import Problem
from .summary import DataSummary, scales


class MeasuredLoss(PenaltyLoss):
    """Ignores the tile's X. Where the other losses give Z, this gives A*(z)."""

    def __init__(self, penalty: Penalty, A: Any, b: np.ndarray, shape: tuple[int, int]) -> None:
        super().__init__(penalty, np)
        self.A, self.shape, self.whole = A, shape, True
        rng = np.random.default_rng(0)
        x = rng.standard_normal((A.shape[1], 8))
        images = A @ x
        try:
            back = A.H @ images
        except (NotImplementedError, TypeError) as error:
            raise ValueError("the operator needs its adjoint (rmatvec)") from error
        if not np.isfinite(back).all() or not back.any():
            raise ValueError("the operator gives only zeros, or values that are not finite")
        if np.abs(x.T @ back - images.T @ images).max() > 1e-5 * np.sum(images**2):
            raise ValueError("the operator's rmatvec is not the adjoint of its matvec, so no bound would hold")
        v = back[:, 0]
        for _ in range(30):
            v = A.rmatvec(A.matvec(v / np.linalg.norm(v)))
        self.norm = 1.02 * float(np.linalg.norm(v)) ** 0.5
        self.gain = float(np.sum(images**2) / np.sum(x**2)) / self.norm**2  # mean square of a column
        self.b = b[None] / self.norm

    def adjoint(self, z: np.ndarray) -> np.ndarray:
        return self.A.rmatvec(z[0]).reshape(self.shape) / self.norm

    def measure(self, L: Array) -> np.ndarray:
        return self.A.matvec(L.astype(float).ravel())[None] / self.norm

    def misfit(self, L: Array) -> np.ndarray:
        return np.nan_to_num(self.b - self.measure(L))

    def residual(self, tile: Tile, L: Array, lam: float, reach: float) -> Array:
        z, _, sums = self.terms(self.misfit(L), lam, reach)
        L[...] = self.adjoint(z)
        return self._pack(*sums)

    def audit(self, tile: Tile, L: Array, Z: Array, lam: float, reach: float) -> Array:
        z = self.terms(self.misfit(L), lam, reach)[0]
        sums = super().audit(Tile(self.b, None, tile.rows), self.measure(L), z, lam, reach)
        Z[...] = self.adjoint(z)
        return sums

    def back_projection(self) -> np.ndarray:
        """A matrix that resembles X, for the start."""
        level, spread = scales(self.b.T, 1.0)[:2]
        return self.adjoint(np.nan_to_num(np.clip(self.b, level - 4 * spread, level + 4 * spread))) / self.gain

    def summarise(self, of_back_projection: DataSummary) -> DataSummary:
        level, spread = scales(self.b.T, of_back_projection.largest)[:2]
        return replace(of_back_projection, observed=int(np.isfinite(self.b).sum()), level=level, spread=spread)


class Measured(Problem):
    splits = False

    @property
    def norm(self) -> float:
        return self.shard.loss.norm  # type: ignore[attr-defined]

    def precision(self, noise: float, tol: float = 1e-4) -> Any:
        return np.float64

    def score(self, *args: Any) -> list[tuple[float, float]]:
        return [(self.stated(objective), self.stated(value)) for objective, value in super().score(*args)]

    def stated(self, objective: float) -> float:
        return objective * self.norm**2

    def facts(self, U: Array, s: np.ndarray, V: np.ndarray) -> dict[str, Any]:
        return {"lam_l": self.stated(self.lam.l), "lam_s": self.lam.s * self.norm}
