"""Every solver on one problem, with the same λ and time, scored on one objective with the clock stopped."""

import ctypes
import gc
import math
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ...kernels.compiler.jit import compilations
from ...kernels.devices.cuda import Cuda
from ...kernels.protocols import Sums, Tile
from ...model.certificate import relative_gap
from ...model.factors import Factors, exact, from_any, zero
from ...model.problem import Problem
from ...solvers.base import Settings
from ...solvers.course import course
from ...solvers.driver import Run, Watcher, drive
from .rivals import RIVALS, Given

TARGETS = ("1e-2", "1e-3", "1e-4", "1e-6")
PARTS = ("kernels", "svd", "qr", "communication")
Steps = Iterator[Callable[[], Factors]]  # each step yields a way to get its L


def measure(problem: Problem, L: Factors) -> dict[str, Any]:
    """The objective, the size of S, and the paper's corrected Akaike criterion."""
    xp, shard, lam, (U, s, V) = problem.xp, problem.shard, problem.lam.s, L
    right = problem.device.upload((V * s).T)

    def work(tile: Tile) -> Sums:
        x = shard.values(tile)
        seen = x == x
        size = xp.where(seen, xp.abs(x - U[tile.rows] @ right), 0.0)
        z, x = xp.minimum(size, lam), xp.where(seen, x, 0.0)
        return (xp.stack([(z * z).sum(), (size - z).sum(), (size > lam).sum(), (x * x).sum()]),)

    zz, l1, nonzeros, xx = problem.total(*shard.sweep(work, len(s)))[0].tolist()
    count, k, nuclear = problem.data.observed, len(s), math.fsum(s)
    p = k * (problem.m + problem.n - k) + nonzeros + (count * zz / xx if xx else 0)
    aicc = None  # its correction changes sign past count − 1 parameters
    if p < count - 1 and xx and l1 and k:
        log_likelihood = (
            -0.5 * count * (math.log(2 * math.pi * xx / count) + zz / xx)
            - count * (math.log(2 * l1 / count) + 0.5)
            - k * (math.log(2 * nuclear / k) + 0.5)
        )
        aicc = 2 * (p - log_likelihood) + 2 * p * (p + 1) / (count - p - 1)
    objective = problem.lam.l * nuclear + lam * l1 + 0.5 * zz
    return {"objective": objective, "rank": k, "sparse_share": nonzeros / count, "l1_norm": l1, "aicc": aicc}


def _ours(problem: Problem, settings: Settings) -> Steps:
    # Past the last target, so that no time goes into a bound; yet not so tight that ADMM takes its slow, exact way.
    for step in course(problem, replace(settings, tol=1e-8), None):
        if settings.solver not in ("auto", step.solver):  # it has handed over
            return
        yield lambda step=step: exact(problem, step.factors())  # type: ignore[misc]
        if step.stuck:
            return


def _rival(problem: Problem, name: str, best: Factors, facts: dict[str, Any]) -> Steps:
    shard = problem.shard
    X = problem.device.download(shard.values(shard.tiles.read(slice(0, shard.m))))
    told = len(best.s), round(facts["sparse_share"] * problem.data.observed), math.fsum(best.s), facts["l1_norm"]
    steps = RIVALS[name](Given(np.nan_to_num(X), X == X, problem.lam.l, problem.lam.s, *told, problem.comm.meter))

    def factors() -> Factors:
        V = np.linalg.eigh(L.T @ L)[1]  # in this basis the columns are nearly orthogonal
        U, s, V = from_any(problem, problem.device.upload(L @ V), V)
        k = int(np.count_nonzero(s > 1e-9 * s.max(initial=0)))
        return Factors(U[:, :k], s[:k], V[:, :k])

    while True:
        with problem.host.all_cores(), problem.comm.meter.section("kernels"):
            L: Any = next(steps, None)
        if L is None:
            return
        yield factors


class _Stopwatch:
    """Time, traffic and memory, counted only while a solver steps."""

    def __init__(self, problem: Problem) -> None:
        import psutil

        gc.collect()
        with suppress(OSError, AttributeError, TypeError):
            ctypes.CDLL(None).malloc_trim(0)  # or the last solver's freed memory would hide this one's
        self.problem, self.process = problem, psutil.Process()
        self.spent: dict[str, float] = Counter()  # type: ignore[assignment]
        self.floor = self.peak = self.process.memory_info().rss
        self.gpu = problem.device if isinstance(problem.device, Cuda) else None
        self.gpu_floor = self.gpu_peak = self.gpu.used_memory() if self.gpu else 0

    def _readings(self) -> dict[str, float]:
        meter = self.problem.comm.meter
        readings = {part: meter.seconds[part] for part in PARTS}
        readings["kernels"] += sum(device.seconds for device in {self.problem.device, self.problem.host})
        return {**readings, "seconds": time.perf_counter(), "bytes": meter.bytes_sent, "rounds": meter.rounds}

    def _note_gpu(self, used: int) -> None:
        self.gpu_peak = max(self.gpu_peak, used)

    def _sample(self, done: threading.Event) -> None:
        finished = False
        while not finished:
            finished = done.wait(0.01)
            self.peak = max(self.peak, self.process.memory_info().rss)

    @contextmanager
    def running(self) -> Iterator[None]:
        done = threading.Event()
        sampler = threading.Thread(target=self._sample, args=(done,))
        sampler.start()
        before = self._readings()
        try:
            with self.gpu.watching_memory(self._note_gpu) if self.gpu else nullcontext():
                yield
            self.problem.device.download(self.problem.xp.zeros(1))  # a GPU's queue must drain
            for name, value in self._readings().items():
                self.spent[name] += value - before[name]
        finally:
            done.set()
            sampler.join()


def _race(
    problem: Problem,
    steps: Steps,
    budget: float,
    bound: float,
    stopped: Callable[[], bool],
    truth_error: Callable[[Factors], Any],
) -> dict[str, Any]:
    comm, watch = problem.comm, _Stopwatch(problem)
    curve, facts, iterations, ended = [], measure(problem, zero(problem)), 0, None
    began, spacing = time.perf_counter(), 40
    while not ended:
        with watch.running():
            for _ in range(1 + iterations // spacing):  # later on, scoring every step would take for ever
                factors = next(steps, None)
                iterations += factors is not None
        clocks = [watch.spent["seconds"], time.perf_counter() - began, stopped()]
        seconds, with_scoring, stop = comm.allreduce(clocks, np.maximum).tolist()
        spacing = 4 if with_scoring > 4 * seconds + 5 else 40
        if factors is None:
            ended = "its own stopping rule"
            break
        L = factors()
        facts = {**measure(problem, L), "truth_error": truth_error(L)}
        del L
        curve.append((seconds, facts["objective"]))
        reached = relative_gap(facts["objective"], bound) <= float(TARGETS[-1])
        ended = (
            "reached the last target"
            if reached
            else "interrupted"
            if stop
            else "time limit"
            if seconds >= budget
            else None
        )
    own = watch.spent, watch.peak - watch.floor, watch.gpu_peak - watch.gpu_floor
    spent, on_hosts, on_gpus = zip(*comm.gather(own), strict=True)
    split = {part: sum(rank[part] for rank in spent) / comm.size for part in PARTS}
    totals = {"peak_memory": sum(on_hosts) + sum(on_gpus), "peak_gpu_memory": sum(on_gpus)}
    totals["bytes_sent"] = int(sum(rank["bytes"] for rank in spent))
    totals["rounds"] = int(max(rank["rounds"] for rank in spent))
    split["other"] = max(0.0, seconds - sum(split.values()))
    return {
        **facts,
        **totals,
        "ended": ended,
        "iterations": iterations,
        "seconds": seconds,
        "time_split": split,
        "objectives": curve,
    }


def _compiled_since(problem: Problem, before: int) -> bool:
    """CuPy compiles each of its own kernels when it is first used, and does not say so. So on a GPU, it may have."""
    return any(problem.comm.gather(compilations() > before or isinstance(problem.device, Cuda)))


def contest(
    problem: Problem,
    settings: Settings,
    names: list[str],
    listen: Callable[[Any], Any],
    truth_error: Callable[[Factors], Any],
) -> dict[str, Any]:
    """`listen` is told of progress and returns a true value to stop."""
    budget = settings.time_limit or math.inf
    tight = replace(settings, solver="auto", tol=2e-7, time_limit=2 * budget)
    reference, before = Run(), compilations()
    watchers: list[Watcher] = [lambda run, *_: listen({**run.history[-1], "solver": "reference"})]
    drive(problem, tight, None, watchers, reference)
    if reference.best and reference.status == "time_limit" and _compiled_since(problem, before):
        reference = drive(problem, tight, reference.best.factors, watchers, Run())
    assert reference.best
    problem.tuner.active = False
    best, rows = reference.best.factors, []
    known = measure(problem, best)
    for name in names:
        if any(problem.comm.gather(listen(None))):
            break
        listen({"iteration": 0, "rank": 0, "gap": None, "solver": name})
        for _ in range(2):  # again if a kernel was compiled on the solver's time
            own, before = replace(settings, solver=name), compilations()
            steps = _rival(problem, name, best, known) if name in RIVALS else _ours(problem, own)
            row = _race(problem, steps, budget, reference.bound, lambda: bool(listen(None)), truth_error)
            del steps
            if row["ended"] == "interrupted" or not _compiled_since(problem, before):
                break
        del row["l1_norm"]
        row["curve"] = [(seconds, relative_gap(value, reference.bound)) for seconds, value in row["objectives"]]
        times = {t: next((seconds for seconds, error in row["curve"] if error <= float(t)), None) for t in TARGETS}
        rows.append({"solver": name, "time_to": times, "error": relative_gap(row["objective"], reference.bound), **row})
    facts = {
        "lam_l": problem.lam.l,
        "lam_s": problem.lam.s,
        "ranks": problem.comm.size,
        "time_limit": settings.time_limit,
    }
    return problem.comm.broadcast(
        {**facts, "lower_bound": reference.bound, "bound_gap": reference.gap, "solvers": rows}
    )
