"""A fit in progress: its passes, and what they show."""

import math
from typing import Any

import numpy as np

from ..model.comm import Communicator
from ..model.survey import stacked
from . import components
from .components import Directions
from .model import Model, RowState
from .noise import STRAY, TINY
from .source import Source
from .sweep import Sweep, Totals
from .update import Progress, Watched, advance

GRACE = 2  # passes in which a new component cannot be dropped
WORST_ROWS = 200  # are searched for a component that few rows share
JITTER = 0.1  # a change below this that has stopped falling comes from a few entries that go in and out
SLOWEST, QUICKEST = 0.8, 0.25  # bounds on the rate at which the steps are expected to shrink


class Passes:
    """The fit of some rows: a sample in one process, or all of X on every rank."""

    def __init__(self, source: Source, comm: Communicator, model: Model, m: int, watched: np.ndarray) -> None:
        """`watched` numbers this rank's rows from which the laws of all rows are estimated."""
        self.source, self.comm, self.model, self.m, self.watched = source, comm, model, m, watched
        self.device, self.n = source.device, source.shape[1]
        self.state = RowState.empty(self.device.xp, source.shape[0], np.result_type(model.dtype, float))
        self.measured = model  # what the last pass ran with
        self.cold, self.protected, self.count = True, 0, 0
        self.changes = [math.inf]

    def sweep(self, retry: bool = False) -> Sweep:
        return Sweep(self.source, self.model, self.state, self.m, self.cold, retry)

    def step(self, retry: bool, drop: bool) -> tuple[Totals, Progress]:
        # After a change of components, a row that was taken for noise may now fit.
        retry = (retry and not self.model.even) or self.count + GRACE == self.protected
        totals, before, state = self.sweep(retry).run(self.comm), self.model, self.state
        index = self.device.upload(self.watched)
        own = [self.device.download(a[index]) for a in (state.U, state.variance, state.freedom)]
        watched = Watched(*map(np.concatenate, zip(*self.comm.gather(own), strict=True)))
        self.count, self.cold, self.measured = self.count + 1, False, before
        edge = components.DROP * components.level(self.m, self.n, before.rank - 1)
        edge *= drop and self.count > self.protected
        self.model, progress = self.comm.decide(lambda: advance(before, totals, watched, self.m, edge))
        self.changes.append(progress.change if self.model.rank == before.rank else math.inf)
        return totals, progress

    def remaining(self) -> float:
        """The squared distance still to go, over the squared error from noise, if the steps go on shrinking alike."""
        last, before = self.changes[-1], self.changes[-2]
        if not math.isfinite(last) or self.count <= self.protected:
            return math.inf
        if len(self.changes) > 4 and SLOWEST * self.changes[-4] < last < JITTER:
            return 0.0
        rate = min(max(math.sqrt(last / before) if before else 0.0, QUICKEST), SLOWEST)
        return last * (rate / (1 - rate)) ** 2

    def restart(self, model: Model, cold: bool) -> None:
        """Go on with other components. `cold` fits each row afresh."""
        self.model, self.cold, self.protected = model, cold, self.count + GRACE
        self.changes.append(math.inf)

    def add(self, directions: Directions) -> None:
        self.restart(self.comm.decide(lambda: components.grown(self.model, directions, self.m)), cold=False)

    def shared_by_few(self, rng: np.random.Generator) -> Directions:
        """Directions that the rows which fit worst have in common."""
        variance, freedom = (self.device.download(a) for a in (self.state.variance, self.state.freedom))
        law = self.model.rows
        chance = np.sqrt(law.diversity + (law.kurtosis - 1) / np.maximum(freedom, 1))
        excess = np.where(freedom > 0, (np.log(variance + TINY) - math.log(law.centre)) / chance, 0)
        own = np.flatnonzero(excess > STRAY)
        own = own[np.argsort(-excess[own], kind="stable")[:WORST_ROWS]]
        sizes = np.sort(np.concatenate(self.comm.gather(excess[own])))[-WORST_ROWS:]
        if len(sizes) < components.SHARERS:
            return Directions(np.zeros(0), np.zeros((self.n, 0)))
        part: Any = self.sweep().residual(np.sort(own[excess[own] >= sizes[0]]))
        worst = stacked(self.comm.gather(part if hasattr(part, "nnz") else self.device.download(part)))
        return self.comm.decide(lambda: components.shared_by_few(worst, self.model.rank, rng))
