"""When a proof is worth its cost. These are cheap guesses at how far a solver has come, and they prove nothing."""

import math
from typing import NamedTuple

from ..model.certificate import Proof, residual_gap
from ..model.problem import Problem
from .snapshot import Resumable
from .split import Report

SPAN, SLOWEST = 4, 0.9  # decreases that are compared with as many before them, and the highest ratio that is believed
NEARLY, FINISHING = 0.3, 5.0  # of tol, the decrease still to come when L is good, and when it is about to be
PROGRESS, CRAWL, STALL = 0.8, 12, 150  # the factor that counts as progress, and iterations without it
COSTLY = 40  # with more columns for each of the rank, a proof costs several passes, so we aim at half of tol
MISSED = 10.0  # times the forecast gap: a Z that exceeds λ_L by more shows a direction that the rank lacks
ROUNDING = 1e-6  # times tol²: an epoch that gains less has gained nothing


class Outlook(NamedTuple):
    gap: float  # that the residual would prove
    left: float  # the decrease still to come, relative to the objective
    gain: float  # of the last iterations, likewise
    passes: float  # until the residual would prove L, if L is good already; else 0
    ripe: bool
    futile: bool
    stalled: bool


def still_to_come(drops: list[float]) -> tuple[float, float]:
    """Of a series of decreases, were it geometric: the rest of its sum, and its ratio."""
    span = min(SPAN, len(drops) // 2)
    if span < 2:
        return math.inf, 1.0
    recent, earlier = sum(drops[-span:]), sum(drops[-2 * span : -span])
    ratio = min(recent / earlier, SLOWEST**span) if earlier else 0.0
    return recent * ratio / (1 - ratio), ratio ** (1 / span)


class Forecast(Resumable):
    """For Split-SPCP. It ends an epoch early if the residual would prove L, or if L is good and only its bound lags."""

    STATE = "aim", "iterations", "least", "improved", "length", "drops", "gap"

    def __init__(self, problem: Problem, tol: float) -> None:
        self.problem, self.tol, self.aim = problem, tol, tol
        self.iterations, self.least, self.improved = 0, math.inf, 0

    def begin(self, length: int, rank: int) -> None:
        self.length, self.drops, self.gap = length, list[float](), math.inf
        self.aim = min(self.aim, self.tol / 2) if self.problem.n > COSTLY * rank else self.aim

    def after(self, report: Report) -> Outlook | None:
        """None while the epoch should go on."""
        self.iterations += 1
        self.drops.append(report.drop / (report.scale or 1))
        left, rate = still_to_come(self.drops)
        # An epoch that is about to finish the job is not cut short: that would lose its history.
        over = not report.drop or len(self.drops) >= self.length * (2 if left < FINISHING * self.tol else 1)
        if report.glimpse and (over or self.drops[-1] < self.tol**0.5):
            self.gap = residual_gap(self.problem, report.glimpse)
        if self.gap < PROGRESS * self.least:
            self.least, self.improved = self.gap, self.iterations
        idle, passes, ripe = self.iterations - self.improved, 0.0, self.gap <= self.aim
        if left < NEARLY * self.tol and self.aim < self.gap < math.inf:  # that gap falls only as the root of the error
            passes = math.inf if idle > CRAWL else 2 * math.log(self.aim / self.gap) / math.log(max(rate, 1e-3))
        if not (over or ripe or (passes > self.length and len(self.drops) > 2 * SPAN)):
            return None
        futile = not report.drop or sum(self.drops) < ROUNDING * self.tol**2
        return Outlook(self.gap, left, sum(self.drops[-2 * SPAN :]), passes, ripe, futile, idle > STALL)

    def faulted(self, proof: Proof) -> bool:
        """After a proof that may have failed: aim lower, and say whether the rank was at fault."""
        self.aim /= 2
        return proof.norm / self.problem.lam.l - 1 > 2 * MISSED * self.aim


# Gap over motion until a proof measures it, by whether L starts good. It errs high, as a proof costs several steps.
FIRST_SLOPE = {False: 0.07, True: 0.2}
SETTLED_STEPS, SETTLED_SLOPE = 14, 0.045  # the gap falls faster than the motion, so from here on the guess is lower
NEAR, STILLER = 10.0, 0.9  # times tol: a gap that is worth checking often; the factor that counts as progress
STALL_STEPS = 200, 500  # without less motion, and without a smaller gap, beyond what those took to reach
EXACTLY = 1e-6  # the motion down to which fast convergence is followed past tol


class Motion(Resumable):
    """For ADMM, whose gap follows its motion: ρ‖L + E − X‖ over ‖Y‖."""

    STATE = "slope", "history", "due", "gap", "stillest", "tightest"

    def __init__(self, tol: float, exact_fit: bool, good_start: bool) -> None:
        self.tol, self.exact_fit, self.slope = tol, exact_fit, FIRST_SLOPE[good_start]
        self.history, self.due, self.gap = list[float](), 0, math.inf
        self.stillest = self.tightest = math.inf, 0  # the least motion and gap so far, and their steps

    def add(self, motion: float) -> None:
        self.history.append(motion)
        if len(self.history) == SETTLED_STEPS and self.slope == FIRST_SLOPE[False]:
            self.slope = SETTLED_SLOPE
        if motion < STILLER * self.stillest[0]:
            self.stillest = motion, len(self.history)

    @property
    def idle(self) -> int:
        return len(self.history) - self.stillest[1]

    @property
    def halving(self) -> bool:
        return self.history[-1] < 0.5 * self.history[-SPAN - 1 :][0]

    def ripe(self, excess: float) -> bool:
        """`excess` is what another solver's L takes of the gap."""
        steps, motion = len(self.history), self.history[-1]
        overdue = 1.3 * self.due + 5 if self.gap < NEAR * self.tol else 2 * self.due + 60  # if the slope misleads
        if steps >= overdue:
            return True
        # Exact recovery shows as fast linear convergence, in which each further digit is cheap.
        cheap = self.exact_fit and motion > EXACTLY and self.halving
        return steps >= self.due and self.slope * motion <= self.tol - excess and not cheap

    def stalled(self) -> bool:
        """The motion scales with ρ, so a stall must show in the gap too."""
        return (
            self.idle > STALL_STEPS[0] + self.stillest[1] and len(self.history) > STALL_STEPS[1] + 3 * self.tightest[1]
        )

    def proved(self, gap: float, excess: float) -> bool:
        """Learn from a proof. Returns whether it was better than the last."""
        steps, better = len(self.history), gap < STILLER * self.gap
        self.due, self.gap = steps + 2 + steps // 25, gap
        self.tightest = (gap, steps) if gap < STILLER * self.tightest[0] else self.tightest
        self.slope = 1.05 * max(gap - excess, NEARLY * gap) / (self.history[-1] or 1)
        return better
