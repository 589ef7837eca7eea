"""The solve before a race. It chooses any λ that is left out, and proves the bound that all are scored on."""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...kernels.compiler.preparation import working_clock
from ...model.comm import Communicator
from ...model.problem import Problem
from ...runtimes.job import Job
from ...solvers.driver import Run, Watcher, drive
from .scores import count_beyond, sparse_part

OUTLYING = 3  # times λ_S, which is about the noise's spread. S also holds the noise's tails, which are no outliers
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


def afresh(problem: Problem, comm: Communicator, seed: int | None) -> Problem:
    """The same rows, with a λ and a random stream that no earlier solve has moved, and no later one will feel."""
    own = copy.copy(problem)
    own.comm, own.tuner = comm, replace(problem.tuner)
    own.rng = np.random.default_rng(comm.decide(lambda: np.random.SeedSequence(seed)))
    return own


def solve_reference(
    problem: Problem, job: Job, tolerance: float, seconds: float | None, listen: Callable[[Any], Any]
) -> Reference:
    problem = afresh(problem, problem.comm, job.seed)
    tight = replace(job.settings, solver="auto", tol=tolerance / SHARPER, time_limit=seconds)
    watchers: list[Watcher] = [lambda run, *_: listen({**run.history[-1], "solver": "reference"})]
    run = drive(problem, tight, None, watchers, Run(), working_clock)
    assert run.best and run.gap is not None
    L = run.best.factors
    l1_norm = sparse_part(problem, L)[1]
    share = count_beyond(problem, L, OUTLYING * problem.lam.s) / problem.data.observed
    return problem.comm.broadcast(Reference(*problem.lam, run.bound, run.gap, len(L.s), share, math.fsum(L.s), l1_norm))
