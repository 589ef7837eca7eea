"""NetCDF-4. xarray writes the coordinates and what stood around them, and the part follows a block at a time."""

import json
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...data.forms import XarrayForm, grid_mapping
from ...data.margins import as_text
from .export import Exported, labels_of
from .targets import Hdf5Stream

# These attributes name other variables.
_NAMING = ("bounds", "climatology", "grid_mapping", "ancillary_variables", "cell_measures", "formula_terms")
_RESERVED = ("CLASS", "NAME", "DIMENSION_LIST", "REFERENCE_LIST", "_NCProperties", "_nc3_strict")  # NetCDF-4's own


def _legal(name: Any) -> str:
    """A slash would start a group, and lists of names are separated by spaces."""
    return re.sub(r"[\s/]", "_", str(name)) or "_"


def _attribute(value: Any) -> Any:
    """As numbers, words, or else their JSON."""
    kinds = {type(each) for each in (value if isinstance(value, list) else [value])}
    if kinds == {str} or (kinds and kinds <= {int, float} and np.asarray(value).dtype != object):
        return value
    return json.dumps(value, default=str) if not isinstance(value, np.generic | np.ndarray) else value


def _attributes(attributes: dict[str, Any], present: Any) -> dict[str, Any]:
    """Without those that name a variable which is not in the file."""
    kept = {}
    for name, value in attributes.items():
        words = [word for word in str(value).split() if not word.endswith(":")] if name in _NAMING else []
        if all(word in present for word in words):
            kept[f"original_{name}" if name in _RESERVED else name.replace("/", "_")] = _attribute(value)
    return kept


def _storable(name: str, variable: Any) -> dict[str, Any]:
    """The variable in types that NetCDF has. Intervals become their midpoints, with bounds."""
    import pandas
    import xarray

    dims, attributes = tuple(map(_legal, variable.dims)), dict(variable.attrs)
    attributes |= {key: value for key, value in variable.encoding.items() if key in _NAMING}
    encoding = {key: value for key, value in variable.encoding.items() if key in ("units", "calendar")}
    values, found = variable.data, {}
    if isinstance(values.dtype, pandas.IntervalDtype):
        intervals = pandas.IntervalIndex(values)
        found = _storable(f"{name}_bounds", xarray.Variable((*dims, "bounds"), np.c_[intervals.left, intervals.right]))
        values, attributes["bounds"] = np.asarray(intervals.mid), f"{name}_bounds"
    elif isinstance(values.dtype, pandas.DatetimeTZDtype):
        values, attributes["time_zone"] = pandas.DatetimeIndex(values).tz_convert(None), str(values.dtype.tz)
    elif values.dtype.kind not in "biufmM":
        values = as_text(np.ravel(values)).reshape(variable.shape)
    if "_FillValue" not in attributes:
        encoding["_FillValue"] = None
    return {name: xarray.Variable(dims, values, attributes, encoding), **found}


def _variable_name(part: Exported) -> str:
    own = part.form.name if isinstance(part.form, XarrayForm) else None
    return _legal(own) if own else part.name


class Variable(NamedTuple):
    part: Exported
    dims: list[str]
    attributes: dict[str, Any]


def _variable(part: Exported, labels: Any, present: set[str]) -> Variable:
    mapping = {"grid_mapping": _legal(found)} if (found := grid_mapping(labels)) else {}
    attributes = _attributes({**part.attributes(labels), **mapping, "splitspcp_part": part.name}, present)
    if beside := [_legal(other) for other in labels.coords if other not in labels.dims]:
        attributes["coordinates"] = " ".join(beside)
    return Variable(part, list(map(_legal, labels.dims)), attributes)


def laid_out(part: Exported) -> tuple[Any, dict[str, Variable]]:
    """An xarray.Dataset of the coordinates and what stood around them, and the part's variables by name."""
    import xarray

    part = part._replace(form=part.form.resolved())
    parts = list(part.members().values()) or [part]
    labels, context = [labels_of(each.form) for each in parts], getattr(part.form, "context", None)
    given = {} if context is None else dict(context.variables)
    for each in labels:
        given |= each.coords.variables
    variables: dict[str, Any] = {}
    for name, variable in given.items():
        variables |= _storable(_legal(name), variable)
    names = [name if (name := _variable_name(each)) not in variables else f"{name}_{part.name}" for each in parts]
    present = {*variables, *names}
    for variable in variables.values():
        variable.attrs = _attributes(variable.attrs, present)
    around = xarray.Dataset(variables, attrs={} if context is None else _attributes(context.attrs, present))
    return around, {name: _variable(each, own, present) for name, each, own in zip(names, parts, labels, strict=True)}


def write(path: Path, part: Exported) -> None:
    import h5netcdf
    import xarray

    around, variables = laid_out(part)
    with Hdf5Stream(path, "w+") as stream, stream.opened(h5netcdf.File, "w") as file:
        with stream.checked():
            around.dump_to_store(xarray.backends.H5NetCDFStore(file, mode="w", lock=False))
        for name, (each, dims, attributes) in variables.items():
            with stream.checked():
                for dimension, size in zip(dims, each.form.shape, strict=True):
                    if dimension not in file.dimensions:
                        file.dimensions[dimension] = size
                target = file.create_variable(name, dims, each.dtype, fillvalue=np.nan)
                target.attrs.update(attributes)
            for box, values in each.boxes():
                with stream.checked():
                    target[box] = values
