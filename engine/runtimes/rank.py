"""The program that every rank runs, on any runtime: set up the problem, solve it, and describe the answer."""

import socket
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import numpy as np

from ..kernels.cpu import Cpu, default_threads
from ..kernels.gradient import CpuShard
from ..kernels.limits import cpu_set
from ..kernels.rows import Rows
from ..model.comm import Communicator
from ..model.factors import Factors, from_any
from ..model.problem import Problem
from ..model.survey import survey
from ..solvers.driver import Run, Watcher, drive
from ..solvers.start import FIRST_RANK, from_row_space
from .checkpoint import Checkpoint, State
from .inputs import require_memory
from .job import Job
from .layout import Layout


class Warm(NamedTuple):
    """A guess at L = U·Vᵀ, as the user sees X: this rank's rows of U, and all of V."""

    U: np.ndarray
    V: np.ndarray
    lam_s: float | None = None


class Answer(NamedTuple):
    """As the user sees X. U is this rank's rows."""

    U: Any
    s: np.ndarray
    Vt: np.ndarray
    facts: dict[str, Any]


def _host(job: Job, comm: Communicator) -> Cpu:
    """This rank's cores and memory, which it may have to share with other ranks."""
    name, cores = socket.gethostname(), set(cpu_set())
    neighbours = [other for host, other in comm.gather((name, cores)) if host == name]
    return Cpu(
        job.threads or default_threads(sum(bool(cores & other) for other in neighbours)), len(neighbours)
    )


def _check_memory(job: Job, rows: Rows, shape: tuple[int, int], host: Cpu) -> None:
    settings, (m, n) = job.settings, rows.shape
    k = min(settings.rank or FIRST_RANK, settings.max_rank or n, *shape)
    needed = 4.0 * (m + n) * k * (2 * settings.memory + 5) + 8.0 * host.threads * n * (3 * k + 64)
    if settings.solver in ("admm", "lagqn") or settings.init == "svd":
        needed += 16.0 * m * n + 40.0 * n * n
    advice = "; lower rank, use solver='split', or spread the rows over more machines"
    what = f"solving {shape[0]}×{shape[1]} at rank {k} with solver={settings.solver!r}"
    require_memory(needed, what, host.free_memory(), advice)


@contextmanager
def open_problem(rows: Rows, comm: Communicator, job: Job) -> Iterator[tuple[Problem, Layout]]:
    layout, host = Layout.of(rows, comm), _host(job, comm)
    rows = layout.solved_rows(rows)
    comm.together(lambda: _check_memory(job, rows, layout.shape, host))
    with ExitStack() as stack:
        stack.enter_context(host.active())
        shard = comm.together(lambda: CpuShard(rows, host))
        data = survey(shard, comm, layout.transposed)
        weights = (data.observed / min(layout.shape)) ** 0.5, 1.0
        seed = comm.decide(lambda: np.random.SeedSequence(job.seed))
        yield Problem(shard, comm, host, data, weights, job.lam_l, job.lam_s, seed), layout


def _start(
    problem: Problem, layout: Layout, job: Job, warm: Warm | None, state: State | None
) -> Factors | None:
    if state:
        state.restore(problem)
        if state.U is None:
            return from_row_space(problem, state.V)
        U, V = state.U, state.V * state.s
    elif warm:
        U, V = layout.to_solved(warm.U, warm.V)
        if warm.lam_s and problem.tuner.active:
            problem.rescale(max(warm.lam_s / problem.lam_s, problem.tuner.floor / problem.tuner.level))
    else:
        return None
    U, s, V = from_any(problem, problem.device.upload(U, np.float64), V)
    k = job.settings.rank_cap(problem)
    return Factors(problem.xp.ascontiguousarray(U[:, :k]), s[:k], V[:, :k])


def solve(
    rows: Rows,
    comm: Communicator,
    job: Job,
    watchers: list[Watcher],
    warm: Warm | None = None,
    state: State | None = None,
) -> Answer:
    began = time.perf_counter()
    with open_problem(rows, comm, job) as (problem, layout):
        store = Checkpoint(problem, layout, job) if job.checkpoint else None
        if store:
            saved, watchers = store.load(), [store.watch, *watchers]
            state = saved if saved and (not state or len(saved.history) >= len(state.history)) else state
        run = Run(list(state.history) if state else [])
        resumed = len(run.history)
        drive(problem, job.settings, _start(problem, layout, job, warm, state), watchers, run)
        assert run.best
        factors = run.best.factors
        if store:
            store.save(run, factors)
        U, V = layout.to_user(problem.device.download(factors.U), factors.V)
    facts = {
        "objective": run.best.objective,
        "lower_bound": min(run.bound, run.best.objective),
        "gap": run.gap,
        "status": run.status,
        "tol": job.settings.tol,
        "lam_l": problem.lam_l,
        "lam_s": problem.lam_s,
        "solver": "+".join(dict.fromkeys(entry["solver"] for entry in run.history)),
        "failure_probability": problem.failure_probability,
        "resumed_from": resumed,
        "shape": layout.shape,
        "history": run.history,
        "seconds": time.perf_counter() - began,
    }
    return Answer(U, factors.s, np.ascontiguousarray(V.T), comm.broadcast(facts))
