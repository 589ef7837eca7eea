"""AccAltProj (Cai, Cai and Wei, 2019): alternating projections, with L's taken on the tangent space at the last L.

    L ← H_r(P_T(X − S)),   ζ = β(σ_{r+1} + γᵏσ₁),   S ← the entries of X − L that exceed ζ

P_T(X − S) has rank 2r, so its SVD is that of a 2r×2r matrix.

A weak component would start as an image of the outliers, and keep them in L for good. So, as in the stages of AltProj,
a component enters L only once γᵏσ₁ has come down to it. Until then it is only a direction of the tangent space.
"""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from ....kernels.convex.shard import Implicit
from ....kernels.protocols import Array, Tile
from ....model.factors import Factors, gram, gram_root, times
from ....model.problem import Problem
from .sharded import both_products, leading, observed, residual, working_type

DECAY = 0.7  # γ. It must exceed the factor by which the error falls, or S takes up that error for good
FIRST_CUT = 2.0  # times β: the threshold of the start, which must spare all of L
ENTRY = 0.5  # of γᵏσ₁: a larger singular value enters L
IN_NOISE = 0.05  # of the entries. Once S holds so many beyond the outliers, the threshold has sunk into the noise
MOST_STEPS = 120  # γᵏ is then below float64's rounding
SETTLED = 1e-9  # of ‖L‖: a smaller ‖X − L − S‖ ends the method


def _below(problem: Problem, R: Implicit, threshold: float, counts: list[Array]) -> Implicit:
    """R without its entries that exceed the threshold. Each tile adds their number to `counts`."""

    def make(tile: Tile) -> Array:
        r = R.make(tile)
        kept = problem.xp.abs(r) <= float(threshold)
        counts.append(r.size - problem.xp.count_nonzero(kept))
        r *= kept
        return r

    return Implicit(problem.shard, make, R.dtype, R.width)


def _beta(problem: Problem, L: Factors) -> float:
    """μr / 2√(mn). The incoherence μ is measured on these factors, as the geometric mean of their two."""
    own = float(problem.device.download((L.U * L.U).sum(axis=1)).max(initial=0))
    longest = problem.comm.allreduce([own], np.maximum)[0] * np.square(L.V).sum(axis=1).max()
    return problem.comm.broadcast(0.5 * math.sqrt(longest))


def _tangent_svd(s: np.ndarray, V: np.ndarray, ZtU: np.ndarray, G: np.ndarray) -> tuple[np.ndarray, ...]:
    """The SVD of P_T(L + Z), given G = (ZV)ᵀZV. The left vectors come as the weights of U and of ZV in them."""
    r, C = len(s), ZtU.T @ V
    outside = G - C.T @ C  # the Gram matrix of ZV − UC, which is orthogonal to U
    np.fill_diagonal(outside, np.abs(np.diagonal(outside)))
    R_left, T_left = gram_root(outside)
    Q_right, R_right = np.linalg.qr(ZtU - V @ C.T)
    core = np.block([[np.diag(s) + C, R_right.T], [R_left, np.zeros((len(R_left), len(R_right)))]])
    left, values, right = np.linalg.svd(core, full_matrices=False)
    of_zv = T_left @ left[r:, :r]
    return left[:r, :r] - C @ of_zv, of_zv, np.append(values, 0.0), np.hstack([V, Q_right]) @ right[:r].T


def accaltproj(problem: Problem, rank: int, outliers: float) -> Iterator[tuple[Array, np.ndarray]]:
    dtype, seen = working_type(problem), problem.observed_share
    X = observed(problem, dtype)
    rough = leading(problem, X, rank, power=0)
    beta = _beta(problem, rough)
    U, values, V = leading(problem, _below(problem, X, FIRST_CUT * beta * rough.s[0], []), rank)
    del rough
    s, threshold = np.where(values > ENTRY * values[0], values, 0.0), beta * values[0]
    for step in range(1, MOST_STEPS + 1):
        counts: list[Array] = []
        Z = _below(problem, residual(problem, U, V * s), threshold, counts)
        ZV, ZtU, squares = both_products(problem, Z if seen == 1 else Z.scaled(1 / seen), U, V)
        of_u, of_zv, values, V = problem.factorise(partial(_tangent_svd, s, V, ZtU, gram(problem, ZV)), 0)
        U = times(problem, U, of_u, dtype)
        U += times(problem, ZV, of_zv, dtype)
        level = DECAY**step * values[0]
        s = np.where(values[: len(s)] > ENTRY * level, values[: len(s)], 0.0)
        threshold = beta * (values[np.count_nonzero(s)] + level)
        yield U, V * s
        in_sparse = problem.comm.allreduce([float(sum(counts))])[0] / problem.data.observed
        if math.sqrt(squares) <= SETTLED * np.linalg.norm(s) or in_sparse > outliers + IN_NOISE:
            return
