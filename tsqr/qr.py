"""The public QR, for rows on ranks or in a Dask array."""

from typing import Any

from .lazy import as_row_blocks, is_lazy, lazy_tsqr
from .links import connect
from .tree import as_real_matrix, factor


def tsqr(rows: Any, comm: Any = None, *, compute_q: bool = True, threads: int | None = None) -> tuple[Any, Any]:
    """Compute the thin QR of a tall matrix whose rows are spread over ranks.

    Parameters
    ----------
    rows : array
        This rank's rows, which may be none. The ranks' rows are stacked in rank order. float32 stays float32, and all
        else becomes float64. Without ``comm``, a Dask array is factored on its cluster.
    comm : mpi4py.MPI.Comm, optional
        The ranks. By default there is one process.
    compute_q : bool, default True
        Whether Q is wanted.
    threads : int, optional
        The threads of each rank.

    Returns
    -------
    Q : array or None
        This rank's rows of Q. It is a Dask array if ``rows`` is.
    R : ndarray
        It has a non-negative diagonal, and is the same on every rank.

    Examples
    --------
    >>> import numpy as np, splitspcp
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(500, 3)) @ rng.normal(size=(3, 20)) + 0.1 * rng.normal(size=(500, 20))
    >>> Q, R = splitspcp.tsqr.tsqr(X)
    >>> np.allclose(Q @ R, X)
    True
    """
    if comm is None and is_lazy(rows):
        return lazy_tsqr(as_row_blocks(rows), threads, compute_q)
    with connect(comm) as link:
        return factor(as_real_matrix(rows), link, threads, compute_q)
