"""Between the user's labels and the second stage: what they say of the order, and its findings in their terms."""

from typing import Any, NamedTuple

import numpy as np

from ..data.calendars import nanoseconds
from ..data.datasets import DatasetForm
from ..data.forms import Form, PandasForm
from ..data.margins import as_coordinate
from ..data.sharded import ShardedTable
from ..predictive.field import lattice
from ..predictive.field.lattice import Lattice
from ..predictive.field.order import Order
from ..predictive.field.survey import Orders
from ..runtimes.local import communicator
from ..runtimes.second_stage import Geometry


class Sides(NamedTuple):
    """Of the user's matrix, for its rows and for its columns."""

    labels: tuple[Any, Any]
    lattices: tuple[Lattice, Lattice]
    time: int  # the side along which time runs
    cube: bool

    def geometry(self, turned: bool, ordered: bool) -> Geometry:
        rows, columns = self.lattices[:: -1 if turned else 1]
        return Geometry(rows, columns, ordered, time_down=self.time == turned, features_down=self.cube == turned)


def _as_index(column: Any) -> Any:
    import pandas

    return pandas.Index(column, tupleize_cols=False)


def row_labels(form: Form) -> Any:
    """The first column of dates, be it the index or one beside the numbers. Without one, the index."""
    if isinstance(form, ShardedTable):
        return form.dates_or_keys()
    index = form.axes()[0].labels
    if isinstance(form, PandasForm):
        beside = [_as_index(column) for column in form.others.values()]
    else:
        found = form.margins()
        beside = [as_coordinate(column) for column in found.beside.columns] if found else []
    return next((labels for labels in (index, *beside) if nanoseconds(labels) is not None), index)


def grid_shapes(form: Form) -> list[tuple[int, ...]]:
    """Of the cells of a cube, or of each of the variables that were fitted together."""
    several = form.resolved() if form.several else None
    forms = [member.form for member in several.members.values()] if isinstance(several, DatasetForm) else [form]
    return [each.cells for each in forms]


def _labels(form: Form, shape: tuple[int, int], comm: Any) -> tuple[Any, Any]:
    """Under MPI a form may describe only this rank's rows."""
    form = form.resolved()
    if form.axis is not None:
        return None, form.column_labels()
    rows = row_labels(form)
    with communicator(comm) as ranks:
        if ranks.size > 1 and not all(ranks.gather(form.matrix_shape == shape)):
            parts = ranks.gather(rows)
            whole = all(part is not None for part in parts)
            rows = (
                None if not whole else parts[0].append(parts[1:]) if hasattr(rows, "append") else np.concatenate(parts)
            )
    return rows, form.column_labels()


def sides_of(form: Form, shape: tuple[int, int], comm: Any, ordered: bool) -> Sides:
    labels, cube = _labels(form, shape, comm), form.axis is not None
    stamps = [nanoseconds(each) for each in labels]
    rows, columns = (
        lattice.dates(own) if ordered and own is not None else lattice.sequence(count)
        for own, count in zip(stamps, shape, strict=True)
    )
    with communicator(comm) as ranks:
        whole = all(ranks.gather(form.matrix_shape == shape))
    if ordered and form.steps:
        rows = lattice.short_series(shape[0] // form.steps, form.steps)
    if ordered and cube and whole:
        rows = lattice.grids(grid_shapes(form))
    return Sides(labels, (rows, columns), int(cube or (stamps[0] is None and stamps[1] is not None)), cube)


def _finding(name: str, order: Order) -> list[str]:
    if order.periods:
        *others, last = map(str, sorted(order.periods))
        return [f"{name} follow " + (f"periods of {', '.join(others)} and {last}" if others else f"a period of {last}")]
    return [f"{name} resemble their neighbours" + " on the grid" * order.on_grid] * bool(order.lags)


def order_in_words(found: Orders, turned: bool, cube: bool) -> list[str]:
    names, orders = ("cells", "samples") if cube else ("rows", "columns"), found[:: -1 if turned else 1]
    return [finding for name, order in zip(names, orders, strict=True) for finding in _finding(name, order)]
