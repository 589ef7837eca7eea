"""From X's entries to those that a row is fitted to."""

from typing import NamedTuple

import numpy as np

from ..entries import Dense, real_type, squared
from ..protocols import Array
from .problem import QUIETEST, RowModel

LARGEST = {4: 1e15, 8: 1e100}  # by a number's bytes: whitened values are held below this, so that their squares fit


class Whitened(NamedTuple):
    y: Array  # each entry over its column's noise, or 0 if it is missing
    precision: Array  # from a known error, or 1. It is 0 for a missing entry
    tested: Array  # the same, but 0 for an ordinary value too, so that it is never cut
    beyond: Array  # how many entries are infinite, or too large for the working type


def _scaled(tile: Dense, x: Array, model: RowModel) -> tuple[Array, Array, Array]:
    """`y`, which entries are observed, and `beyond`."""
    xp, upload, largest = tile.xp, tile.device.upload, LARGEST[real_type(model.dtype).itemsize]
    y = x * tile.by_column(upload(1 / model.noise))
    if xp is np and x.dtype.kind == "f" and x.size:
        # On a CPU two reductions cost less than the masks below, which only gaps and wild values call for.
        most = float(max(x.max(), -x.min()))
        if most <= model.fill.min() and most <= largest * model.noise.min():
            return y.astype(model.dtype), np.ones(x.shape, bool), np.zeros((), int)
    size = abs(x.astype(np.result_type(x.dtype, np.float64), copy=False))
    seen = size <= tile.by_column(upload(model.fill))
    y = xp.where(seen, y, 0.0)
    magnitude = abs(y)
    beyond = ((magnitude > largest) | (size == float("inf"))).sum()
    y = y * (largest / xp.maximum(magnitude, largest)) if y.dtype.kind == "c" else xp.clip(y, -largest, largest)
    return y.astype(model.dtype), seen, beyond


def whitened(tile: Dense, model: RowModel) -> Whitened:
    xp, upload, real = tile.xp, tile.device.upload, real_type(model.dtype)
    x = tile.y if model.typical_error is None else tile.y.real
    y, seen, beyond = _scaled(tile, x, model)
    precision = seen.astype(real)
    if model.typical_error is not None:
        relative = tile.by_column(upload(model.typical_error)) / xp.where(seen, tile.y.imag, 1.0)
        precision = (xp.minimum(relative * relative, 1 / QUIETEST) * precision).astype(real)
    if not model.zeros_count:
        precision = precision * tile.by_row((tile.row_sums(abs(y)) > 0).astype(real))
    if model.ordinary is None:
        return Whitened(y, precision, precision, beyond)
    low, high = (tile.by_column(upload(end)) for end in model.ordinary)
    return Whitened(y, precision, precision * (~((x >= low) & (x <= high))).astype(real), beyond)


def tie_floor(tile: Dense, y: Array, model: RowModel) -> Array:
    """Values tied at zero or at a row's least one say nothing of its noise. So they make it no quieter than a
    typical row, or than the root mean square of its departures from them. y are the whitened entries."""
    xp, real = tile.xp, real_type(model.dtype)
    floor = xp.zeros(tile.height, dtype=real)
    if not model.tied_rows:
        return floor
    x = tile.y.real.astype(np.float64, copy=False)
    seen = abs(x) <= tile.by_column(tile.device.upload(model.fill))
    live, scale = seen.astype(real), tile.by_column(tile.device.upload(1 / model.noise))
    count, least = xp.maximum(tile.row_sums(live), 1.0), tile.row_minima(xp.where(seen, x, float("inf")))
    for tie in (floor.copy(), xp.where(least < float("inf"), least, 0.0)):
        tied = tile.row_sums((x == tile.by_row(tie)).astype(real) * live) - 1
        departure = y - (tile.by_row(tie) * scale).astype(real)
        size = tile.row_sums(xp.minimum(squared(departure), 1 / QUIETEST) * live) / count
        floor = xp.maximum(
            floor, tied / count * xp.where(tied < count - 1, xp.minimum(size, 1.0), (tie == 0).astype(real))
        )
    return floor
