"""What a reader says of an array before it is read, and which of a file's arrays is X."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...data.forms import Form
from ...data.places import Place
from ..limits import check_declared, check_loading, shown

MINOR, TINY = 3, 16  # beside an array this many times larger, one of fewer dimensions or of so few entries is an aside
SPARSE_ENTRY_BYTES = 24  # a value and its two indices

Opened = tuple[Any, Form]  # the values in the file's own dimensions, and their form


@dataclass
class Entry:
    shape: tuple[int, ...]
    dtype: Any
    open: Callable[[], Opened]
    time: int = 0  # the axis on which this format keeps its samples
    flat: bool = False  # see `Form.flat`
    role: str | None = None  # "main" or "aside", if the format's conventions say that it is, or is not, the data
    whole: bool = False  # whether opening it reads all of it
    sparse: int | None = None  # how many entries it stores, if it is sparse
    zeros: bool = False  # whether the format says that what it does not store is zero
    home: Place | None = None  # the file or folder with its bytes, if that is not the one that was named
    files: tuple[Path, ...] = ()  # all that it is read from, if there are several
    virtual: bool = False  # whether its bytes lie in files that only its library can find
    verify: Callable[[], None] | None = None  # a search for damage that is too slow to repeat on every worker

    def check(self, path: Place, may_be_constant: bool = False) -> None:
        """Against the limits on size. A mask may be constant, and then compresses without bound."""
        if not (may_be_constant or self.virtual):
            check_declared(self.home or path, self.shape, self.sparse is not None)
        if self.sparse is not None:
            check_loading(path, self.shape, SPARSE_ENTRY_BYTES * self.sparse)
        elif self.whole:
            check_loading(path, self.shape, math.prod(self.shape) * np.dtype(self.dtype).itemsize)
        if self.verify:
            self.verify()


Entries = dict[str, Entry]


def bare(values: Any) -> Opened:
    return values, Form(tuple(values.shape))


def ready(values: Any, **parameters: Any) -> Entry:
    """Of an array that is at hand."""
    return Entry(tuple(values.shape), values.dtype, lambda: bare(values), **parameters)


def _plausible(shapes: dict[str, tuple[int, ...]]) -> list[str]:
    def depth(name: str) -> int:
        return sum(size > 1 for size in shapes[name])

    sizes = {name: math.prod(shape) for name, shape in shapes.items() if len(shape) > 1 and depth(name)}
    main = max(sizes, key=lambda name: (depth(name) > 1, sizes[name]), default="")

    def aside(name: str) -> bool:
        lesser = depth(name) < depth(main) or sizes[name] <= TINY
        return depth(name) == 1 < depth(main) or (lesser and MINOR * sizes[name] <= sizes[main])

    return [name for name in sizes if not aside(name)]


def choose(path: Place, found: Entries, variable: str | None) -> list[str]:
    """The named arrays, or else the only plausible one."""
    shapes = {name: entry.shape for name, entry in found.items() if np.dtype(entry.dtype).kind in "biufc"}

    def listing(names: Any) -> str:
        return ", ".join(f"{name} ({shown(shapes[name])})" for name in names)

    if variable is not None:
        wanted = [name.strip("/") for name in ([variable] if variable.strip("/") in shapes else variable.split(","))]
        for name in set(wanted) - set(shapes):
            raise ValueError(f"{path} has no numeric array named {name!r}; it has: {listing(shapes) or 'none'}")
        return list(dict.fromkeys(wanted))
    main = [name for name in shapes if found[name].role == "main"]
    data = {name: shape for name, shape in shapes.items() if found[name].role != "aside"}
    plausible = main or _plausible(data)
    if len(plausible or data) == 1:
        return plausible or list(data)
    if plausible:
        raise ValueError(f"{path} holds several arrays; pick one with --variable: {listing(plausible)}")
    raise ValueError(f"{path} holds no numeric matrix" + (f", only: {listing(shapes)}" if shapes else ""))
