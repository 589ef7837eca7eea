"""New data laid beside the history: its columns by name, or its cells by their grid."""

import math
import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..data.dask_frames import DaskFrameForm
from ..data.datasets import DatasetForm
from ..data.forms import Form, FrameForm, PandasForm
from ..data.input import Held, admit
from ..data.margins import plain_names
from ..data.short_series import as_series
from ..data.stacking import column_names
from ..predictive.schema import Grid, Schema
from .result import DataWarning

NAMED = 8  # columns in a message


class Matched(NamedTuple):
    held: Held
    take: np.ndarray  # the new feature that is each one of the history's
    gain: np.ndarray  # on each of those, where variables that were fitted together got another scale


def listed(names: list[str]) -> str:
    return ", ".join(map(repr, names[:NAMED])) + f" and {len(names) - NAMED} more" * (len(names) > NAMED)


def _picked(block: np.ndarray, places: list[int]) -> np.ndarray:
    """These columns, where the one after the last is empty."""
    return np.column_stack([block, np.full(len(block), np.nan)])[:, places]


def _on_the_cluster(held: Held, form: DaskFrameForm, have: list[str], names: list[str]) -> Held:
    """As `_with_the_same_columns`, for a Dask DataFrame."""
    import dask.array as da

    matrix = held.matrix if held.mask is None else da.where(held.mask, held.matrix, np.nan).rechunk({1: -1})
    places = [have.index(name) if name in have else len(have) for name in names]
    matrix = matrix.map_blocks(_picked, places, chunks=(matrix.chunks[0], (len(names),)), meta=np.empty((0, 0)))
    own = dict(zip(map(str, plain_names(form.frame.columns)), form.frame.columns, strict=True))
    numeric, head = [own.get(name, name) for name in names], form.head._replace(names=plain_names(names))
    return Held(matrix, replace(form, shape=matrix.shape, numeric=numeric, head=head))


def _end(label: Any) -> str:
    return f"{label:.6g}" if isinstance(label, float | np.floating | int | np.integer) else str(label)


def _grids(form: Form) -> list[Grid]:
    form = form.resolved()
    members: Any = form.members.items() if isinstance(form, DatasetForm) else [(None, (form, 1.0))]
    found = []
    for name, (own, scale) in members:
        axes = [axis for number, axis in enumerate(own.axes()) if number != own.axis]
        ends = [[None, None] if axis.labels is None else [_end(axis.labels[0]), _end(axis.labels[-1])] for axis in axes]
        described = [[axis.name, *end] for axis, end in zip(axes, ends, strict=True)]
        found.append(Grid(None if name is None else str(name), list(own.cells), described, scale))
    return found


def schema_of(form: Form, sparse: bool, ordered: bool) -> Schema:
    if form.axis is not None:
        return Schema(None, _grids(form), form.axis, form.axes()[form.axis].name, sparse, ordered)
    names = column_names(form)
    distinct, marks = names and len(set(names)) == len(names), (form.header or {}).get("gaps", {})
    return Schema(names if distinct else None, sparse=sparse, ordered=ordered, short_series=bool(form.steps), **marks)


def _check_grid(old: Grid, new: Grid) -> None:
    if old.shape != new.shape:
        raise ValueError(f"a new sample has the shape {tuple(new.shape)}, but the history's had {tuple(old.shape)}")
    for (was, *before), (now, *after) in zip(old.axes, new.axes, strict=True):
        if was and now and was != now:
            raise ValueError(f"the new data has the dimension {now} where the history had {was}; transpose it")
        if None not in (*before, *after) and before != after:
            spans = "from {} to {}, but the history's ran from {} to {}".format(*after, *before)
            raise ValueError(f"the new data's {now} runs {spans}; put it on the same grid")


def _cube(X: Any, mask: Any, schema: Schema) -> Matched:
    old = schema.grids or []
    dims = getattr(X, "dims", None)
    if (
        not isinstance(X, Held)
        and dims is not None
        and schema.time
        and schema.time not in dims
        and len(dims) == len(old[0].shape)
    ):
        X = X.expand_dims(schema.time)
    elif dims is None and list(getattr(X, "shape", ())) == old[0].shape:
        X = np.expand_dims(X, schema.axis or 0)
    if hasattr(X, "data_vars") and old[0].name is None and len(X.data_vars) == 1:
        (X,) = X.data_vars.values()
    named = schema.time in (getattr(X, "dims", None) or ())
    held = admit(X, mask, schema.time if named else None if dims else schema.axis)
    if held.form.axis is None:
        raise ValueError(f"the history was a cube of {tuple(old[0].shape)} cells, but the new data is a matrix")
    new, first, places = _grids(held.form), 0, {}
    for grid in new:
        places[grid.name if len(new) + len(old) > 2 else old[0].name] = first, grid
        first += math.prod(grid.shape)
    if set(places) != {grid.name for grid in old}:
        raise ValueError(f"the history had the variables {[grid.name for grid in old]}, not {list(places)}")
    take, gain = [], []
    for grid in old:
        first, own = places[grid.name]
        _check_grid(grid, own)
        take.append(first + np.arange(math.prod(grid.shape)))
        gain.append(np.full(len(take[-1]), own.scale / grid.scale))
    return Matched(held, np.concatenate(take), np.concatenate(gain))


def warn_of_missing(names: list[str], of: list[str]) -> None:
    if len(names) == len(of):
        raise ValueError(f"the new data has none of the history's columns: {listed(of)}")
    if names:
        warnings.warn(
            f"the new data has no numbers for {listed(names)}, so that counts as a gap", DataWarning, stacklevel=5
        )


def _with_the_same_columns(held: Held, have: list[str], names: list[str]) -> Held:
    """Those that are unknown become labels, and those that are missing are added, empty."""
    import pandas

    form, known = held.form, set(names)
    missing = sorted(known - set(have), key=names.index)
    warn_of_missing(missing, names)
    if isinstance(form, DaskFrameForm):
        return _on_the_cluster(held, form, have, names)
    matrix = held.matrix.toarray() if hasattr(held.matrix, "toarray") else np.asarray(held.matrix)
    matrix = matrix if held.mask is None else np.where(held.mask, matrix, np.nan)
    columns, empty = dict(zip(have, matrix.T, strict=True)), np.full(len(matrix), np.nan)
    if isinstance(form, FrameForm):
        order = names
        form = replace(form, numeric=names)
    else:
        rows, labels = (axis.labels for axis in form.axes())
        plain = type(form) is PandasForm
        every, others = (
            (form.columns, dict(form.others)) if isinstance(form, PandasForm) and plain else (pandas.Index(labels), {})
        )
        texts = list(map(str, plain_names(every)))
        absent = [name for name in missing if name not in texts]
        every, texts = every.append(pandas.Index(absent)) if absent else every, texts + absent
        others = {j: others[j] if j in others else columns[name] for j, name in enumerate(texts) if name not in known}
        order = [name for name in texts if name in known]
        form = PandasForm(
            form.shape, index=pandas.RangeIndex(len(matrix)) if rows is None else rows, columns=every, others=others
        )
    matrix = np.column_stack([columns.get(name, empty) for name in order])
    return Held(matrix, replace(form, shape=matrix.shape))


def _table(X: Any, mask: Any, schema: Schema, features: int) -> Matched:
    if not isinstance(X, Held) and (isinstance(X, dict) or np.ndim(X) == 1):  # one sample
        import pandas

        X = pandas.DataFrame([X]) if hasattr(X, "keys") else np.asarray(X)[None]
    held = admit(X, mask, None, "missing" if schema.sparse and hasattr(X, "nnz") else None)
    if schema.short_series and len(held.form.shape) == 3:
        held = as_series(held)
    if held.form.axis is not None:
        raise ValueError(f"the history was a table, but the new data has {len(held.form.shape)} dimensions")
    have, names = column_names(held.form), schema.names
    if not (have and names):
        if held.matrix.ndim != 2 or held.matrix.shape[1] != features:
            raise ValueError(
                f"the new data has the shape {held.matrix.shape}, but a sample is a row of {features} columns"
            )
        return Matched(held, np.arange(features), np.ones(features))
    if len(set(have)) < len(have):
        raise ValueError(f"the new data has two columns named {next(n for n in have if have.count(n) > 1)!r}")
    if set(have) != set(names):
        held = _with_the_same_columns(held, have, names)
    places = {name: j for j, name in enumerate(column_names(held.form) or ())}
    return Matched(held, np.array([places[name] for name in names]), np.ones(features))


def matched(X: Any, mask: Any, schema: Schema, features: int) -> Matched:
    found = _cube(X, mask, schema) if schema.grids else _table(X, mask, schema, features)
    if np.dtype(found.held.matrix.dtype).kind == "c":
        raise TypeError("the new data is complex, but the history was real")
    return found
