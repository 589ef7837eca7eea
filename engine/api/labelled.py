"""An answer in the user's own labels: rows that are asked for by them, and data frames that carry them."""

import datetime
from collections.abc import Callable
from typing import Any

import numpy as np

from ..data.calendars import nanoseconds
from ..data.datasets import DatasetForm
from ..data.forms import Form, TableForm
from ..kernels.rows import cut, is_sparse, on_host
from ..model.principal import PrincipalComponents
from .ordering import row_labels

LISTED_ENTRIES = 1 << 22  # that are searched for outliers at once


def _is_position(rows: Any) -> bool:
    if isinstance(rows, slice):
        return all(end is None or isinstance(end, int | np.integer) for end in (rows.start, rows.stop))
    if isinstance(rows, tuple) or (isinstance(rows, list) and any(isinstance(each, tuple) for each in rows)):
        return False  # the labels of an index with several levels
    return not np.size(rows) or np.asarray(rows).dtype.kind in "iub"


def _found(index: Any, rows: Any, some: bool) -> Any:
    """As `loc` finds them, so a slice includes its end and a date in text stands for all its times."""
    import pandas

    places = pandas.Series(np.arange(len(index)), index)
    if index.dtype.kind == "M" and type(rows) is datetime.date:
        rows = rows.isoformat()
    if index.dtype.kind == "M" and isinstance(rows, slice) and not index.is_monotonic_increasing:
        return np.sort(places.sort_index().loc[rows].to_numpy())
    if some and not isinstance(rows, slice | tuple) and np.ndim(rows):
        rows = [label for label in rows if label in index]
    found = places.loc[rows]
    return np.asarray(found) if np.ndim(found) else int(found)


def _with_own_types(form: Form) -> Form:
    """A table from a store gets back its pandas index, with its time zone and its levels."""
    form = form.resolved()
    if isinstance(form, TableForm) and form.kept is not None and form.kept.index_fields:
        return form.as_pandas()
    return form


def positions(form: Form, rows: Any, some: bool = False) -> Any:
    """Of the rows with these labels. An integer is a position already.

    With `some`, as on one rank of several, a label that no row here has is passed over."""
    if _is_position(rows):
        return rows
    import pandas

    form = _with_own_types(form)
    own = [] if form.axis is not None else [form.axes()[0].labels, row_labels(form)]
    indexes = [
        labels if isinstance(labels, pandas.Index) else pandas.Index(labels)
        for labels in own
        if labels is not None and not isinstance(labels, pandas.RangeIndex)
    ]
    if indexes and indexes[-1].dtype.kind != "M" and (stamps := nanoseconds(indexes[-1])) is not None:
        indexes.insert(0, pandas.DatetimeIndex(stamps.astype("datetime64[ns]")))  # dates in text
    for index in indexes:
        try:
            return _found(index, rows, some)
        except (KeyError, TypeError, ValueError, pandas.errors.IndexingError):
            continue
    if some and indexes:
        return slice(0, 0)
    raise KeyError(f"no row has the label {rows!r}" + "; X's rows have none, so give positions" * (not indexes))


def index_of(form: Form, side: int, count: int) -> Any:
    """The labels of the matrix's rows (side 0) or columns, or else their positions. A cube's rows are its cells."""
    import pandas

    form = _with_own_types(form)
    if side == 0 and isinstance(form, DatasetForm):
        cells = [
            (name, *cell)
            for name, member in form.members.items()
            for cell in (index_of(member.form, 0, member.form.matrix_shape[0]) if member.form.cells else [()])
        ]
        labels = pandas.Index(cells, tupleize_cols=False)
    elif side == 0 and form.axis is not None:
        axes = [axis for number, axis in enumerate(form.axes()) if number != form.axis]
        levels = [
            range(size) if axis.labels is None else axis.labels for axis, size in zip(axes, form.cells, strict=True)
        ]
        labels = pandas.MultiIndex.from_product(levels, names=[axis.name for axis in axes])
    else:
        labels = form.column_labels() if side else None if form.axis is not None else form.axes()[0].labels
    if labels is None or len(labels) != count:
        return pandas.RangeIndex(count)
    return labels if isinstance(labels, pandas.Index) else pandas.Index(labels, tupleize_cols=False)


def as_numpy(part: Any) -> np.ndarray:
    part = part.compute() if hasattr(part, "compute") else part
    return part.toarray() if is_sparse(part) else np.asarray(on_host(part))


Listing = tuple[tuple[np.ndarray, ...], dict[str, np.ndarray]]  # the places of some entries, and their numbers by name


def entries_frame(listed: Callable[[slice], Listing], size: str, form: Form, shape: tuple[int, int]) -> Any:
    """The entries that `listed` finds in each run of the rows at hand, with those of the largest `size` first."""
    import pandas

    runs = cut(shape[0], 1 + LISTED_ENTRIES // shape[1])
    places, numbers = zip(*map(listed, runs), strict=True)
    row = np.concatenate([run.start + at[0] for run, at in zip(runs, places, strict=True)])
    column = np.concatenate([at[1] for at in places])
    named = {name: np.concatenate([each[name] for each in numbers]) for name in numbers[0]}
    rows, columns = (index_of(form, side, shape[side])[at].to_flat_index() for side, at in enumerate((row, column)))
    order = np.argsort(-np.nan_to_num(np.abs(named[size]), nan=np.inf), kind="stable")
    return (
        pandas.DataFrame({"row": rows, "column": columns, **named, "position": row}).iloc[order].reset_index(drop=True)
    )


def in_units(form: Form, matrix: Any, rows: slice) -> np.ndarray:
    """These rows of a part in X's own units. Several variables are fitted each over a scale of its own."""
    form = form.resolved() if form.several else form
    return as_numpy(matrix) * form.scales()[rows, None] if isinstance(form, DatasetForm) else as_numpy(matrix)


def outliers_frame(matrix: Any, form: Form, shape: tuple[int, int]) -> Any:
    """`matrix` gives some rows of a part by its name, and `shape` is that of the rows at hand."""

    def listed(run: slice) -> Listing:
        chance = as_numpy(matrix("outlier_probability", run))
        at = np.nonzero(chance > 0.5)
        cleaned, sparse = (in_units(form, matrix(name, run), run)[at] for name in ("cleaned", "sparse"))
        z = as_numpy(matrix("standardised", run))[at]
        return at, {"value": cleaned + sparse, "expected": cleaned, "standardised": z, "probability": chance[at]}

    return entries_frame(listed, "standardised", form, shape)


def frame_of(form: Form, side: int, columns: dict[str, Any]) -> Any:
    """With one row for each of the matrix's rows (side 0) or columns."""
    import pandas

    columns = {name: as_numpy(values) for name, values in columns.items()}
    return pandas.DataFrame(columns, index_of(form, side, len(next(iter(columns.values())))))


def with_labels(found: PrincipalComponents, form: Form) -> PrincipalComponents:
    import pandas

    mean, loadings, scores = map(as_numpy, found[:3])
    cube = form.axis is not None
    features, samples = index_of(form, int(not cube), len(mean)), index_of(form, int(cube), len(scores))
    names = pandas.Index([f"PC{number + 1}" for number in range(len(loadings))], name="component")
    return PrincipalComponents(
        pandas.Series(mean, features, name="mean"),
        pandas.DataFrame(loadings, names, features),
        pandas.DataFrame(scores, samples, names),
        pandas.Series(found.explained_variance, names, name="explained_variance"),
        pandas.Series(found.explained_variance_ratio, names, name="explained_variance_ratio"),
    )
