"""A mask, or any other array with an entry for each of X's, in X's own order: by label where both have labels."""

from typing import Any

import numpy as np

from ..kernels.rows import is_sparse, on_gpu
from .arrays import is_dask
from .forms import Axis, Form, FrameForm, PandasForm, TableForm
from .unfolding import unfolded

SAME_COORDINATE = 1e-3  # of the smallest step: one grid, stored once in float32 and once in float64


def _positions(wanted: Any, given: Any) -> np.ndarray:
    """Where each wanted label stands among the given ones, which are unique, or −1."""
    if wanted.dtype.kind == given.dtype.kind == "f" and len(given) > 1:
        order = given.argsort()
        step = np.diff(given[order]).min()
        found = given[order].get_indexer(wanted, method="nearest", tolerance=SAME_COORDINATE * step)
        return np.where(found < 0, -1, order[found])
    return given.get_indexer(wanted)


def _matched(wanted: Axis, given: Axis, number: int) -> np.ndarray | None:
    """The given axis's positions in the wanted order. None where the labels say nothing, so that position decides."""
    if wanted.labels is None or given.labels is None:
        return None
    import pandas

    ours, theirs = (a if isinstance(a, pandas.Index) else pandas.Index(a) for a in (wanted.labels, given.labels))
    if ours.equals(theirs):
        return None
    if theirs.is_unique and (found := _positions(ours, theirs)).min(initial=0) >= 0:
        return found
    unlabelled = any(labels.equals(pandas.RangeIndex(len(labels))) for labels in (ours, theirs))
    shared = ours.isin(theirs)
    if unlabelled or not shared.any():
        return None
    fault = "repeats labels, and has them in another order" if shared.all() else f"lacks {ours[~shared][0]!r}"
    where = wanted.name or ("its rows", "its columns")[number]
    raise ValueError(f"the mask is matched with X by label, but along {where} it {fault}")


def _label_places(form: Form) -> list[int]:
    """Of the columns of a table that hold no numbers."""
    if isinstance(form, PandasForm):
        return list(form.others)
    found = form.margins() if isinstance(form, FrameForm | TableForm) else None
    return [] if found is None else found.places


def _whole(values: Any) -> Any:
    if is_sparse(values):
        return values.tocsr()
    return values if is_dask(values) or on_gpu(values) else np.asanyarray(values)


def aligned(values: Any, own: Form, like: Form) -> Any:
    """`values`, whose form is `own`, as a matrix with the rows and columns of the one whose form is `like`."""
    wanted, given = like.axes(), own.axes()
    ours, theirs = [axis.name for axis in wanted], [axis.name for axis in given]
    named = None not in theirs and len(set(theirs)) == len(theirs) and set(theirs) <= set(ours)
    if named and theirs != ours:  # an axis that it lacks is repeated, as a land mask is over time
        values = _whole(values).transpose([theirs.index(name) for name in ours if name in theirs])
        values = values[tuple(slice(None) if name in theirs else None for name in ours)]
        given = [given[theirs.index(name)] if name in theirs else Axis() for name in ours]
    if values.ndim == len(wanted):
        for number, pair in enumerate(zip(wanted, given, strict=True)):
            if (order := _matched(*pair, number)) is not None:
                values = _whole(values)[(*[slice(None)] * number, order)]
    if named and len(theirs) < len(ours):
        sizes = zip(ours, values.shape, like.shape, strict=True)
        values = np.broadcast_to(values, tuple(size if name in theirs else full for name, size, full in sizes))
    if values.ndim == 2 and values.shape[1] > like.shape[1]:
        places = _label_places(like)
        if values.shape[1] == like.shape[1] + len(places):
            values = _whole(values)[:, np.delete(np.arange(values.shape[1]), places)]
    if like.axis is None:
        return values
    if tuple(values.shape) != like.shape:
        raise ValueError(f"mask has shape {tuple(values.shape)}, but X has shape {like.shape}")
    return unfolded(values, like.axis)
