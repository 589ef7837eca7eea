"""The densest half of each column: the shortest interval that holds half of its entries. Fewer than half cannot move it
far, even if they all lie on one side, as they do move the median."""

from typing import NamedTuple

import numpy as np

from .columns import sorted_columns

HALF_WIDTH = 1.349  # of a normal law, in σ


class Halves(NamedTuple):
    low: np.ndarray
    centre: np.ndarray  # its median
    high: np.ndarray

    @property
    def spread(self) -> np.ndarray:
        return (self.high - self.low) / HALF_WIDTH


def densest_halves(values: np.ndarray) -> Halves:
    """NaN is a gap. An empty column gives zeros."""
    by_column, count = sorted_columns(values)
    ordered = by_column.T
    firsts, half = np.arange(len(values) - len(values) // 2), count // 2
    lengths = np.take_along_axis(ordered, firsts + half[:, None], axis=1) - ordered[:, : len(firsts)]
    first = np.where(np.isnan(lengths), np.inf, lengths).argmin(axis=1)
    return Halves(*(np.nan_to_num(ordered[np.arange(len(count)), first + step]) for step in (0, half // 2, half)))
