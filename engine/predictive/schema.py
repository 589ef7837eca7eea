"""What the history's features were, so that those of new data can be matched with them."""

from typing import NamedTuple

import numpy as np


class Grid(NamedTuple):
    """The cells of one variable of a cube."""

    name: str | None  # if several variables were fitted together
    shape: list[int]
    axes: list[list[str | None]]  # each one's name, and its first and last label
    scale: float


class Schema(NamedTuple):
    names: list[str] | None = None  # of a table's columns, if they have distinct ones
    grids: list[Grid] | None = None  # of a cube
    axis: int | None = None  # of its samples
    time: str | None = None  # that axis's name
    sparse: bool = False  # whether what a sparse matrix does not store is missing
    ordered: bool = True  # whether an order may be used
    codes: list[list[float]] | None = None  # the numbers that the table's reader took for gaps in each column
    words: list[str] | None = None  # and the words that the user has named as such marks
    short_series: bool = False  # whether it was read from samples × steps × features

    def with_gaps(self, x: np.ndarray) -> np.ndarray:
        """Samples × features, with NaN for those codes."""
        if not self.codes:
            return x
        coded = np.zeros(x.shape, bool)
        for code in {code for own in self.codes for code in own}:
            coded |= (x == code) & np.array([code in own for own in self.codes])
        return np.where(coded, np.nan, x)
