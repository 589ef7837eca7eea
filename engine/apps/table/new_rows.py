"""A table of new rows, read for the columns that a history had."""

import numpy as np

from ...api.matching import warn_of_missing
from ...api.streaming import cell_value
from ...data import margins
from ...data.forms import TableForm
from ...data.input import Held
from ...formats.tables.table import Table
from .shapes import pivoted


def _numbers(table: Table, j: int) -> np.ndarray:
    """A few rows may not show that a column is one of numbers, but the history has."""
    if j in table.numeric:
        return table.values[:, table.numeric.index(j)]
    return np.array([cell_value(cell, table.decimal) for cell in table.columns[j]], float)


def by_name(table: Table, names: list[str]) -> Held:
    """Other columns become labels, and those that it lacks are added, empty. Without a header they go by place."""
    known = set(names)
    if not table.header:
        return Held(table.values, TableForm(table.values.shape))
    if not known & set(table.names) and (long := pivoted(table)) and long.series:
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
