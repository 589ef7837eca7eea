"""The duality gap.

Any Z that is zero off Ω, with ‖Z‖₂ ≤ λ_L, proves F* ≥ ⟨Z, X⟩ − ½‖Z‖² − r*(Z). For the l1 penalty r* is
zero when ‖Z‖_∞ ≤ λ_S. A candidate is made feasible for the penalty, and then scaled for the norm.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import eigh

from ..kernels.convex.shard import Implicit
from ..kernels.protocols import Array, LossSums, Tile
from . import spectral
from .factors import Factors, gram_root
from .problem import Audit, Problem

# While the rank is low, a float32 Gram matrix is cheaper past the first, and a randomised bound past the second.
ROUGH_COLUMNS, GRAM_COLUMNS = 300, 4000
# Clipping Z's entries at λ_S gives back part of what was taken off a singular value: about half the share of entries
# that lie on that bound. Taking off more costs a seventh as much as scaling all of Z for what is left.
OVERCLIP = 1.15


class Proof(NamedTuple):
    factors: Factors
    objective: float
    bound: float  # the optimum is not below this
    tamed_gap: float  # the gap once outliers and offsets are cut to an ordinary size
    norm: float  # of the candidate Z, before scaling
    scale: float  # the objective once outliers and offsets are cut likewise

    def holds(self, bound: float, tol: float) -> bool:
        """Whether L is within `tol` of the optimum, tamed or not, given the highest `bound` that any Z has proved.

        Taming only shrinks the terms of the absolute gap. So that gap over `scale` is at least the tamed gap which
        the other Z would prove for this L.
        """
        tamed = self.tamed_gap <= tol or self.objective - bound <= tol * self.scale
        return tamed and relative_gap(self.objective, bound) <= tol


class Glimpse(NamedTuple):
    """What a gradient pass at L = UVᵀ leaves behind."""

    V: np.ndarray
    UtU: np.ndarray
    UtZ: np.ndarray
    sums: LossSums


def relative_gap(objective: float, bound: float) -> float:
    return max(0.0, (objective - bound) / objective) if objective > 0 else 0.0


def gram_fits(problem: Problem) -> bool:
    size = 8.0 * problem.n**2
    return problem.has_room(2 * problem.host.threads * size, 4 * size)


def repaired(problem: Problem, Z: Implicit) -> Implicit:
    """Z with its singular values clipped at λ_L, which loses far less than scaling all of Z."""
    (G,) = problem.total(Z.gram())

    def clipper() -> tuple[np.ndarray, np.ndarray]:
        values, V = eigh((G / problem.lam.l**2).astype(Z.dtype), driver="evd")
        over = values > 1
        excess = 1 - 1 / np.sqrt(values[over])
        return V[:, over], np.minimum(OVERCLIP * excess, (1 + excess) / 2)

    return Z.shrunk(*problem.factorise(clipper, len(G)))


def _feasible(problem: Problem, factors: Factors, dual: Implicit | None) -> Implicit:
    """The Z that `Shard.audit` works on."""
    shard = problem.shard
    if dual is None:
        return shard.residual(factors.U, factors.V * factors.s, problem.lam.s)

    def make(tile: Tile) -> Array:
        Z = dual.make(tile).astype(np.float64)
        shard.loss.audit(tile, problem.xp.zeros_like(Z), Z, problem.lam.s, problem.reach)
        return Z

    return Implicit(shard, make, np.float64, dual.width)


def _norm(problem: Problem, Z: Implicit, V: np.ndarray, zz: float, C: np.ndarray, G: np.ndarray | None = None) -> float:
    """‖Z‖₂ from above, where the rank is low: from C = VᵀZᵀZ and a float32 ZᵀZ, or else by Lanczos."""
    within, across = spectral.summation_depth(problem)
    error, outside = spectral.EPS * (within + across), None
    if G is not None:
        rough = 6.1e-8 * within + error
        outside = problem.factorise(lambda: spectral.outside_by_gram(G, V, problem.lam.l**2, rough), problem.n)
    else:
        bound, sharp = spectral.outside_by_lanczos(problem, Z, V, zz)
        if sharp or not gram_fits(problem):
            outside = bound
            problem.failure_probability += spectral.FAILURE
    if outside is None:
        (full,) = problem.total(Z.gram())
        return problem.factorise(lambda: spectral.norm_from_gram(full, V, error), problem.n)
    return problem.factorise(
        lambda: spectral.norm_from_blocks(C, V, outside, (error + spectral.EPS * problem.n) * zz), 0
    )


def prove(problem: Problem, factors: Factors, dual: Implicit | None = None) -> Proof:
    """Evaluate `exact` factors in float64. The candidate Z is `dual`, or else their own residual."""
    U, s, V = factors
    gram: Any = np.float64
    true_float32 = all(problem.comm.gather(problem.device.true_float32))
    if not gram_fits(problem):
        gram = None
    elif 10 * len(s) < problem.n > ROUGH_COLUMNS:
        gram = None if problem.n > GRAM_COLUMNS else problem.precision(0) if true_float32 else np.float64
    sums, UtZ, *squares = problem.total(*problem.shard.audit(U, s, V, dual, problem.lam.s, problem.reach, gram))
    zz, loss, loss_far, zr, zr_far, conjugate = map(float, sums)
    error = spectral.EPS * sum(spectral.summation_depth(problem))
    if gram == np.float64:
        norm = problem.factorise(lambda: spectral.norm_from_gram(squares[0], V, error), problem.n)
    else:
        norm = _norm(problem, _feasible(problem, factors, dual), V, zz, *squares)
    audit = Audit(zz, loss, loss_far, zr, zr_far, conjugate, np.einsum("ij,ji->i", UtZ, V), norm)
    (objective, value), (tamed, tamed_value) = problem.comm.broadcast(problem.score(U, s, V, audit))
    rounding = (error + spectral.EPS * (problem.n + len(s))) * (1 + math.sqrt(zz) / problem.lam.l)
    bound = max(0.0, min(value, objective) - rounding * objective)
    return Proof(factors, objective, bound, relative_gap(tamed, tamed_value), norm, tamed)


def loss_gap(problem: Problem, factors: Factors, Y: Implicit) -> float:
    """φ(L) − ⟨Y, X − L⟩ + ½‖Y‖² + r*(Y) over the objective, both tamed: the part of the gap that lies in the loss.

    This Fenchel–Young gap is zero when Y is L's own clipped residual. It proves nothing, as ‖Y‖₂ may exceed λ_L.
    """
    U, s, V = factors
    shares = problem.shard.audit(U, s, V, Y, problem.lam.s, problem.reach, None)
    zz, loss, _, zr, _, conjugate = problem.total(shares[0])[0].tolist()
    scale = problem.lam.l * math.fsum(problem.tame(s)) + loss
    return max(0.0, loss + 0.5 * zz + conjugate - zr) / (scale or 1)


def prove_by_residual(problem: Problem, factors: Factors) -> Proof:
    """The same with the residual's singular values clipped, where its Gram matrix is affordable."""
    if problem.n > GRAM_COLUMNS or not problem.splits or not gram_fits(problem):
        return prove(problem, factors)
    return prove(problem, factors, repaired(problem, _feasible(problem, factors, None)))


def residual_gap(problem: Problem, glimpse: Glimpse) -> float:
    """A guess at the tamed gap that the residual would prove, were it within λ_L outside the span of L."""
    V, UtU, UtZ, (zz, loss, _) = glimpse

    def estimate() -> float:
        R, T = gram_root(UtU)
        B = V @ R.T
        C = (T.T @ UtZ) / problem.lam.l  # ÛᵀZ for an orthonormal Û, and L = ÛBᵀ
        s = np.linalg.norm(B, axis=0)  # the columns are nearly the singular vectors
        if not s.all() or not len(s):
            return 0.0
        theta = min(1.0, 1 / math.sqrt(np.linalg.eigvalsh(C @ C.T)[-1] or 1))
        weights = problem.lam.l * problem.tame(s)
        lost = weights @ np.abs(1 - theta * np.einsum("ij,ji->i", C, B) / s)
        return float(lost + (1 - theta) * (loss - 0.5 * zz)) / (weights.sum() + loss)

    return problem.factorise(estimate, 0)
