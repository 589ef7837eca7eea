"""Randomized SVD (Halko, Martinsson and Tropp) with every tall QR done on the tree."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from .lazy import LazyOperator, as_row_blocks, is_lazy, lazy_tsqr
from .links import Link, allreduce, broadcast, connect
from .tree import as_real_matrix, factor, library_of


class Operator(Protocol):
    """This rank's rows of A."""

    def times(self, Q: np.ndarray) -> Any:
        """A·Q for a host array Q."""

    def under(self, B: Any) -> Any:
        """This rank's share of BᵀA."""


class Dense:
    def __init__(self, rows: Any) -> None:
        self.rows = rows

    def times(self, Q: np.ndarray) -> Any:
        return self.rows @ library_of(self.rows).asarray(np.ascontiguousarray(Q, self.rows.dtype))

    def under(self, B: Any) -> Any:
        return B.T @ self.rows


def sketch(n: int, width: int, seed: Any, warm: np.ndarray | None = None) -> np.ndarray:
    """n × width test vectors: the columns of `warm`, then random ones."""
    vectors = np.random.default_rng(seed).standard_normal((n, width))
    if warm is not None:
        vectors[:, : warm.shape[1]] = warm[:, :width]
    return vectors


def subspace_svd(
    A: Operator, V: np.ndarray, power: int, link: Link, orthonormal: Callable[[Any], Any]
) -> tuple[Any, np.ndarray, np.ndarray]:
    """(U rows, s, V) from the test vectors V. Both sides are made orthonormal at every power step."""
    for _ in range(power + 1):
        Q = orthonormal(A.times(V))
        xp = library_of(Q)
        share = A.under(Q)
        B = allreduce(link, np.asarray(share if xp is np else xp.asnumpy(share), np.float64))
        packed = None
        if link.rank == 0:
            V, s, Wt = np.linalg.svd(B.T, full_matrices=False)
            packed = np.vstack([V, s, Wt.T])
        V, (s,), W = np.split(broadcast(link, packed), [B.shape[1], B.shape[1] + 1])
    return Q @ xp.asarray(np.ascontiguousarray(W, Q.dtype)), s, V


def rsvd(
    rows: Any,
    k: int,
    comm: Any = None,
    *,
    power: int = 2,
    oversample: int = 10,
    warm_start: np.ndarray | None = None,
    seed: int = 0,
) -> tuple[Any, np.ndarray, np.ndarray]:
    """Compute the leading singular triplets of a matrix whose rows are spread over ranks, by a randomized SVD.

    Parameters
    ----------
    rows : array
        This rank's rows. Without ``comm``, a Dask array is factored on its cluster.
    k : int
        How many triplets. Fewer come back if the matrix has fewer rows or columns.
    comm : mpi4py.MPI.Comm, optional
        The ranks. By default there is one process.
    power : int, default 2
        The number of power iterations.
    oversample : int, default 10
        The directions that the sketch has beyond k.
    warm_start : ndarray, optional
        The Vt of a nearby matrix.
    seed : int, default 0
        Seeds the sketch.

    Returns
    -------
    U : array
        This rank's rows of U. It is a Dask array if ``rows`` is.
    s, Vt : ndarray
        They are the same on every rank.

    Examples
    --------
    >>> import numpy as np, splitspcp
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(500, 3)) @ rng.normal(size=(3, 20)) + 0.1 * rng.normal(size=(500, 20))
    >>> U, s, Vt = splitspcp.tsqr.rsvd(X, 3)
    >>> np.allclose(s, np.linalg.svd(X, compute_uv=False)[:3])
    True
    """
    with connect(comm) as link:
        if k < 1 or power < 0 or oversample < 0:
            raise ValueError("k must be at least 1, and power and oversample at least 0")
        lazy = comm is None and is_lazy(rows)
        rows = as_row_blocks(rows) if lazy else as_real_matrix(rows)
        n = rows.shape[1]
        V = sketch(n, min(n, k + oversample), seed, None if warm_start is None else warm_start.T)
        if lazy:
            U, s, V = subspace_svd(LazyOperator(rows), V, power, link, lambda Y: lazy_tsqr(Y, None, True)[0])
        else:
            U, s, V = subspace_svd(Dense(rows), broadcast(link, V), power, link, lambda Y: factor(Y, link)[0])
        return U[:, :k], s[:k].astype(rows.dtype), V[:, :k].T.astype(rows.dtype)
