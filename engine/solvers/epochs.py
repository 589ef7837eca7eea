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
from .snapshot import Resumable, Snapshot, restore, snapshots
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


class Handover(NamedTuple):
    """What the next solver gets, as in `Epoch`."""

    L: Factors
    objective: float
    scale: float


def _next_length(length: int, growth: Growth, before: int) -> int:
    rank = len(growth.L.s)
    if growth.short and rank > before:
        return SHORTEST
    return min(length + LONGER if rank != before else 2 * length, LONGEST)


def epochs(
    problem: Problem,
    settings: Settings,
    start: Factors | None,
    leaves: Callable[[Epoch], bool],
    resumed: Snapshot | None = None,
) -> Generator[Step, None, Handover]:
    search, forecast = RankSearch(problem, settings), Forecast(problem, settings.tol)
    precision = Precision(problem, settings.tol)
    L, length, stride, futile = start or first_guess(problem, settings), WARM if start else SHORTEST, FIRST_STEP, 0
    trusted = start is not None  # a start's rank stands until a proof faults it
    parting: list[float] | None = None  # the objective and its scale, once another solver is to take over
    within_epoch = None  # the snapshot of its `Split`
    parts: dict[str, Resumable] = {"search": search, "forecast": forecast, "precision": precision}
    if resumed:
        restore(resumed, **parts)
        length, stride, futile, trusted, parting = resumed["loop"]
        within_epoch = resumed.get("split")
    del start, resumed

    def snapshot() -> Snapshot:
        return {"stage": "epochs", "loop": [length, stride, futile, trusted, parting], **snapshots(**parts)}

    def proof() -> Proof:
        found = prove(problem, rested())
        search.thorough |= forecast.faulted(found)
        return found

    while True:
        if parting:
            return Handover(L, *parting)
        if within_epoch:
            split, within_epoch = Split.resumed(problem, settings, problem.lam, within_epoch), None
        else:
            split = Split.at(problem, settings, problem.lam, L, precision.of_split(L, problem.lam), stride)
            forecast.begin(length, len(L.s))
        k = len(split.s)
        del L
        while (outlook := forecast.after(report := split.step())) is None:
            yield split.as_step(snapshot)
        value, stride, single = split.value, split.next_step(), split.V.itemsize == 4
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
        parting, length = [value, report.scale] if leaving else None, _next_length(length, growth, k)
        yield Step("split", value, len(L.s), rested, proof, snapshot, ripe or bool(capped), None if leaving else stuck)
        del growth, epoch, rested
