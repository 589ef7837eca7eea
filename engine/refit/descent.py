"""The main loop: propose a model, sweep, and keep it only if the objective falls. So nothing can cycle."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, cast

from .directions import noisiest_rows, shared_by_few
from .model import ROUNDING_SHARE, Model
from .search import Ranks, RankSearch
from .sweep import RowState, State
from .update import m_step

SHORTEST_STEP = 1 / 32  # of the M-step. If even that raises the objective, the descent has stalled
FAR_OFF = 0.05  # nats for each parameter: a tenth of what its own error costs
LAST_GAIN = 3.0  # a sweep of all rows gains about so many times what is left after it


Listener = Callable[[str, State, State], None]  # the move, the state that it led to, and the best one


def _promising(state: State) -> bool:
    """Whether the shared parameters are still far from where the M-step would take them. If not, what refuses the step
    is a jump in a few rows' costs. Without noise, the objective is made of rounding errors."""
    parameters = (state.model.rank + 1) * (state.by_row.count + len(state.model.V))
    exact = state.by_column.squares.sum() < ROUNDING_SHARE * state.by_column.kept.sum()
    return not (exact or state.model.only_rounding) and m_step(state).gain > FAR_OFF * parameters


class Descent:
    def __init__(self, search: RankSearch, listen: Listener, stopped: Callable[[], bool]) -> None:
        self.search, self.source, self.listen, self.stopped = search, search.source, listen, stopped
        self.stalled = False  # whether even the shortest step from the best state has raised the objective

    @property
    def status(self) -> str:
        """Once `minimise` has returned."""
        return "unsettled" if self.stopped() else "stalled" if self.stalled else "settled"

    def first(self, move: str, model: Model, last: RowState | None = None) -> State:
        """A sweep that there is nothing to compare with."""
        state = self.source.sweep(model, last)
        self.listen(move, state, state)
        return state

    def detour(self, best: State, move: str, ranks: Ranks, route: Callable[["Descent"], State]) -> State:
        """Several sweeps as one proposal, for a change that only pays once the rest has followed it."""
        search = RankSearch(self.source, ranks, True, self.search.rng)
        tried = route(Descent(search, lambda _, state, __: self.listen(move, state, best), self.stopped))
        return tried if tried.objective < best.objective else best

    def _next(self, best: State, length: float, converged: bool, negligible: float) -> Model | None:
        """The model to try, or None if nothing is left to gain. Rank 0 finds it, and mostly sends it in one message."""
        source, search = self.source, self.search
        model: Any = None  # on rank 0

        def sent(converged: bool) -> Model | None:
            """Without what every rank has already."""
            done = converged and model.rank == best.model.rank
            return None if done else replace(search.with_probe(model), columns=cast(Any, None))

        def propose() -> tuple[Model | None, int]:
            nonlocal model
            step = m_step(best, length)
            settled = converged or (not search.sampled and length == 1 and step.gain < negligible)
            model, room = search.propose(best, step.model, settled)
            return None if room else sent(settled), room

        def add(residuals: Any, room: int) -> Model | None:
            nonlocal model
            model = search.adding(model, shared_by_few(residuals, best, search.rng).leading(room))
            return sent(True)

        proposed, room = source.comm.decide(propose)
        if room:
            proposed = source.comm.decide(partial(add, noisiest_rows(source, best), room))
        return proposed and replace(proposed, columns=best.model.columns)

    def minimise(self, best: State, tolerance: float) -> State:
        """Until a step gains, or promises, less than `tolerance` nats for each parameter."""
        source, search, length, converged = self.source, self.search, 1.0, False
        while not self.stopped():
            rank = best.model.rank
            negligible = tolerance * (rank + 1) * (source.m + len(best.model.V))
            model = self._next(best, length, converged, negligible)
            if model is None:
                break

            change, tried = model.rank - rank, source.sweep(model, best.rows)
            gain = best.objective - tried.objective
            converged = abs(gain) < negligible * (1 if search.sampled else LAST_GAIN)
            converged |= (
                not change and min(best.model.for_rows.resolution, model.for_rows.resolution) > 0.99
            )  # no noise
            search.learn(rank, change, gain, converged)
            if gain > 0:
                best, length, self.stalled = tried, 1.0, False
            elif not change:
                source.hold_jumping_rows(best.rows, tried.rows)
                if length <= SHORTEST_STEP and not converged:
                    self.stalled = -gain > LAST_GAIN * negligible and source.comm.decide(partial(_promising, best))
                    converged = True
                length /= 2 if length == 1 else 4
            self.listen("add" if change > 0 else "drop" if change else "step", tried, best)
        return best
