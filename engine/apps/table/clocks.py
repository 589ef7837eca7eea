"""The columns of a table that say when each row was taken."""

import datetime
import re
from typing import Any, NamedTuple

import numpy as np

from ...data.calendars import DAY, nanoseconds
from ...formats.tables.cells import number
from ...formats.tables.table import Table

_OF_THE_DAY = re.compile(r"\s*(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))?\s*")
_EPOCH = re.compile(r"(?i)(?<![a-z])(?:time(?:stamp)?|epoch|unix(?:time)?|ts)(?![a-z])")
EPOCH_SECONDS = 3e8, 4.2e9  # since 1970: the years from 1979 to 2103


class Clock(NamedTuple):
    column: int
    stamps: np.ndarray  # nanoseconds
    of_the_day: int | None = None  # the column with the time of day, if that one has only dates

    @property
    def columns(self) -> set[int]:
        return {self.column} if self.of_the_day is None else {self.column, self.of_the_day}


def _times_of_day(cells: Any) -> np.ndarray | None:
    if not isinstance(cells[0], str | datetime.time) or not _OF_THE_DAY.fullmatch(str(cells[0])):
        return None
    found = [match.groups("0") for cell in cells if (match := _OF_THE_DAY.fullmatch(str(cell)))]
    return np.rint(np.array(found, float) @ [3600e9, 60e9, 1e9]).astype(np.int64) if len(found) == len(cells) else None


def _since_1970(table: Table, j: int) -> np.ndarray | None:
    """Of a column that is named so, in seconds, milliseconds, microseconds or nanoseconds."""
    if not _EPOCH.search(table.names[j]) or number(str(table.columns[j][0]), ".") is None:
        return None
    values = np.array([number(str(cell), ".") for cell in table.columns[j]], float)
    for unit in (10**9, 10**6, 10**3, 1):
        if ((values * unit > EPOCH_SECONDS[0] * 1e9) & (values * unit < EPOCH_SECONDS[1] * 1e9)).all():
            return values.astype(np.int64) * unit + (values % 1 * unit).astype(np.int64)
    return None


def clocks_of(table: Table) -> list[Clock]:
    """In the order of the columns."""
    labels, found = [j for j in range(len(table.columns)) if j not in table.numeric], []
    hours = next(((j, own) for j in labels if (own := _times_of_day(table.columns[j])) is not None), None)
    for j in range(len(table.columns)):
        stamps = nanoseconds(np.array(table.columns[j], object)) if j in labels else None
        if stamps is not None and hours and not (stamps % DAY).any():
            found.append(Clock(j, stamps + hours[1], hours[0]))
        elif stamps is not None or (stamps := _since_1970(table, j)) is not None:
            found.append(Clock(j, stamps))
    return found
