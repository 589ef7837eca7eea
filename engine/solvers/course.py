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
from .start import first_guess


def split_steps(problem: Problem, settings: Settings, start: Factors | None) -> Iterator[Step]:
    """ADMM finds the bound where that lags. It takes over L only where λ_S is so small that φ is all but ℓ1."""

    def leaves(epoch: Epoch) -> bool:
        return (choice.bound_lags(problem, epoch) or epoch.outlook.stalled) and choice.admm_fits(problem)

    steps = epochs(problem, settings, start, leaves)
    del start
    last = yield from steps
    yield from admm_steps(problem, settings, last.L, Held(last.objective, last.scale))


def auto_steps(problem: Problem, settings: Settings, start: Factors | None) -> Iterator[Step]:
    def leaves(epoch: Epoch) -> bool:
        wanted = choice.bound_lags(problem, epoch) or epoch.outlook.stalled
        return (wanted or choice.admm_is_sooner(problem, epoch, settings.max_rank)) and choice.admm_fits(problem)

    if not (start and not settings.max_rank and choice.starts_better(problem, start) and choice.admm_fits(problem)):
        steps, start = epochs(problem, settings, start, leaves), None
        start = (yield from steps).L
    steps, start = admm_steps(problem, settings, start), None  # type: ignore[assignment]
    yield from steps


SOLVERS: dict[str, Callable[[Problem, Settings, Factors | None], Iterator[Step]]] = {
    "auto": auto_steps,
    "split": split_steps,
    "admm": admm_steps,
    "lagqn": lagqn_steps,
    "frank-wolfe": frank_wolfe_steps,
}


def course(problem: Problem, settings: Settings, start: Factors | None) -> Iterator[Step]:
    ease, smooth = 1.0, settings.solver in ("auto", "split")
    if start is None and (smooth or not problem.settled):
        start = piloted(problem, settings)
        if smooth and problem.settled and is_far(problem):
            start, near = (yield from catch_up(problem, settings, start)) if start else (None, False)
            ease = 1.0 if near else top_ease(problem)
    if ease > 1 or not problem.settled:
        steps, start = descend(problem, settings, start or first_guess(problem, settings), ease), None
        start = yield from steps
    steps, start = SOLVERS[settings.solver](problem, settings, start), None  # type: ignore[assignment]
    yield from steps
