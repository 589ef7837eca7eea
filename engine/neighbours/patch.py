"""Some rows of X with what the fit says of them, and the state in which the field starts on them."""

from typing import NamedTuple

import numpy as np

from ..refit.linear import NOISE, LinearModel
from .field import Field
from .lattice import ABSENT, Lattice, Stencil
from .posterior import CUT, State

LARGEST = 1e15  # spreads. An entry further out is moved here, so that its square stays finite


class Patch(NamedTuple):
    """As `LinearModel` takes them."""

    x: np.ndarray
    U: np.ndarray
    parameters: np.ndarray

    def take(self, rows: np.ndarray) -> "Patch":
        unbroken = len(rows) and (np.diff(rows) == 1).all()
        return Patch(*(array[slice(rows[0], rows[-1] + 1) if unbroken else rows] for array in self))


class Tile(NamedTuple):
    """A run of the sites of the rows. `patch` has a row for each one that is not a missing date."""

    linear: LinearModel
    patch: Patch
    rows: Lattice
    compiled: bool = False  # whether X is large enough for compiled kernels
    number: int = 0

    def stencil(self, lags: tuple[int, ...]) -> Stencil:
        return Stencil.of(self.rows.positions, lags)._replace(compiled=self.compiled)

    @property
    def x(self) -> np.ndarray:
        return self.patch.x.real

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


def start(tile: Tile, units: Units, field: Field) -> State:
    """The gaps are free, and so are the entries that the fit left out. Both start at L."""
    X = units.scaled(tile.on_sites(tile.x, units.columns))
    L = units.scaled(tile.on_sites(tile.linear.low_rank(*tile.patch), units.columns))
    np.clip(X, -LARGEST, LARGEST, out=X)
    empty = np.isnan(L[:, np.argmin(units.thin)])
    scale = np.where(empty, 1, tile.on_sites(tile.patch.parameters[:, NOISE].astype(float)) / units.row_noise)
    if empty.any():
        L[empty] = _interpolated_down(L, tile.rows.positions, empty)
    distance = np.abs(X - L)
    distance /= CUT**0.5 * units.noise
    free = ~(distance <= scale[:, None])
    F = np.where(free, L, X)
    if units.thin.any():
        free[:, units.thin] = np.isnan(X[:, units.thin])
        between = F[:, ~units.thin] @ across_thin_columns(field, units.thin)[0]
        F[:, units.thin] = np.where(free[:, units.thin], between, X[:, units.thin])
    return State(X, F, free, scale)
