"""A variable with named dimensions, and what describes it: coordinates, bounds, the map projection, attributes.

Times stay as they are stored, with their units, so that any calendar goes through unchanged.
"""

import posixpath
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ...data.datasets import is_bounds
from ...data.forms import XarrayForm, hollow
from ...data.places import Place
from ..errors import OnDisk
from ..limits import check_loading
from .cf import CODING, PACKING, decoded, text
from .entry import Opened

BOUNDS = ("bounds", "climatology")
_REFERENCES = ("coordinates", "grid_mapping", *BOUNDS, "cell_measures", "formula_terms")


class Stored(NamedTuple):
    """A variable with nothing decoded."""

    values: Any
    dims: tuple[str, ...]
    attrs: dict[str, Any]


class Group(NamedTuple):
    variables: Mapping[str, Stored]
    attrs: dict[str, Any]


def _named(attributes: Mapping[str, Any], roles: Iterable[str]) -> list[str]:
    """The variables that these attributes refer to. A word before a colon is one only in `grid_mapping`."""
    words = [(role, word) for role in roles if role in attributes for word in text(attributes[role]).split()]
    return [word.rstrip(":") for role, word in words if role == "grid_mapping" or not word.endswith(":")]


def auxiliary(attributes: Mapping[str, Mapping[str, Any]]) -> set[str]:
    """Of the variables with these paths and attributes, those that only describe others."""
    referred = {posixpath.basename(name) for each in attributes.values() for name in _named(each, _REFERENCES)}
    return {path for path in attributes if posixpath.basename(path) in referred or is_bounds(path)}


def _ancestry(group: str) -> list[str]:
    """This group and those around it, nearest first."""
    parts = [part for part in group.split("/") if part]
    return ["/".join(parts[:depth]) for depth in range(len(parts), -1, -1)]


class _Search:
    """CF's search by proximity: a bare name is looked for in its own group, and then in each one around it."""

    def __init__(self, groups: Callable[[str], Group], home: str) -> None:
        self.groups, self.home = cache(groups), home

    def __call__(self, reference: str) -> Stored | None:
        folder, name = posixpath.split(reference)
        places = [posixpath.normpath(posixpath.join("/", self.home, folder)).strip("/")] if folder else None
        for place in places or _ancestry(self.home):
            try:
                variables = self.groups(place).variables
            except (KeyError, OSError):  # there is no such group
                continue
            with suppress(KeyError):
                return variables[name]
        return None


def _flattened(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """References without their groups, as all variables now stand side by side."""
    kept = {name: value for name, value in attributes.items() if name != "coordinates"}
    for role in set(kept) & set(_REFERENCES):
        kept[role] = " ".join(map(posixpath.basename, text(kept[role]).split()))
    return kept


def _loaded(path: Place, stored: Stored) -> Any:
    """A small variable as an xarray.Variable."""
    import xarray

    check_loading(path, stored.values.shape, np.prod(stored.values.shape, dtype=float) * 8)
    dims, attributes = stored.dims, _flattened(stored.attrs)
    source = stored.values
    if source.dtype.kind == "f" or any(name in attributes for name in PACKING):
        source = decoded(source, {k: v for k, v in attributes.items() if not k.startswith("valid_")})
        attributes = {name: value for name, value in attributes.items() if name not in CODING}
    values = np.asarray(source[...])
    if values.dtype == "S1" and values.ndim > 1:  # classic NetCDF spells text out along a last dimension
        values, dims = np.ascontiguousarray(values).view(f"S{values.shape[-1]}")[..., 0], dims[:-1]
    if values.dtype.kind in "ST":
        values = np.array([text(value) for value in values.ravel().tolist()], object).reshape(values.shape)
        attributes = {name: value for name, value in attributes.items() if name not in (*CODING, "_Encoding")}
    return xarray.Variable(dims, values, attributes)


def opened(path: Place, groups: Callable[[str], Group], variable: str, netcdf: bool) -> Opened:
    """`groups` gives the group at a path, where "" is the root."""
    import xarray

    home, name = posixpath.split(variable)
    search = _Search(groups, home)
    stored = search.groups(home).variables[name]
    shape = tuple(stored.values.shape)
    sizes = dict(zip(stored.dims, shape, strict=True))
    file_attributes: dict[str, Any] = {}
    for place in reversed(_ancestry(home)):
        file_attributes |= search.groups(place).attrs

    def found(references: Iterable[str]) -> dict[str, Any]:
        """Those that exist and lie on this variable's grid."""
        near = {posixpath.basename(each): search(each) for each in references if each != name}
        loaded = {key: _loaded(path, each) for key, each in near.items() if each is not None}
        return {key: v for key, v in loaded.items() if all(sizes.get(dim, n) == n for dim, n in v.sizes.items())}

    described = found([*stored.dims, *_named(stored.attrs, ["coordinates", "grid_mapping"])])
    described |= {
        key: each
        for key, each in found(_named(file_attributes, ["coordinates"])).items()
        if set(each.dims) <= set(sizes)
    }
    coordinates = {key: each for key, each in described.items() if set(each.dims) <= set(sizes)}
    around = [other for each in described.values() for other in _named(each.attrs, BOUNDS)]
    others = described | found([*around, *_named(stored.attrs, ["cell_measures"])])
    file_attributes.pop("coordinates", None)
    context = xarray.Dataset({key: v for key, v in others.items() if key not in coordinates}, attrs=file_attributes)
    attributes = {key: value for key, value in _flattened(stored.attrs).items() if key not in CODING}
    values = OnDisk(decoded(stored.values, stored.attrs, netcdf), path)
    if len(sizes) < len(shape):  # a dimension that is used twice, as in a covariance, cannot be labelled
        return values, XarrayForm(shape, name=name, template=hollow(shape, attrs=attributes, name=name))
    template = hollow(shape, dims=stored.dims, coords=coordinates, attrs=attributes, name=name)
    return values, XarrayForm(shape, name=name, dims=stored.dims, template=template, context=context)
