"""L in factors, and SVDs of tall matrices that need no more than their Gram matrix."""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import eigh, get_lapack_funcs, lapack, svd

from ..kernels.protocols import Array, Sums
from .problem import Problem


class Factors(NamedTuple):
    """L = U·diag(s)·Vᵀ. U is this rank's rows, on its device; s and V are the same on every host."""

    U: Array
    s: np.ndarray
    V: np.ndarray


def zero(problem: Problem) -> Factors:
    return Factors(problem.xp.zeros((problem.shard.m, 0), dtype=np.float64), np.zeros(0), np.zeros((problem.n, 0)))


def gram_root(G: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """R with RᵀR = G = BᵀB, and the T that makes B·T orthonormal, without B's null space.

    The columns are scaled to unit length first. If they are far from parallel, R is then as good as a
    Householder one, however much their lengths differ.
    """
    lengths = np.sqrt(np.diagonal(G))
    lengths = np.where(lengths > 0, lengths, 1.0)
    unit = G / lengths / lengths[:, None]
    if len(G) and np.linalg.norm(unit - np.eye(len(G))) < 0.9 + 0.1 * len(G) ** 0.5:
        R, failed = lapack.dpotrf(unit)
        if not failed and np.diagonal(R).min() > 0.1:
            return R * lengths, lapack.dtrtri(R)[0] / lengths[:, None]
    values, W = eigh(unit, driver="evd")
    kept = values > 1e-13 * len(G)
    roots, W = np.sqrt(values[kept]), W[:, kept]
    return (W * roots).T * lengths, W / roots / lengths[:, None]


def gram_svd(G: np.ndarray, eps: float) -> tuple[np.ndarray, np.ndarray]:
    """B's singular values, largest first, and right singular vectors, from G = BᵀB, to about `eps` each."""
    squares = np.diagonal(G)
    if not len(G) or 1e-16 * squares.max() > eps * squares.min():
        _, values, Wt = svd(gram_root(G)[0], full_matrices=False)
        return values, Wt.T
    values, W = eigh(G, driver="evd", check_finite=False)
    return np.sqrt(np.maximum(values[::-1], 0)), W[:, ::-1]


def orthonormal_basis(B: np.ndarray) -> np.ndarray:
    """Of the span of a small B. Each leading part spans B's leading columns."""
    lengths = np.linalg.norm(B, axis=0)
    Q = B[:, lengths > 0] / lengths[lengths > 0]
    for _ in range(2 if Q.shape[1] > 30 else 0):  # Cholesky QR, which is all matrix products
        G = Q.T @ Q
        try:
            R = np.linalg.cholesky(G).T
        except np.linalg.LinAlgError:
            break
        if np.diagonal(R).min() < 1e-3:
            break
        Q = Q @ lapack.dtrtri(R)[0]
        if np.diagonal(R).min() > 0.5:
            return Q
    return np.linalg.qr(Q)[0]


def gram(problem: Problem, B: Array, dtype: Any = np.float64) -> np.ndarray:
    def work(rows: slice) -> Sums:
        b = B[rows].astype(dtype, copy=False)
        return (problem.shard.gram(b),)

    return problem.total(*problem.device.sweep(work, problem.device.spans(len(B), B.shape[1], B.shape[1])))[0]


def times(problem: Problem, B: Array, W: np.ndarray, dtype: Any) -> Array:
    """B·W for a tall B on the device and a small W on the host."""
    out, small = problem.xp.empty((len(B), W.shape[1]), dtype=dtype), problem.device.upload(W, dtype)

    def work(rows: slice) -> Sums:
        problem.device.matmul(B[rows].astype(dtype, copy=False), small, out=out[rows])
        return ()

    problem.device.sweep(work, problem.device.spans(len(B), B.shape[1], B.shape[1]))
    return out


def thin_svd(problem: Problem, U: Array, V: np.ndarray) -> Factors:
    """The SVD of UVᵀ in float64. It is exact to rounding if U's columns are far from parallel."""
    G = gram(problem, U)

    def small() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        R, T = gram_root(G)
        right, s, left = svd(V @ R.T, full_matrices=False)
        kept = s > 1e-15 * s.max(initial=0)
        return T @ left[kept].T, s[kept], right[:, kept]

    W, s, right = problem.factorise(small, len(G))
    return Factors(times(problem, U, W, np.float64), s, right)


def exact(problem: Problem, factors: Factors) -> Factors:
    """The same L, with factors that are orthonormal to the last bits of float64."""
    return thin_svd(problem, factors.U, factors.V * factors.s)


def from_any(problem: Problem, U: Array, V: np.ndarray) -> Factors:
    """The SVD of UVᵀ, whatever the factors."""
    return exact(problem, thin_svd(problem, U, V))


def spd_inverse(A: np.ndarray) -> np.ndarray:
    if not A.size:
        return A
    potrf, potri = get_lapack_funcs(("potrf", "potri"), (A,))
    R, failed = potrf(A)
    if failed:  # rounding has made A indefinite
        return np.diag(1 / np.diagonal(A))
    upper = potri(R, overwrite_c=True)[0]
    return upper + np.triu(upper, 1).T
