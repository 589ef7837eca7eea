"""A table's series in time: their long gaps, and their copies on a regular grid."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from ...data.regular import merged
from ...formats.tables.numerals import Style
from ...formats.tables.output import write_columns
from ...formats.tables.table import Table
from ...predictive.field import lattice
from ...predictive.kinds import Given
from ...predictive.tile_parts import blanks_in_long_gaps
from ..running import Engine
from .clocks import Clock
from .judging import fitted_in_time, varies
from .modelled import Modelled
from .shapes import Shape, as_it_stands

_ZONE = re.compile(r"\d:\d\d.*(?:Z|UTC|[+-]\d\d:?\d\d)\s*$")


def in_time(table: Table, shape: Shape) -> Shape:
    """With one row for each time, which a folded series has not."""
    return as_it_stands(table, shape.columns) if shape.period else shape


def in_long_gaps(shape: Shape, missing: np.ndarray, longest: int) -> np.ndarray:
    """Which of these cells lie in a run of more missing steps than that. An absent time is a missing step."""
    absent = shape.spread(missing) != 0
    times = (
        lattice.sequence(len(absent)).listed() if shape.dates is None else lattice.dates(shape.dates.astype(np.int64))
    )
    ends = times.positions[0], times.positions[-1]
    blanks = blanks_in_long_gaps(absent[times.lines].T, times.positions, ends, longest)
    return np.isnan(shape.gathered(blanks.T[np.argsort(times.lines)]))


def check_grid(shape: Shape, every: str) -> None:
    if shape.dates is None or shape.clock is None:
        raise ValueError("--every needs a column with a date for each row")
    merged(shape.dates.astype(np.int64), every)


def _times(table: Table, clock: Clock, stamps: np.ndarray) -> dict[int, np.ndarray]:
    """The cells of the clock's columns. They are in UTC, and marked so, if the table's own have a zone."""
    import pandas

    zoned = bool(_ZONE.search(str(table.columns[clock.column][0])))
    dates = pandas.DatetimeIndex(stamps.astype("datetime64[ns]"), tz="UTC" if zoned else None)
    if clock.of_the_day is not None:
        return {clock.column: dates.date, clock.of_the_day: dates.time}
    as_text = table.kind == "text" or (zoned and table.kind == "xlsx")
    return {clock.column: np.array(dates.astype(str), object) if as_text else dates.to_pydatetime()}


def write_on_grid(
    folder: Path,
    table: Table,
    model: Modelled,
    replacements: np.ndarray,
    styles: list[Style],
    given: Given,
    engine: Engine,
    every: str,
    max_gap: int | None,
) -> int:
    """`filled` and `cleaned`, with a row for each time of the grid, or in a long table for each series at each time.

    `replacements` are those of the table's own cells, and NaN elsewhere. Returns how many values were filled."""
    shape = in_time(table, model.shape)
    assert shape.dates is not None and shape.clock is not None
    times, own = merged(shape.dates.astype(np.int64), every), shape.spread(model.values)
    X, cleaned = np.full((2, len(times.stamps), own.shape[1]), np.nan)
    X[times.rows], cleaned[times.rows] = own, shape.spread(replacements)
    filled = np.array(np.where(np.isnan(X), np.fmin.reduce(X), X))  # which holds for a constant column
    live = varies(X)
    dates, names = times.stamps.astype("datetime64[ns]"), model.series
    filled[:, live] = fitted_in_time(X, live, dates, names, given, engine).filled(False, max_gap, slice(None))
    grid, width = np.flatnonzero(times.on_grid), X.shape[1] if shape.series else 1
    # A long table's other columns are those of each series' first row, and a wide one's those of the row at that time.
    at_that_time = np.full(len(X), -1)
    at_that_time[times.rows[shape.row[:, 0]]] = np.arange(len(table.lines))
    sources = np.tile(np.unique(shape.column, return_index=True)[1], len(grid)) if shape.series else at_that_time[grid]
    columns: list[Any] = [np.array([*cells, None], object)[sources].tolist() for cells in table.columns]
    for j, cells in _times(table, shape.clock, times.stamps[grid]).items():
        columns[j] = np.repeat(cells, width).tolist()
    for name, values in (("filled", filled), ("cleaned", np.where(np.isnan(cleaned), filled, cleaned))):
        cells, new = (array[grid].reshape(-1, len(shape.columns)) for array in (values, values != X))
        for j, style, column, changed in zip(shape.columns, styles, cells.T, new.T & ~np.isnan(cells.T), strict=True):
            if j in model.answers:
                columns[j] = [None if np.isnan(value) else model.answers[j][int(value > 0.5)] for value in column]
            else:
                column[changed] = style.rounded(column[changed])
                columns[j] = column
        write_columns(folder / name, table, table.header, columns)
    return int(np.count_nonzero(np.isnan(X[grid]) & ~np.isnan(filled[grid])))
