"""λ on its way: chosen from the data, or approached from above. Split-SPCP follows it, a short epoch on each rung.

An entry moves by about λ_S an iteration, so a λ_S that is tiny beside X cannot be taken at once.
"""

from collections.abc import Generator

from ..model.certificate import prove
from ..model.factors import Factors, exact, thin_svd
from ..model.problem import Problem
from .base import Settings, Step
from .growth import RankSearch
from .precision import Precision
from .snapshot import Snapshot, restore, snapshots
from .split import FIRST_STEP, Split

FAR, TOP, RUNG = 0.005, 0.1, 0.1  # of X's spread: a smaller λ_S starts at the second, and falls by this factor
SHORTEST, LONGEST, TRIAL = 2, 25, 6  # iterations on a rung, and to see whether a start needs none
STEADY = 1e-4  # a smaller relative decrease shows that L has caught up with λ
QUIET = 0.25  # of λ_S²: a smaller mean square of Z shows that the noise is still far below
ROUGH = 1e-2  # the tolerance by which the precision is chosen meanwhile


def is_far(problem: Problem) -> bool:
    return problem.lam.s < FAR * problem.data.spread


def top_ease(problem: Problem) -> float:
    return TOP * problem.data.spread / problem.lam.s if problem.settled and is_far(problem) else 1.0


def descend(
    problem: Problem, settings: Settings, L: Factors, ease: float = 1.0, resumed: Snapshot | None = None
) -> Generator[Step, None, Factors]:
    """Both λ start `ease` times the problem's. Returns L once they are the problem's, and those are settled."""
    search, precision = RankSearch(problem, settings), Precision(problem, max(settings.tol, ROUGH))
    stride, short, holds = FIRST_STEP, False, False
    count, within_rung = 0, None  # the iterations on this rung so far, and the snapshot of their `Split`
    if resumed:
        restore(resumed, search=search)
        ease, stride, short, holds, count = resumed["loop"]
        within_rung = resumed.get("split")
    del resumed

    def snapshot() -> Snapshot:
        return {"stage": "descend", "loop": [ease, stride, short, holds, count], **snapshots(search=search)}

    while ease > 1 or not problem.settled:
        lam = problem.lam.times(ease)
        if within_rung:
            split, within_rung = Split.resumed(problem, settings, lam, within_rung), None
        else:
            split = Split.at(problem, settings, lam, L, precision.of_split(L, lam), stride)
        while True:
            report, count = split.step(), count + 1
            caught_up = count >= SHORTEST + (not holds) and (short or not split.lags())
            if caught_up or not report.drop or count == LONGEST:
                break
            yield split.as_step(snapshot)
        value, k, count = split.value, len(split.s), 0
        U, V, stride, split = split.U, split.V, split.next_step(), None  # type: ignore[assignment]
        if holds and k and report.sums.zz < QUIET * problem.data.observed * lam.s**2:
            L = thin_svd(problem, U, V.astype(float))  # no new component shows this far above the noise
        else:
            L, short, _ = search.step(U, V, lam)
        holds, growing = len(L.s) <= k, short and len(L.s) > k
        if not problem.settled:
            problem.retune(report.sums.zz, not growing and report.drop < STEADY * report.scale)
        ease = ease if growing else max(1.0, RUNG * ease)
        yield Step("split", value, len(L.s), lambda L=L: L, lambda L=L: prove(problem, exact(problem, L)), snapshot)  # type: ignore[misc]
    return L


def catch_up(
    problem: Problem, settings: Settings, L: Factors, resumed: Snapshot | None = None
) -> Generator[Step, None, tuple[Factors, bool]]:
    """A few iterations from a start, and whether that has brought every row near its fit."""
    if resumed:
        split, count = Split.resumed(problem, settings, problem.lam, resumed["split"]), resumed["count"]
    else:
        dtype = Precision(problem, settings.tol).of_split(L, problem.lam)
        split, count = Split.at(problem, settings, problem.lam, L, dtype, FIRST_STEP), 0

    def snapshot() -> Snapshot:
        return {"stage": "catch_up", "count": count}

    while count < TRIAL and split.lags():
        split.step()
        count += 1
        yield split.as_step(snapshot)
    return split.factors() if split.lbfgs.order else L, not split.lags()
