"""What a sample shows of each column before anything is fitted: its centre, its spread, ties, copies and totals."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..kernels.entries import Dense
from ..kernels.protocols import Device
from ..kernels.rows import is_sparse
from ..kernels.scattered import Scattered
from ..model.summary import MAD, column_medians
from .model import CUT, FEW_GAPS, Columns
from .totals import find_totals

FILL = 5e19  # files mark gaps by 1e20 and more, beyond any 64-bit integer. That counts if the rest is 1e12 times less
PRECISION = 1e-8  # of a column's spread: noise-free data is fitted to this
TIED = 0.35  # a column whose commonest value has this share may be a count, yes/no, or zero-inflated
INFLATED_REACH = 20.0  # such a column's other values are ordinary up to this many times their median
DRY, FEWEST_PEAKS = 0.7, 8  # a column like rain has this share of zeros, and so many other values
FEW_GAUGES = 16  # such columns are too few to say much of one another
PEAKED, PEAK_REACH = 0.7, 5.0  # their logarithms have at least this spread, and reach so many such spreads


def _counts_range(levels: np.ndarray, counts: np.ndarray) -> tuple[float, float] | None:
    """If most values lie whole steps from the commonest: the run of them that goes on from it."""
    first, second = np.argsort(-counts, kind="stable")[:2]
    steps = (levels - levels[first]) / abs(levels[second] - levels[first])
    whole = np.abs(steps - np.rint(steps)) < 1e-6
    if counts[second] < 2 or 2 * (counts[whole].sum() - counts[first]) < counts.sum() - counts[first]:
        return None
    levels, steps = levels[whole], steps[whole]
    runs = np.cumsum(np.diff(steps, prepend=steps[0]) > 2.5)  # one count may be absent by chance
    run = levels[runs == runs[np.argmin(np.abs(steps))]]
    return run[0], run[-1]


def _highest_peak(levels: np.ndarray, counts: np.ndarray) -> float | None:
    """That a column like rain may have: it is mostly zero, and its other values spread over decades."""
    if levels[0] != 0 or counts[0] < DRY * counts.sum() or len(levels) <= FEWEST_PEAKS:
        return None
    logarithms = np.log(np.repeat(levels[1:], counts[1:]))
    low, middle, high = np.quantile(logarithms, [0.16, 0.5, 0.69])  # errors would be among the highest
    spread = max(2 * (high - middle), middle - low)
    return math.exp(min(middle + PEAK_REACH * spread, 700)) if spread >= PEAKED else None


def _ordinary_range(levels: np.ndarray, counts: np.ndarray, peaks: bool) -> tuple[float, float]:
    """Of a column with ties: its two values, its run of counts, or what lies above a floor."""
    if peaks and (peak := _highest_peak(levels, counts)):
        return 0.0, peak
    if run := _counts_range(levels, counts):
        return run
    tie, values = levels[counts.argmax()], np.repeat(levels, counts)
    above = values[values > tie] - tie
    if len(above) < 2 * np.count_nonzero(values < tie) + 2:
        return math.nan, math.nan
    return tie, tie + INFLATED_REACH * float(np.median(above))


def ties(ordered: np.ndarray, count: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Each of the `sorted_columns` that varies but has the share TIED of one value, with its levels and counts."""
    # Such a run of equal values holds two neighbouring marks.
    places = np.linspace(0, 1, math.ceil(2 / TIED) + 1)[:, None] * np.maximum(count - 1, 0)
    marks = ordered[places.astype(int), np.arange(len(count))]
    for j in np.flatnonzero((marks[1:] == marks[:-1]).any(axis=0) & (count > 3)).tolist():
        levels, counts = np.unique(ordered[: count[j], j], return_counts=True)
        if len(levels) > 1 and counts.max() >= TIED * count[j]:
            yield j, levels, counts


def _ordinary(ordered: np.ndarray, count: np.ndarray) -> np.ndarray | None:
    """Some columns have their rarer values by nature. `ordered` has each column sorted."""
    ranges = np.full((2, len(count)), np.nan)
    tied = list(ties(ordered, count))
    # Where most columns are mostly zero, as in a matrix of counts, the others say which peaks are true.
    few = len(tied) <= max(len(count) / 2, FEW_GAUGES)
    for j, levels, counts in tied:
        ranges[:, j] = _ordinary_range(levels, counts, peaks=few)
    return ranges if np.isfinite(ranges).any() else None


def _typical(sizes: np.ndarray) -> np.ndarray:
    """Each column's median size or, where most are zero, the others' median by the root of their share; else 0."""
    middle = column_medians(sizes)
    flat = np.flatnonzero(middle == 0)
    if len(flat):
        rest = np.where(sizes[:, flat] > 0, sizes[:, flat], np.nan)
        middle[flat] = column_medians(rest) * np.sqrt((rest > 0).sum(axis=0) / (sizes[:, flat] >= 0).sum(axis=0))
    return np.nan_to_num(middle)


def _mean(values: np.ndarray) -> np.ndarray:
    return np.nansum(values, axis=0) / np.maximum(np.count_nonzero(values == values, axis=0), 1)


def _filled_in(scales: np.ndarray) -> np.ndarray:
    return np.where(scales > 0, scales, np.median(scales[scales > 0]) if (scales > 0).any() else 1.0)


def sorted_columns(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With the gaps last. Also how many entries each column has."""
    return np.sort(np.ascontiguousarray(values.T)).T, np.count_nonzero(values == values, axis=0)


def ordinary_ranges(values: np.ndarray) -> np.ndarray | None:
    """As `Columns.ordinary`, for any real matrix."""
    return _ordinary(*sorted_columns(values))


def centres_and_spreads(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As in `Columns`, for any real matrix."""
    centre = np.nan_to_num(column_medians(values))
    spread = MAD * _typical(np.abs(values - centre))
    return centre, _filled_in(np.where(spread > 0, spread, np.abs(centre)))


def _fill(sizes: np.ndarray) -> float:
    """The size above which a value marks a gap: a few huge values, over and over, beside others that are far less."""
    huge, rest = sizes[(sizes > FILL) & (sizes < np.inf)], sizes[(sizes > 0) & (sizes <= FILL)]
    least = float(huge.min()) if len(huge) else FILL * 2
    if 20 * len(rest) > len(huge) and len(np.unique(huge)) <= 2 and len(rest) and least > 1e12 * np.median(rest[:999]):
        return least / 2
    return float(np.finfo(float).max)


def _originals(sample: np.ndarray, centre: np.ndarray, varies: np.ndarray) -> np.ndarray:
    """For each column, the first with the same values and gaps. Unless three unlike ones remain, none is a copy:
    the repeats are then all the structure that there is."""
    original, first = np.arange(sample.shape[1]), dict[bytes, int]()
    _, group, sizes = np.unique(centre, return_inverse=True, return_counts=True)
    for j in np.flatnonzero((sizes[group] > 1) & varies).tolist():
        original[j] = first.setdefault(np.where(np.isnan(sample[:, j]), np.nan, sample[:, j]).tobytes(), j)
    return original if len(np.unique(original[varies])) > 3 else np.arange(len(original))


def _tied_rows(tile: Dense) -> np.ndarray:
    """The share of each row's entries that are zero or equal its least one, whichever is more."""
    seen = tile.y == tile.y
    least = tile.by_row(tile.row_minima(np.where(seen, tile.y.real, np.inf)))
    tied = np.maximum(*(tile.row_sums((tile.y == tie).astype(np.float32)) for tie in (0, least)))
    return np.where(tied > 1, tied / np.maximum(tile.row_sums(seen.astype(np.float32)), 1), 0)


def describe(sample: Any, host: Device, eps: float, known_errors: bool, transposed: bool = False) -> Columns:
    """`eps` is the precision in which X is stored. If `transposed`, the columns are the user's rows."""
    tile = Scattered.of(host, sample) if is_sparse(sample) else Dense(host, sample)
    x, errors = tile.y, None
    if known_errors:
        x, errors = x.real, _filled_in(np.nan_to_num(column_medians(tile.down(np.where(x == x, x.imag, np.nan)))))
    x = x.astype(np.result_type(x.dtype, float))
    fill = _fill(np.abs(x))
    tile = tile.having(np.where(np.abs(x) <= fill, x, np.nan))
    gaps, tied = np.isnan(tile.y), _tied_rows(tile)
    even = not (known_errors or is_sparse(sample)) and all(
        ((share < FEW_GAPS) | (share == 1)).all() for share in (gaps.mean(axis=0), gaps.mean(axis=1))
    )
    # Rows of one value, such as those outside a mask, would make every column look tied.
    flat = tied == 1
    values = tile.down(np.where(tile.by_row(flat), np.nan, tile.y) if flat.any() and not flat.all() else tile.y)
    if values.dtype.kind == "c":
        centre, ordinary = column_medians(values.real) + 1j * column_medians(values.imag + 0 * values.real), None
    else:
        ordered, count = sorted_columns(values)
        centre, ordinary = ordered[np.maximum(count - 1, 0) // 2, np.arange(len(count))], _ordinary(ordered, count)
    centre = np.nan_to_num(centre)
    spread = MAD * _typical(np.abs(values - centre))
    # Two columns of rare values may well agree in a sample by chance.
    comparable = (spread > 0) & (True if ordinary is None else np.isnan(ordinary[0])) & (not is_sparse(sample))
    original = _originals(values, centre, comparable)
    summable = not (transposed or known_errors or values.dtype.kind == "c")
    totals = find_totals(values, spread, comparable & (original == np.arange(len(original))) & summable)
    deviation = np.sqrt(
        np.nan_to_num(_mean(np.minimum(np.abs(values - centre) / _filled_in(spread), math.sqrt(CUT)) ** 2))
    )
    spread = _filled_in(np.where(spread > 0, spread, np.abs(centre)))
    floor, steps = (
        np.maximum(PRECISION * spread, 2 * max(eps, 1e-14) * (np.abs(centre) + spread)),
        np.zeros(len(spread)),
    )
    if ordinary is not None:
        tied_columns = np.flatnonzero(np.isfinite(ordinary[0]))
        departures = np.abs(values[:, tied_columns] - centre[tied_columns])
        steps[tied_columns] = np.nan_to_num(column_medians(np.where(departures > 0, departures, np.nan)))
    return Columns(
        centre=centre,
        spread=spread,
        deviation=spread * np.maximum(deviation, 0.5),
        floor=floor,
        least_noise=np.maximum(floor, steps / math.sqrt(CUT)),
        ordinary=ordinary,
        typical_error=errors,
        original=original,
        fill=fill,
        complex=values.dtype.kind == "c",
        even=even,
        tied_rows=bool(((tied >= TIED) & (~flat | (ordinary is not None))).any()),
        zeros_count=ordinary is not None or not np.nan_to_num(tile.y).any(),
        totals=totals,
    )
