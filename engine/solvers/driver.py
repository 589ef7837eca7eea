"""The one loop that runs every solver: step, prove when ripe, record, and agree on when to stop."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..model.certificate import Proof, relative_gap
from ..model.factors import Factors
from ..model.problem import Problem
from .base import Settings, Step
from .course import course
from .snapshot import Snapshot

STOPS = (None, "time_limit", "stopped", "interrupted", "terminated")  # the last that any rank asks for wins


class Ended(RuntimeError):
    """SIGTERM has reached some rank. There is no time for an answer."""


@dataclass
class Run:
    """A solve so far."""

    history: list[dict[str, Any]] = field(default_factory=list)
    best: Proof | None = None  # the lowest objective that was evaluated
    bound: float = 0.0  # the highest that was proved
    status: str = "running"
    resumed: Snapshot | None = None  # of the last step in the history, until the solver has taken it

    @property
    def gap(self) -> float | None:
        return relative_gap(self.best.objective, self.bound) if self.best else None

    def take(self, proof: Proof, tol: float) -> None:
        """Neither L nor the bound improves at every step, so the best of each may come from different proofs."""
        self.bound = max(self.bound, proof.bound)
        if self.best is None or proof.objective <= self.best.objective:
            self.best = proof
        for candidate in (self.best, proof):  # a huge outlier can hide in rounding which of them is better
            if candidate.holds(self.bound, tol):
                self.best = candidate
                self.status = "converged"
                return


# Called on every rank after each iteration. May communicate. Returns a status to stop with, or None.
Watcher = Callable[[Run, Problem, Step], str | None]


def drive(
    problem: Problem,
    settings: Settings,
    start: Factors | None,
    watchers: list[Watcher],
    run: Run,
    clock: Callable[[], float] = time.perf_counter,
    keep: Callable[[Run, Step], None] | None = None,
) -> Run:
    """`keep` gets the last step, before a stop has forced a proof on the solver."""
    began = clock() - (run.history[-1]["seconds"] if run.history else 0.0)
    deadline = clock() + (settings.time_limit or math.inf)
    steps, run.resumed = course(problem, settings, start, run.resumed), None
    del start
    for left in reversed(range(settings.max_iter)):
        step = next(steps)
        if step.ripe:
            run.take(step.prove(), settings.tol)
        run.history.append(
            {
                "iteration": len(run.history) + 1,
                "seconds": clock() - began,
                "objective": problem.stated(step.objective),
                "gap": run.gap,
                "rank": step.rank,
                "lam_s": problem.lam.s,
                "solver": step.solver,
            }
        )
        wishes = [watch(run, problem, step) for watch in watchers] + ["time_limit" if clock() > deadline else None]
        stop = STOPS[problem.comm.allreduce([max(map(STOPS.index, wishes))], np.maximum)[0]]
        if keep and (run.status == "converged" or stop or step.stuck or not left):
            keep(run, step)
        if stop == "terminated":
            raise Ended(f"SIGTERM ended the solve at iteration {len(run.history)}; the same call resumes it")
        if run.status == "converged":
            break
        if stop or step.stuck or not left:
            run.status = stop or step.stuck or "max_iter"
            if not step.ripe:
                # A λ that was still moving has no proof of being the chosen one, whatever the gap.
                run.take(step.prove(), settings.tol if problem.settled and stop != "interrupted" else -1)
            break
        del step  # it refers to arrays that the next one replaces
    assert run.best
    run.history[-1].update(objective=run.best.objective, gap=run.gap, rank=len(run.best.factors.s))
    return run
