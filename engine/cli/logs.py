"""A logger's table as `spcp fit` takes it: pivoted if it is long, and with its absent times if a grid is asked for."""

from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np

from ..api.ordering import row_labels
from ..apps.table.new_rows import by_name
from ..apps.table.shapes import pivoted
from ..data.calendars import nanoseconds
from ..data.forms import TableForm
from ..data.input import Held
from ..data.regular import with_grid
from ..data.stacking import column_names
from ..formats.matrix import table_file
from ..formats.tables.table import read_table
from .context import remark
from .inputs import table_options

MOST_NUMERIC = 3  # columns of a long table: the values, an identifier and a status
EVEN = 0.9  # of a wide log's steps are its usual one


def _like(held: Held, original: Held) -> Held:
    """The file's codes for a gap go by its columns, so they hold only if those are the same."""
    form, same = original.form, held.matrix.shape[1] == original.matrix.shape[1]
    return held._replace(
        form=replace(held.form, name=form.name, origins=form.origins, header=form.header if same else None)
    )


def _may_be_long(held: Held) -> bool:
    """Whether the file is worth a second reading. A wide log has one row at each step of its clock."""
    labels, width = held.form.margins(), held.matrix.shape[1]
    if not labels or width > MOST_NUMERIC or width + labels.beside.num_columns < 3:
        return False
    stamps = nanoseconds(row_labels(held.form))
    steps = np.zeros(0) if stamps is None else np.abs(np.diff(stamps))
    return not len(steps) or not np.mean((steps > 0) & (steps == np.median(steps))) > EVEN


def _pivoted(args: Namespace, held: Held) -> Held:
    if not _may_be_long(held) or not (file := table_file(args.input.resolve())):
        return held
    table = read_table(file, args.variable, **table_options(args))
    long = pivoted(table)
    if not (long and long.series and long.clock):
        return held
    remark(args, str(long.finding))
    return _like(by_name(table, long.series, long), held)


def _on_a_grid(held: Held, every: str) -> Held:
    import pandas

    if (stamps := nanoseconds(row_labels(held.form))) is None:
        raise ValueError("--every needs a column with a date for each row")
    dates: Any = pandas.DatetimeIndex(stamps.astype("datetime64[ns]"), name="time")
    return _like(with_grid(pandas.DataFrame(held.matrix, dates, column_names(held.form)), every), held)


def as_logged(args: Namespace, held: Held) -> Held:
    """Both need all the rows in this process."""
    here = isinstance(held.form, TableForm) and isinstance(held.matrix, np.ndarray) and args.comm is None
    if here and not (args.mask or args.sigma):
        held = _pivoted(args, held)
        return _on_a_grid(held, args.every) if args.every else held
    if args.every:
        raise ValueError("--every needs a table that one process reads, and no --mask or --sigma")
    return held
