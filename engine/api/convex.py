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
    """Split X into low-rank + sparse + noise by the convex problem, and prove how near the optimum the answer is.

    It minimises lam_l·‖L‖_* + lam_s·‖S‖₁ + ½‖L + S − X‖² over the observed entries, where ‖L‖_* is the sum of L's
    singular values. This is stable principal component pursuit (SPCP).

    Parameters
    ----------
    X : array-like
        Real data of any kind that :func:`fit` takes. It is never modified. With ``comm``, it is this rank's rows. A
        Dask array is solved on its cluster.
    lam_l, lam_s : float, optional
        The weights of L and of S. If both are left out they are chosen from the data, and one follows from the other.
    solver : {"auto", "split", "admm", "lagqn", "frank-wolfe"}, default "auto"
        "auto" takes Split-SPCP or ADMM, whichever should be the quicker.
    tol : float, default 1e-4
        The relative duality gap that counts as converged.
    rank, max_rank : int, optional
        The rank to start from, and the highest to which it may grow.
    max_iter : int, default 5000
        The most iterations. A solve that reaches a limit warns.
    mask : array-like of bool, optional
        True where X is observed. NaN and masked-array entries are missing too.
    axis, unstored : optional
        For more than two dimensions, and for a sparse matrix, as in :func:`fit`.
    warm_start : Result, tuple or array, optional
        Where to start: an earlier result, a triple (U, s, Vt), or a dense L of X's shape.
    seed : int or None, default 0
        Seeds the start and the sample from which the weights are chosen.
    callback : callable, optional
        Gets each new entry of ``history``. A true return value stops the solve.
    progress : bool, default False
        Whether to show the iteration, the rank and the gap on stderr.
    penalty : str or Penalty, default "l1"
        What replaces ‖S‖₁: a name, or an instance from :mod:`splitspcp.penalties`.
    operator : LinearOperator or matrix, optional
        For linear measurements. X is then the vector ``operator @ M.ravel()`` of an unknown matrix M.
    shape : tuple of int, optional
        The shape of that matrix M.
    time_limit : float, optional
        The most seconds.
    init : {"rsvd", "svd", "random"}, default "rsvd"
        The start: a randomized SVD, a full one, or random factors.
    precondition : bool, default True
        Whether L-BFGS is preconditioned. The paper's method is ``precondition=False, memory=10``.
    memory : int, default 2
        The pairs that L-BFGS keeps.
    qr : {"tsqr", "tsqr-cpu", "gather"}, default "tsqr"
        How tall matrices are factored: by TSQR, by TSQR on the host even with a GPU, or with all rows on rank 0.
    device : str, optional
        "cpu", "cuda", "auto", or a list such as "cuda,cpu" for the ranks in turn. By default it runs where X is.
    gpu_aware_mpi : bool, default False
        Whether GPU buffers are handed straight to MPI.
    threads : int, optional
        The threads of each rank. By default they are as many as the cores that this process may use.
    comm : mpi4py.MPI.Comm, optional
        The ranks that share the job. Every one must make this call.
    client : distributed.Client, optional
        The Dask cluster to run on.
    on_workers : int or list of str, optional
        On Dask, take only so many workers, or those with these names, addresses or hosts. By default it takes all.
    checkpoint : str or path, optional
        A folder to which the state is written now and then and on SIGTERM, and from which the same call resumes.
    checkpoint_interval : float, default 60
        The seconds between two checkpoints.

    Returns
    -------
    Result
        L and S, with the objective and its proved lower bound.

    Examples
    --------
    >>> import numpy as np, splitspcp
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(500, 3)) @ rng.normal(size=(3, 20)) + 0.1 * rng.normal(size=(500, 20))
    >>> r = splitspcp.decompose(X)
    >>> r.converged, r.gap <= 1e-4
    (True, True)
    >>> L, S = r.low_rank(), r.sparse()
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
    """Solve principal component pursuit, which is the constrained form of the convex problem.

    It minimises ‖L‖_* + lam·‖S‖₁ subject to ‖L + S − X‖_F ≤ epsilon, by ADMM.

    Parameters
    ----------
    X : array-like
        The data, as in :func:`decompose`.
    lam : float, optional
        The weight of S. The default is 1/√max(m, n).
    epsilon : float, default 0
        How far L + S may lie from X. With 0, the data is taken to have no noise.
    **options
        Those of :func:`decompose`, but for the weights, the penalty, the operator and the solver.

    Returns
    -------
    Result
        Its ``objective`` and its ``gap`` are this problem's, with ``lam_l`` = 1 and ``lam_s`` = ``lam``.

    Examples
    --------
    >>> import numpy as np, splitspcp
    >>> rng = np.random.default_rng(0)
    >>> L = rng.normal(size=(200, 2)) @ rng.normal(size=(2, 100))
    >>> X = L + 20 * (rng.random(L.shape) < 0.05)
    >>> np.allclose(splitspcp.pcp(X).low_rank(), L, atol=1e-2)
    True
    """
    runtime = {name: options.pop(name) for name in set(RUNTIME_ARGUMENTS) - {"operator", "shape"} if name in options}
    return run(X, describe_pcp(lam, epsilon, **options), **runtime)
