"""An array of three or more dimensions as a matrix of cells × samples, without reading it."""

import math
import re
from typing import Any

import numpy as np

from ..kernels.rows import View, in_memory, on_gpu
from .arrays import is_dask
from .chunking import chunks_of
from .forms import Form
from .times import has_calendar, time_units

_TIME = re.compile(r"(?i)t|(.*_)?(time|times|date|frame|frames|volume)s?(_.*|\d+)?")


def is_time(coordinate: Any) -> bool:
    """By its type, or by the CF conventions."""
    about = coordinate.attrs
    dated = coordinate.dtype.kind == "M" or has_calendar(coordinate) or time_units(coordinate)
    return bool(dated or about.get("axis") == "T" or about.get("standard_name") == "time")


def time_axis(form: Form) -> int | None:
    """By its coordinate, or else by its name."""
    template = getattr(form, "template", None)
    marked = [] if template is None else [i for i, name in enumerate(template.dims) if is_time(template[name])]
    named = [i for i, name in enumerate(form.dims or ()) if _TIME.fullmatch(name)]
    return next(iter(marked + named), None)


def sample_axis(form: Form, axis: int | str | None, default: int = 0) -> int:
    names, ndim = list(form.dims or ()), len(form.shape)
    if axis is None:
        found = time_axis(form)
        return default % ndim if found is None else found
    if axis in names:
        return names.index(axis)
    if isinstance(axis, int | np.integer) and not isinstance(axis, bool) and -ndim <= axis < ndim:
        return int(axis) % ndim
    choices = ", ".join(map(str, [*names, *range(ndim)]))
    raise ValueError(f"axis is {axis!r}, but X has shape {form.shape}; choose from {choices}")


def slabs(cells: tuple[int, ...], lo: int, hi: int) -> list[tuple[slice, ...]]:
    """The boxes that make up cells lo to hi, in order."""
    lo, hi = int(lo), int(hi)
    if len(cells) == 1 or hi <= lo:
        return [(slice(lo, hi),)] * (hi > lo)
    inner, rest = math.prod(cells[1:]), (slice(None),) * (len(cells) - 1)
    first, last = -(-lo // inner), hi // inner

    def within(i: int, start: int, stop: int) -> list[tuple[slice, ...]]:
        return [(slice(i, i + 1), *box) for box in slabs(cells[1:], start - i * inner, stop - i * inner)]

    if first > last:
        return within(last, lo, hi)
    whole = [(slice(first, last), *rest)] * (last > first)
    return within(first - 1, lo, first * inner) + whole + within(last, last * inner, hi)


class Unfolded:
    """Reads just the cells and the samples that are asked for."""

    def __init__(self, source: Any, axis: int) -> None:
        self.source, self.axis, self.dtype = source, axis, source.dtype
        self.cells = tuple(size for i, size in enumerate(source.shape) if i != axis)
        self.shape = math.prod(self.cells), source.shape[axis]
        self.chunks = None
        if stored := chunks_of(source):  # the rows from a chunk's first cell to its last, in whole lines
            sizes = [size for i, size in enumerate(stored) if i != axis]
            first = next((i for i, size in enumerate(sizes) if size > 1), len(sizes) - 1)
            self.chunks = sizes[first] * math.prod(self.cells[first + 1 :]), stored[axis]

    def __getitem__(self, index: tuple[slice, slice]) -> np.ndarray:
        rows, samples = index
        boxes = [(*box[: self.axis], samples, *box[self.axis :]) for box in slabs(self.cells, rows.start, rows.stop)]
        parts = [np.moveaxis(np.asarray(self.source[box]), self.axis, -1) for box in boxes]
        parts = [part.reshape(-1, part.shape[-1]) for part in parts]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)


def unfolded(array: Any, axis: int) -> Any:
    if array.ndim == 1:  # a single cell
        return (array if is_dask(array) else np.asarray(array))[None]
    order = [*(i for i in range(array.ndim) if i != axis), axis]
    if is_dask(array):  # the samples stay in their chunks: joining them is for the runtime, which knows the memory
        array = array.transpose(order).rechunk({0: "auto", **dict.fromkeys(range(1, array.ndim - 1), -1)})
    elif in_memory(array) or on_gpu(array):
        array = array.transpose(order)
    else:
        return View(Unfolded(array, axis))
    return array.reshape(math.prod(array.shape[:-1]), array.shape[-1])
