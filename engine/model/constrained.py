"""min ‖L‖_* + λ‖S‖₁ subject to ‖L + S − X‖_F ≤ ε.

Its solution solves the ordinary problem for λ_S/λ_L = λ and the λ_S at which ‖Z‖_F = ε, which tends
to zero with ε. So the solver steers λ_S there, while this class scores L on the constrained problem,
whose dual is ⟨Z, X⟩ − ε‖Z‖_F over ‖Z‖₂ ≤ 1 and ‖Z‖_∞ ≤ λ.
"""

import math
from typing import Any

import numpy as np

from ..kernels.protocols import Array
from .problem import Audit, Lambda, Problem


class Constrained(Problem):
    def constrain(self, lam: float, epsilon: float, tol: float) -> None:
        self.ratio, self.epsilon, self.tuner.active = lam, epsilon, False
        self.least = 1e-3 * min(tol, 1e-5) * self.data.spread
        self.lam = Lambda(1 / lam, 1).times(max(epsilon / math.sqrt(self.data.observed), self.least))
        self.exact_fit = not epsilon

    def follow(self, yy: float) -> float:
        factor = (
            min(2.0, max(0.5, self.epsilon / math.sqrt(yy), self.least / self.lam.s)) if self.epsilon and yy else 1.0
        )
        factor = factor if self.lam.s * factor < 1e6 * self.data.largest else 1.0
        self.rescale(factor)
        return factor

    def _sums(self, U: Array, V: np.ndarray, threshold: float) -> list[float]:
        return self.total(*self.shard.loss_sums(U, V, threshold, max(self.reach, threshold)))[0].tolist()

    def threshold(self, U: Array, s: np.ndarray, V: np.ndarray) -> float:
        """S is X − L shrunk by this much: as much as the constraint allows."""
        from scipy.optimize import brentq

        if not self.epsilon:
            return 0.0

        def excess(log_threshold: float) -> float:
            return self._sums(U, V * s, math.exp(log_threshold))[0] / self.epsilon**2 - 1

        low = math.log(self.epsilon / math.sqrt(self.data.observed)) - 1e-9
        ceiling = math.log(2 * (self.data.largest + float(s.sum())) + self.epsilon)
        high, stride = math.log(self.lam.s), 0.01
        while excess(high) < 0:
            if high > ceiling:
                return math.exp(high)  # all of X − L fits within ε
            low, high, stride = high, high + stride, 4 * stride
        return math.exp(brentq(excess, low, high, xtol=1e-11) - 2e-11)

    def score(self, U: Array, s: np.ndarray, V: np.ndarray, audit: Audit) -> list[tuple[float, float]]:
        threshold = self.threshold(U, s, V) or 1e-15 * self.data.spread
        zz, loss, far = self._sums(U, V * s, threshold)
        l1 = max(0.0, loss - 0.5 * zz) / threshold if loss > (0.5 + 1e-12) * zz else 0.0
        scale = 1 / max(self.lam.l, audit.norm)
        return [
            (
                float(values.sum()) + self.ratio * size,
                scale * (values @ audit.alignment + zr - self.epsilon * audit.zz**0.5),
            )
            for values, size, zr in ((s, l1 + far / threshold, audit.zr + audit.zr_far), (self.tame(s), l1, audit.zr))
        ]

    def stated(self, objective: float) -> float:
        return objective / self.lam.l

    def facts(self, U: Array, s: np.ndarray, V: np.ndarray) -> dict[str, Any]:
        return {"lam_l": 1.0, "lam_s": self.ratio, "epsilon": self.epsilon, "threshold": self.threshold(U, s, V)}
