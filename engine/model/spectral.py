"""Upper bounds on ‖Z‖₂. Power steps only ever bound it from below, so they prove nothing."""

import math
from typing import Any

import numpy as np
from scipy.linalg import eigvalsh, lapack

from ..kernels.shard import Implicit
from .problem import Problem

EPS = float(np.finfo(np.float64).eps)
FAILURE = 1e-12  # of one randomised bound
BLOCK, STEPS = 16, 40


def summation_error(problem: Problem) -> float:
    """Relative to the sum of magnitudes, for sums over rows: within a tile, then over tiles and ranks."""
    shard = problem.shard
    spans = [slice(0, shard.m)] if shard.loss.whole else problem.device.spans(shard.m, shard.n, shard.n)
    depth = max(problem.comm.gather(spans[0].stop + len(spans) + min(shard.m, 4096)))
    return EPS * (depth + problem.comm.size + 8)


def norm_from_gram(G: np.ndarray, V: np.ndarray, error: float) -> float:
    """`error` is from `summation_error`. V holds directions in which G is likely to be largest."""
    n = len(G)
    slack = (error + EPS * (n + 2)) * float(np.trace(G))  # forming G, and factoring it
    if n > 300 and 0 < 8 * V.shape[1] < n:
        # A guess from two Krylov steps is proved by a Cholesky factorisation, at a tenth of the cost.
        Q = np.linalg.qr(np.hstack([V, G @ V]))[0]
        first, guess = (np.linalg.eigvalsh(B.T @ G @ B)[-1] for B in (V, Q))
        guess += 0.5 * (guess - first) + 1e-9 * guess
        shifted = -G
        shifted.flat[:: n + 1] += guess
        if not lapack.dpotrf(shifted.T, overwrite_a=True, clean=False)[1]:
            return math.sqrt(guess * (1 + EPS * n * (n + 2)) + slack)
    return math.sqrt(max(0.0, eigvalsh(G, driver="evd")[-1]) + slack)


def randomised_norm(problem: Problem, Z: Implicit, V: np.ndarray, error: float, zz: float) -> tuple[float, bool]:
    """A bound that fails with probability FAILURE at most, and whether it is sharp enough to be of use.

    ZᵀZ is known exactly on the span of V. Outside it, block Lanczos finds the top eigenvalue, and the
    bound of Kuczyński and Woźniakowski (1992) says by how much that can fall short.
    """
    n, limit = problem.n, problem.lam_l**2
    (C,) = problem.total(Z.gram(V))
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

    def whole() -> float:
        inside = C @ V
        coupling: Any = np.linalg.qr((C - inside @ V.T).T, mode="r")
        blocks = np.block([[inside, coupling.T], [coupling, outside * np.eye(len(inside))]])
        return math.sqrt(np.linalg.eigvalsh(blocks).max(initial=outside) + (error + EPS * n) * zz)

    return problem.factorise(whole, 0), outside <= limit or found > limit
