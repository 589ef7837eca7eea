"""A sample's entries as they would be predicted if they were gaps. Intervals are calibrated on those errors.

A model fits the rows that it has learnt from too well, and regimes most of all. So each row is predicted by a model
from the other rows.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from .. import regimes
from ..density import Density, Mixture, row_level
from ..learning import Completed, afresh
from .tile import ModelTile, Tile

FOLDS = 5  # four fifths of the rows predict nearly as well as all, and the difference errs on the wide side
STRETCH, STRETCH_FOLDS = (
    48,
    4,
)  # rows that are left out together, which hold most of a hidden run, and the folds of those


class CrossFittedTile(ModelTile):
    @cached_property
    def _folds(self) -> list[tuple[np.ndarray, Density]]:
        """The rows of each fold, with the density of the others."""
        completed = Completed.of(self.entries)
        rows = np.flatnonzero(completed.usable)
        folds = [rows[first::FOLDS] for first in range(FOLDS)] if len(rows) >= FOLDS else []
        return [(fold, afresh(self.model, completed.take(np.setdiff1d(rows, fold))).density) for fold in folds]

    def _level(self, free: np.ndarray) -> np.ndarray:
        """Of each row's noise as a gap would find it, if the `free` entries were gaps."""
        Z = self.entries.Z
        mean, variance, _ = self.model.density.conditioned(Z, free)
        level = row_level((Z - mean) ** 2 / variance, free, self.model.outliers.row_prior)[:, None]
        return np.where(self.entries.whole_rows[:, None], self.entries.scale**2, level)

    def _laws(self, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, variance = (part.copy() for part in self.entries.truncated)
        for rows, density in self._folds:
            mean[rows], variance[rows], _ = density.conditioned(self.entries.Z[rows], free[rows])
        return mean, variance

    def laws_without(self, hidden: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        free = self.entries.free | self.model.narrowed(hidden)
        mean, variance = self._laws(free)
        return self._widened(mean), self._widened(variance * self._level(free))

    @cached_property
    def _left_out(self) -> tuple[np.ndarray, np.ndarray]:
        """A row's worst entry makes the others look bad too, and would so widen its own law through the row's level."""
        entries = self.entries
        sizes = np.where(entries.free, 0, np.abs(entries.standardised))
        worst = sizes == sizes.max(axis=1, keepdims=True)
        level = np.where(worst, self._level(entries.free | worst), entries.scale**2)
        mean, variance = self._laws(entries.free)
        return self._widened(mean), self._widened(variance * level)

    def left_out(self) -> tuple[np.ndarray, np.ndarray]:
        return self._left_out


def from_other_stretches(tile: Tile, hidden: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
    """Each entry's mean without the hidden ones, by regimes that have not learnt from its own stretch of rows.

    In a series that wanders a regime is one such stretch, and would give a hidden run away."""
    if not isinstance(tile, ModelTile) or (model := tile.model).regimes is None:
        return otherwise
    assert isinstance(model.pooled, Mixture)
    entries, completed = tile.entries, Completed.of(tile.entries)
    rows, fold = regimes.statistics(completed.F[completed.usable]), np.arange(len(hidden)) // STRETCH % STRETCH_FOLDS
    shares = regimes.responsibilities(model.regimes, model.pooled, model.moments.floor, rows) * completed.weights
    mean, free = model.narrowed(otherwise).copy(), entries.free | model.narrowed(hidden)
    for number in range(STRETCH_FOLDS):
        others, own = fold[completed.usable] != number, (fold == number) & hidden.any(axis=1)
        if own.any() and others.any():
            density = replace(model, regimes=model.regimes._replace(sums=shares[:, others] @ rows[others])).density
            mean[own] = density.conditioned(entries.Z[own], free[own]).mean
    return model.widened(mean)


def cross_fitted(tile: Tile) -> Tile:
    """L needs none of this, since its `left_out` allows for each entry's leverage."""
    return CrossFittedTile(tile.run, tile.kinds, tile.model) if isinstance(tile, ModelTile) else tile
