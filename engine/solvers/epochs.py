"""Split-SPCP to the optimum: epochs at a fixed rank, with the rank grown or trimmed between them.

The paper's theorem (NoLoca) says that a local minimum whose rank is not used up is the convex optimum.
"""

from collections.abc import Callable, Generator
from functools import cache
from typing import NamedTuple

from ..model.certificate import Proof, prove
from ..model.factors import Factors, exact
from ..model.problem import Problem
from .base import Settings, Step
from .growth import Growth, RankSearch
from .precision import Precision
from .split import FIRST_STEP, Split
from .start import first_guess
from .timing import Forecast, Outlook

SHORTEST, WARM = 3, 8  # iterations of an epoch: while the rank grows, and from a start
LONGER, LONGEST = 5, 60  # more after a change of rank, and at most
AT_CAP = 0.1  # of tol: an epoch that gains less at a capped rank has found that rank's best
FUTILE_EPOCHS = 5  # in float64, before the solve counts as stalled


class Epoch(NamedTuple):
    """How one ended, for whoever may hand over to another solver."""

    L: Factors
    objective: float
    scale: float
    rank_before: int
    growing: bool  # more directions were found than could be added
    outlook: Outlook
    iterations: int


def _next_length(length: int, growth: Growth, before: int) -> int:
    rank = len(growth.L.s)
    if growth.short and rank > before:
        return SHORTEST
    return min(length + LONGER if rank != before else 2 * length, LONGEST)


def epochs(
    problem: Problem, settings: Settings, start: Factors | None, leaves: Callable[[Epoch], bool]
) -> Generator[Step, None, Epoch]:
    search, forecast = RankSearch(problem, settings), Forecast(problem, settings.tol)
    precision = Precision(problem, settings.tol)
    L, length, stride, futile = start or first_guess(problem, settings), WARM if start else SHORTEST, FIRST_STEP, 0
    trusted = start is not None  # a start's rank stands until a proof faults it
    del start

    def proof() -> Proof:
        found = prove(problem, rested())
        search.thorough |= forecast.faulted(found)
        return found

    while True:
        split, k = Split(problem, settings, problem.lam, L, precision.of_split(L, problem.lam), stride), len(L.s)
        del L
        forecast.begin(length, k)
        while (outlook := forecast.after(report := split.step())) is None:
            yield split.as_step()
        value, stride, single = split.as_step().objective, split.next_step(), split.V.itemsize == 4
        if trusted and outlook.ripe and split.s.min(initial=problem.lam.l) >= problem.lam.l:
            growth = Growth(split.factors(), False, None)
        else:
            U, V, split = split.U, split.V, None  # type: ignore[assignment]  # frees L-BFGS's memory
            growth = search.step(U, V, problem.lam)
            del U
        L, split, trusted = growth.L, None, False  # type: ignore[assignment]
        rested = cache(lambda L=L: exact(problem, L))
        precision.after_epoch(outlook)
        futile = futile + 1 if outlook.futile and not single else 0
        growing = growth.short and len(L.s) > k
        capped = growth.limit and len(L.s) == k and outlook.gain < AT_CAP * settings.tol
        stuck = growth.limit if capped else "stalled" if futile > FUTILE_EPOCHS else None
        ripe = not growing and (outlook.ripe or outlook.futile)
        epoch = Epoch(L, value, report.scale, k, growing, outlook, forecast.iterations)
        leaving = not capped and (not ripe or futile > 1) and leaves(epoch)
        yield Step("split", value, len(L.s), rested, proof, ripe or bool(capped), None if leaving else stuck)
        if leaving:
            return epoch
        length = _next_length(length, growth, k)
        del growth, epoch, rested
