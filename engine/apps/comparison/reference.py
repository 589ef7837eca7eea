"""The solve before a race. It chooses any λ that is left out, and proves the bound that all are scored on."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from ...kernels.compiler.preparation import working_clock
from ...model.problem import Problem
from ...solvers.base import Settings
from ...solvers.driver import Run, Watcher, drive
from .scores import sparse_part

SHARPER = 5  # times the tightest tolerance of the race, so that the bound takes little of that


class Reference(NamedTuple):
    lam_l: float
    lam_s: float
    lower_bound: float
    bound_gap: float  # the optimum is at most this share above the bound
    # Of the best known solution, for the methods that take these in place of λ:
    rank: int
    outlier_share: float
    nuclear_norm: float
    l1_norm: float


def solve_reference(
    problem: Problem, settings: Settings, tolerance: float, seconds: float | None, listen: Callable[[Any], Any]
) -> Reference:
    tight = replace(settings, solver="auto", tol=tolerance / SHARPER, time_limit=seconds)
    watchers: list[Watcher] = [lambda run, *_: listen({**run.history[-1], "solver": "reference"})]
    run = drive(problem, tight, None, watchers, Run(), working_clock)
    assert run.best and run.gap is not None
    L = run.best.factors
    _, l1_norm, nonzeros = sparse_part(problem, L)
    share = nonzeros / problem.data.observed
    return problem.comm.broadcast(Reference(*problem.lam, run.bound, run.gap, len(L.s), share, math.fsum(L.s), l1_norm))
