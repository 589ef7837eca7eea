"""A mask, or any other array with an entry for each of X's, in X's own order: by label where both have labels."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..kernels.rows import is_sparse, on_gpu
from .arrays import is_dask
from .cautions import DataWarning
from .datasets import DatasetForm
from .forms import Axis, Form, PandasForm
from .sharded import ShardedTable
from .unfolding import unfolded

SAME_COORDINATE = 1e-3  # of the smallest step: one grid, stored once in float32 and once in float64


class Outline(NamedTuple):
    """What a mask is matched with. It is small enough to be sent to every worker, which a form is not."""

    shape: tuple[int, ...]
    axis: int | None
    axes: list[Axis]
    text: list[int]  # the places of a table's columns that hold no numbers


def outlines(form: Form) -> list[Outline]:
    """One for each variable that is fitted."""
    if isinstance(form, DatasetForm):
        return [outline for member in form.members.values() for outline in outlines(member.form)]
    if isinstance(form, PandasForm):
        return [Outline(form.shape, form.axis, form.axes(), list(form.others))]
    margins = form.head if isinstance(form, ShardedTable) else form.margins()
    return [Outline(form.shape, form.axis, form.axes(), margins.places if margins else [])]


def _counts(labels: Any) -> bool:
    """Whether labels are absent, or only 0, 1, 2 and so on."""
    return labels is None or (labels.dtype.kind in "iu" and np.array_equal(labels, np.arange(len(labels))))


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

    where = wanted.name or ("its rows", "its columns")[number]
    if wanted.time_units != given.time_units and not (_counts(wanted.labels) or _counts(given.labels)):
        units = [axis.time_units or "other units" for axis in (given, wanted)]
        raise ValueError(f"the mask's {where} is in {units[0]} and X's in {units[1]}, which cannot be compared")
    ours, theirs = (a if isinstance(a, pandas.Index) else pandas.Index(a) for a in (wanted.labels, given.labels))
    if ours.equals(theirs):
        return None
    if theirs.is_unique and (found := _positions(ours, theirs)).min(initial=0) >= 0:
        return found
    if _counts(ours) or _counts(theirs):
        return None
    shared = ours.isin(theirs)
    if not shared.any():
        message = f"the mask and X share no label along {where}, so they are matched by position; check that they agree"
        warnings.warn(message, DataWarning, stacklevel=2)
        return None
    fault = "repeats labels, and has them in another order" if shared.all() else f"lacks {ours[~shared][0]!r}"
    raise ValueError(f"the mask is matched with X by label, but along {where} it {fault}")


def _whole(values: Any) -> Any:
    if is_sparse(values):
        return values.tocsr()
    return values if is_dask(values) or on_gpu(values) else np.asanyarray(values)


def _by_name(values: Any, given: list[Axis], like: Outline) -> tuple[Any, list[Axis]]:
    """Named axes in X's order. One that is absent or of length 1 is repeated, as a land mask is over time."""
    ours, theirs = [axis.name for axis in like.axes], [axis.name for axis in given]
    if None in theirs or len(set(theirs)) < len(theirs) or not set(theirs) <= set(ours):
        return values, given
    if theirs != ours:
        values = _whole(values).transpose([theirs.index(name) for name in ours if name in theirs])
        values = values[tuple(slice(None) if name in theirs else None for name in ours)]
        given = [given[theirs.index(name)] if name in theirs else Axis() for name in ours]
    repeated = [size == 1 < full for size, full in zip(values.shape, like.shape, strict=True)]
    if any(repeated):
        values = np.broadcast_to(_whole(values), tuple(np.where(repeated, like.shape, values.shape).tolist()))
    return values, [Axis() if again else axis for again, axis in zip(repeated, given, strict=True)]


def aligned(values: Any, given: Sequence[Axis], like: Outline) -> Any:
    """`values`, whose axes are `given`, as a matrix with X's rows and columns."""
    values, given = _by_name(values, list(given), like)
    # A frame that was made from a bare array counts its rows, and that says nothing of X's index.
    bare = all(_counts(axis.labels) for axis in given) and not _counts(like.axes[-1].labels)
    if values.ndim == len(like.axes) and not bare:
        for number, pair in enumerate(zip(like.axes, given, strict=True)):
            if (order := _matched(*pair, number)) is not None:
                values = _whole(values)[(*[slice(None)] * number, order)]
    if like.text and values.ndim == 2 and values.shape[1] == like.shape[1] + len(like.text):
        values = _whole(values)[:, np.delete(np.arange(values.shape[1]), like.text)]
    if like.axis is None:
        return values
    if tuple(values.shape) != like.shape:
        raise ValueError(f"mask has shape {tuple(values.shape)}, but X has shape {like.shape}")
    return unfolded(values, like.axis)
