"""What one tile gives for each part. Each function takes the tile and the rows of its patch that it answers for.

A part comes as layers × those rows × columns. `down` says whether a series runs down a column, or along a row.
"""

import numpy as np

from .faults.events import Search
from .faults.peers import Peers
from .faults.sifting import Sifted, of_whole_series, sifted
from .faults.signs import Residuals, signs
from .field import prediction
from .field.lattice import ABSENT, Lattice
from .field.learning import Neighbours
from .field.prediction import Widths
from .field.tile import Tile


def _in_units(model: Neighbours | None, tile: Tile, mean: np.ndarray) -> np.ndarray:
    """A skewed column's expectation grows with its variance, which is less than its own row says where rows are in
    order."""
    return tile.expected(mean, model.errors[0] if model and model.row_lags else np.inf)


def expected(model: Neighbours | None, tile: Tile, own: slice) -> np.ndarray:
    return _in_units(model, tile, prediction.means(model, tile))[None, own]


def band(model: Neighbours, widths: Widths, level: float, layers: int, tile: Tile, own: slice) -> np.ndarray:
    """Below, above and, with a third layer, the expected value."""
    mean, half_width = prediction.interval(model, tile, widths, level)
    ends = tile.interval(mean, half_width)
    return (ends if layers == 2 else np.concatenate([ends, _in_units(model, tile, mean)[None]]))[:, own]


def filled(model: Neighbours | None, outliers: bool, tile: Tile, own: slice) -> np.ndarray:
    x = tile.values[own]
    replaced = np.isnan(x) | tile.outlying[own] if outliers else np.isnan(x)
    if not replaced.any():
        return x[None]
    mean = prediction.means(model, tile, clean=True) if outliers else prediction.at_gaps(model, tile)
    return np.where(replaced, tile.possible(_in_units(model, tile, mean))[own], x)[None]


def _series(tile: Tile, columns: Lattice, down: bool, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values as series × time, and the times."""
    if down:
        return values.T, tile.rows.positions[tile.rows.lines != ABSENT]
    return values[:, columns.lines], columns.positions


def blanks_in_long_gaps(missing: np.ndarray, times: np.ndarray, ends: tuple[int, int], longest: int) -> np.ndarray:
    """NaN in a gap of more than `longest` steps, and zero elsewhere. `missing` is series × time."""
    before = np.maximum.accumulate(np.where(missing, ends[0] - 1, times), axis=1)
    after = np.minimum.accumulate(np.where(missing, ends[1] + 1, times)[:, ::-1], axis=1)[:, ::-1]
    return np.where(after - before - 1 > longest, np.nan, 0)


def long_gaps(columns: Lattice, down: bool, longest: int, ends: tuple[int, int], tile: Tile, own: slice) -> np.ndarray:
    """As `blanks_in_long_gaps`. `ends` are the first and the last time of all.

    The halo must be that long, so that a gap which reaches past it is too long whatever lies beyond.
    """
    missing, times = _series(tile, columns, down, np.isnan(tile.values))
    blanks = blanks_in_long_gaps(missing, times, ends, longest)
    return (blanks.T if down else blanks[:, np.argsort(columns.lines)])[None, own]


def fault_signs(peers: Peers | None, columns: Lattice, down: bool, search: Search, tile: Tile, own: slice) -> Sifted:
    limit, ordered = search.spike_limit, search.ordered
    with np.errstate(over="ignore", invalid="ignore"):
        mean, z = peers.predicted(tile.x) if peers else (tile.left_out()[0], tile.standardised())
        arrays = tile.values, tile.values - tile.in_units(mean), tile.x - mean, z.clip(-1e100, 1e100), tile.outlying
        (x, times), *others = (_series(tile, columns, down, values) for values in arrays)
        found = Residuals(x, *(values for values, _ in others))
        if down:
            seen = signs(found, np.arange(len(x)), times, own, limit, ordered)
            return sifted(seen, (times[own][0], times[own][-1]), search)
        names = tile.rows.lines[tile.rows.lines != ABSENT][own]
        seen = signs(Residuals(*(values[own] for values in found)), names, times, slice(None), limit, ordered)
        return of_whole_series(seen, search)
