"""Jobs whose rows are already in this process: alone, or as one rank under MPI."""

from collections.abc import Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

import numpy as np

from ..data.arrays import as_array, as_block, check_matrix, is_dask
from ..data.datasets import DatasetForm
from ..data.input import Held
from ..data.stacking import check_names, column_names, in_order
from ..kernels.rows import Block, Rows, on_host
from ..model.comm import Communicator
from ..model.measurements import MeasuredLoss
from ..penalties.norms import OWL
from ..tsqr.links import connect
from .agreement import agree, job_facts
from .decoding import cuts_across, decoded_once, exchanged
from .heartbeat import beating
from .job import Job, whole
from .layout import host_values, share
from .mpi import check_launcher
from .program import Warm


@contextmanager
def communicator(comm: Any) -> Iterator[Communicator]:
    if hasattr(comm, "Get_rank"):
        check_launcher()
    with beating(comm), connect(comm) as link:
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


def aligned(held: Held, comm: Communicator) -> Held:
    """With its columns in the order of rank 0's, where they have names. Ranks whose names differ are refused."""
    if comm.size == 1:
        return held
    whole = is_dask(held.matrix) or held.form.reading is not None or held.form.several  # all ranks describe it alike
    own = None if whole or len(held.matrix.shape) != 2 else column_names(held.form)
    names = comm.gather(own if own and held.matrix.shape[0] else None)  # no rows show which columns hold numbers
    named = {rank: each for rank, each in enumerate(names) if each is not None}
    if named:
        check_names(named)
    return comm.together(lambda: held if own is None or not named else in_order(held, own, named[min(named)]))


def own_rows(held: Held, comm: Communicator, job: Job, function: str, **facts: Any) -> Rows:
    """X is this rank's rows, to be stacked in rank order, or a Dask array that all ranks describe alike."""
    if job.on_workers is not None:
        raise ValueError("on_workers (--on-workers) chooses among the workers of a Dask cluster, and none was given")
    X, mask = held.matrix, held.mask
    agree(comm, {"the function": function, "the Dask array": is_dask(X) and X.chunks, **job_facts(job), **facts})
    if comm.size > 1 and isinstance(held.form, DatasetForm) and held.form.reading is None:
        # Its variables' scales and spans describe the whole matrix, and a rank's parts are only some rows of it.
        raise ValueError("a Dataset cannot be split over ranks; use a Dask client, or `mpirun spcp fit --variable a,b`")
    if is_dask(X) and X.ndim == 2 and not job.sparse and not np.isnan(X.shape).any() and cuts_across(X, comm.size):
        own = share(X.shape[0], comm.rank, comm.size)
        X = exchanged(X, own, comm)
        mask = mask if mask is None else mask[own].compute(scheduler="synchronous") if is_dask(mask) else mask[own]

    def opened() -> Block:
        x, seen = _own_chunks(X, mask, comm) if is_dask(X) else (X, mask)
        block = as_block(x, seen, keep_sparse=job.sparse)
        return block._replace(x=decoded_once(block.x, comm.size))

    block = comm.together(opened)
    return Rows([block._replace(start=sum(comm.gather(block.x.shape[0])[: comm.rank]))])


def _is_factored(guess: Any) -> bool:
    return hasattr(guess, "Vt") or (isinstance(guess, tuple) and len(guess) == 3 and np.ndim(guess[0]) == 2)


def as_warm(guess: Any, shape: tuple[int, int], name: str = "warm_start", tall: bool = False) -> Warm:
    """From a Result, a (U, s, Vt) triple or a dense L. The latter is its own U if it is tall, or said to be `tall`."""
    lam_s = getattr(guess, "lam_s", None)
    if _is_factored(guess):
        U, s, Vt = map(on_host, guess if isinstance(guess, tuple) else (guess.U, guess.s, guess.Vt))
        found = len(U), Vt.shape[1]
        U = np.nan_to_num(U) if hasattr(guess, "Vt") else U  # cells that are always missing
        U, V = U.astype(float, copy=False), Vt.T.astype(float) * s
    else:
        L = on_host(as_array(guess, name))
        check_matrix(L, name)
        found = L.shape
        tall = tall or shape[0] >= shape[1]
        U, V = (L.astype(float), np.eye(shape[1])) if tall else (np.eye(shape[0]), L.T.astype(float))
    if found != shape:
        raise ValueError(f"{name} has shape {found}, but X has shape {shape}")
    if not (np.isfinite(U).all() and np.isfinite(V).all()):
        raise ValueError(f"{name} holds NaN or infinite values")
    return Warm(U, V, lam_s)


def _redealt(U: np.ndarray, count: int, comm: Communicator) -> np.ndarray:
    """The ranks hold the rows of U in rank order. Each gets the `count` of them that go with its rows of X."""
    held, wanted = (np.cumsum([0, *comm.gather(size)]) for size in (len(U), count))
    return np.concatenate(comm.all_to_all(np.split(U, np.clip(wanted[1:-1] - held[comm.rank], 0, len(U)))))


def own_warm(guess: Any, rows: Rows, comm: Communicator) -> Warm:
    """For this rank's rows of X. An answer's U may be whole, lazy, or shared out among the ranks in any other way."""
    if comm.size == 1:
        return as_warm(guess, rows.shape)
    count, first = rows.shape[0], rows.blocks[0].start
    shape = sum(comm.gather(count)), rows.shape[1]
    if all(comm.gather(hasattr(guess, "Vt") and tuple(getattr(guess, "shape", ())) == shape)):
        heights = comm.gather(guess.U.shape[0])
        if set(heights) == {shape[0]}:
            own = guess.U[first : first + count]
            U = comm.together(lambda: own.compute(scheduler="synchronous") if is_dask(own) else own)
        else:
            U = _redealt(on_host(guess.U), count, comm) if sum(heights) == shape[0] else guess.U
        guess = SimpleNamespace(U=U, s=guess.s, Vt=guess.Vt, lam_s=getattr(guess, "lam_s", None))
    warm = comm.together(lambda: as_warm(guess, rows.shape, tall=True))
    if any(comm.gather(_is_factored(guess))) or shape[0] >= shape[1]:
        return warm
    # A dense L that is wide has fewer factors by its rows than by its columns.
    return Warm(np.eye(count, shape[0], first), np.vstack(comm.gather(warm.U)).T)


def as_measurements(b: Any, mask: Any, operator: Any, shape: Any, job: Job) -> MeasuredLoss:
    from scipy.sparse.linalg import aslinearoperator

    if operator is None or np.shape(shape) != (2,):
        raise ValueError("linear measurements need both operator and shape=(m, n), the unknown matrix's")
    A, (m, n) = aslinearoperator(operator), (whole("shape", size) for size in shape)
    if np.shape(b) != A.shape[:1] or A.shape[1] != m * n:
        raise ValueError(f"an operator of shape {A.shape} does not map a {m}×{n} matrix to X of shape {np.shape(b)}")
    row = as_block(np.ma.asanyarray(b)[None], None if mask is None else np.asarray(mask)[None])
    values = host_values(Rows([row]), slice(0, 1))[0].astype(float)
    if np.isinf(values).any() or np.isnan(values).all() or np.dtype(A.dtype).kind == "c":
        raise ValueError("the measurements must be real and not infinite, and some must be observed")
    if job.settings.solver not in ("auto", "split") or job.device not in (None, "cpu") or job.checkpoint:
        raise ValueError("linear measurements need solver='split' or 'auto', on the CPU, without a checkpoint")
    if job.penalty.scope != "entry" and not isinstance(job.penalty, OWL):
        raise ValueError("S is a vector here, so the penalty must be an entrywise one or OWL")
    return MeasuredLoss(job.penalty, A, values, (m, n))
