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
from ..data.times import dated, time_units
from ..data.unfolding import is_time, sample_axis, time_axis
from .limits import shown
from .readers.cf_labels import BOUNDS
from .readers.entry import Entries, Entry, Opened
from .readers.pictures import in_order

NAMED = 5  # files that do not match, in an error
SAME_GRID = 1e-6  # of a coordinate's range: what float32 may have rounded
NEW_AXIS = "time"  # for files that hold one step each, and have no such dimension

Opener = Callable[[Place, str | None], dict[str, Opened]]  # a file's chosen variables


class Part(NamedTuple):
    place: Place
    values: Any
    form: Any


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


def _labels(part: Part) -> dict[Any, Any]:
    return {**part.form.context.variables, **part.form.template.coords.variables}


def _time_name(form: Any, along: str | None) -> Any:
    """Of the coordinate that orders the files, if there is one."""
    coordinates = form.template.coords
    if along is not None:
        return along if along in coordinates else None
    return next((name for name, each in coordinates.items() if not each.ndim and is_time(each)), None)


def _same(ours: Any, theirs: Any) -> bool:
    if ours.dims != theirs.dims or ours.shape != theirs.shape or ours.dtype.kind not in "iuf":
        return bool(ours.equals(theirs))
    ours, theirs = ours.to_numpy().astype(float), theirs.to_numpy().astype(float)
    return bool(np.allclose(ours, theirs, rtol=0, atol=SAME_GRID * np.nanmax(np.abs(ours), initial=0), equal_nan=True))


def _calendar(time: Any) -> str:
    name = str(time.attrs.get("calendar", "standard")).lower()
    return "standard" if "gregorian" in name else {"365_day": "noleap", "366_day": "all_leap"}.get(name, name)


def _mismatch(first: Part, other: Part, along: str | None, time: Any) -> str | None:
    ours, theirs = first.form.template, other.form.template
    if ours.dims != theirs.dims:
        return f"has the dimensions {', '.join(theirs.dims)}, not {', '.join(ours.dims)}"
    if any(size != theirs.sizes[name] for name, size in ours.sizes.items() if name != along):
        return f"is {shown(theirs.shape)}, beside {shown(ours.shape)}"
    if str(ours.attrs.get("units")) != str(theirs.attrs.get("units")):
        return f"is in {theirs.attrs.get('units', 'no units')}, not {ours.attrs.get('units', 'no units')}"
    for name, each in ours.coords.variables.items():
        if (
            each.ndim
            and along not in each.dims
            and (name not in theirs.coords or not _same(each, theirs[name].variable))
        ):
            return f"has another {name}"
    if time is not None and (
        time not in theirs.coords or bool(time_units(ours[time])) != bool(time_units(theirs[time]))
    ):
        return f"has no {time} of the same kind"
    if time is not None and _calendar(ours[time]) != _calendar(theirs[time]):
        return f"has the calendar {_calendar(theirs[time])}, not {_calendar(ours[time])}"
    return None


def _in_units_of(wanted: Any, own: Any, variable: Any, place: Place) -> Any:
    """`variable` holds times in the units of the coordinate `own`. Files often count from their own first day."""
    import xarray

    if time_units(own) == time_units(wanted):
        return variable
    coding = {"units": time_units(own), "calendar": own.attrs.get("calendar", "standard")}
    dates = dated(xarray.Variable(variable.dims, variable.data, coding))
    if dates.dtype.kind in "iuf":
        raise ValueError(f"{place} counts {time_units(own)}, which cannot be converted to {time_units(wanted)}")
    dates.encoding = {**coding, "units": time_units(wanted), "dtype": np.dtype(float)}
    return variable.copy(data=xarray.coders.CFDatetimeCoder().encode(dates).to_numpy())


def _joined_labels(parts: list[Part], along: str | None, time: Any) -> tuple[list[Part], dict[Any, Any]]:
    """The parts in the order of time, and the labels of the whole. One that differs but has no time is left out."""
    import xarray

    first, tables = _labels(parts[0]), list(map(_labels, parts))
    if time is not None:
        names = [time, *(first[time].attrs[role] for role in BOUNDS if role in first[time].attrs)]
        for part, table in zip(parts, tables, strict=True):
            table |= {n: _in_units_of(first[time], table[time], table[n], part.place) for n in names if n in table}
        order = sorted(range(len(parts)), key=lambda i: tables[i][time].to_numpy().min())
        parts, tables = [parts[i] for i in order], [tables[i] for i in order]
        for (before, early), (after, late) in pairwise(zip(parts, tables, strict=True)):
            if late[time].to_numpy().min() <= early[time].to_numpy().max():
                raise ValueError(f"{before.place} and {after.place} overlap in {time}; leave one of them out")
    joined = {}
    for name, variable in first.items():
        if not all(name in table for table in tables):
            continue
        if along in variable.dims or name == time:
            whole = xarray.Variable.concat([table[name].to_base_variable() for table in tables], along or NEW_AXIS)
            joined[name] = xarray.Variable(whole.dims, whole.data, variable.attrs)
        elif variable.ndim or all(variable.equals(table[name]) for table in tables):
            joined[name] = variable
    return parts, joined


def _series(opener: Opener, name: str, parts: list[Part], axis: int | str | None) -> tuple[Joined, dict[str, Any]]:
    """Also what its form is made of."""
    first = parts[0].form
    found = time_axis(first) if axis is None else sample_axis(first, axis)
    along, position = None if found is None else first.dims[found], found or 0
    time = _time_name(first, along)
    faults = [f"{p.place} {fault}" for p in parts[1:] if (fault := _mismatch(parts[0], p, along, time))]
    if faults:
        more = f"; and {len(faults) - NAMED} more" * (len(faults) > NAMED)
        raise ValueError(f"{name} does not match that of {parts[0].place}: {'; '.join(faults[:NAMED])}{more}")
    parts, labels = _joined_labels(parts, along, time)
    edges = [0, *accumulate(part.form.shape[position] if along else 1 for part in parts)]
    values = parts[0].values
    shape, chunks = (
        list(first.shape),
        list(chunks_of(values) or [1 if i == found else n for i, n in enumerate(first.shape)]),
    )
    if along is None:
        shape, chunks = [0, *shape], [1, *chunks]
    shape[position], dtype = edges[-1], np.result_type(*{part.values.dtype for part in parts})
    places = [part.place for part in parts]
    joined = Joined(opener, name, places, edges, position, along is None, tuple(shape), dtype, tuple(chunks))
    joined.opened = {i: part.values for i, part in enumerate(parts) if isinstance(part.place, Path)}
    about = {
        "dims": first.dims if along else (NEW_AXIS, *first.dims),
        "attrs": first.template.attrs,
        "name": first.name,
    }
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
