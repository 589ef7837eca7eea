"""A table of new rows, read for the columns that a history had."""

from typing import Any

import numpy as np

from ...api.matching import warn_of_missing
from ...api.streaming import cell_value
from ...data import margins
from ...data.forms import TableForm
from ...data.input import Held
from ...formats.tables.table import Table
from .shapes import Shape, pivoted


def _numbers(table: Table, j: int) -> np.ndarray:
    """A few rows may not show that a column is one of numbers, but the history has."""
    if j in table.numeric:
        return table.values[:, table.numeric.index(j)]
    return np.array([cell_value(cell, table.decimal) for cell in table.columns[j]], float)


def long_shape(table: Table, names: list[str]) -> Shape | None:
    """If the history's columns are the series of this long table."""
    return pivoted(table, names) if table.header and not set(names) & set(table.names) else None


def in_its_own_rows(table: Table, shape: Shape, names: list[str], part: np.ndarray, unknown: float | None) -> Any:
    """The long table as a data frame, with a part of what `by_name` gave for its values. A series that the history
    lacks keeps those, or else gets the `unknown` one."""
    import pandas

    known = np.isin(np.array(shape.series, object), names)
    own, place = known[shape.column[:, 0]], (np.cumsum(known) - 1)[shape.column[:, 0]]
    others = _numbers(table, shape.columns[0]) if unknown is None else unknown
    frame = pandas.DataFrame(dict(enumerate(table.columns))).set_axis(table.names, axis=1)
    frame.isetitem(shape.columns[0], np.where(own, part[shape.row[:, 0], place], others))
    return frame


def by_name(table: Table, names: list[str], long: Shape | None) -> Held:
    """Other columns become labels, and those that it lacks are added, empty. Without a header they go by place."""
    known = set(names)
    if not table.header:
        return Held(table.values, TableForm(table.values.shape))
    if long and long.series:
        columns = dict(zip(long.series, long.spread(_numbers(table, long.columns[0])[:, None]).T, strict=True))
        columns = {name: values for name, values in columns.items() if name in known}
        titles, beside, places = ([], [], []) if long.dates is None else (["date"], [long.dates], [0])
    else:
        places = [j for j, name in enumerate(table.names) if name not in known]
        columns = {name: _numbers(table, j) for j, name in enumerate(table.names) if name in known}
        titles, beside = [table.names[j] for j in places], [table.columns[j] for j in places]
        if len(columns) + len(places) < len(table.names):
            raise ValueError(
                f"the new data has two columns named {next(n for n in names if table.names.count(n) > 1)!r}"
            )
    absent = [name for name in names if name not in columns]
    warn_of_missing(absent, names)
    count = len(next(iter(columns.values())))
    matrix = np.column_stack([*columns.values(), np.full((count, len(absent)), np.nan)])
    return Held(matrix, TableForm(matrix.shape, kept=margins.of_columns([*columns, *absent], titles, beside, places)))
