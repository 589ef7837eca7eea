"""The coordinates of files that are to be joined: whether they match, the files' order, and the labels of the whole."""

import re
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ..data.places import Place
from ..data.times import dated, time_units
from ..data.unfolding import is_time, sample_axis, time_axis
from .limits import shown
from .readers.cf_labels import BOUNDS

ROUNDING, SHIFT = 1e-6, 0.1  # two grids are one within what float32 rounds, unless that is this share of a step
NEW_AXIS = "time"  # for files that hold one step each, and have no time to name it after
_DURATION = re.compile(r"(nano|micro|milli)?seconds?|minutes?|hours?|days?|s|h")


class Part(NamedTuple):
    place: Place
    values: Any
    form: Any


class Joint(NamedTuple):
    """How the files are joined."""

    dimension: str
    stacked: bool  # each file is one step, so the dimension is a new one
    time: Any  # the name of the coordinate that orders the files, or None if their names do


def _labels(part: Part) -> dict[Any, Any]:
    return {**part.form.context.variables, **part.form.template.coords.variables}


def _times(form: Any, dims: tuple[str, ...]) -> list[Any]:
    """The names of the time coordinates that have these dimensions."""
    coordinates = form.template.coords.items()
    return [name for name, each in coordinates if each.dims == dims and (is_time(each) or name == NEW_AXIS)]


def _sample_dimension(first: Part, axis: int | str | None) -> str | None:
    """None if each file is one step."""
    form = first.form
    if axis is not None and axis not in _times(form, ()) and (axis != NEW_AXIS or axis in form.dims):
        return form.dims[sample_axis(form, axis)]
    if (found := time_axis(form)) is not None:
        return form.dims[found]
    if _times(form, ()):
        return None
    dated_dimension = next((name for name in form.dims if _times(form, (name,))), None)
    if dated_dimension is None and axis is None and len(form.dims) > 2:
        raise ValueError(
            f"none of {', '.join(form.dims)} in {first.place} is marked as time; name the one to join the files along "
            f"with --axis, or give --axis {NEW_AXIS} if each file is one step"
        )
    return dated_dimension


def joint_of(parts: list[Part], axis: int | str | None) -> Joint:
    form, along = parts[0].form, _sample_dimension(parts[0], axis)
    if along is not None:
        times = sorted(_times(form, (along,)), key=lambda name: name != along)
        return Joint(along, False, next(iter(times), along if along in form.template.coords else None))
    # The steps of a forecast share the time of their start, and differ in the time that they are valid for.
    first, last = _labels(parts[0]), _labels(parts[-1])
    times = sorted(_times(form, ()), key=lambda name: (first[name].identical(last.get(name)), name != NEW_AXIS))
    return Joint(times[0], True, times[0]) if times else Joint(NEW_AXIS, True, None)


def _same(ours: Any, theirs: Any) -> bool:
    if ours.dims != theirs.dims or ours.shape != theirs.shape or not {ours.dtype.kind, theirs.dtype.kind} <= set("iuf"):
        return bool(ours.equals(theirs))
    ours, theirs = ours.to_numpy().astype(float), theirs.to_numpy().astype(float)
    known = ours[np.isfinite(ours)]
    step = np.ptp(known) / max(ours.shape) if known.size > 1 else 0
    tolerance = min(ROUNDING * np.abs(known).max(initial=0), SHIFT * step or np.inf)
    return bool(np.allclose(ours, theirs, rtol=0, atol=tolerance, equal_nan=True))


def _calendar(time: Any) -> str:
    name = str(time.attrs.get("calendar", "standard")).lower()
    return "standard" if "gregorian" in name else {"365_day": "noleap", "366_day": "all_leap"}.get(name, name)


def _projection(part: Part) -> dict[str, Any]:
    """Its name and its numbers or, if it has none, its well-known text. Other texts change from writer to writer."""
    mapping = _labels(part).get(part.form.template.attrs.get("grid_mapping"))
    stated = {} if mapping is None else mapping.attrs
    numbers = {
        key: np.float32(value).tolist() for key, value in stated.items() if np.asarray(value).dtype.kind in "iuf"
    }
    return {**numbers, **{key: stated.get(key) for key in ["grid_mapping_name", *["crs_wkt"] * (not numbers)]}}


def _may_differ(coordinate: Any, joint: Joint) -> bool:
    """A scalar that tells of time may, and so may any other where that is all that tells the files apart."""
    duration = coordinate.dtype.kind == "m" or _DURATION.fullmatch(str(coordinate.attrs.get("units")))
    return not coordinate.ndim and bool(duration or is_time(coordinate) or (joint.stacked and joint.time is None))


def _coordinate_fault(name: Any, ours: Any, theirs: Any, joint: Joint) -> str | None:
    if name != joint.time and joint.dimension not in ours.dims:
        absent = theirs is None
        differs = bool(ours.ndim) if absent else not (_may_differ(ours, joint) or _same(ours, theirs))
        return f"has another {name}" if differs else None
    if theirs is None:
        return f"has no {name}" if name == joint.time else None
    if time_units(ours) and time_units(theirs):
        calendars = _calendar(theirs), _calendar(ours)
        return "has the calendar {}, not {}".format(*calendars) if len(set(calendars)) > 1 else None
    units = [str(each.attrs.get("units", "no units")) for each in (theirs, ours)]
    return "has its {} in {}, not {}".format(name, *units) if len(set(units)) > 1 else None


def mismatch(first: Part, other: Part, joint: Joint) -> str | None:
    """What keeps `other` from being joined to `first`, in words."""
    ours, theirs = first.form.template, other.form.template
    if ours.dims != theirs.dims:
        return f"has the dimensions {', '.join(theirs.dims)}, not {', '.join(ours.dims)}"
    if not theirs.size:
        return "is empty"
    if any(size != theirs.sizes[name] for name, size in ours.sizes.items() if name != joint.dimension):
        return f"is {shown(theirs.shape)}, beside {shown(ours.shape)}"
    if str(ours.attrs.get("units")) != str(theirs.attrs.get("units")):
        return f"is in {theirs.attrs.get('units', 'no units')}, not {ours.attrs.get('units', 'no units')}"
    if repr(sorted(_projection(first).items())) != repr(sorted(_projection(other).items())):  # NaN equals NaN so
        return "has another projection"
    faults = (
        _coordinate_fault(name, each, theirs.coords.variables.get(name), joint)
        for name, each in ours.coords.variables.items()
    )
    return next(filter(None, faults), None)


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


def _recounted(part: Part, first: dict[Any, Any], joint: Joint) -> dict[Any, Any]:
    """The part's labels, with all times that will be joined, and their bounds, in the first part's units."""
    own, changed = _labels(part), {}
    for name, wanted in first.items():
        if name in own and time_units(wanted) and (name == joint.time or joint.dimension in wanted.dims):
            bounds = [wanted.attrs[role] for role in BOUNDS if wanted.attrs.get(role) in own]
            for each in (name, *(each for each in bounds if each in first and not time_units(first[each]))):
                changed[each] = _in_units_of(wanted, own[name], own[each], part.place)
    return own | changed


def _order(parts: list[Part], times: list[np.ndarray], name: Any) -> list[int]:
    """Newest first, if that is how the files are inside."""
    order = sorted(range(len(parts)), key=lambda i: times[i].min())
    for early, late in pairwise(order):
        if times[late].min() <= times[early].max():
            raise ValueError(f"{parts[early].place} and {parts[late].place} overlap in {name}; leave one of them out")
    falling = [each[0] > each[-1] for each in times if each.size > 1]
    return order[::-1] if falling and all(falling) else order


def joined_labels(parts: list[Part], joint: Joint) -> tuple[list[Part], dict[Any, Any]]:
    """The parts in the order of time, and the labels of the whole. A scalar that differs is left out."""
    import xarray

    first = _labels(parts[0])
    tables = [_recounted(part, first, joint) for part in parts]
    if joint.time is not None:
        order = _order(parts, [table[joint.time].to_numpy() for table in tables], joint.time)
        parts, tables = [parts[i] for i in order], [tables[i] for i in order]
    joined = {}
    for name, variable in first.items():
        if not all(name in table for table in tables):
            continue
        if joint.dimension in variable.dims or name == joint.time:
            whole = xarray.Variable.concat([table[name].to_base_variable() for table in tables], joint.dimension)
            joined[name] = xarray.Variable(whole.dims, whole.data, variable.attrs)
        elif variable.ndim or all(
            variable.equals(table[name]) and time_units(variable) == time_units(table[name]) for table in tables
        ):
            joined[name] = variable
    return parts, joined
