"""Many NetCDF or Zarr files as one variable, joined along time."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..data.chunking import chunks_of
from ..data.forms import XarrayForm, hollow
from ..data.places import Files, Place
from .readers.entry import Entries, Entry, Opened
from .readers.pictures import in_order
from .series_labels import Part, joined_labels, joint_of, mismatch

NAMED = 5  # files that do not match, in an error

Opener = Callable[[Place, str | None], dict[str, Opened]]  # a file's chosen variables


@dataclass
class Joined:
    """Reads just the files that a slice needs. `axis` is a new one if each file is a single step."""

    opener: Opener
    variable: str
    places: list[Place]
    edges: list[int]
    axis: int
    stacked: bool
    shape: tuple[int, ...]
    dtype: np.dtype
    chunks: tuple[int, ...]
    opened: dict[int, Any] = field(default_factory=dict)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "opened": {}}

    def _values(self, number: int) -> Any:
        """xarray limits how many local files are open. Of remote ones, which hold buffers, only the last is kept."""
        if (values := self.opened.get(number)) is None:
            ((values, _),) = self.opener(self.places[number], self.variable).values()
            self.opened = {**(self.opened if isinstance(self.places[number], Path) else {}), number: values}
        return values

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        index = (*index, *[slice(None)] * (self.ndim - len(index)))
        before, steps, after = (
            index[: self.axis],
            range(self.shape[self.axis])[index[self.axis]],
            index[self.axis + 1 :],
        )
        out = np.empty([len(range(size)[part]) for size, part in zip(self.shape, index, strict=True)], self.dtype)
        ends = np.searchsorted(steps, self.edges).tolist()
        for number, (lo, hi) in enumerate(pairwise(ends)):
            if hi > lo:
                own = slice(steps[lo] - self.edges[number], steps[hi - 1] + 1 - self.edges[number], steps.step)
                values = self._values(number)[(*before, *after) if self.stacked else (*before, own, *after)]
                out[(*[slice(None)] * self.axis, slice(lo, hi))] = values
        return out


def _series(opener: Opener, name: str, parts: list[Part], axis: int | str | None) -> tuple[Joined, dict[str, Any]]:
    """Also what its form is made of."""
    first, joint = parts[0].form, joint_of(parts, axis)
    if faults := [f"{part.place} {fault}" for part in parts if (fault := mismatch(parts[0], part, joint))]:
        more = f"; and {len(faults) - NAMED} more" * (len(faults) > NAMED)
        hint = ". To join them along a dimension of theirs, name it with --axis" * (joint.stacked and not joint.time)
        raise ValueError(f"{name} does not match that of {parts[0].place}: {'; '.join(faults[:NAMED])}{more}{hint}")
    parts, labels = joined_labels(parts, joint)
    dims = (joint.dimension, *first.dims) if joint.stacked else first.dims
    position, stored = dims.index(joint.dimension), chunks_of(parts[0].values)
    edges = [0, *accumulate(1 if joint.stacked else part.form.shape[position] for part in parts)]
    shape, chunks = ([1] * joint.stacked + list(sizes) for sizes in (first.shape, stored or first.shape))
    if not stored:
        chunks[position] = 1
    shape[position], dtype = edges[-1], np.result_type(*{part.values.dtype for part in parts})
    places = [part.place for part in parts]
    joined = Joined(opener, name, places, edges, position, joint.stacked, tuple(shape), dtype, tuple(chunks))
    joined.opened = {i: part.values for i, part in enumerate(parts) if isinstance(part.place, Path)}
    about = {"dims": dims, "attrs": first.template.attrs, "name": first.name}
    about["coords"] = {key: each for key, each in labels.items() if key in first.template.coords}
    others = {key: each for key, each in labels.items() if key not in first.template.coords}
    return joined, {"template": about, "context": (others, first.context.attrs)}


def _opened(joined: Joined, about: dict[str, Any]) -> Opened:
    import xarray

    template, (others, attributes) = hollow(joined.shape, **about["template"]), about["context"]
    context, name, dims = xarray.Dataset(others, attrs=attributes), about["template"]["name"], about["template"]["dims"]
    return joined, XarrayForm(joined.shape, joined.axis, name, dims=dims, template=template, context=context)


class _Released(NamedTuple):
    """What a survey needs of a remote file's values, without that file's buffers."""

    shape: tuple[int, ...]
    dtype: np.dtype
    chunks: tuple[int, ...] | None


def _survey(files: Files, variable: str | None, axis: int | str | None, opener: Opener) -> dict[str, Any]:
    parts: dict[str, list[Part]] = {}
    for place in in_order(files.paths):  # type: ignore[arg-type]
        for name, (values, form) in opener(place, ",".join(parts) or variable).items():
            if not isinstance(form, XarrayForm) or form.context is None:
                raise ValueError(
                    f"only NetCDF and Zarr files with named dimensions can be joined, and {place} is none; "
                    "for pictures or Parquet, give their folder"
                )
            kept = values if isinstance(place, Path) else _Released(values.shape, values.dtype, chunks_of(values))
            parts.setdefault(name, []).append(Part(place, kept, form))
    return {name: _series(opener, name, own, axis) for name, own in parts.items()}


def series(files: Files, variable: str | None, axis: int | str | None, opener: Opener) -> Entries:
    """The first file says which variable it is, unless that is given."""
    if (variable, axis) not in files.survey:
        files.survey[variable, axis] = _survey(files, variable, axis, opener)
    return {
        name: Entry(joined.shape, joined.dtype, partial(_opened, joined, about), joined.axis, virtual=True)
        for name, (joined, about) in files.survey[variable, axis].items()
    }
