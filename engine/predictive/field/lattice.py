"""Where the rows, or the columns, of a matrix lie: in a sequence, at dates, or on a grid."""

import math
from typing import NamedTuple, cast

import numpy as np

from ...data.calendars import DAY
from .steps import Steps

ABSENT = -1  # in place of a line at a missing date, and of a neighbour that is not there
REACH = 2  # steps along an axis of a grid within which cells are neighbours
SHORT_OUTAGE = 48  # steps. A longer run of empty lines is bridged only if a period reaches across it
SPARSEST_DATES = 0.4  # of the rows must be followed at the next step, or the dates count as uneven
LONGEST_STRIDE = 2.0  # steps from one row to the next on average, outages aside. With more, most sites would be absent
OFF_STEP = 0.25  # of a step: how far a date may lie from a regular grid. Months are within a tenth
IRREGULAR = 0.05  # of the dates may be off that grid, or repeat


class Lattice(NamedTuple):
    """Sites at rising whole positions. A neighbour at lag h is the site at position − h."""

    positions: np.ndarray
    lines: np.ndarray  # the matrix's row or column at each site
    strides: tuple[int, ...] = ()  # of the axes of a grid. A sequence has none
    clock: np.ndarray | None = None  # each site's time in usual steps, where those are uneven. Positions are then ranks
    solid: bool = False  # whether every line gets a site, even an empty one at an end

    def part(self, sites: np.ndarray | slice) -> "Lattice":
        clock = None if self.clock is None else self.clock[sites]
        return self._replace(positions=self.positions[sites], lines=self.lines[sites], clock=clock)

    @property
    def times(self) -> np.ndarray:
        return self.positions if self.clock is None else self.clock

    @property
    def in_turn(self) -> bool:
        """Whether its lines lie in the matrix's own order."""
        return isinstance(self.lines, Steps) or bool((np.diff(self.lines) == 1).all())

    def among(self, live: np.ndarray) -> "Lattice":
        """The sites of the lines that are `live`."""
        return self if live.all() else self.part(live[np.asarray(self.lines)])

    def listed(self) -> "Lattice":
        """With arrays in place of `Steps`."""
        return self._replace(positions=np.asarray(self.positions), lines=np.asarray(self.lines))


def sequence(count: int) -> Lattice:
    """It takes no memory until it is `listed`, so every rank may have that of all rows."""
    steps = cast(np.ndarray, Steps(0, count))
    return Lattice(steps, steps)


def short_series(count: int, steps: int) -> Lattice:
    """So many series one after the other, too far apart for a lag or an outage to reach from one to the next."""
    lines = np.arange(count * steps)
    return Lattice(lines + lines // steps * (steps + SHORT_OUTAGE), lines, solid=True)


def grids(shapes: list[tuple[int, ...]]) -> Lattice:
    """The cells of some grids, one after the other. Margins keep a lag from wrapping round an edge."""
    shapes = [tuple(size for size in shape if size > 1) for shape in shapes]
    ndim = max(map(len, shapes))
    if ndim < 2:
        return sequence(sum(map(math.prod, shapes)))
    shapes = [(1,) * (ndim - len(shape)) + shape for shape in shapes]
    padded = np.max(shapes, axis=0) + REACH
    strides = tuple(int(padded[axis + 1 :].prod()) for axis in range(ndim))
    cells = [np.indices(shape).reshape(ndim, -1).T @ strides for shape in shapes]
    positions = np.concatenate([own + number * padded.prod() for number, own in enumerate(cells)])
    return Lattice(positions, np.arange(len(positions)), strides)


def _without_closed_hours(steps: np.ndarray, step: float) -> np.ndarray:
    """Steps renumbered without the times of the week, or of the day, at which there is never a row."""
    for span in (7 * DAY, DAY):
        period = round(span / step)
        if period > 1 and abs(period * step - span) < step / period and steps[-1] >= 4 * period:
            open_times = np.unique(steps % period)
            return steps // period * len(open_times) + np.searchsorted(open_times, steps % period)
    return steps


def dates(nanoseconds: np.ndarray) -> Lattice:
    """Rows in the order of their dates, with room for those that are missing."""
    lines = np.argsort(nanoseconds, kind="stable")
    intervals = np.diff(nanoseconds[lines]).astype(float)
    if not len(intervals) or np.mean(intervals == 0) > IRREGULAR:  # several series in one table
        return sequence(len(lines))
    clock = (nanoseconds[lines] - nanoseconds[lines[0]]) / np.median(intervals)
    ranked = Lattice(np.arange(len(lines)), lines, clock=clock)
    shortest = np.quantile(intervals[intervals > 0], 0.25, method="lower")
    step = float(np.median(intervals[np.abs(intervals / shortest - 1) < OFF_STEP]))
    counts = np.rint(intervals / step)
    if np.mean((np.abs(intervals / step - counts) > OFF_STEP) | (counts == 0)) > IRREGULAR:
        return ranked
    steps = _without_closed_hours(np.append(0, np.cumsum(np.maximum(counts, 1).astype(np.int64))), step)
    strides = np.diff(steps)
    dense = np.mean(strides == 1) >= SPARSEST_DATES and strides[strides <= SHORT_OUTAGE].mean() <= LONGEST_STRIDE
    return Lattice(steps, lines) if dense else ranked


def bridged(lattice: Lattice, live: np.ndarray, lags: tuple[int, ...]) -> Lattice:
    """The sites that are solved for: the lines that are `live`, and every step of a short outage between two of them.

    On a grid an empty cell is land, and is left out.
    """
    kept = lattice if lattice.solid and lags else lattice.among(live)
    if lattice.strides or not lags or len(kept.lines) < 2 or isinstance(kept.positions, Steps):
        return kept
    holes = np.diff(kept.positions) - 1
    short = np.flatnonzero((holes > 0) & (holes <= max(SHORT_OUTAGE, *lags)))
    if not len(short):
        return kept
    steps = np.repeat(kept.positions[short] + 1 - np.cumsum(holes[short]) + holes[short], holes[short])
    positions = np.union1d(kept.positions, steps + np.arange(len(steps)))
    sites = np.searchsorted(lattice.positions, positions)
    found = lattice.part(sites)
    return found._replace(positions=positions, lines=np.where(found.positions == positions, found.lines, ABSENT))


class Stencil(NamedTuple):
    """Each site's earlier neighbours. Sites that lack the same ones, as at an edge or a coast, share a pattern."""

    sites: np.ndarray  # sites × (1 + lags): the site itself and its neighbours, with itself again for an absent one
    pattern: np.ndarray  # each site's
    patterns: np.ndarray  # patterns × lags: whether that neighbour is there
    compiled: bool = False  # whether filters on it use the compiled kernel
    times: np.ndarray | None = None  # patterns × (1 + lags): how long ago each was, if the patterns go by that too

    @classmethod
    def of(cls, positions: np.ndarray, lags: tuple[int, ...]) -> "Stencil":
        positions, own = np.asarray(positions), np.arange(len(positions), dtype=np.int32)
        sites, codes = np.empty((len(own), 1 + len(lags)), np.int32), np.zeros(len(own), np.int64)
        unbroken = len(own) and positions[-1] - positions[0] == len(own) - 1
        sites[:, 0] = own
        for number, lag in enumerate(lags):
            found = np.maximum(own - lag, 0) if unbroken else np.searchsorted(positions, positions - lag)
            there = positions[found] == positions - lag
            sites[:, 1 + number] = np.where(there, found, own)
            codes += there.astype(np.int64) << number
        kinds, pattern = np.unique(codes, return_inverse=True)
        return cls(sites, pattern.astype(np.int32), (kinds[:, None] >> np.arange(len(lags))) & 1 == 1)

    def timed(self, clock: np.ndarray) -> "Stencil":
        """With a pattern for each set of distances."""
        keys = np.column_stack([self.pattern, (clock[:, None] - clock[self.sites]).astype(np.float32)])
        kinds, pattern = np.unique(keys, axis=0, return_inverse=True)
        patterns = self.patterns[kinds[:, 0].astype(int)]
        return self._replace(pattern=pattern.ravel().astype(np.int32), patterns=patterns, times=kinds[:, 1:])

    @property
    def complete(self) -> np.ndarray:
        """Whether each site has all its neighbours."""
        return np.all(self.patterns[self.pattern], axis=1)
