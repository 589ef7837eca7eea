"""A run of rows with each entry's law given its own row, and the state in which the field starts on them."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...refit.linear import LinearModel
from ...refit.places import EMPTY, NOISE, STATE
from ..choice import Choice
from ..density import CUT, LARGEST
from ..entries import EntryLaws
from ..kinds import Kinds
from ..model import Model
from ..sample import Patch, laws_of, low_rank_without
from .lattice import ABSENT, Lattice, Stencil
from .parameters import Field
from .posterior import State


class Run(NamedTuple):
    """Some sites of the rows, as a runtime reads them. `patch` has a row for each one that is not a missing date."""

    linear: LinearModel
    patch: Patch
    rows: Lattice
    compiled: bool = False  # whether X is large enough for compiled kernels
    number: int = 0


class Tile:
    """A run as L predicts it. Arrays are like the patch's, and on the scale on which the entries are modelled.

    `kinds` are those of the tile's columns if the features run `down` them, and else those of all of X's lines.
    """

    def __init__(self, run: Run, kinds: Kinds, down: bool) -> None:
        self.run = run
        self.linear, self.patch, self.rows, self.compiled, self.number = run
        self.kinds, self._down = kinds if down else kinds.take(run.rows.lines[run.rows.lines != ABSENT]), down

    def _turned(self, values: np.ndarray) -> np.ndarray:
        """With the features for the last axis, or back."""
        return values if self._down else np.swapaxes(values, -1, -2)

    @cached_property
    def values(self) -> np.ndarray:
        """In X's units, with NaN for a gap and for its code."""
        return self._turned(self.kinds.without_codes(self._turned(self.patch.x.real)))

    @property
    def x(self) -> np.ndarray:
        return self.values

    @cached_property
    def outlying(self) -> np.ndarray:
        return self.linear.outlying(*self.patch)

    @property
    def row_noise(self) -> np.ndarray:
        return self.patch.parameters[:, NOISE].astype(float)

    @property
    def column_noise(self) -> np.ndarray:
        return self.linear.parameters[:, NOISE].astype(float)

    @property
    def live_rows(self) -> np.ndarray:
        return self.patch.parameters[:, STATE] != EMPTY

    @property
    def live_columns(self) -> np.ndarray:
        return self.linear.parameters[:, STATE] != EMPTY

    def smooth(self) -> np.ndarray:
        """A value for each entry without its noise. At a gap it is the entry's mean."""
        return self.linear.low_rank(*self.patch)

    def left_out(self) -> tuple[np.ndarray, np.ndarray]:
        """Each entry's mean and variance, given the others."""
        return self.linear.left_out(*self.patch)

    def standardised(self) -> np.ndarray:
        return self.linear.standardised(*self.patch)

    def without(self, hidden: np.ndarray) -> np.ndarray:
        """Each entry's mean, had the hidden ones not been seen."""
        return low_rank_without(self.linear, self.patch, hidden)

    def laws_without(self, hidden: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """That mean, and a variance."""
        return self.without(hidden), self.left_out()[1]

    @cached_property
    def bounded(self) -> Kinds:
        """The kinds, less any bound that was detected on the sample and that these rows pass."""
        kinds = self.kinds.admitting(self._turned(self.values))
        if (kinds.low == self.kinds.low).all() and (kinds.high == self.kinds.high).all():
            return kinds
        return self.kinds.admitting(self._turned(np.where(self.outlying, np.nan, self.values)))

    def in_units(self, mean: np.ndarray) -> np.ndarray:
        """The value in X's units that has this place on the modelled scale."""
        return mean

    def expected(self, mean: np.ndarray, error: float = np.inf) -> np.ndarray:
        """In X's units, of entries with these means. Neighbours may have cut those means' errors to this size."""
        return self._turned(np.clip(self._turned(mean), self.bounded.low, self.bounded.high))

    def possible(self, expected: np.ndarray) -> np.ndarray:
        return self._turned(self.bounded.possible(self._turned(expected)))

    def interval(self, mean: np.ndarray, half_width: np.ndarray) -> np.ndarray:
        """Its two ends in X's units, stacked."""
        return self._turned(self.bounded.interval(self._turned(mean), self._turned(half_width)))

    def stencil(self, field: Field) -> Stencil:
        stencil = Stencil.of(self.rows.positions, field.row_lags)._replace(compiled=self.compiled)
        return stencil.timed(np.asarray(self.rows.times)) if field.uneven else stencil

    def on_sites(self, values: np.ndarray, columns: np.ndarray | None = None) -> np.ndarray:
        """An array like the patch's, at the sites of the rows and at these of the columns. NaN at a missing date."""
        if columns is not None and not np.array_equal(columns, np.arange(values.shape[1])):
            values = np.where(columns == ABSENT, np.nan, values.take(columns, axis=1))
        if len(values) == len(self.rows.lines):
            return values
        out = np.full((len(self.rows.lines), *values.shape[1:]), np.nan)
        out[self.rows.lines != ABSENT] = values
        return out

    def off_sites(self, values: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The way back. A column that has no site is NaN."""
        values = values if len(values) == len(self.patch.x) else values[self.rows.lines != ABSENT]
        if np.array_equal(columns, np.arange(self.patch.x.shape[1])):
            return values
        out = np.full(self.patch.x.shape, np.nan)
        out[:, columns[columns != ABSENT]] = values[:, columns != ABSENT]
        return out


class ModelTile(Tile):
    """A run of samples as a model predicts them. Its scale is that of Z."""

    def __init__(self, run: Run, kinds: Kinds, model: Model) -> None:
        super().__init__(run, kinds, down=True)
        self.model = model

    @cached_property
    def values(self) -> np.ndarray:
        x = self.kinds.without_codes(self.patch.x)
        return np.where(np.abs(x) > np.float64(self.model.fill), np.nan, x)

    @cached_property
    def entries(self) -> EntryLaws:
        return laws_of(self.model, self.linear, self.patch._replace(x=self.values))

    def _widened(self, values: np.ndarray) -> np.ndarray:
        return np.where(self.live_rows[:, None], self.model.widened(values), np.nan)

    @cached_property
    def x(self) -> np.ndarray:
        return self.model.widened(np.where(self.entries.sides == 0, self.entries.Z, np.nan))

    @cached_property
    def outlying(self) -> np.ndarray:
        return self.model.widened(self.entries.outlier_probability > 0.5, False)

    @property
    def row_noise(self) -> np.ndarray:
        return self.entries.scale[:, 0]

    @property
    def column_noise(self) -> np.ndarray:
        return self.model.widened(self.model.factors.noise)

    def smooth(self) -> np.ndarray:
        return self._widened(self.entries.truncated[0])

    def left_out(self) -> tuple[np.ndarray, np.ndarray]:
        return self.smooth(), self._widened(self.entries.truncated[1] * self.entries.scale**2)

    def standardised(self) -> np.ndarray:
        return self._widened(self.entries.standardised / self.entries.scale)

    def without(self, hidden: np.ndarray) -> np.ndarray:
        """The model has learnt from those entries, so their errors are raised to what unseen ones would have."""
        entries, hidden = self.entries, self.model.narrowed(hidden)
        rows, mean = hidden.any(axis=1), entries.truncated[0].copy()
        mean[rows] = self.model.density.conditioned(entries.Z[rows], (entries.free | hidden)[rows]).mean
        return self._widened(np.where(hidden, entries.Z + (mean - entries.Z) * self.model.optimism**0.5, mean))

    def _unscaled(self, Z: np.ndarray) -> np.ndarray:
        """A censored entry's law is the model's alone, since the field takes it for a gap."""
        Z = np.where(self.entries.sides == 0, self.model.narrowed(Z), self.entries.truncated[0])
        return self.model.widened(self.model.centre + self.model.spread * Z)

    def in_units(self, mean: np.ndarray) -> np.ndarray:
        return self.kinds.backward(
            self.model.widened(self.model.centre + self.model.spread * self.model.narrowed(mean))
        )

    def expected(self, mean: np.ndarray, error: float = np.inf) -> np.ndarray:
        variance = self.model.widened(np.fmin(self.entries.truncated[1], error**2) * self.model.spread**2)
        return self.bounded.expectation(self._unscaled(mean), variance)

    def interval(self, mean: np.ndarray, half_width: np.ndarray) -> np.ndarray:
        return self.bounded.interval(self._unscaled(mean), half_width * self.model.widened(self.model.spread))


def tile_of(run: Run, choice: Choice, down: bool) -> Tile:
    return ModelTile(run, choice.kinds, choice.model) if choice.model else Tile(run, choice.kinds, down)


class Units(NamedTuple):
    """The field's columns, and the scale on which it sees them."""

    columns: np.ndarray  # X's column at each site
    centre: np.ndarray
    spread: np.ndarray
    noise: np.ndarray  # the fit's, in a typical row and in spreads
    thin: np.ndarray  # whether a column has too few entries for its part of L to mean anything
    row_noise: float  # the fit's factor for a typical row

    def scaled(self, values: np.ndarray) -> np.ndarray:
        out = np.subtract(values, self.centre, order="C")
        out /= self.spread
        return out

    def restored(self, scaled: np.ndarray) -> np.ndarray:
        out = scaled * self.spread
        out += self.centre
        return out


def across_thin_columns(field: Field, thin: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The autoregression along a row gives its thin columns as row[~thin] @ weights. Also their precision."""
    C = field._replace(noise=np.ones(len(thin))).column_filter()
    precision = (C.T @ C)[np.flatnonzero(thin)].toarray()
    return -np.linalg.solve(precision[:, thin], precision[:, ~thin]).T, precision[:, thin]


def _interpolated_down(L: np.ndarray, positions: np.ndarray, empty: np.ndarray) -> np.ndarray:
    """The empty rows, from the nearest others before and after."""
    live = np.flatnonzero(~empty)
    if not len(live):
        return np.zeros((int(empty.sum()), L.shape[1]))
    places = np.interp(positions[empty], positions[live], np.arange(len(live)))
    before, share = places.astype(int), (places % 1)[:, None]
    return L[live[before]] * (1 - share) + L[live[np.minimum(before + 1, len(live) - 1)]] * share


def start(tile: Tile, units: Units, field: Field | None) -> State:
    """The gaps are free, and so are the entries that are far from what their rows predict. Both start there."""
    X = units.scaled(tile.on_sites(tile.x, units.columns))
    L = units.scaled(tile.on_sites(tile.smooth(), units.columns))
    np.clip(X, -LARGEST, LARGEST, out=X)
    empty = np.isnan(L[:, np.argmin(units.thin)])
    scale = np.where(empty, 1, tile.on_sites(tile.row_noise) / units.row_noise)
    if empty.any():
        L[empty] = _interpolated_down(L, tile.rows.times, empty)
    if isinstance(tile, ModelTile):
        free = np.isnan(X) | (tile.on_sites(tile.outlying, units.columns) == 1)
    else:
        distance = np.abs(X - L)
        distance /= CUT**0.5 * units.noise
        free = ~(distance <= scale[:, None])
    F = np.where(free, L, X)
    if field and units.thin.any():
        free[:, units.thin] = np.isnan(X[:, units.thin])
        between = F[:, ~units.thin] @ across_thin_columns(field, units.thin)[0]
        F[:, units.thin] = np.where(free[:, units.thin], between, X[:, units.thin])
    return State(X, F, free, scale)
