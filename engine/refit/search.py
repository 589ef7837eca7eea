"""Which change of rank to propose next."""

from typing import NamedTuple

import numpy as np

from . import components
from .directions import Directions, in_residual, probed, probing, worthwhile
from .model import Model
from .sweep import Source, State


class Ranks(NamedTuple):
    least: int
    most: int


class RankSearch:
    """A change that was refused is not proposed again. Only rank 0 proposes, and only it has `found` anything."""

    def __init__(self, source: Source, ranks: Ranks, sampled: bool, rng: np.random.Generator) -> None:
        """A `sampled` source is small enough for its whole residual to be searched. Others have a probe."""
        self.source, self.ranks, self.sampled, self.rng = source, ranks, sampled, rng
        self.jump, self.growing, self.refused = ranks.most, True, set[int]()
        self.found: Directions | None = None

    def renew(self, ranks: Ranks) -> None:
        """For a finer tolerance, at which what was refused gets one more try."""
        self.ranks, self.jump, self.refused = ranks, max(self.jump, 1), set()

    def propose(self, best: State, model: Model, converged: bool) -> tuple[Model, int]:
        """`model` itself, or with another rank. Also how many components to look for among a few rows."""
        k = model.rank
        supported = max(components.supported_rank(best, model), min(self.ranks.least, k))
        if supported < k and k not in self.refused:
            return components.reduced(model, supported), 0
        if not (self.growing or converged) or (best.model.afresh and not converged):
            return model, 0
        if model.only_rounding:
            return model, 0
        room = max(min(self.jump, min(components.most_rank(best), self.ranks.most) - k), 0)
        self.found = in_residual(self.source, best, self.rng) if self.sampled else probed(best)
        count = min(worthwhile(self.found), room)
        return self.adding(model, self.found.leading(count)), room if converged and not count else 0

    def adding(self, model: Model, added: Directions) -> Model:
        self.growing = len(added.values) > 0 or not self.sampled
        return components.grown(model, added) if len(added.values) else model

    def learn(self, before: int, change: int, gain: float, small: bool) -> None:
        """A refused addition is tried again with fewer components. One that gains next to nothing is the last."""
        if change < 0 and not gain > 0:
            self.refused.add(before)
        elif change > 0 and (small or not gain > 0):
            self.jump = 0 if gain > 0 else (change + 1) // 4

    def with_probe(self, model: Model) -> Model:
        if self.sampled or self.found is None:
            return model
        return probing(model, self.found.vectors, self.rng)
