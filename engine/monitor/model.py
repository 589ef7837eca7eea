"""All that is needed to judge a new sample."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..neighbours.patch import LARGEST
from ..refit.law import Law
from .moments import Moments
from .normal import Factors, Full, Normal, normal_of
from .scores import Usual, log_scores


class Subspace(NamedTuple):
    """Of L, on the monitor's scale: L = mean + scores·(noise·W)ᵀ, with standard normal scores."""

    mean: np.ndarray
    noise: np.ndarray
    W: np.ndarray
    basis: np.ndarray  # rank × features, orthonormal in X's own units: a table's Vt
    s: np.ndarray


@dataclass
class Monitor:
    """It sees (x[live] − centre)/spread. Pickled estimators hold these fields."""

    features: int
    live: np.ndarray  # the features that were observed in the history
    centre: np.ndarray
    spread: np.ndarray
    negative: np.ndarray  # whether each has had a negative value
    tails: np.ndarray  # 4 × live, as `law.probability` takes them
    law: Law
    fill: float  # beyond which a value marks a gap
    moments: Moments
    factors: Factors
    widening: np.ndarray
    subspace: Subspace
    weakest: float  # the least strength of a component of L
    memory: float
    usual: Usual

    @cached_property
    def normal(self) -> Normal:
        return normal_of(self.moments, self.factors, self.widening)

    @cached_property
    def origin(self) -> np.ndarray:
        return self.centre + self.spread * self.normal.centre

    @cached_property
    def unit(self) -> np.ndarray:
        return self.spread * self.normal.noise

    @cached_property
    def optimism(self) -> float:
        """How many times the law's variance new samples have, as the history's held-out distances show."""
        return max(float(np.mean(np.exp(self.usual.quantiles))), 1)

    def narrowed(self, x: np.ndarray) -> np.ndarray:
        return x if len(self.live) == self.features else x[:, self.live]

    def whitened(self, x: np.ndarray) -> np.ndarray:
        """As `normal` takes them."""
        with np.errstate(over="ignore"):
            Z = (self.narrowed(x) - self.origin) / self.unit
        return np.minimum(np.maximum(Z, -LARGEST, out=Z), LARGEST, out=Z)

    def scores(self, x: np.ndarray, compiled: bool = False) -> np.ndarray:
        """Each sample's own, as `log_scores` gives them."""
        if compiled and isinstance(self.normal, Full):
            from ..kernels.distances import distances

            squares, counts = distances(self.narrowed(x), self.origin, self.unit, self.normal.precision, LARGEST)
        else:
            free = np.isnan(Z := self.whitened(x))
            squares, counts = self.normal.distances(Z, free), np.count_nonzero(~free, axis=1)
        return log_scores(squares, counts, len(self.live))

    def limit(self, false_alarms: float) -> float:
        return self.usual.limit(false_alarms, len(self.live))
