"""The signs of faults in one tile: entries far from what is expected, and readings that stand still.

Arrays here are series × time. A tile gives only these few records, which `events.py` joins across tiles.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

LEAST_OFF = 4.0  # spreads from which an entry may be part of a lasting fault
LEAST_STILL = 8  # equal readings in a row that may be a stuck sensor
FEWEST_STEPS = 50  # from which the usual size of a step can be told
USUAL, USUAL_SIZE = 0.9, 1.645  # a share of the steps, and the normal's bound on it

CELL = np.dtype([("series", np.int64), ("time", np.int64), ("size", float), ("z", float), ("outlier", bool)])
STILL = np.dtype(
    [
        ("series", np.int64),
        ("start", np.int64),
        ("end", np.int64),
        ("count", np.int64),
        ("value", float),
        ("size", float),
        ("severity", float),
    ]
)
TALLY = np.dtype([("series", np.int64), ("runs", np.int64), ("ties", np.int64)])


class Residuals(NamedTuple):
    x: np.ndarray  # the readings
    size: np.ndarray  # each one less what was expected, in X's units
    modelled: np.ndarray  # the same, on the scale on which the series is modelled
    z: np.ndarray  # the same, in spreads
    outlier: np.ndarray  # whether it is likelier an outlier than not


class Signs(NamedTuple):
    cells: np.ndarray  # of CELL
    still: np.ndarray  # of STILL
    tallies: np.ndarray  # of TALLY: a series' runs of equal readings, and how many of them are longer than one


def records(dtype: np.dtype, *fields: Any) -> np.ndarray:
    out = np.empty(len(fields[0]), dtype)
    for name, values in zip(dtype.names or (), fields, strict=True):
        out[name] = values
    return out


def concatenated(parts: list[np.ndarray]) -> np.ndarray:
    """Of records. NumPy would copy them field by field."""
    return np.concatenate([np.ascontiguousarray(part).view(np.uint8) for part in parts]).view(parts[0].dtype)


def together(found: list[Signs]) -> Signs:
    """With the cells sorted by series and time, and one tally for each series."""
    cells, still, tallies = (concatenated(list(parts)) for parts in zip(*found, strict=True))
    series, which = np.unique(tallies["series"], return_inverse=True)
    counts = (np.bincount(which, tallies[name], len(series)) for name in ("runs", "ties"))
    return Signs(cells.take(np.lexsort((cells["time"], cells["series"]))), still, records(TALLY, series, *counts))


def _with_jumps(found: Residuals, limit: float) -> Residuals:
    """An entry that leaves both its neighbours by `limit` usual steps is measured from them instead. So a spike shows
    in a smooth series that no other predicts."""
    steps = np.diff(found.modelled, axis=1)
    sizes = np.sort(np.abs(steps), axis=1)  # NaN last
    counts = np.count_nonzero(~np.isnan(sizes), axis=1)
    usual = sizes[np.arange(len(sizes)), (USUAL * counts).astype(int)] / USUAL_SIZE
    usual = np.where((counts >= FEWEST_STEPS) & (usual > 0), usual, np.inf)[:, None]
    up, down = steps[:, :-1] / usual, -steps[:, 1:] / usual
    series, time = np.nonzero((np.minimum(up, down) > limit) | (np.maximum(up, down) < -limit))
    jump = (up[series, time] + down[series, time]) / 2
    size, z, outlier = found.size.copy(), found.z.copy(), found.outlier.copy()
    outlier[series, time + 1] = True
    clearer = np.abs(jump) > np.abs(z[series, time + 1])
    series, time, jump = series[clearer], time[clearer] + 1, jump[clearer]
    size[series, time] -= (found.size[series, time - 1] + found.size[series, time + 1]) / 2
    z[series, time] = jump
    return found._replace(size=size, z=z, outlier=outlier)


def still_runs(
    x: np.ndarray, measure: Callable[..., tuple[np.ndarray, np.ndarray]], names: np.ndarray, times: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Runs of equal readings, across gaps, and the tallies. A run at either end is kept even if short, as it may go
    on in the next tile. `measure` gives the size and the z at some series and times."""
    seen = np.flatnonzero(~np.isnan(x))
    if not len(seen):
        return np.empty(0, STILL), np.empty(0, TALLY)
    values, series = x.take(seen), seen // x.shape[1]
    new_series = np.append(True, series[1:] != series[:-1])
    starts = np.flatnonzero(new_series | np.append(True, values[1:] != values[:-1]))
    counts, first = np.diff(starts, append=len(seen)), new_series[starts]
    runs, ties = (np.bincount(series[own], minlength=len(x)) for own in (starts, starts[counts > 1]))
    wanted = (counts >= LEAST_STILL) | ((counts > 1) & (first | np.roll(first, -1)))
    starts, counts = starts[wanted], counts[wanted]
    offsets = np.cumsum(counts) - counts
    members = seen[np.repeat(starts - offsets, counts) + np.arange(counts.sum())]
    departures, sizes = map(np.nan_to_num, measure(*np.divmod(members, x.shape[1])))
    high, low = np.maximum.reduceat(departures, offsets), np.minimum.reduceat(departures, offsets)
    begin, end = (times[seen[at] % x.shape[1]] for at in (starts, starts + counts - 1))
    size, severity = np.where(high > -low, high, low), np.add.reduceat(sizes**2, offsets)
    still = records(STILL, names[series[starts]], begin, end + 1, counts, values[starts], size, severity)
    return still, records(TALLY, names, runs, ties)


def signs(found: Residuals, names: np.ndarray, times: np.ndarray, own: slice, limit: float, ordered: bool) -> Signs:
    """`names` and `times` number the series and the times. Only the times in `own` are reported."""
    if ordered and found.x.shape[1] > FEWEST_STEPS:
        found = _with_jumps(found, limit)
    x, size, z = (np.ascontiguousarray(array[:, own]) for array in (found.x, found.size, found.z))
    at = series, time = np.nonzero(np.abs(z) > LEAST_OFF)
    cells = records(CELL, names[series], times[own][time], size[at], z[at], found.outlier[:, own][at])
    return Signs(cells, *still_runs(x * 1.0 if ordered else x[:, :0], lambda *at: (size[at], z[at]), names, times[own]))
