"""The starts, one after another, until one plainly suffices. The end with the lowest objective wins."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..kernels.devices.cpu import Cpu
from ..kernels.rows import is_sparse
from .checks import Misfit, hiding_columns, misfit
from .descent import Descent
from .model import Columns
from .sample import MANY_CUT
from .starts import CONVEX, HALVES, MEDIANS, Guess, Starts, from_medians
from .sweep import State

FAR_APART = 1.0  # the median distance between two ends' L, in σ of the better one


class End(NamedTuple):
    start: str
    descent: Descent
    state: State


Descend = Callable[[str, Guess, State | None], End]  # from a start of this name, beside the best end so far


class Race:
    def __init__(self, descend: Descend, stopped: Callable[[], bool]) -> None:
        self.descend, self.stopped = descend, stopped
        self.ends, self.misfit = list[End](), Misfit()  # the latter of the best end

    @property
    def over(self) -> bool:
        """Whether there is an answer, and no need or no time for another start."""
        return bool(self.ends) and (self.explained or self.stopped())

    @property
    def best(self) -> End:
        return min(self.ends, key=lambda end: end.state.objective)

    @property
    def contaminated(self) -> bool:
        return self.best.state.model.contamination is not None

    @property
    def explained(self) -> bool:
        """Whether the best end leaves normal noise and outliers that stand apart from it. No start can do better."""
        return bool(self.ends) and self.misfit.normal and not hiding_columns(self.best.state).any()

    def run(self, start: str, guess: Guess | None) -> None:
        if guess is None:
            return
        end = self.descend(start, guess, self.best.state if self.ends else None)
        self.ends.append(end)
        if self.best is end:
            self.misfit = misfit(end.descent.source, end.state)

    def cautions(self) -> list[str]:
        """Why the best end may be wrong."""
        best, found = self.best, []
        if self.misfit.skewed:
            found.append("skewed")
        if hiding_columns(best.state).any():
            found.append("hiding")
        # An end without a law of its outliers is no rival to one that has found it.
        rivals = [end for end in self.ends if end is not best and (end.state.screened or not self.contaminated)]
        if not self.explained and rivals and min(_distance(best.state, end.state) for end in rivals) > FAR_APART:
            found.append("apart")
        return found


def _distance(best: State, other: State) -> float:
    """The median distance between their L, in σ of the first."""
    return float(np.median(np.abs(best.low_rank() - other.low_rank()) / best.model.noise))


def race(
    sample: Any, columns: Columns, transposed: bool, host: Cpu, descend: Descend, stopped: Callable[[], bool]
) -> tuple[End, list[str]]:
    """The best end, and the cautions about it. Sparse and complex samples have one start."""
    ends = Race(descend, stopped)
    if is_sparse(sample) or columns.complex:
        ends.run(MEDIANS, from_medians(columns, sample.shape[0]))
        return ends.best, ends.cautions()
    starts = Starts(sample, columns, transposed, host, stopped)

    convex_first = starts.convex_is_plain()
    if convex_first:
        ends.run(CONVEX, starts.convex())

    for start in (CONVEX, HALVES):
        if not (ends.over or stopped()):
            ends.run(start, starts.contaminated(start))

    if stopped() and not ends.ends:  # there is time for one sweep, and the convex L is the nearest start
        ends.run(CONVEX, starts.convex())

    # The rival that claims no contamination, and whose cut closes in from the columns' whole spread.
    if not ends.over:
        ends.run(MEDIANS, from_medians(columns, len(sample)))
    suspect = ends.best.state.left_out > MANY_CUT or ends.misfit.skewed
    if suspect and not (ends.over or convex_first or ends.contaminated):
        ends.run(CONVEX, starts.convex())

    cautions = [caution for caution in ends.cautions() if caution != "skewed" or not starts.is_discrete()]
    return ends.best, cautions + ["code"] * starts.has_a_code()
