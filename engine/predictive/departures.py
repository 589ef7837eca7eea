"""How much a departure from what was expected matters, in its column's own terms."""

import numpy as np

from ..refit.columns import centres_and_spreads
from .kinds import Kinds

FAR_OUT = 0.5  # of a value's distance from its column's median counts as that column's scale, if it exceeds the spread


def departures(kinds: Kinds, x: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Each over its column's scale, where a skewed column is taken by its logarithm. Zero for a gap."""
    y, expected = kinds.forward(x), kinds.forward(expected)
    centre, spread = centres_and_spreads(y)
    return np.nan_to_num(np.abs(y - expected) / np.maximum(spread, FAR_OUT * np.abs(expected - centre)))
