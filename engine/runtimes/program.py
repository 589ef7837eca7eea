"""The program that every rank runs, on any runtime: set up the problem, solve it, and describe the answer."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from ..data.arrays import require_memory
from ..kernels.devices.cpu import Cpu
from ..kernels.protocols import Device
from ..kernels.rows import Rows, cut
from ..model.comm import Communicator
from ..model.constrained import Constrained
from ..model.factors import Factors, from_any
from ..model.loss import PenaltyLoss
from ..model.measurements import Measured, MeasuredLoss
from ..model.problem import Problem
from ..model.summary import summarise
from ..model.tuning import Lambda, above_the_noise
from ..penalties import base as hooks
from ..penalties.base import Penalty, Place
from ..penalties.norms import L1
from ..solvers.driver import Run, Watcher, drive
from ..solvers.start import FIRST_RANK, from_row_space
from .checkpoint import Checkpoint, State
from .devices import on_devices
from .job import Job
from .layout import Layout, host_values


class Warm(NamedTuple):
    """A guess at L = U·Vᵀ, as the user sees X: this rank's rows of U, and all of V."""

    U: np.ndarray
    V: np.ndarray
    lam_s: float | None = None


class Answer(NamedTuple):
    """As the user sees X. U and S are this rank's rows; S is None if it can be built on demand."""

    U: Any
    S: np.ndarray | None
    s: np.ndarray
    Vt: np.ndarray
    facts: dict[str, Any]


def _check_memory(job: Job, rows: Rows, shape: tuple[int, int], host: Cpu, device: Device, whole: bool) -> None:
    settings, (m, n) = job.settings, rows.shape
    k = min(settings.rank or FIRST_RANK, settings.max_rank or n, *shape)
    needed = 4.0 * (m + n) * k * (2 * settings.memory + 5) + 8.0 * host.threads * n * (3 * k + 64)
    if settings.solver in ("admm", "lagqn") or settings.init == "svd":
        needed += 12.0 * m * n + 40.0 * n * n * (settings.solver != "lagqn")
    needed += (80.0 if whole else 0 if type(job.penalty) is L1 else 32.0) * m * n
    advice = "; lower rank, use solver='split', or spread the rows over more machines"
    what = f"solving {shape[0]}×{shape[1]} at rank {k} with solver={settings.solver!r}"
    require_memory(device.reserve(needed, rows, whole), what, device.free_memory(), advice)


def _place(penalty: Penalty, rows: Rows, shape: Any, comm: Communicator, device: Device) -> Penalty:
    def total(array: Any) -> Any:
        return array if comm.size == 1 else device.upload(comm.allreduce(device.download(array)))

    return hooks.placed(penalty, Place(rows.numbers(), shape, comm.size, total))


@contextmanager
def open_problem(
    rows: Rows, comm: Communicator, job: Job, measured: MeasuredLoss | None = None
) -> Iterator[tuple[Problem, Layout]]:
    if any(comm.gather(rows.dtype.kind == "c")):
        raise ValueError("X is complex, which only `fit` takes")
    if job.sparse and (
        type(job.penalty) is not L1 or job.settings.solver in ("admm", "lagqn") or job.settings.init == "svd"
    ):
        raise ValueError(
            "unstored='missing' needs Split-SPCP with the l1 penalty and a sketched start; the rest hold dense arrays"
        )
    flipped = hooks.transposed(job.penalty, comm.size)
    layout = Layout.of(rows, comm, may_transpose=flipped is not None and not measured)
    weights = Lambda(*hooks.weights(job.penalty, *((1, measured.b.size) if measured else layout.shape)))
    penalty = flipped if flipped and layout.transposed else job.penalty
    with on_devices(rows, comm, job, layout) as (rows, host, device):
        comm.together(lambda: _check_memory(job, rows, layout.shape, host, device, penalty.scope == "matrix"))
        loss: Any = measured
        if not measured and type(penalty) is not L1:
            shape = layout.shape[:: -1 if layout.transposed else 1]
            loss = PenaltyLoss(_place(penalty, rows, shape, comm, device), device.xp)
        shard = comm.together(lambda: device.shard(rows, loss))
        data, seed = summarise(shard, comm, layout.transposed), comm.decide(lambda: np.random.SeedSequence(job.seed))
        # The noise's spectral norm, which λ_L must match, shrinks with the share of it that is observed.
        share = data.observed / (data.m * shard.n)
        weights = Lambda(weights.l * share**0.5, weights.s)
        if job.lam_l is None and job.lam_s is None:
            weights = above_the_noise(weights, layout.shape, share)
        if measured:
            weights = Lambda((measured.gain * max(layout.shape)) ** 0.5, weights.s)
            lam = job.lam_l and job.lam_l / measured.norm**2, job.lam_s and job.lam_s / measured.norm
            yield Measured(shard, comm, host, measured.summarise(data), weights, *lam, seed), layout
        elif job.constraint:
            problem = Constrained(shard, comm, host, data, weights, None, None, seed)
            problem.constrain(job.constraint[0] or max(layout.shape) ** -0.5, job.constraint[1], job.settings.tol)
            yield problem, layout
        else:
            yield Problem(shard, comm, host, data, weights, job.lam_l, job.lam_s, seed), layout


def _start(problem: Problem, layout: Layout, job: Job, warm: Warm | None, state: State | None) -> Factors | None:
    if state:
        state.restore(problem)
        if state.U is None:
            return from_row_space(problem, state.V, problem.lam.s)
        U, V = state.U, state.V * state.s
    elif warm:
        U, V = layout.to_solved(warm.U, warm.V)
        if warm.lam_s and problem.tuner.active:
            problem.move_to(warm.lam_s)
    else:
        return None
    U, s, V = from_any(problem, problem.device.upload(U, np.float64), V)
    k = min(job.settings.rank_cap(problem), int(np.count_nonzero(s > 1e-6 * problem.lam.l)))
    return Factors(problem.xp.ascontiguousarray(U[:, :k]), s[:k], V[:, :k])


def _sparse(problem: Problem, rows: Rows, shape: Any, penalty: Penalty, U: np.ndarray, right: np.ndarray) -> Any:
    """S for a penalty other than l1. It may depend on other ranks' rows, so it is built now."""
    loss = problem.shard.loss
    if isinstance(loss, MeasuredLoss):
        return loss.norm * penalty.prox(loss.misfit(U @ right), problem.lam.s, 1.0)[0]
    if type(penalty) is L1:
        return None
    R = np.nan_to_num(host_values(rows, slice(0, len(U))) - U @ right)
    placed = _place(penalty, rows, shape, problem.comm, problem.host)
    return placed.prox(R, problem.lam.s, 1.0)


def _empty(rows: Rows, comm: Communicator) -> tuple[np.ndarray, int]:
    """This rank's rows in which nothing was observed, and the count of such columns."""
    by_row, by_column = np.zeros(rows.shape[0], bool), np.zeros(rows.shape[1], bool)
    for span in cut(len(by_row), len(by_row) if rows.sparse else 1 + 2**20 // len(by_column)):
        if rows.sparse:
            csr = rows.scattered(span)
            by_row[span], by_column[csr.indices] = np.diff(csr.indptr) > 0, True
        else:
            seen = ~np.isnan(host_values(rows, span))
            by_row[span], by_column = seen.any(axis=1), by_column | seen.any(axis=0)
    return np.flatnonzero(~by_row), int(np.count_nonzero(~comm.allreduce(by_column, np.logical_or)))


def solve(
    rows: Rows,
    comm: Communicator,
    job: Job,
    watchers: list[Watcher],
    warm: Warm | None = None,
    state: State | None = None,
    measured: MeasuredLoss | None = None,
) -> Answer:
    began = time.perf_counter()
    with open_problem(rows, comm, job, measured) as (problem, layout):
        store = Checkpoint(problem, layout, job) if job.checkpoint else None
        if store:
            saved, watchers = store.load(), [store.watch, *watchers]
            state = saved if saved and (not state or len(saved.history) >= len(state.history)) else state
        run = Run(list(state.history), resumed=state.snapshot) if state else Run()
        resumed, start = len(run.history), [_start(problem, layout, job, warm, state)]
        saved = state = None  # the solver frees these arrays, and the start's, as it replaces them
        drive(problem, job.settings, start.pop(), watchers, run, keep=store.save if store else None)
        assert run.best
        factors = run.best.factors
        U, V = layout.to_user(problem.device.download(factors.U), factors.V)
        S = _sparse(problem, rows, layout.shape, job.penalty, U, (V * factors.s).T)
        empty, empty_columns = (
            _empty(rows, comm)
            if problem.data.observed < problem.m * problem.n and not measured
            else (np.zeros(0, int), 0)
        )
        if job.keep_gaps:
            U = U.copy()
            U[empty] = np.nan
        facts = {
            "empty_rows": 0 if job.keep_gaps else sum(comm.gather(len(empty))),
            "empty_columns": empty_columns,
            "observed": problem.data.observed,
            "scattered": job.sparse,
            "objective": run.best.objective,
            "lower_bound": min(run.bound, run.best.objective),
            "gap": run.gap,
            "status": run.status,
            "tol": job.settings.tol,
            "penalty": hooks.label(job.penalty),
            "epsilon": None,
            "threshold": problem.lam.s,
            **problem.facts(*factors),
            "solver": "+".join(dict.fromkeys(entry["solver"] for entry in run.history)),
            "devices": comm.gather(problem.device.name),
            "compiled": problem.host.compiled,
            "failure_probability": problem.failure_probability,
            "resumed_from": resumed,
            "shape": layout.shape,
            "measurements": measured and measured.b.size,
            "history": run.history,
            "seconds": time.perf_counter() - began,
        }
    return Answer(U, S, factors.s, np.ascontiguousarray(V.T), comm.broadcast(facts))
