"""ADMM on the convex problem (eq:genConvex), split as X = L + E, with the nuclear norm on L and φ on E.

Its whole state is one array A = X − E − Y/ρ, from which the multiplier Y follows entry by entry. A step
thresholds the singular values of M = A + 2Y/ρ at λ_L/ρ, found from the n×n Gram matrix of the step before.
"""

import math
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from ..kernels.protocols import AdmmSums, Array, LossSums, Weights
from ..model.certificate import Proof, loss_gap, prove, repaired
from ..model.factors import Factors, exact, gram_root
from ..model.problem import Problem
from .base import Settings, Step
from .precision import Precision
from .snapshot import Resumable, Sharded, Snapshot, restore, snapshots
from .start import first_guess
from .stride import REACH, STIFFNESS, Stride, natural_rho
from .timing import Motion

HELD_EXCESS = 0.6  # of tol: a held L whose objective is further above ADMM's own cannot be proved
CAPPED_IDLE = 20  # steps without progress at a capped rank


class Held(NamedTuple):
    """Another solver's L, for which ADMM only has to find the bound."""

    objective: float
    scale: float


class Admm:
    def __init__(
        self, problem: Problem, cap: int, L: Factors, precision: Precision, resumed: Snapshot | None = None
    ) -> None:
        self.problem, self.cap, self.L, self.precision = problem, cap, L, precision
        self.basis: np.ndarray | None = None  # in which G is formed, if not in X's own
        if resumed:
            self.A, self.basis = resumed["A"].rows, resumed["basis"]
            self.w, self.lam_l = Weights(*resumed["weights"]), resumed["lam_l"]
        else:
            (self.A, self.w), self.lam_l = self._first_state(), problem.lam.l
        self.G, self.buffer = self._gram(), problem.xp.empty(0, dtype=self.A.dtype)

    def _first_state(self) -> tuple[Array, Weights]:
        """A and ρ for the start L, whose multiplier is its clipped residual."""
        problem, precision, (U, s, V) = self.problem, self.precision, self.L
        lam_s, shard = problem.lam.s, problem.shard
        U = U.astype(precision.of_admm(s.max(initial=0), Weights(lam_s, STIFFNESS)), copy=False)
        sums = LossSums(*problem.total(*shard.loss_sums(U, V * s, lam_s, problem.reach))[0].tolist())
        w = Weights(lam_s, natural_rho(sums.zz, sums.tamed))
        U = self.L.U.astype(precision.of_admm(s.max(initial=0), w), copy=False)
        return shard.residual(U, V * s, lam_s).scaled(-1 / w.rho).plus(U, V * s).dense(), w

    def snapshot(self) -> Snapshot:
        return {"A": Sharded(self.A), "basis": self.basis, "weights": list(self.w), "lam_l": self.lam_l}

    def _gram(self) -> np.ndarray:
        M = self.problem.shard.multiplier(self.A, self.w, 1.0, 2 / self.w.rho)
        return self.problem.total((M if self.basis is None else M.turned(self.basis)).gram())[0]

    def _decomposed(self) -> tuple[np.ndarray, np.ndarray]:
        if self.basis is not None:
            _, values, Wt = np.linalg.svd(gram_root(self.G)[0])
            return values, self.basis @ Wt.T
        dtype = np.result_type(self.A.dtype, self.precision.of_eigenvalues(self.G, self.w))
        values, V = eigh(self.G.astype(dtype), driver="evd", check_finite=False)
        return np.sqrt(np.maximum(values[::-1], 0), dtype=float), V[:, ::-1].astype(float)

    def _spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        """M's singular values, largest first, and its right singular vectors, as exact as they must be."""
        values, V = self.problem.factorise(self._decomposed, self.problem.n)
        top = float(values.max(initial=0))
        if self.A.dtype == np.float32 and self.precision.of_admm(top, self.w) == np.float64:
            self.A = self.A.astype(np.float64)
        elif self.basis is None and self.precision.squares_too_much(top, self.w):
            self.basis = V  # in which M's columns are nearly orthogonal, so that nothing is squared
        else:
            self.basis = None if self.basis is None else V
            return values, V
        self.G = self._gram()
        return self._spectrum()

    def step(self, rho: float, relax: float) -> tuple[float, AdmmSums, bool]:
        """Then restate A for this ρ and the problem's λ. Returns the objective, the sums, and whether the cap binds."""
        problem = self.problem
        m = self.problem.shard.m
        (values, V) = self._spectrum()
        threshold = self.lam_l / self.w.rho
        wanted = int(np.count_nonzero(values > threshold))
        k, following = min(wanted, self.cap), Weights(problem.lam.s, rho)
        values, V, s = values[:k], V[:, :k], values[:k] - threshold
        if self.buffer.size < m * k or self.buffer.dtype != self.A.dtype:
            self.buffer = problem.xp.empty(m * min(problem.n, k + k // 4), dtype=self.A.dtype)
        self.L = Factors(self.buffer[: m * k].reshape(m, k), s, V)
        scalars = self.w, following, relax, REACH * self.w.lam / self.w.rho
        packed, self.G = problem.total(*problem.shard.admm(self.A, self.L.U, V / values, V * s, self.basis, *scalars))
        sums = AdmmSums(*packed.tolist())
        value, self.w, self.lam_l = self.lam_l * math.fsum(s) + sums.tamed + sums.far, following, problem.lam.l
        return value, sums, wanted > k

    def prove(self, L: Factors) -> Proof:
        Y = self.problem.shard.multiplier(self.A, self.w)
        return prove(self.problem, exact(self.problem, L), repaired(self.problem, Y))

    def loss_gap(self, L: Factors) -> float:
        return loss_gap(self.problem, L, self.problem.shard.multiplier(self.A, self.w))


def admm_steps(
    problem: Problem,
    settings: Settings,
    start: Factors | None,
    resumed: Snapshot | None = None,
    held: Held | None = None,
) -> Iterator[Step]:
    precision, timing = Precision(problem, settings.tol), Motion(settings.tol, problem.exact_fit, held is not None)
    L = start or first_guess(problem, settings)
    admm = Admm(problem, settings.rank_cap(problem), L, precision, resumed and resumed["admm"])
    stride, rho, excess = Stride(problem.exact_fit), admm.w.rho, 0.0
    parts: dict[str, Resumable] = {"precision": precision, "timing": timing, "stride": stride}
    if resumed:
        restore(resumed, **parts)
        rho, held = resumed["rho"], resumed["held"] and Held(*resumed["held"])
    del start, resumed

    def snapshot() -> Snapshot:
        return {"stage": "admm", "admm": admm.snapshot(), "rho": rho, "held": held and list(held), **snapshots(**parts)}

    @cache  # for one step
    def proof() -> Proof:
        found = admm.prove(L)
        precision.wanting |= not timing.proved(found.tamed_gap, excess)
        return found

    while True:
        proof.cache_clear()
        used, (value, sums, capped) = admm.w.rho, admm.step(rho, stride.relax)
        timing.add(motion := used * math.sqrt(sums.split / sums.yy) if sums.yy else 0.0)
        precision.after_admm(motion, timing.idle)
        rho = stride.next_rho(used, rho, sums, timing)
        if len(timing.history) % 2 == 0:  # a step must see the last move before it can judge the next
            rho = min(STIFFNESS, rho * problem.follow(sums.yy))
        excess = max(0.0, (held.objective - value) / (held.scale or 1)) if held else 0.0
        if not held or excess > HELD_EXCESS * settings.tol:
            held, L, excess = None, admm.L, 0.0
        review = stride.spell_is_over(len(timing.history))
        if review:
            found = proof()
            rho = stride.balanced(rho, found.tamed_gap, admm.loss_gap(found.factors))
        at_cap = capped and (timing.idle > CAPPED_IDLE or motion < settings.tol)
        stuck = "max_rank" if at_cap else "stalled" if timing.stalled() else None
        name, value = ("split", held.objective) if held else ("admm", value)
        ripe = review or at_cap or timing.ripe(excess)
        yield Step(name, value, len(L.s), lambda L=L: L, proof, snapshot, ripe, stuck)  # type: ignore[misc]
