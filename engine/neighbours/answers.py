"""What one tile gives for each part. Each function takes the tile and the rows of its patch that it answers for.

A part comes as layers × those rows × columns. `down` says whether a series runs down a column, or along a row.
"""

import numpy as np

from . import prediction
from .lattice import ABSENT, Lattice
from .learning import Model
from .patch import Tile
from .peers import Peers
from .prediction import Widths
from .signs import Signs, signs


def _floor(model: Model, tile: Tile, own: slice, down: bool) -> np.ndarray:
    """Zero for a series that is never negative, else −∞. One that is empty goes by all the others."""
    if down and model.negative.all():
        return np.array(-np.inf)
    least = np.fmin.reduce(tile.x, axis=0 if down else 1)
    negative = (least < 0) | (model.negative if down else False)
    negative |= np.isnan(least) & (negative.any() | model.negative.any())
    floor = np.where(negative, -np.inf, 0)
    return floor if down else floor[own, None]


def expected(model: Model, down: bool, tile: Tile, own: slice) -> np.ndarray:
    return np.maximum(prediction.expected(model, tile)[None, own], _floor(model, tile, own, down))


def floored_interval(bands: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """`bands` has the lower ends first, and then the upper. An interval that lies mostly below the floor would shrink
    to a point, so its centre first moves up to the floor."""
    floored = np.maximum(bands, floor)
    np.maximum(floored[1], floor + (bands[1] - bands[0]) / 2, out=floored[1])
    return floored


def band(model: Model, down: bool, widths: Widths, level: float, layers: int, tile: Tile, own: slice) -> np.ndarray:
    bands = prediction.interval(model, tile, widths, level)[:layers, own]
    return floored_interval(bands, _floor(model, tile, own, down))


def filled(model: Model, down: bool, outliers: bool, tile: Tile, own: slice) -> np.ndarray:
    x = tile.x[own]
    replaced = np.isnan(x)
    if outliers:
        replaced |= tile.linear.outlier_probability(*(array[own] for array in tile.patch)) > 0.5
    if not replaced.any():
        return x[None]
    fills = (prediction.expected(model, tile, clean=True) if outliers else prediction.at_gaps(model, tile))[own]
    np.maximum(fills, _floor(model, tile, own, down), out=fills)
    np.copyto(fills, x, where=~replaced)
    return fills[None]


def _series(tile: Tile, columns: Lattice, down: bool, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values as series × time, and the times."""
    if down:
        return values.T, tile.rows.positions[tile.rows.lines != ABSENT]
    return values[:, columns.lines], columns.positions


def long_gaps(columns: Lattice, down: bool, longest: int, ends: tuple[int, int], tile: Tile, own: slice) -> np.ndarray:
    """NaN in a gap of more than `longest` steps, and zero elsewhere. `ends` are the first and the last time of all.

    The halo must be that long, so that a gap which reaches past it is too long whatever lies beyond.
    """
    missing, times = _series(tile, columns, down, np.isnan(tile.x))
    before = np.maximum.accumulate(np.where(missing, ends[0] - 1, times), axis=1)
    after = np.minimum.accumulate(np.where(missing, ends[1] + 1, times)[:, ::-1], axis=1)[:, ::-1]
    blanks = np.where(after - before - 1 > longest, np.nan, 0)
    return (blanks.T if down else blanks[:, np.argsort(columns.lines)])[None, own]


def fault_signs(
    peers: Peers | None, columns: Lattice, down: bool, limit: float, ordered: bool, tile: Tile, own: slice
) -> Signs:
    with np.errstate(over="ignore", invalid="ignore"):
        if peers:
            residual, z = peers.residuals(tile.x)
        else:
            residual, z = tile.x - tile.linear.left_out(*tile.patch)[0], tile.linear.standardised(*tile.patch)
        (x, times), (residual, _), (z, _) = (
            _series(tile, columns, down, values) for values in (tile.x, residual, z.clip(-1e100, 1e100))
        )
        if down:
            return signs(x, residual, z, np.arange(len(x)), times, own, limit, ordered)
        names = tile.rows.lines[tile.rows.lines != ABSENT][own]
        return signs(x[own], residual[own], z[own], names, times, slice(None), limit, ordered)
