"""Upper bounds on ‖Z‖₂. Power steps only ever bound it from below, so they prove nothing."""

import math
from typing import Any

import numpy as np
from scipy.linalg import eigvalsh, lapack

from ..kernels.convex.shard import Implicit
from .problem import Problem

EPS = float(np.finfo(np.float64).eps)
FAILURE = 1e-12  # of one randomised bound
BLOCK, STEPS = 16, 40
NEAR = 1.002  # a guess that has moved by more than this factor would make a loose bound
KRYLOV = 7  # Lanczos steps that come within a few percent of the top of a noise spectrum
ROOM = 0.99  # of λ_L²: a bound outside L's span that is any closer would spoil the one on all of Z
SHARP = 0.4  # of the way from Lanczos's value to that, the first bound that is tried


def summation_depth(problem: Problem) -> tuple[int, int]:
    """The most additions that a term of a sum over rows meets: within a tile, and over tiles and ranks."""
    shard = problem.shard
    spans = shard.spans(shard.n // 4)
    within, across = np.max(problem.comm.gather((spans[0].stop, 4 * len(spans) + min(shard.m, 4096))), axis=0)
    return int(within) + 4, int(across) + problem.comm.size


def norm_from_gram(G: np.ndarray, V: np.ndarray, error: float) -> float:
    """G is ZᵀZ to within `error` times its trace. V holds directions in which G is likely to be largest."""
    n = len(G)
    slack = (error + EPS * (n + 2)) * float(np.trace(G))  # forming G, and factoring it
    if n > 300 and 0 < 8 * V.shape[1] < n:
        # A guess from two Krylov steps is proved by a Cholesky factorisation, at a tenth of the cost.
        Q = np.linalg.qr(np.hstack([V, G @ V]))[0]
        first, guess = (np.linalg.eigvalsh(B.T @ G @ B)[-1] for B in (V, Q))
        guess += 0.5 * (guess - first) + 1e-9 * guess
        shifted = -G
        shifted.flat[:: n + 1] += guess
        if guess < NEAR * first and not lapack.dpotrf(shifted.T, overwrite_a=True, clean=False)[1]:
            return math.sqrt(guess * (1 + EPS * n * (n + 2)) + slack)
    return math.sqrt(max(0.0, eigvalsh(G, driver="evd")[-1]) + slack)


def outside_by_lanczos(problem: Problem, Z: Implicit, V: np.ndarray, zz: float) -> tuple[float, bool]:
    """A bound on ZᵀZ outside the span of V that fails with probability FAILURE at most, and whether it
    is sharp enough to be of use.

    Block Lanczos finds the top eigenvalue, and the bound of Kuczyński and Woźniakowski (1992) says by
    how much that can fall short.
    """
    n, limit = problem.n, problem.lam.l**2
    basis, images = V, np.zeros((0, n))
    block = problem.rng.standard_normal((n, BLOCK))
    exponent = math.log(1.648 * math.sqrt(n)) - math.log(FAILURE / STEPS) / BLOCK

    def next_block() -> np.ndarray:
        fresh = block
        for _ in range(2):
            fresh = np.linalg.qr(fresh - basis @ (basis.T @ fresh))[0]
        return fresh

    def top() -> float:
        return max(0.0, float(np.linalg.eigvalsh(images @ basis[:, V.shape[1] :])[-1]))

    for step in range(1, STEPS + 1):
        fresh = problem.factorise(next_block, 0)
        (image,) = problem.total(Z.gram(fresh))
        basis, images, block = np.hstack([basis, fresh]), np.vstack([images, image]), image.T
        found = problem.factorise(top, 0)
        shortfall = (exponent / (2 * step - 1)) ** 2
        outside = min(zz, found / (1 - shortfall)) if shortfall < 1 else zz
        if outside <= 0.5 * (found + limit) or (found > limit and shortfall < 0.1):
            break

    return outside, outside <= limit or found > limit


def _top_from_below(negated: np.ndarray) -> float:
    """The largest eigenvalue of −negated, as Lanczos sees it after a few steps."""
    blocks, images = [np.linalg.qr(np.random.default_rng(0).standard_normal((len(negated), 2)))[0]], []
    for _ in range(KRYLOV):
        images.append(negated @ blocks[-1])
        blocks.append(np.linalg.qr(np.hstack([*blocks, images[-1]]))[0][:, -2:])
    return -float(np.linalg.eigvalsh(np.hstack(blocks[:-1]).T @ np.hstack(images))[0])


def outside_by_gram(G: np.ndarray, V: np.ndarray, limit: float, error: float) -> float | None:
    """A bound on ZᵀZ outside the span of V, from a G that is ZᵀZ to within `error` times its trace.

    None if no bound clearly below `limit` holds.
    """
    n, GV = len(G), G @ V
    slack = (error + EPS * (4 * n + 8) * (1 + V.shape[1])) * float(np.trace(G))
    half = GV - 0.5 * V @ (V.T @ GV)
    shifted = np.hstack([half, V]) @ np.hstack([V, half]).T  # G less this is G outside the span
    shifted -= G
    low, high, diagonal = _top_from_below(shifted), ROOM * limit - slack, shifted.diagonal().copy()
    for guess in (low + SHARP * (high - low), high) if low < high else ():
        np.fill_diagonal(shifted, diagonal + guess)
        if not lapack.dpotrf(shifted.T, lower=True, overwrite_a=True, clean=False)[1]:
            return float(guess * (1 + EPS * n * (n + 2)) + slack)
        half = np.tril(shifted, -1)  # which the factorisation left alone
        shifted = half + half.T
    return None


def norm_from_blocks(C: np.ndarray, V: np.ndarray, outside: float, slack: float) -> float:
    """‖Z‖₂ from C = VᵀZᵀZ and a bound outside the span of V, which need not be sharp: Z is at λ_L on the
    span, and the coupling between the two vanishes at the optimum."""
    inside = C @ V
    coupling: Any = np.linalg.qr((C - inside @ V.T).T, mode="r")
    blocks = np.block([[inside, coupling.T], [coupling, outside * np.eye(len(inside))]])
    return math.sqrt(np.linalg.eigvalsh(blocks).max(initial=outside) + slack)
