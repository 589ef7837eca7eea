"""What a sample shows before anything is learnt from it: the columns' scales, and the order on either side."""

from typing import NamedTuple

import numpy as np

from ..moments import leading
from . import autoregression
from .lattice import ABSENT, Lattice, Stencil, bridged
from .order import NO_ORDER, Order, find_order
from .parameters import Field
from .tile import Tile, Units, start

THIN = 0.1  # of the entries that the median column has
SERIES = 12  # leading components in which an order is looked for


def _units(tile: Tile, columns: Lattice, thin: np.ndarray) -> Units:
    """A thin column takes its centre and its spread from those beside it."""
    live, lines = tile.live_rows, columns.lines[~thin]
    row_noise = float(np.median(tile.row_noise[live]))
    weights = np.maximum(tile.row_noise[live] / row_noise, 1) ** -2.0
    L = tile.smooth()[live].take(lines, axis=1).astype(float, copy=False)
    noise = row_noise * tile.column_noise[lines]
    centre = weights @ L / weights.sum()
    spread = noise * np.sqrt(1 + weights @ ((L - centre) / noise) ** 2 / weights.sum())
    centre, spread, noise = (
        np.interp(columns.positions, columns.positions[~thin], values) for values in (centre, spread, noise / spread)
    )
    return Units(columns.lines, centre, spread, noise, thin, row_noise)


def _unlearnt(units: Units, columns: Lattice, row_lags: tuple[int, ...]) -> Field:
    n = len(units.columns)
    return Field(row_lags, (), columns.positions, np.ones((1, 1, 1)), units.noise, np.zeros((n, 0)), np.ones((1, 1, 1)))


def without_column_order(tile: Tile, columns: Lattice, row_lags: tuple[int, ...] = ()) -> tuple[Units, Field]:
    columns = bridged(columns, tile.live_columns, ())
    units = _units(tile, columns, np.zeros(len(columns.lines), bool))
    return units, _unlearnt(units, columns, row_lags)


def _counts(tile: Tile) -> np.ndarray:
    """Of each column's entries, or zero if it is thin."""
    counts = np.count_nonzero(~np.isnan(tile.x), axis=0) * tile.live_columns
    return counts * (counts >= THIN * np.median(counts[counts > 0]))


def _solid_part(tile: Tile, columns: Lattice) -> tuple[np.ndarray, Lattice]:
    """The sample's columns that are not thin, scaled and completed by the fit, and their sites."""
    solid = columns.part(_counts(tile)[columns.lines] > 0)
    state = start(tile, *without_column_order(tile, solid))
    return state.F / np.maximum(state.scale, 1)[:, None], solid


def with_column_order(
    tile: Tile, columns: Lattice, row_lags: tuple[int, ...], column_lags: tuple[int, ...]
) -> tuple[Units, Field]:
    F, solid = _solid_part(tile, columns)
    across = Stencil.of(solid.positions, column_lags)
    along = autoregression.covariance(F.T, across, np.ones(F.shape[1]), pooled=True) / len(F)
    columns = bridged(columns, tile.live_columns, column_lags)
    units = _units(tile, columns, (columns.lines == ABSENT) | (_counts(tile)[columns.lines] == 0))
    return units, _unlearnt(units, columns, row_lags)._replace(column_lags=column_lags, along=along)


class Orders(NamedTuple):
    rows: Order = NO_ORDER
    columns: Order = NO_ORDER


def orders(tile: Tile, columns: Lattice, stretch: int) -> Orders:
    """`tile` has no empty row, and is made of unbroken stretches of so many rows."""
    F, solid = _solid_part(tile, columns)
    F -= F.mean(axis=0)
    values, V = leading(F, SERIES)
    V = V[:, values > 1e-12 * values[0]][:, :SERIES]
    # Scores are taken afresh, as those of the fit leave out the weak directions.
    along = find_order(V[:, : max(1, V.shape[1] // 2)], solid, len(V))
    return Orders(find_order(F @ V, tile.rows, stretch), along)
