"""Split-SPCP on a sample of rows, in one process. It gives λ, the rank and a start for all rows."""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from ..kernels.devices.cpu import Cpu
from ..kernels.rows import Block, Rows
from ..model.comm import Communicator
from ..model.factors import Factors
from ..model.problem import Lambda, Problem
from ..model.survey import draw_rows, survey
from ..model.tuning import above_the_noise
from .base import Settings
from .descent import FAR, ROUGH, descend, is_far, top_ease
from .epochs import epochs
from .start import first_guess, from_row_space

SAMPLE_ENTRIES, FEWEST_ROWS, WORTH_IT = 250_000, 300, 6  # the sample's size, and how many times larger X must be
ROWS_A_COMPONENT, DENSE = 8, 0.5  # the sample speaks for X with so many rows, and this share of entries observed
ROWS_TO_RECOVER = 30  # with fewer for each component, it cannot follow λ down to data without noise
LEAST_NOISE = 0.4  # the share of ‖Z‖² that is taken to be noise, at least
LOOSE_STEPS, MOST_STEPS = 12, 40  # for the start of `fit`, and for a rank that may be high
LOOSE_LEVEL = 0.2  # that start has its λ when a rung moves the logarithm by less. `fit` measures the noise anew


def _alone(Y: Any, host: Cpu, weights: Lambda, lam: tuple[Any, Any], seed: Any) -> Problem:
    comm, shard = Communicator(), host.shard(Rows([Block(0, Y)]))
    return Problem(shard, comm, host, survey(shard, comm, False), weights, *lam, seed)


def _roughly(problem: Problem, settings: Settings, steps: int) -> Factors:
    for step in islice(epochs(problem, settings, None, lambda _: False), steps):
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


def _on_sample(problem: Problem, settings: Settings, Y: np.ndarray) -> tuple[float, np.ndarray, bool]:
    """λ_S, V, and whether they hold for all rows. λ_L follows the noise's spectral norm down to the sample's size."""
    (m, n), settings = Y.shape, replace(settings, tol=ROUGH, max_rank=min(settings.rank_cap(problem), len(Y) // 2))
    weights = _weights((m, n), problem.observed_share)
    lam = problem.lam.l * (m**0.5 + n**0.5) / (problem.m**0.5 + n**0.5), problem.lam.s
    small = _alone(Y, problem.host, weights, lam if problem.settled else (None, None), problem.rng)
    if small.settled and not is_far(small):
        return lam[1], _roughly(small, settings, MOST_STEPS).V, True
    for step in descend(small, settings, first_guess(small, settings), top_ease(small)):
        if is_far(small) and ROWS_TO_RECOVER * step.rank > m:
            return FAR * small.data.spread, step.factors().V, False
    level = small.lam.s * (1 if problem.settled else _correction(problem, small, step.rank))
    return level, step.factors().V, ROWS_A_COMPONENT * step.rank <= m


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
    level, V, holds = found
    if not problem.settled:
        problem.move_to(level)
        problem.tuner.active = not holds
    return from_row_space(problem, V, level)
