"""A fit's history, and the reasons for which it stops early."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

from ..model.comm import first_given
from .descent import Descent
from .search import RankSearch
from .sweep import State

MOST_SWEEPS = 150  # of one descent
AT_ONCE = "interrupted", "time_limit", "max_iter"  # these end the search on the sample too


class Limits(NamedTuple):
    deadline: float  # on this rank's clock
    sweeps: int
    clock: Callable[[], float] = time.perf_counter


class Log:
    def __init__(self, listen: Callable[[dict[str, Any]], str | None], limits: Limits) -> None:
        self.listen, self.limits, self.history = listen, limits, list[dict[str, Any]]()
        self.status: str | None = None

    def _limit(self, whole: bool) -> str | None:
        """The one that has been reached. Until the `whole` of X is swept, one sweep is set aside for that."""
        if len(self.history) + (not whole) >= self.limits.sweeps:
            return "max_iter"
        return "time_limit" if self.limits.clock() > self.limits.deadline else None

    def _asked(self, whole: bool) -> bool:
        """A callback's wish to stop waits for the first sweep of the `whole` of X, which an answer needs anyway."""
        return self.status in AT_ONCE or (whole and self.status is not None)

    def stopped(self, whole: bool) -> bool:
        """For work between the sweeps of a sample, in one process."""
        if self.status is None and self.limits.clock() > self.limits.deadline:
            self.status = "time_limit"
        return self._asked(whole)

    def descent(self, search: RankSearch, whole: bool, start: str, rival: State | None = None) -> Descent:
        """One that is recorded here. The history's best state is the `rival` until this descent has a better one."""
        comm, rows, before = search.source.comm, search.source.m, len(self.history)

        def record(move: str, tried: State, best: State) -> None:
            best = rival if rival and rival.objective <= best.objective else best
            entry = {"iteration": len(self.history) + 1, "rows": rows, "move": move, "rank": best.model.rank}
            entry |= {"objective": best.objective, "tried": tried.objective, "solver": "fit", "start": start}
            self.history.append(entry)
            self.status = comm.merged(self.listen(entry) or self.status or self._limit(whole), first_given)

        return Descent(search, record, lambda: self._asked(whole) or len(self.history) - before >= MOST_SWEEPS)
