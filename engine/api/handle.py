"""A job on a Dask cluster: its handle, and its answer as Dask arrays."""

import threading
import traceback
from concurrent.futures import CancelledError, Future, wait
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..data.arrays import as_block, is_dask
from ..kernels.rows import Rows
from ..runtimes.checkpoint import State
from ..runtimes.dask.chunks import as_dask
from ..runtimes.dask.client import current_client
from ..runtimes.dask.coordinator import Coordinator
from ..runtimes.job import Job
from ..runtimes.local import as_warm
from ..runtimes.program import Warm, solve
from ..runtimes.sparse import SparsePart
from ..runtimes.watching import Callback, listening
from .result import Result, warn_unless_converged


def _program(job: Job, warm: Warm | None, state: State | None, *args: Any) -> tuple[Any, Any]:
    rows, comm, reporter, threads, warm_rows = args
    warm = warm and warm._replace(U=np.vstack(warm_rows))
    job = replace(job, threads=job.threads or threads, on_dask=True)
    U, S, *summary = solve(rows, comm, job, [reporter], warm, state)
    return {"U": U} if S is None else {"U": U, "S": S}, summary


def _sparse_block(x: Any, mask: Any, U: np.ndarray, right: np.ndarray, threshold: float) -> np.ndarray:
    return SparsePart(Rows([as_block(x, mask)]), U, right, threshold)(slice(0, len(U)))


def cluster_input(X: Any, mask: Any, client: Any) -> tuple[Any, Any]:
    X, mask = as_dask(X, client), mask if mask is None else as_dask(mask, client, "mask")
    if mask is not None and mask.shape != X.shape:
        raise ValueError(f"mask has shape {mask.shape}, but X has shape {X.shape}")
    return X, mask


def _warm(guess: Any, X: Any, client: Any) -> tuple[Warm | None, Any]:
    """The guess without its U, and U as a Dask array."""
    if guess is None:
        return None, None
    if is_dask(getattr(guess, "U", None)) and guess.shape == X.shape:
        U, warm = guess.U, Warm(np.empty(0), guess.Vt.T * guess.s, guess.lam_s)
    elif is_dask(guess) and guess.shape == X.shape:
        U, warm = guess, Warm(np.empty(0), np.eye(X.shape[1]))
    else:
        warm = as_warm(guess, X.shape)
        U, warm = warm.U, warm._replace(U=np.empty(0))
    return (warm, as_dask(U, client, "warm_start")) if U.shape[1] else (None, None)


def solve_on_cluster(X: Any, job: Job, mask: Any, warm_start: Any, coordinator: Coordinator) -> Result:
    import dask
    import dask.array as da

    client = coordinator.client
    X, mask = cluster_input(X, mask, client)
    warm, warm_rows = _warm(warm_start, X, client)
    summary, pieces, (X, mask, _) = coordinator.run(
        lambda state: partial(_program, job, warm, state), X, mask, warm_rows
    )
    (s, Vt, facts), sizes = summary, X.chunks[0]

    def stacked(futures: list[Any], width: int) -> Any:
        graph = {(f"{futures[0].key}-rows", i, 0): future for i, future in enumerate(futures)}
        return da.Array(graph, f"{futures[0].key}-rows", (sizes, (width,)), meta=np.empty((0, 0)))

    U = stacked(pieces["U"], len(s))
    if "S" in pieces:
        S = stacked(pieces["S"], X.shape[1])
    else:
        operands = X, "ij", mask, None if mask is None else "ij", U, "ik", dask.delayed(s[:, None] * Vt), None
        S = da.blockwise(_sparse_block, "ij", *operands, facts["threshold"], None, concatenate=True, meta=U._meta)
    return Result(U, s, Vt, facts, S.__getitem__, client=client)


class Handle:
    """A job that `submit` started. Jobs on one cluster run one after another."""

    def __init__(
        self,
        X: Any,
        job: Job,
        mask: Any,
        warm_start: Any,
        client: Any,
        callback: Callback | None,
        progress: bool,
    ) -> None:
        self._outcome: Future[Result] = Future()
        self._coordinator = Coordinator(current_client(client), lambda _: None, job.device)

        def work() -> None:
            try:
                with listening(callback, progress) as self._coordinator.listen:
                    result = solve_on_cluster(X, job, mask, warm_start, self._coordinator)
                self._outcome.set_result(result)
            except BaseException as error:
                self._outcome.set_exception(without_frames(error))

        threading.Thread(target=work, name="splitspcp-job", daemon=True).start()

    def result(self, timeout: float | None = None) -> Result:
        """Wait for the answer. Raises the job's error, TimeoutError, or concurrent.futures.CancelledError."""
        return warn_unless_converged(self._outcome.result(timeout), stacklevel=3)

    def done(self) -> bool:
        return self._outcome.done()

    def cancel(self) -> bool:
        """End the job and free its workers. False if it had finished already."""
        self._coordinator.cancelled = True
        wait([self._outcome])
        return isinstance(self._outcome.exception(), CancelledError)


def without_frames(error: BaseException) -> BaseException:
    """The frames of a kept traceback would hold futures, and through them X on the workers."""
    cause: BaseException | None = error
    while cause is not None:
        traceback.clear_frames(cause.__traceback__)
        cause = cause.__context__
    return error
