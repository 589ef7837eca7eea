"""A rough solve on a sample of rows, in one process. It gives λ, the rank and a start for all rows."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from ..kernels.devices.cpu import Cpu
from ..kernels.rows import Block, Rows
from ..model.comm import Communicator
from ..model.factors import Factors
from ..model.problem import Lambda, Problem
from ..model.summary import draw_rows, summarise
from ..model.tuning import above_the_noise
from .base import Settings, Step
from .choice import admm_fits, starts_better
from .descent import FAR, ROUGH, RUNG, TOP, descend, is_far, top_ease
from .epochs import epochs
from .lagqn import lagqn_steps
from .start import first_guess, from_row_space

SAMPLE_ENTRIES, FEWEST_ROWS, WORTH_IT = 250_000, 300, 6  # the sample's size, and how many times larger X must be
ROWS_A_COMPONENT, DENSE = 8, 0.5  # the sample speaks for X with so many rows, and this share of entries observed
ROWS_TO_RECOVER = 30  # with fewer for each component, it cannot follow λ down to data without noise
LEAST_NOISE = 0.4  # the share of ‖Z‖² that is taken to be noise, at least
LOOSE_STEPS, MOST_STEPS = 12, 40  # for the start of `fit`, and for a rank that may be high
LAGQN_RUNGS, LAGQN_STEPS = 3, 15  # of λ, and on each. V is then as good as a sample can give it
LOOSE_LEVEL = 0.2  # that start has its λ when a rung moves the logarithm by less. `fit` measures the noise anew


def _alone(Y: Any, host: Cpu, weights: Lambda, lam: tuple[Any, Any], seed: Any) -> Problem:
    comm, shard = Communicator(), host.shard(Rows([Block(0, Y)]))
    return Problem(shard, comm, host, summarise(shard, comm, False), weights, *lam, seed)


def _until_ripe(steps: Iterator[Step], most: int) -> Factors:
    for step in islice(steps, most):
        if step.ripe or step.stuck:
            break
    return step.factors()


def _weights(shape: tuple[int, int], share: float) -> Lambda:
    """λ for a noise level of 1, where this share of a tall matrix is observed."""
    return above_the_noise(Lambda((shape[0] * share) ** 0.5, 1), shape, share)


def loose_optimum(Y: np.ndarray, host: Cpu, stopped: Callable[[], bool]) -> tuple[np.ndarray, np.ndarray]:
    """A and B, where ABᵀ is near the convex optimum for a dense Y with NaN in its gaps, and λ is chosen from the data.
    Nothing is proved."""
    if len(Y) < Y.shape[1]:
        return loose_optimum(np.ascontiguousarray(Y.T), host, stopped)[::-1]
    if not np.nan_to_num(Y).any():
        return np.zeros((len(Y), 0)), np.zeros((Y.shape[1], 0))
    share, settings = float(np.mean(Y == Y)), Settings(tol=ROUGH)
    problem = _alone(Y, host, _weights(Y.shape, share), (None, None), 0)
    first = level = problem.lam.s
    rank = -1  # at the end of the last rung, as `level` is
    for step in islice(descend(problem, settings, first_guess(problem, settings)), LOOSE_STEPS):
        if stopped():
            break
        if problem.lam.s == level:  # within a rung
            continue
        # While L lacks components λ rises, and may pause before it falls.
        if step.rank == rank and level < first and abs(math.log(problem.lam.s / level)) < LOOSE_LEVEL:
            break
        rank, level = step.rank, problem.lam.s
    L = step.factors()
    return L.U * L.s, L.V


def _correction(problem: Problem, small: Problem, k: int) -> float:
    """From the sample's λ_S to that of all rows. Z is λ_L along each component, which weighs more among fewer rows."""

    def noise_share(p: Problem) -> float:
        return max(1 - 2 * k * (p.lam.l / p.lam.s) ** 2 / p.data.observed, LEAST_NOISE) / (1 - k / p.m)

    return min(1.0, noise_share(small) / noise_share(problem)) ** 0.5


class Found(NamedTuple):
    level: float  # λ_S
    V: np.ndarray
    strengths: np.ndarray  # the singular values, over λ_L
    holds: bool  # for all rows


def _found(small: Problem, level: float, L: Factors, holds: bool) -> Found:
    return Found(level, L.V, L.s / small.lam.l, holds)


def _by_lagqn(small: Problem, settings: Settings) -> Factors:
    """So that LagQN owes nothing to Split-SPCP. An entry moves by λ_S a step, so λ falls by rungs."""
    lam, L = small.lam, first_guess(small, settings)
    top = max(TOP * small.data.spread / lam.s, 1)
    for ease in np.geomspace(top, 1, 1 + math.ceil(math.log(top, 1 / RUNG)))[:LAGQN_RUNGS]:
        small.lam = lam.times(float(ease))
        L = _until_ripe(lagqn_steps(small, settings, L), LAGQN_STEPS)
    return L


def _on_sample(problem: Problem, settings: Settings, Y: np.ndarray) -> Found:
    """λ_L follows the noise's spectral norm down to the sample's size."""
    (m, n), settings = Y.shape, replace(settings, tol=ROUGH, max_rank=min(settings.rank_cap(problem), len(Y) // 2))
    weights = _weights((m, n), problem.observed_share)
    lam = problem.lam.l * (m**0.5 + n**0.5) / (problem.m**0.5 + n**0.5), problem.lam.s
    small = _alone(Y, problem.host, weights, lam if problem.settled else (None, None), problem.rng)
    if small.settled and settings.solver == "lagqn":
        return _found(small, lam[1], _by_lagqn(small, settings), True)
    if small.settled and not is_far(small):
        return _found(small, lam[1], _until_ripe(epochs(small, settings, None, lambda _: False), MOST_STEPS), True)
    for step in descend(small, settings, first_guess(small, settings), top_ease(small)):
        if is_far(small) and ROWS_TO_RECOVER * step.rank > m:
            return _found(small, FAR * small.data.spread, step.factors(), False)
    level = small.lam.s * (1 if problem.settled else _correction(problem, small, step.rank))
    return _found(small, level, step.factors(), ROWS_A_COMPONENT * step.rank <= m)


def piloted(problem: Problem, settings: Settings) -> Factors | None:
    """A start, with λ settled if the sample can tell it. None where a sample would not help."""
    count = max(SAMPLE_ENTRIES // problem.n, FEWEST_ROWS)
    plain = problem.plain and settings.init == "rsvd" and not settings.rank and problem.observed_share > DENSE
    if not plain or problem.m < WORTH_IT * count:
        return None
    numbers = np.random.default_rng(0).choice(problem.m, count, replace=False)
    Y = draw_rows(problem.shard.rows, problem.comm, numbers)[1]
    found = problem.comm.decide(lambda: _on_sample(problem, settings, Y) if np.nan_to_num(Y).any() else None)
    if found is None:
        return None
    if not problem.settled:
        problem.move_to(found.level)
        problem.tuner.active = not found.holds
    # Where the spectrum runs down to λ_L, ADMM's first steps undo whatever the rows have gained from tighter clips.
    gapless = settings.solver == "auto" and problem.settled and found.strengths.min(initial=1) < 1
    rough = gapless and not settings.max_rank and starts_better(problem, found.strengths * problem.lam.l)
    return from_row_space(problem, found.V, found.level, rough and admm_fits(problem))
