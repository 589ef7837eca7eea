"""Split-SPCP or ADMM: whichever promises to finish sooner. Costs are in float32 flops, memory traffic included."""

import numpy as np

from ..model.certificate import gram_fits
from ..model.problem import Problem
from .descent import is_far
from .epochs import Epoch

CALLS = 5e7  # what Python adds to any iteration
ADMM_STEPS, BOUND_STEPS = 20, 15  # that it usually needs from a fair start, and for the bound alone
ON_A_PAR = 1.6  # an ADMM step gains at least as much as so many passes, where the rank has no clear end
GAPLESS = 2.5  # or so many, where it is an eighth of the columns and has no gap below it
CREEPING = 1.2  # a rank above a quarter of the columns that still grows by this factor has none


def pass_cost(problem: Problem, k: int) -> float:
    """One L-BFGS iteration on one rank."""
    m, n = problem.m / problem.comm.size, problem.n
    return m * n * (6 * k + 100) + (m + n) * k * (5 * k + 600) + CALLS


def admm_cost(problem: Problem, k: int) -> float:
    """One ADMM step. The eigenproblem does not shrink with more ranks."""
    m, n = problem.m / problem.comm.size, problem.n
    return m * n * (n + 4 * k + 300) + n * n * (15 * n + 1.5e4) + CALLS


def admm_fits(problem: Problem) -> bool:
    return (
        problem.hands_over
        and problem.splits
        and problem.has_room(16.0 * problem.shard.m * problem.n)
        and gram_fits(problem)
    )


def rank_is_high(problem: Problem, k: int) -> bool:
    return admm_cost(problem, k) < ON_A_PAR * pass_cost(problem, k)


def starts_better(problem: Problem, s: np.ndarray) -> bool:
    """Whether ADMM should take a start with these singular values at once.

    Split-SPCP is slow to settle a spectrum that runs down to λ_L.
    """
    k = len(s)
    gapless = s.min(initial=np.inf) < problem.lam.l and k > problem.n / 8
    large = pass_cost(problem, k) > 2 * CALLS  # in a small problem any two steps cost the same
    cheap = admm_cost(problem, k) < (GAPLESS if gapless else ON_A_PAR) * pass_cost(problem, k)
    return large and cheap and not is_far(problem)


def bound_lags(problem: Problem, epoch: Epoch) -> bool:
    """Whether L is good, and ADMM's multiplier is a shorter way to its proof than its own residual."""
    k = len(epoch.L.s)
    slow = epoch.outlook.passes * pass_cost(problem, k) > BOUND_STEPS * admm_cost(problem, k)
    return problem.comm.broadcast(not epoch.growing and (slow or epoch.outlook.futile))


def admm_is_sooner(problem: Problem, epoch: Epoch, cap: int | None) -> bool:
    k = min(problem.n, 2 * len(epoch.L.s)) if epoch.growing else len(epoch.L.s)
    high = (epoch.growing and rank_is_high(problem, k)) or problem.n / 4 < epoch.rank_before < len(epoch.L.s) / CREEPING
    slow = epoch.iterations * pass_cost(problem, len(epoch.L.s)) > ADMM_STEPS * admm_cost(problem, k)
    return (cap is None or cap > k) and (high or slow)
