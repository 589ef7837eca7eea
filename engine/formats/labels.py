"""The input's shape and labels, kept in a store beside the answer."""

import json
import warnings
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..data.forms import ALL, Form, XarrayForm, hollow

GROUP = "labels"
_OF_THE_PACKING = ("valid_range", "valid_min", "valid_max", "actual_range")  # these would not hold for a part


def _plain(attributes: dict[Any, Any]) -> dict[str, Any]:
    kept = {str(name): value for name, value in attributes.items() if name not in _OF_THE_PACKING}
    return json.loads(
        json.dumps(kept, default=lambda value: value.tolist() if hasattr(value, "tolist") else str(value))
    )


def write_form(folder: Path, form: Form) -> dict[str, Any]:
    """Returns the store's `form` attribute, which is empty for a bare matrix."""
    about = {"shape": form.shape, "axis": form.axis, "name": form.name, "flat": form.flat}
    labels = form.labels()
    if labels is None:
        return {} if form.axis is None else about
    coordinates = labels.coords.to_dataset().reset_index(
        [d for d in labels.indexes if labels.indexes[d].nlevels > 1 and d in labels.dims]
    )
    coordinates = coordinates.copy().compute()
    for variable in coordinates.variables.values():
        variable.attrs = _plain(variable.attrs)
        variable.encoding = {name: value for name, value in variable.encoding.items() if name in ("units", "calendar")}
    with warnings.catch_warnings(action="ignore"):  # of text types that Zarr 3 has not settled yet
        coordinates.to_zarr(folder / GROUP, consolidated=False, zarr_format=3)
    return {**about, "dims": list(map(str, labels.dims)), "attrs": _plain(labels.attrs)}


@dataclass
class StoredForm(Form):
    """Its labels are read when they are first needed."""

    path: Path = Path()
    dims: list[str] | None = None
    attrs: dict[str, Any] | None = None

    @cached_property
    def _template(self) -> Any:
        import xarray

        with warnings.catch_warnings(action="ignore"):
            found = xarray.open_dataset(self.path / GROUP, engine="zarr", consolidated=False, decode_times=False).load()
            with suppress(ValueError, ImportError):  # an unusual calendar, or units such as months
                found = xarray.decode_cf(found, decode_timedelta=False)
        coords = {
            name: variable for name, variable in found.variables.items() if set(variable.dims) <= set(self.dims or ())
        }
        return hollow(self.shape, dims=self.dims, coords=coords, attrs=self.attrs, name=self.name)

    def labels(self) -> Any:
        return None if self.dims is None else self._template

    def dressed(self, array: Any, rows: Any = ALL, units: bool = True) -> Any:
        if self.dims is None:
            return self.folded(array)
        return XarrayForm(self.shape, self.axis, template=self._template).dressed(np.asarray(array), rows, units)


def read_form(path: Path, about: dict[str, Any] | None, shape: tuple[int, ...]) -> Form:
    return Form(shape) if about is None else StoredForm(**{**about, "shape": tuple(about["shape"])}, path=path)
