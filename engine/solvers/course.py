"""A solve from end to end: the pilot, λ's descent, and then a solver at that λ."""

from collections.abc import Callable, Iterator

from ..model.factors import Factors
from ..model.problem import Problem
from . import choice
from .admm import Held, admm_steps
from .base import Settings, Step
from .descent import catch_up, descend, is_far, top_ease
from .epochs import Epoch, epochs
from .frank_wolfe import frank_wolfe_steps
from .lagqn import lagqn_steps
from .pilot import piloted
from .snapshot import Snapshot
from .start import first_guess


def split_steps(
    problem: Problem, settings: Settings, start: Factors | None, resumed: Snapshot | None
) -> Iterator[Step]:
    """ADMM finds the bound where that lags. It takes over L only where λ_S is so small that φ is all but ℓ1."""

    def leaves(epoch: Epoch) -> bool:
        return (choice.bound_lags(problem, epoch) or epoch.outlook.stalled) and choice.admm_fits(problem)

    steps = epochs(problem, settings, start, leaves, resumed)
    del start, resumed
    last = yield from steps
    yield from admm_steps(problem, settings, last.L, held=Held(last.objective, last.scale))


def auto_steps(problem: Problem, settings: Settings, start: Factors | None, resumed: Snapshot | None) -> Iterator[Step]:
    def leaves(epoch: Epoch) -> bool:
        wanted = choice.bound_lags(problem, epoch) or epoch.outlook.stalled
        return (wanted or choice.admm_is_sooner(problem, epoch, settings.max_rank)) and choice.admm_fits(problem)

    fresh = start if not resumed and not settings.max_rank else None
    admm_at_once = bool(fresh and choice.starts_better(problem, fresh.s) and choice.admm_fits(problem))
    del fresh
    if not admm_at_once:
        steps, start, resumed = epochs(problem, settings, start, leaves, resumed), None, None
        start = (yield from steps).L
    steps, start = admm_steps(problem, settings, start), None  # type: ignore[assignment]
    yield from steps


SOLVERS: dict[str, Callable[[Problem, Settings, Factors | None, Snapshot | None], Iterator[Step]]] = {
    "auto": auto_steps,
    "split": split_steps,
    "admm": admm_steps,
    "lagqn": lagqn_steps,
    "frank-wolfe": frank_wolfe_steps,
}


def course(
    problem: Problem, settings: Settings, start: Factors | None, resumed: Snapshot | None = None
) -> Iterator[Step]:
    """`resumed` is the snapshot of a step of a course with the same settings, and `start` is then that step's L."""
    stage = resumed["stage"] if resumed else None
    waiting = [resumed] if resumed else []  # the first stage to run takes it, so that its arrays are not held here
    del resumed

    def snapshot() -> Snapshot | None:
        return waiting.pop() if waiting else None

    ease, smooth, cold = 1.0, settings.solver in ("auto", "split"), start is None
    if cold and (smooth or not problem.settled or settings.solver == "lagqn"):
        start = piloted(problem, settings)
    if stage == "catch_up" or (cold and smooth and problem.settled and is_far(problem)):
        start, near = (yield from catch_up(problem, settings, start, snapshot())) if start else (None, False)
        ease = 1.0 if near else top_ease(problem)
    if stage == "descend" or ease > 1 or not problem.settled:
        steps, start = descend(problem, settings, start or first_guess(problem, settings), ease, snapshot()), None
        start = yield from steps
    solver = SOLVERS["admm" if stage == "admm" else settings.solver]
    steps, start = solver(problem, settings, start, snapshot()), None  # type: ignore[assignment]
    yield from steps
