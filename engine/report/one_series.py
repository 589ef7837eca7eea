"""One column of a table or one cell of a cube, as a user names it for a plot."""

import numbers
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..api.labelled import as_numpy, in_units, index_of
from ..data.datasets import DatasetForm
from ..data.forms import ALL, Axis, Form
from . import drawing

SERIES_ENTRIES, LEAST_ROWS = 2_000_000, 1000  # that are solved by default, since an interval needs whole rows
LONGITUDES = ("lon", "longitude")


def _column_number(form: Form, count: int, column: Any) -> int:
    """Of a table's column, given by its name. An integer that is no name is a position."""
    names = index_of(form, 1, count)
    if column in names:
        return int(np.atleast_1d(np.arange(count)[names.get_loc(column)])[0])
    if isinstance(column, numbers.Integral) and -count <= int(column) < count:
        return int(column) % count
    some = ", ".join(map(repr, names[:5].tolist())) + ", …" * (count > 5)
    raise KeyError(f"X has no column {column!r} of numbers; its columns are {some}")


def _nearest(axis: Axis, size: int, wanted: Any) -> int:
    """A coordinate that lies more than one step from all the grid's is refused."""
    labels = np.arange(size) if axis.labels is None else np.asarray(axis.labels)
    if labels.dtype.kind not in "iuf":
        if wanted not in labels.tolist():
            raise KeyError(f"{axis.name} has no label {wanted!r}")
        return labels.tolist().index(wanted)
    apart = labels.astype(float) - wanted
    apart = np.abs((apart + 180) % 360 - 180 if str(axis.name).lower() in LONGITUDES else apart)
    if size > 1 and apart.min() > np.diff(np.sort(labels.astype(float))).max():
        raise KeyError(f"{axis.name} runs from {labels.min():g} to {labels.max():g}, so no cell lies at {wanted!r}")
    return int(apart.argmin())


def _cell_number(form: Form, cell: Any) -> int:
    """The matrix's row for a cube's cell, given by its coordinates in a dict, or by its label as a tuple."""
    if isinstance(cell, numbers.Integral):
        return range(form.matrix_shape[0])[int(cell)]
    if isinstance(form, DatasetForm):
        name = cell.get("variable") if isinstance(cell, Mapping) else cell[0] if isinstance(cell, tuple) else None
        if name not in form.members:
            raise KeyError(f"X has the variables {list(form.members)}; name one under the key 'variable'")
        rest = {key: at for key, at in cell.items() if key != "variable"} if isinstance(cell, Mapping) else cell[1:]
        return form.spans()[name].start + _cell_number(form.members[name].form, rest)
    axes = [axis for number, axis in enumerate(form.axes()) if number != form.axis]
    names = [axis.name for axis in axes]
    if isinstance(cell, Mapping) and set(cell) == set(names):
        cell = tuple(cell[name] for name in names)
    if not isinstance(cell, tuple) or len(cell) != len(axes):
        along = f"each of {names}" if all(names) else f"each of its {len(axes)} axes"
        raise KeyError(f"X is a cube, so name a cell by its place along {along}, and not by {cell!r}")
    return int(np.ravel_multi_index(tuple(map(_nearest, axes, form.cells, cell)), form.cells)) if axes else 0


class OneSeries:
    """`rows` are those of the matrix that hold it."""

    rows: Any
    place: tuple[Any, Any]  # within those rows

    def __init__(
        self, form: Form, shape: tuple[int, int], which: Any, rows: Any, locate: Callable[[Any], Any], times: Any = None
    ) -> None:
        """`locate` turns the user's `rows` into positions. `times` label a table's rows, if its index does not."""
        import pandas

        m, n = shape
        self.form = form
        if form.axis is None:
            number = _column_number(form, n, which)
            self.rows = slice(0, max(SERIES_ENTRIES // n, LEAST_ROWS)) if rows is None else locate(rows)
            self.rows = [self.rows] if isinstance(self.rows, numbers.Integral) else self.rows
            self.place, self.name = (ALL, number), str(index_of(form, 1, n)[number])
            labels = pandas.Index(times) if times is not None and len(times) == m else index_of(form, 0, m)
            self.labels = labels[self.rows]
            return
        if rows is not None:
            raise ValueError("a cube's series is one cell at all times, so leave out rows")
        number = _cell_number(form.resolved(), which)
        self.rows, self.place, self.labels = slice(number, number + 1), (0, ALL), index_of(form, 1, n)
        label = np.atleast_1d(np.array(index_of(form, 0, form.matrix_shape[0])[number], object))
        self.name = "cell " + ", ".join(f"{at:.4g}" if isinstance(at, float) else str(at) for at in label)

    def of(self, matrix: Any, units: bool = True) -> np.ndarray:
        """Its values, from the `rows` of a part."""
        return (in_units(self.form, matrix, self.rows) if units else as_numpy(matrix))[self.place].real

    def along(self, ax: Any) -> tuple[np.ndarray, np.ndarray]:
        """Its places on the horizontal axis, rising, and the order of its values that goes with them."""
        ax.set_ylabel(self.name, parse_math=False)
        places = drawing.along(ax, self.labels)
        order = np.argsort(places, kind="stable")
        return places[order], order
