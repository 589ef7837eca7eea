"""The default: Split-SPCP while the rank is low, and ADMM once that promises to finish sooner."""

from typing import ClassVar

from ..model.certificate import Proof
from ..model.factors import Factors
from ..model.problem import Problem
from .admm import Admm, admm_fits
from .base import Settings, Solver, Step, admm_cost, pass_cost
from .split import Split

ADMM_STEPS = 20  # what it usually needs from a fair start


class Auto:
    tunes: ClassVar[bool] = True

    def __init__(self, problem: Problem, settings: Settings, start: Factors | None) -> None:
        self.problem, self.settings = problem, settings
        self.inner: Solver = Split(problem, settings, start)
        self.name, self.spent, self.rank = self.inner.name, 0.0, 0

    def step(self) -> Step:
        problem, split = self.problem, self.inner
        step = split.step()
        if not isinstance(split, Split):
            return step
        self.spent += pass_cost(problem, step.rank)
        before, self.rank = self.rank, step.rank
        if split.rest is None or (step.ripe and not step.stuck) or step.stuck in ("max_rank", "memory"):
            return step
        rank = min(problem.n, 2 * step.rank) if split.search.short else step.rank
        other = admm_cost(problem, rank)
        high_rank = split.search.short and other < 1.5 * pass_cost(problem, rank)
        # A high rank that still creeps up has no clear end, and the bound will want ADMM anyway.
        high_rank |= not split.travelling and problem.n / 4 < before < step.rank / 1.2
        uncapped = self.settings.rank_cap(problem) > rank or self.settings.max_rank is None
        slow = self.spent > (3 if problem.tuner.updates else 1) * ADMM_STEPS * other
        if uncapped and (high_rank or slow or split.dual or step.stuck) and admm_fits(problem):
            admm = (not self.settings.max_rank and split.dual) or Admm(problem, self.settings, split.rest)
            self.inner, self.name, admm.excess = admm, admm.name, 0.0
            return Step(step.objective, step.rank)
        return step

    def factors(self) -> Factors:
        return self.inner.factors()

    def prove(self) -> Proof:
        return self.inner.prove()
