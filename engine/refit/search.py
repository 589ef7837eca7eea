"""Which change of rank to propose next."""

from typing import NamedTuple

import numpy as np

from . import components
from .directions import Directions, in_residual, probed, probing, shared_by_few, worthwhile
from .model import Model
from .sweep import Source, State
from .update import FASTEST_FALL


class Ranks(NamedTuple):
    least: int
    most: int


class RankSearch:
    """A change that was refused is not proposed again."""

    def __init__(self, source: Source, ranks: Ranks, sampled: bool, rng: np.random.Generator) -> None:
        """A `sampled` source is small enough for its whole residual to be searched. Others have a probe."""
        self.source, self.ranks, self.sampled, self.rng = source, ranks, sampled, rng
        self.jump, self.growing, self.refused = ranks.most, True, set[int]()
        self.found: Directions | None = None

    def renew(self, ranks: Ranks) -> None:
        """For a finer tolerance, at which what was refused gets one more try."""
        self.ranks, self.jump, self.refused = ranks, max(self.jump, 1), set()

    def _addition(self, best: State, room: int, converged: bool) -> Directions:
        source, decide = self.source, self.source.comm.decide
        found = in_residual(source, best, self.rng) if self.sampled else decide(lambda: probed(best))
        self.found, count = found, min(decide(lambda: worthwhile(found)), room)
        if count or not room or not converged:
            return found.leading(count)
        return shared_by_few(source, best, self.rng).leading(room)

    def propose(self, best: State, model: Model, converged: bool) -> Model:
        """`model` itself, or with another rank."""
        decide, k = self.source.comm.decide, model.rank
        supported = max(decide(lambda: components.supported_rank(best, model)), min(self.ranks.least, k))
        if supported < k and k not in self.refused:
            return decide(lambda: components.reduced(model, supported))
        if not (self.growing or converged) or (best.model.afresh and not converged):
            return model
        if model.for_rows.resolution > FASTEST_FALL:  # what is left is rounding
            return model
        most = components.most_rank(best)
        added = self._addition(best, max(min(self.jump, min(most, self.ranks.most) - k), 0), converged)
        self.growing = len(added.values) > 0 or not self.sampled
        return decide(lambda: components.grown(model, added)) if len(added.values) else model

    def learn(self, before: int, change: int, gain: float, small: bool) -> None:
        """A refused addition is tried again with fewer components. One that gains next to nothing is the last."""
        if change < 0 and not gain > 0:
            self.refused.add(before)
        elif change > 0 and (small or not gain > 0):
            self.jump = 0 if gain > 0 else (change + 1) // 4

    def with_probe(self, model: Model) -> Model:
        if self.sampled or self.found is None:
            return model
        vectors = self.found.vectors
        return self.source.comm.decide(lambda: probing(model, vectors, self.rng))
