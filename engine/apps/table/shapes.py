"""How a table's cells lie in the matrix that is fitted: as they stand, pivoted, or folded by a period."""

import warnings
from collections.abc import Collection
from contextlib import suppress
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from ...data.calendars import nanoseconds
from ...data.cautions import ignoring
from ...formats.tables.table import Table
from ...predictive.period import find_period
from . import long_tables
from .clocks import Clock, clocks_of
from .long_tables import numbered, occurrence

FILLED = 0.25  # of the grid of its two keys, a long table holds at least this share
REPEATED = 0.05  # and at most this share of its pairs of keys come twice
WINDOW = 8  # a series without a period is cut in runs of this length, within which it is expected to be smooth


class Shape(NamedTuple):
    """The cell in row i of the table's column `columns[j]` is the matrix's entry (row[i, j], column[i, j])."""

    columns: list[int]
    row: np.ndarray
    column: np.ndarray
    series: list[str] | None = None  # the names of the matrix's columns, if they are not the table's
    finding: str | None = None
    period: int | None = None
    dates: np.ndarray | None = None  # of the matrix's rows
    clock: Clock | None = None  # from which those come

    @property
    def as_it_stands(self) -> bool:
        """Whether the matrix is the table itself. Arrays of floats then pass either way without a copy."""
        return self.series is None and self.period is None

    def spread(self, cells: np.ndarray) -> np.ndarray:
        if self.as_it_stands:
            return cells.astype(float, copy=False)
        matrix = np.full((self.row.max() + 1, self.column.max() + 1), np.nan)
        matrix[self.row, self.column] = cells
        return matrix

    def gathered(self, matrix: np.ndarray) -> np.ndarray:
        return matrix if self.as_it_stands and matrix.dtype == float else matrix[self.row, self.column]


def _by_time(table: Table, known: Collection[str]) -> Shape | None:
    long = long_tables.found_in(table, known)
    if long is None:
        return None
    finding = (
        f"a long table: pivoted to {len(long.stamps)} rows of {table.names[long.clock.column]} by "
        f"{len(long.names)} columns of {' and '.join(table.names[j] for j in long.keys)}"
        + "; their clocks differ, and were aligned"
        * long.aligned
    )
    places, dates = (long.row[:, None], long.series[:, None]), long.stamps.astype("datetime64[ns]")
    return Shape([long.value], *places, long.names, finding, dates=dates, clock=long.clock)


def pivoted(table: Table, known: Collection[str] = ()) -> Shape | None:
    """Of a long table. `known` are the names of a history's series."""
    return _by_time(table, known) or _by_two_keys(table)


def _by_two_keys(table: Table) -> Shape | None:
    """One column of values, and two of keys that place each value: year, country, value."""
    count, keys = len(table.lines), {}
    for j, cells in enumerate(table.columns if len(table.numeric) <= 3 else []):
        names, codes = numbered(cells)
        if 1 < len(names) <= long_tables.DISTINCT * count:
            keys[j] = names, codes
    for pair in combinations(keys, 2):
        down, across = sorted(pair, key=lambda j: -len(keys[j][0]))
        values, (names, column) = [j for j in table.numeric if j not in pair], keys[across]
        again = occurrence(keys[down][1] * len(names) + column)
        # Numbers that repeat are keys only if they fill the grid.
        least = FILLED if len(table.numeric) == 1 else 1 - REPEATED
        if len(values) == 1 and np.mean(again > 0) <= REPEATED and count >= least * len(names) * len(keys[down][0]):
            row = np.unique(keys[down][1] * count + again, return_inverse=True)[1]
            finding = (
                f"a long table: pivoted to {row.max() + 1} rows of {table.names[down]} by {len(names)} columns of "
                f"{table.names[across]}"
            )
            dates = _dates(np.array(table.columns[down], object)[np.unique(row, return_index=True)[1]])
            return Shape(values, row[:, None], column[:, None], names, finding, dates=dates)
    return None


def _positions(table: Table) -> np.ndarray:
    """Each row's step in time, from a column of dates if there is one, so that an absent day shifts nothing."""
    import pandas

    for j in set(range(len(table.columns))) - set(table.numeric):
        for day_first in (False, True):
            with suppress(ValueError, TypeError, OverflowError), ignoring(".*"):
                dates = pandas.to_datetime([str(cell) for cell in table.columns[j]], dayfirst=day_first, utc=True)
                seconds = (dates - dates.min()).total_seconds().to_numpy()
                steps = np.rint(seconds / np.median(np.diff(np.sort(seconds))))
                if len(set(steps)) == len(steps) and steps.max() < 2 * len(steps):
                    return steps.astype(int)
    return np.arange(len(table.lines))


def _folded(table: Table, period: int | None) -> Shape:
    steps, given = _positions(table), period is not None
    series = np.full(steps.max() + 1, np.nan)
    series[steps] = table.values[:, 0]
    if period and 2 * period > len(series):
        raise ValueError(f"--period is {period}, but the series has only {len(series)} steps; it must repeat twice")
    period = period or find_period(series)
    width = period or min(WINDOW, max(1, len(series) // WINDOW))
    finding = f"a single series: folded by its period of {period} steps" + " (found; --period overrides it)" * (
        not given
    )
    if not period:
        finding = (
            f"a single series with no evident period: each value is judged by its run of {width}; if it has one, "
            "pass --period (period=)"
        )
        warnings.warn(finding, stacklevel=2)
    return Shape(table.numeric, steps[:, None] // width, steps[:, None] % width, None, finding, width)


def _dates(cells: Any) -> np.ndarray | None:
    stamps = nanoseconds(np.array(cells, object))
    return None if stamps is None else stamps.astype("datetime64[ns]")


def as_it_stands(table: Table, columns: list[int]) -> Shape:
    clock = next((each for each in clocks_of(table) if each.column not in columns), None)
    dates = clock and clock.stamps.astype("datetime64[ns]")
    row, column = np.broadcast_arrays(*np.indices((len(table.lines), len(columns)), sparse=True))
    return Shape(columns, row, column, dates=dates, clock=clock)


def shape_of(table: Table, period: int | None) -> Shape | None:
    """None for an ordinary table."""
    if period and len(table.numeric) > 1:
        raise ValueError(
            f"--period folds a single series, but there are {len(table.numeric)} columns of numbers; "
            "name the others in --label-columns"
        )
    return (None if period else pivoted(table)) or (_folded(table, period) if len(table.numeric) == 1 else None)
