"""`decompose` and `pcp`: check the arguments, pick the runtime, and wrap the answer."""

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..data.arrays import is_dask
from ..data.forms import Form
from ..data.input import Held, admit
from ..data.sharded import ShardedTable
from ..runtimes.checkpoint import State
from ..runtimes.dask.client import current_client, on_cluster
from ..runtimes.dask.coordinator import Coordinator
from ..runtimes.job import Job, describe, positive
from ..runtimes.listening import Callback, listening
from ..runtimes.local import aligned, as_measurements, as_warm, communicator, own_rows, own_warm
from ..runtimes.parts import Formula, Part, Shrinkage, Stored, lazy_part
from ..runtimes.program import Warm, solve
from ..solvers.driver import Watcher
from .result import Result, warn_of_result

RUNTIME_ARGUMENTS = ("mask", "axis", "warm_start", "callback", "progress", "comm", "client", "operator", "shape")


def _on_worker(job: Job, warm: Warm | None, state: State | None, *args: Any) -> tuple[Any, Any]:
    rows, comm, reporter, *warm_rows = args
    warm = warm and warm._replace(U=np.nan_to_num(np.vstack(warm_rows[0])))
    U, S, *summary = solve(rows, comm, reporter.localised(job), [reporter], warm, state)
    return {"U": U} if S is None else {"U": U, "S": S}, summary


def _spread_warm(guess: Any, shape: tuple[int, int]) -> tuple[Warm | None, list[Any]]:
    """The guess without its U, and U, which goes to the workers by rows."""
    if guess is None:
        return None, []
    if is_dask(getattr(guess, "U", None)) and guess.shape == shape:
        U, warm = guess.U, Warm(np.empty(0), guess.Vt.T * guess.s, getattr(guess, "lam_s", None))
    elif is_dask(guess) and guess.shape == shape:
        U, warm = guess, Warm(np.empty(0), np.eye(shape[1]))
    else:
        warm = as_warm(guess, shape)
        U, warm = warm.U, warm._replace(U=np.empty(0))
    return (warm, [U]) if U.shape[1] else (None, [])


def _for_form(job: Job, form: Form) -> Job:
    return replace(job, keep_gaps=form.axis is not None and not form.flat)


def solve_on_cluster(held: Held, job: Job, warm_start: Any, coordinator: Coordinator) -> Result:
    X, job = coordinator.adopt(held.matrix), _for_form(job, held.form)
    warm, warm_rows = _spread_warm(warm_start, X.shape)
    coordinator.stays_small = isinstance(held.form, ShardedTable) or held.form.reading is not None
    done = coordinator.run(
        lambda state: partial(_on_worker, job, warm, state), X, held.mask, *warm_rows, sparse=job.sparse
    )
    (s, Vt, facts), U, S = done.summary, done.arrays["U"], done.arrays.get("S")
    if S is None:
        formula = Formula(Shrinkage(s[:, None] * Vt, facts["threshold"]), "sparse")
        S = lazy_part(formula, done.X, done.mask, (U,), job.sparse)
    return Result(U, s, Vt, facts, S.__getitem__, held.form, client=coordinator.client)


def run(
    X: Any,
    job: Job,
    mask: Any = None,
    axis: int | str | None = None,
    warm_start: Any = None,
    callback: Callback | None = None,
    progress: bool = False,
    comm: Any = None,
    client: Any = None,
    operator: Any = None,
    shape: tuple[int, int] | None = None,
) -> Result:
    measured = None
    if operator is not None or shape is not None:
        if comm is not None or client is not None or is_dask(X):
            raise ValueError("linear measurements are solved in one process; leave out comm and client")
        measured = as_measurements(X, mask, operator, shape, job)
        X, mask = measured.back_projection(), None
    held = admit(X, mask, axis, job.unstored, comm, client)
    if on_cluster(held.matrix, comm, client):
        with listening(callback, progress, bool(job.checkpoint)) as listen:
            coordinator = Coordinator(current_client(client), listen, job, "pcp" if job.constraint else "decompose")
            result = solve_on_cluster(held, job, warm_start, coordinator)
        return warn_of_result(result, stacklevel=4)
    with communicator(comm) as ranks, listening(callback, progress and ranks.rank == 0, bool(job.checkpoint)) as listen:
        held = aligned(held, ranks)
        rows = own_rows(held, ranks, job, "decompose", warm_start=warm_start is not None)
        warm = None if warm_start is None else own_warm(warm_start, rows, ranks)
        watchers: list[Watcher] = [lambda run, *_: listen(run.history[-1])]
        U, S, s, Vt, facts = solve(rows, ranks, _for_form(job, held.form), watchers, warm, measured=measured)
    formula = Formula(Shrinkage(s[:, None] * Vt, facts["threshold"]), "sparse")
    sparse = Part(formula, rows, (U,)) if S is None else Stored(S)
    return warn_of_result(Result(U, s, Vt, facts, sparse, held.form, comm), stacklevel=4)


def decompose(
    X: Any,
    lam_l: float | None = None,
    lam_s: float | None = None,
    *,
    solver: str = "auto",
    tol: float = 1e-4,
    rank: int | None = None,
    max_rank: int | None = None,
    max_iter: int = 5000,
    mask: Any = None,
    axis: int | str | None = None,
    unstored: str | None = None,
    warm_start: Any = None,
    seed: int | None = 0,
    callback: Callback | None = None,
    progress: bool = False,
    penalty: Any = "l1",
    operator: Any = None,
    shape: tuple[int, int] | None = None,
    time_limit: float | None = None,
    init: str = "rsvd",
    precondition: bool = True,
    memory: int = 2,
    qr: str = "tsqr",
    device: str | None = None,
    gpu_aware_mpi: bool = False,
    threads: int | None = None,
    comm: Any = None,
    client: Any = None,
    on_workers: int | Sequence[str] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_interval: float = 60.0,
) -> Result:
    """Split X into low-rank + sparse + noise, and prove how near the optimum the answer is.

    Minimises lam_l·‖L‖_* + lam_s·‖S‖₁ + ½‖L + S − X‖² over the observed entries. X is never modified.

    X: real, and of any kind that `fit` takes. With `comm`, this rank's rows. A Dask array is solved on its cluster.
    lam_l, lam_s: chosen from the data if both are left out; one follows from the other.
    solver: "auto", "split", "admm", "lagqn" or "frank-wolfe".
    tol: the relative duality gap that counts as converged.
    rank, max_rank: the rank to start from, and a cap on its growth.
    max_iter, time_limit: caps on iterations and seconds. A capped run warns.
    mask: True where X is observed. NaN and masked-array entries are missing too.
    axis, unstored: for more than two dimensions, and for a sparse matrix, as in `fit`.
    warm_start: a Result, a (U, s, Vt) triple or a dense L of X's shape.
    callback: gets each new entry of `history`; a true return value stops the solve.
    progress: show iteration, rank and gap on stderr.
    penalty: what replaces ‖S‖₁: a name or an instance from `splitspcp.penalties`.
    operator, shape: X is then the vector operator @ M.ravel(), for an unknown matrix M of this shape.
    init: "rsvd", "svd" or "random".
    precondition, memory: L-BFGS's. The paper's method is precondition=False, memory=10.
    qr: "tsqr", "tsqr-cpu" (on the host, even with a GPU) or "gather" (all rows on rank 0).
    device: "cpu", "cuda", "auto", or a list such as "cuda,cpu" for the ranks in turn. By default, where X is.
    gpu_aware_mpi: hand GPU buffers straight to MPI.
    threads: per rank. By default, the cores that this process is allowed.
    comm, client: an mpi4py communicator, or a Dask client.
    on_workers: on Dask, take only so many workers, or those with these names, addresses or hosts. By default, all.
    checkpoint: a folder to write to every `checkpoint_interval` seconds and on SIGTERM, and to resume from.
    """
    options = dict(locals())
    runtime = {name: options.pop(name) for name in RUNTIME_ARGUMENTS}
    return run(options.pop("X"), describe(**options), **runtime)


def describe_pcp(lam: float | None = None, epsilon: float = 0, **options: Any) -> Job:
    for name in ("lam_l", "lam_s", "penalty", "operator", "shape", "solver", "order"):
        if name in options and options[name] not in ("auto", "admm"):
            raise TypeError(f"pcp does not take {name}={options[name]!r}; use decompose")
    job = describe(**{**options, "solver": "admm"})
    job.constraint = None if lam is None else positive("lam", lam), positive("epsilon", epsilon, zero=True)
    return job


def pcp(X: Any, lam: float | None = None, epsilon: float = 0, **options: Any) -> Result:
    """Principal component pursuit: min ‖L‖_* + lam·‖S‖₁ subject to ‖L + S − X‖_F ≤ epsilon.

    `lam` is 1/√max(m, n) by default. The result's `objective` and `gap` are this problem's, with
    lam_l = 1 and lam_s = lam. The options are those of `decompose`, but for the λs, penalty, operator
    and solver: ADMM solves it.
    """
    runtime = {name: options.pop(name) for name in set(RUNTIME_ARGUMENTS) - {"operator", "shape"} if name in options}
    return run(X, describe_pcp(lam, epsilon, **options), **runtime)
