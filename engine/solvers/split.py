"""Split-SPCP: L-BFGS (lbfgs.py) on the factored objective (factored.py), with no SVD of anything large.

The solve is a series of epochs. Within one, the rank and λ are fixed. Between two, the rank is grown
or trimmed, and λ moves if it is being chosen from the data or approached from above.
"""

import math
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from ..model.certificate import Proof, prove
from ..model.factors import Factors, exact, from_any
from ..model.problem import Problem
from .admm import Admm, admm_fits
from .base import Settings, Step, admm_cost, pass_cost
from .factored import CURVATURE, Factored
from .forecast import Decay, residual_gap
from .growth import RankSearch
from .lbfgs import Lbfgs
from .start import first_guess

EASY = 0.005  # a λ_S below this share of X's spread is approached from above


class Split:
    name = "split"
    tunes: ClassVar[bool] = True

    def __init__(self, problem: Problem, settings: Settings, start: Factors | None) -> None:
        self.problem, self.settings = problem, settings
        self.rest: Factors | None = start or first_guess(problem, settings)  # L between two epochs
        self.rest_is_exact = False
        self.search = RankSearch(problem, settings.rank_cap(problem))
        self.dual: Admm | None = None  # sharpens the bound where the residual is slow to
        # An entry moves by about λ_S an iteration, so both λ start this many times too large.
        far = problem.settled and start is None and problem.lam_s < EASY * problem.data.spread
        self.ease = 0.1 * problem.data.spread / problem.lam_s if far else 1.0
        self.gamma, self.length, self.idle = 1.3 * CURVATURE, 3, 0
        self.steps, self.least = 0, (math.inf, 0)  # the best forecast, and its step
        self.before: Any = None  # λ_S and the factors at the end of the last glide
        self.rank_holds = False
        self.value = self.scale = self.last_plain = math.inf
        self.precise = False  # float32 has been found wanting
        self.aim = settings.tol  # the forecast at which a certificate is tried

    @property
    def lam(self) -> tuple[float, float]:
        return self.ease * self.problem.lam_l, self.ease * self.problem.lam_s

    @property
    def travelling(self) -> bool:
        return self.problem.tuner.active or self.ease > 1

    def _begin(self) -> None:
        """Balanced factors, and an empty history."""
        assert self.rest
        (U, s, V), self.rest, self.before = self.rest, None, None
        self.s, self.top = s, float(s.max(initial=0))
        self.U, self.V = U.astype(self._precision()), V * np.sqrt(s)
        del U
        self.U *= self.problem.device.upload(np.sqrt(s), self.U.dtype)
        self._restart()

    def _precision(self) -> Any:
        noise = 10 * self.top / self.lam[0] / self.problem.n**0.5
        tol = max(self.settings.tol, 1e-2) if self.travelling else self.settings.tol
        return np.float64 if self.precise else self.problem.precision(noise, tol)

    def _restart(self) -> None:
        self.U = self.U.astype(self._precision(), copy=False)
        self.V = np.ascontiguousarray(self.V, self.U.dtype)
        self.objective = Factored(self.problem, self.lam, self.V.shape[1], self.settings.precondition, self.top)
        self.lbfgs = Lbfgs(self.problem, self.objective, self.U, self.V, self.settings.memory, self.gamma)
        self.decay = Decay()

    def _lower(self, steady: bool) -> None:
        if self.problem.tuner.active:
            self.problem.retune(self.objective.zz, steady)
        self.ease = max(1.0, 0.1 * self.ease)

    def _glide(self) -> None:
        """Far above the noise the rank holds and the solution is linear in λ, so follow that line down."""
        here, before = (self.lam[1], self.U, self.V), self.before
        self._lower(False)
        share = (self.lam[1] - here[0]) / (here[0] - before[0]) if before and before[0] != here[0] else 0.0
        self.U, self.V = (x + share * (x - old) for x, old in zip(here[1:], (before or here)[1:], strict=True))
        self.before = here
        self._restart()

    def step(self) -> Step:
        problem, tol = self.problem, self.settings.tol
        if self.dual and self.rest and self.dual.behind(self.value, self.scale):
            return Step(self.value, len(self.rest.s), self.dual.step().ripe)
        if self.rest:
            self._begin()
        self.steps += 1
        drop = self.lbfgs.step() if self.V.size else 0.0
        self.value = self.lbfgs.point.value
        self.scale = self.lam[0] * math.fsum(problem.tame(self.s)) + self.objective.loss  # the tamed objective
        self.decay.add(drop / (self.scale or 1))
        age, k = len(self.decay.drops), self.V.shape[1]
        if self.travelling:
            ready = age >= self.length - bool(self.before) and (self.search.short or self._caught_up())
            return self._end() if ready or not drop or age >= 25 else Step(self.value, k)
        # An epoch that is about to finish the job is not cut short: that would lose its history.
        return self._review(not drop or age >= self.length * (2 if 0.3 * tol < self.decay.left < 5 * tol else 1))

    def _review(self, ended: bool) -> Step:
        """End the epoch early if the residual would prove L, or if L is good and only its bound lags."""
        problem, tol, k = self.problem, self.settings.tol, self.V.shape[1]
        if not (ended or (self.objective.fresh and (self.objective.small or self.decay.drops[-1] < tol))):
            return Step(self.value, k)
        plain = residual_gap(problem, *self.objective.seen, self.objective.zz, self.objective.loss)
        self.objective.watchful |= plain < 30 * self.aim
        if plain < 0.8 * self.least[0]:
            self.least = plain, self.steps
        crawling = self.steps > self.least[1] + 12 and problem.splits
        refine = plain > self.aim and self.decay.left < 0.3 * tol and (crawling or bool(self.dual) or self._slow(plain))
        if refine and crawling:
            self.least = plain, self.steps
        ended |= self.U.dtype == np.float32 and tol < 3e-5 and plain < 3e-5
        return self._end(plain, refine) if ended or refine or plain <= self.aim else Step(self.value, k)

    def _caught_up(self) -> bool:
        """Whether no row or column is still so far from its fit that most of its entries are clipped."""
        problem = self.problem
        weights = problem.m * problem.n / problem.data.observed / self.s / (0.25 * self.lam[1]) ** 2
        return not self.lbfgs.steep_rows(weights / problem.n, weights / problem.m)

    def _slow(self, plain: float) -> bool:
        """The residual's gap falls only as the root of the error. Is ADMM's multiplier the shorter way?"""
        problem, k = self.problem, self.V.shape[1]
        passes = 2 * math.log(plain / self.aim) / -math.log(min(max(self.decay.rate, 1e-3), 0.99))
        slow = passes * pass_cost(problem, k) > 15 * admm_cost(problem, k)
        return problem.comm.broadcast(slow) and admm_fits(problem)

    def _end(self, plain: float = math.inf, refine: bool = False) -> Step:
        """Between two epochs."""
        problem, tol, drops, k = self.problem, self.settings.tol, self.decay.drops, self.V.shape[1]
        self.gamma = self.lbfgs.gamma
        if self.settings.precondition:
            self.gamma = min(max(self.gamma, 0.7 * CURVATURE), 1.0)
        del self.lbfgs
        quiet = self.objective.zz < 0.25 * problem.data.observed * self.lam[1] ** 2
        if self.travelling and quiet and self.rank_holds and k:
            self._glide()
            return Step(self.value, k)
        self.before = None
        self.rest, self.rest_is_exact = self.search.step(self.U, self.V, *self.lam), False
        single, rank = self.U.dtype == np.float32, len(self.rest.s)
        del self.U
        growing = self.search.short and rank > k
        if self.travelling:
            if not growing or problem.tuner.active:
                self._lower(not growing and drops[-1] < 1e-4)
            self.rank_holds = rank <= k
            return Step(self.value, rank)
        self.length = 3 if growing else min(self.length + 5, 40) if rank != k else min(2 * self.length, 60)
        futile = not drops[-1] or sum(drops) < 1e-6 * tol**2
        self.precise |= self.decay.left < 1e-3 * tol and plain > 0.7 * self.last_plain
        self.last_plain = plain
        self.precise |= futile or (tol < 3e-5 and (plain < 1e-4 or self.decay.left < 3e-8))
        self.idle = self.idle + 1 if futile and not single else 0
        if self.search.limit and rank == k and sum(drops[-10:]) < 0.1 * tol:
            return Step(self.value, rank, True, self.search.limit)
        if (refine or self.idle == 2) and not growing and not self.dual and admm_fits(problem):
            self.dual = Admm(problem, replace(self.settings, max_rank=None), self.rest, for_bound=True)
        ripe = not growing and (plain <= self.aim or futile)
        return Step(self.value, rank, ripe, "stalled" if self.idle > 5 else None)

    def factors(self) -> Factors:
        return self.rest or from_any(self.problem, self.U, self.V.astype(float))

    def prove(self) -> Proof:
        if self.rest and not self.rest_is_exact:
            self.rest, self.rest_is_exact = exact(self.problem, self.rest), True
        if self.dual and self.dual.steps and self.dual.behind(self.value, self.scale):
            return self.dual.prove(self.factors())
        proof = prove(self.problem, self.factors())
        self.search.thorough = proof.norm / self.problem.lam_l - 1 > 10 * self.aim
        self.aim *= 0.5
        return proof
