"""An answer in the user's own labels: rows that are asked for by them, and data frames that carry them."""

from typing import Any

import numpy as np

from ..data.calendars import nanoseconds
from ..data.forms import Form
from ..kernels.rows import cut, is_sparse, on_host
from ..model.principal import PrincipalComponents
from .ordering import row_labels

LISTED_ENTRIES = 1 << 22  # that are searched for outliers at once


def _is_position(rows: Any) -> bool:
    if isinstance(rows, slice):
        return all(end is None or isinstance(end, int | np.integer) for end in (rows.start, rows.stop))
    return not np.size(rows) or np.asarray(rows).dtype.kind in "iub"


def _found(index: Any, rows: Any) -> Any:
    """As `loc` finds them, so a slice includes its end and a date in text stands for all its times."""
    import pandas

    places = pandas.Series(np.arange(len(index)), index).loc[rows]
    return np.asarray(places) if np.ndim(places) else int(places)


def positions(form: Form, rows: Any) -> Any:
    """Of the rows with these labels. An integer is a position already."""
    if _is_position(rows):
        return rows
    import pandas

    form = form.resolved()
    own = [] if form.axis is not None else [form.axes()[0].labels, row_labels(form)]
    indexes = [
        pandas.Index(labels) for labels in own if labels is not None and not isinstance(labels, pandas.RangeIndex)
    ]
    if indexes and indexes[-1].dtype.kind != "M" and (stamps := nanoseconds(indexes[-1])) is not None:
        indexes.insert(0, pandas.DatetimeIndex(stamps.astype("datetime64[ns]")))  # dates in text
    for index in indexes:
        try:
            return _found(index, rows)
        except (KeyError, TypeError, ValueError):
            continue
    raise KeyError(f"no row has the label {rows!r}" + "; X's rows have none, so give positions" * (not indexes))


def index_of(form: Form, side: int, count: int) -> Any:
    """The labels of the matrix's rows (side 0) or columns, or else their positions. A cube's rows are its cells."""
    import pandas

    form = form.resolved()
    if side == 0 and form.axis is not None and not form.several:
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


def _dense(part: Any) -> np.ndarray:
    part = part.compute() if hasattr(part, "compute") else part
    return part.toarray() if is_sparse(part) else np.asarray(on_host(part))


def outliers_frame(matrix: Any, form: Form, shape: tuple[int, int]) -> Any:
    """`matrix` gives some rows of a part by its name, and `shape` is that of the rows at hand."""
    import pandas

    found = []
    for run in cut(shape[0], 1 + LISTED_ENTRIES // shape[1]):
        chance = _dense(matrix("outlier_probability", run))
        at = np.nonzero(chance > 0.5)
        cleaned, sparse, z = (_dense(matrix(name, run))[at] for name in ("cleaned", "sparse", "standardised"))
        found.append((run.start + at[0], at[1], cleaned + sparse, cleaned, z, chance[at]))
    row, column, *numbers = map(np.concatenate, zip(*found, strict=True))
    rows, columns = (index_of(form, side, shape[side]).to_flat_index()[at] for side, at in enumerate((row, column)))
    named = dict(zip(("value", "expected", "standardised", "probability"), numbers, strict=True))
    frame = pandas.DataFrame({"row": rows, "column": columns, **named})
    return frame.iloc[np.argsort(-np.nan_to_num(np.abs(named["standardised"]), nan=np.inf), kind="stable")].reset_index(
        drop=True
    )


def frame_of(form: Form, side: int, columns: dict[str, Any]) -> Any:
    """With one row for each of the matrix's rows (side 0) or columns."""
    import pandas

    columns = {name: _dense(values) for name, values in columns.items()}
    return pandas.DataFrame(columns, index_of(form, side, len(next(iter(columns.values())))))


def with_labels(found: PrincipalComponents, form: Form) -> PrincipalComponents:
    import pandas

    mean, loadings, scores = map(_dense, found[:3])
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
