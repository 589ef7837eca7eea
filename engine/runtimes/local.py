"""Jobs whose rows are already in this process: alone, or as one rank under MPI."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..kernels.rows import Rows
from ..model.comm import Communicator
from ..tsqr.links import connect
from .inputs import as_array, as_block, check_matrix, is_dask
from .layout import on_host, share
from .mpi import check_launcher
from .rank import Warm


@contextmanager
def communicator(comm: Any) -> Iterator[Communicator]:
    if hasattr(comm, "Get_rank"):
        check_launcher()
    with connect(comm) as link:
        yield Communicator(link)


def _own_chunks(X: Any, mask: Any, comm: Communicator) -> tuple[Any, Any]:
    """This rank's run of a Dask array's chunks, computed here and not on a cluster."""
    import dask

    check_matrix(X)
    if np.isnan(X.shape).any():
        with dask.config.set(scheduler="synchronous"):
            X = X.copy().compute_chunk_sizes()
    edges = np.cumsum([0, *X.chunks[0]])
    blocks = share(X.numblocks[0], comm.rank, comm.size)
    rows = slice(int(edges[blocks.start]), int(edges[blocks.stop]))
    return dask.compute(X[rows], None if mask is None else mask[rows], scheduler="synchronous")


def own_rows(X: Any, mask: Any, comm: Communicator) -> Rows:
    """X is this rank's rows, to be stacked in rank order, or a Dask array that all ranks describe alike."""
    block = comm.together(lambda: as_block(*(_own_chunks(X, mask, comm) if is_dask(X) else (X, mask))))
    return Rows([block._replace(start=sum(comm.gather(block.x.shape[0])[: comm.rank]))])


def as_warm(guess: Any, shape: tuple[int, int], name: str = "warm_start") -> Warm:
    """From a Result, a (U, s, Vt) triple or a dense L."""
    lam_s = getattr(guess, "lam_s", None)
    if hasattr(guess, "Vt") or (isinstance(guess, tuple) and len(guess) == 3 and np.ndim(guess[0]) == 2):
        U, s, Vt = map(on_host, guess if isinstance(guess, tuple) else (guess.U, guess.s, guess.Vt))
        found = len(U), Vt.shape[1]
        U, V = U.astype(float, copy=False), Vt.T.astype(float) * s
    else:
        L = on_host(as_array(guess, name))
        check_matrix(L, name)
        found = L.shape
        U, V = (
            (L.astype(float), np.eye(shape[1]))
            if shape[0] >= shape[1]
            else (np.eye(shape[0]), L.T.astype(float))
        )
    if found != shape:
        raise ValueError(f"{name} has shape {found}, but X has shape {shape}")
    if not (np.isfinite(U).all() and np.isfinite(V).all()):
        raise ValueError(f"{name} holds NaN or infinite values")
    return Warm(U, V, lam_s)
