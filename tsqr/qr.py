"""The public QR, for rows on ranks or in a Dask array."""

from typing import Any

from .lazy import as_row_blocks, is_lazy, lazy_tsqr
from .links import connect
from .tree import as_real_matrix, factor


def tsqr(rows: Any, comm: Any = None, *, compute_q: bool = True, threads: int | None = None) -> tuple[Any, Any]:
    """The thin QR of the matrix that all ranks' `rows` make when stacked in rank order.

    Returns this rank's rows of Q (None without `compute_q`) and R, which has a non-negative diagonal
    and is the same on every rank. A rank may hold any number of rows, or none. `comm` is an mpi4py
    communicator, or None for one process. float32 stays float32; all else becomes float64.

    Without `comm`, a Dask array is factored on its cluster, and Q is a Dask array.
    """
    if comm is None and is_lazy(rows):
        return lazy_tsqr(as_row_blocks(rows), threads, compute_q)
    with connect(comm) as link:
        return factor(as_real_matrix(rows), link, threads, compute_q)
