"""The model of a sample: its columns' kinds, its density, and the law of its outliers."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..refit.law import Law
from .density import LARGEST, PRIOR_ENTRIES, Density, Mixture
from .kinds import Kinds
from .moments import Factors, Moments, Widening, gaussian_of
from .regimes import Regimes, mixture_of


class Outliers(NamedTuple):
    """Arrays have the live features for their last axis."""

    law: Law
    tails: np.ndarray  # 4 × live, as `law.probability` takes them
    ordinary: np.ndarray  # 2 × live: a range of values that a column has by nature, or NaN
    contamination: np.ndarray  # their share, size and width, below and above: 3 × 2 × live, or empty
    share: float = 0.0  # of the sample's entries that were flagged
    row_prior: float = PRIOR_ENTRIES  # as `row_level` takes it. It is large where all rows are equally noisy

    @property
    def expected_share(self) -> float:
        """Of outliers of either kind."""
        return min(self.law.share + float(self.contamination[:1].sum()) / self.tails.shape[1], 0.5)


@dataclass
class Model:
    """Z = (kinds.forward(x) − centre)/spread has the `density`, where x has the live features."""

    features: int
    live: np.ndarray  # the features that were observed
    kinds: Kinds
    centre: np.ndarray
    spread: np.ndarray
    fill: float  # beyond which a value marks a gap
    moments: Moments
    factors: Factors
    widening: Widening
    outliers: Outliers
    regimes: Regimes | None = None
    plain: bool = True  # whether L predicts as well as the density does, and so replaces the outliers
    optimism: float = 1.0  # how many times its variance the entries have that it has not seen

    @cached_property
    def pooled(self) -> Density:
        """The one Gaussian of all samples."""
        return gaussian_of(self.moments, self.factors, self.widening)

    @cached_property
    def density(self) -> Density:
        if self.regimes is None:
            return self.pooled
        assert isinstance(self.pooled, Mixture)
        return mixture_of(self.regimes, self.pooled, self.moments.floor, self.widening)

    def narrowed(self, x: np.ndarray) -> np.ndarray:
        """The live features alone."""
        return x if len(self.live) == self.features else x[..., self.live]

    def widened(self, values: np.ndarray, elsewhere: float = np.nan) -> np.ndarray:
        """The way back."""
        if len(self.live) == self.features:
            return values
        out = np.full((*values.shape[:-1], self.features), elsewhere, values.dtype)
        out[..., self.live] = values
        return out

    def scaled(self, x: np.ndarray) -> np.ndarray:
        """Z of the live features x, with NaN for a gap or its code."""
        x = self.kinds.without_codes(x)
        with np.errstate(over="ignore"):
            Z = (self.kinds.forward(x) - self.centre) / self.spread
        return np.minimum(np.maximum(Z, -LARGEST, out=Z), LARGEST, out=Z)

    def informative(self, x: np.ndarray, Z: np.ndarray) -> np.ndarray:
        """Z with NaN also where it is no measurement of its own: at a censored entry, and in a copy that agrees with
        its original. A copy stands in for an original that is missing."""
        kinds, copies = self.kinds, self.kinds.copies
        if kinds.censored.any():
            Z = np.where(kinds.sides(x) == 0, Z, np.nan)
        if len(copies):
            Z = Z.copy()
            Z[:, copies] = np.where(x[:, copies] == x[:, kinds.original[copies]], np.nan, Z[:, copies])
        return Z
