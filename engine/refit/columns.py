"""What a sample shows of each column before anything is fitted: its centre, its spread and its kind."""

import math

import numpy as np

from ..model.survey import column_medians
from .model import Columns
from .noise import MAD

FILL = 1e14  # times the typical column's size: beyond it lie the fill values of NetCDF and the like
KNOWN_FILL, PLAIN_SIZE = 1e30, 1e16  # values above the first beside values below the second are fill, however many
PRECISION = 1e-8  # of a column's spread: noise-free data is fitted to this
TIED = 0.35  # a column whose commonest value has this share may be a count, or yes/no
ON_GRID = 0.7  # it is, if this share of its values lies whole steps from that one
GLANCE = 100_000  # entries that show the typical size


def _ordinary_range(values: np.ndarray) -> tuple[float, float]:
    """Of a column with ties: its two values, or the run of counts that goes on from its commonest one."""
    levels, counts = np.unique(values, return_counts=True)
    first, second = np.argsort(-counts, kind="stable")[:2] if len(levels) > 1 else (0, 0)
    if first == second or counts[first] < TIED * len(values) or counts[second] < 2:
        return math.nan, math.nan
    steps = (levels - levels[first]) / abs(levels[second] - levels[first])
    whole = np.abs(steps - np.rint(steps)) < 1e-6
    if counts[whole].sum() < ON_GRID * len(values):
        return math.nan, math.nan
    levels, steps = levels[whole], steps[whole]
    runs = np.cumsum(np.diff(steps, prepend=steps[0]) > 2.5)  # one count may be absent by chance
    run = levels[runs == runs[np.argmin(np.abs(steps))]]
    return run[0], run[-1]


def _ordinary(ordered: np.ndarray, count: np.ndarray) -> np.ndarray | None:
    """Counts and yes/no columns have their rarer values by nature. `ordered` has each column sorted."""
    columns, ranges = np.arange(len(count)), np.full((2, len(count)), np.nan)
    # A run of TIED of the values holds two neighbours among these.
    marks = ordered[
        (np.linspace(0, 1, math.ceil(2 / TIED) + 1)[:, None] * np.maximum(count - 1, 0)).astype(int), columns
    ]
    for j in np.flatnonzero((marks[1:] == marks[:-1]).any(axis=0) & (count > 3)):
        ranges[:, j] = _ordinary_range(ordered[: count[j], j])
    return ranges if np.isfinite(ranges).any() else None


def typical(sizes: np.ndarray) -> np.ndarray:
    """Each column's median size or, where most are zero, the others' median by the root of their share.

    A column with no size at all takes the typical column's, or 0.
    """
    middle = column_medians(sizes)
    flat = np.flatnonzero(middle == 0)
    if len(flat):
        rest = np.where(sizes[:, flat] > 0, sizes[:, flat], np.nan)
        middle[flat] = column_medians(rest) * np.sqrt((rest > 0).sum(axis=0) / (sizes[:, flat] >= 0).sum(axis=0))
    return np.nan_to_num(middle)


def filled_in(scales: np.ndarray, fallback: float = 1.0) -> np.ndarray:
    return np.where(scales > 0, scales, np.median(scales[scales > 0]) if (scales > 0).any() else fallback)


def describe(sample: np.ndarray, eps: float) -> tuple[Columns, np.ndarray, np.ndarray]:
    """The columns, with their centres and spreads. `eps` is the precision in which X is stored."""
    sizes = np.abs(sample[:: 1 + sample.size // GLANCE])
    fill = FILL * min(float(np.median(filled_in(typical(sizes)))), 1e290)
    if fill > KNOWN_FILL and ((sizes > 0) & (sizes < PLAIN_SIZE)).mean() > 0.05 < (sizes > KNOWN_FILL).mean():
        fill = KNOWN_FILL
    sample = np.where(np.abs(sample) <= fill, sample, np.nan)
    if sample.dtype.kind == "c":
        centre, ordinary = column_medians(sample.real) + 1j * column_medians(sample.imag + 0 * sample.real), None
    else:
        ordered, count = np.sort(np.ascontiguousarray(sample.T)).T, np.count_nonzero(sample == sample, axis=0)
        centre, ordinary = ordered[np.maximum(count - 1, 0) // 2, np.arange(len(count))], _ordinary(ordered, count)
    centre = np.nan_to_num(centre)
    spread = MAD * typical(np.abs(sample - centre))
    spread = filled_in(np.where(spread > 0, spread, np.abs(centre)))
    floor = np.maximum(PRECISION * spread, 2 * max(eps, 1e-14) * (np.abs(centre) + spread))
    return Columns(floor, ordinary, fill, sample.dtype.kind == "c"), centre, spread
