"""The weights of a cube's cells, or of a table's columns, for its principal components."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..data.datasets import DatasetForm
from ..data.forms import Form, XarrayForm

LATITUDES = ("lat", "latitude", "nav_lat", "xlat")  # the usual names of that coordinate
NORTH = ("degrees_north", "degree_north", "degrees_n", "degree_n", "degreesn", "degreen")  # its units in CF


def _cosine_of_latitude(labels: Any) -> Any:
    for name, coordinate in labels.coords.items() if labels is not None else ():
        about = {key: str(coordinate.attrs.get(key, "")).lower() for key in ("standard_name", "units")}
        if str(name).lower() in LATITUDES or about["standard_name"] == "latitude" or about["units"] in NORTH:
            radians = coordinate if about["units"].startswith("rad") else np.deg2rad(coordinate)
            if float(np.abs(radians).max()) > np.pi / 2 + 1e-6:
                raise ValueError(f"the coordinate {name!r} goes beyond the poles, so it is no latitude; give an array")
            return np.cos(radians).clip(min=0)
    raise ValueError(
        "weights='coslat' needs an xarray cube with a coordinate of latitude, such as 'lat'; give an array"
    )


def _of_cells(form: Form, weights: Any) -> np.ndarray:
    labels = form.labels()
    weights = _cosine_of_latitude(labels) if isinstance(weights, str) else weights
    if hasattr(weights, "dims") and labels is not None:
        import xarray

        cells = labels.isel({labels.dims[form.axis or 0]: 0}, drop=True)
        if unknown := set(weights.dims) - set(cells.dims):
            raise ValueError(f"the weights have the dimension {unknown.pop()!r}, but the cells have only {cells.dims}")
        for dim in set(weights.indexes) & set(cells.indexes):
            if not cells.indexes[dim].isin(weights.indexes[dim]).all():
                raise ValueError(f"the weights lack some of X's coordinates along {dim!r}; they must be equal")
        weights = xarray.align(cells, weights, join="left")[1].broadcast_like(cells).transpose(*cells.dims)
    weights = np.asarray(weights, float)
    if weights.shape == (form.matrix_shape[0],):
        return weights
    # NumPy would spread a vector along the last axis, which is the wrong one for latitudes.
    if weights.ndim != len(form.cells) or any(
        size not in (1, own) for size, own in zip(weights.shape, form.cells, strict=True)
    ):
        raise ValueError(f"the weights have shape {weights.shape}, but the cells of X have shape {form.cells}")
    return np.broadcast_to(weights, form.cells).ravel()


def _of_columns(form: Form, weights: Any) -> np.ndarray:
    if isinstance(form, XarrayForm):  # time × stations is a cube with one axis of cells
        return _of_cells(replace(form, axis=0), weights)
    if isinstance(weights, str):
        raise ValueError("weights='coslat' is for a cube; for a table, give one weight for each column")
    names = form.column_labels()
    if names is not None and (isinstance(weights, Mapping) or hasattr(weights, "iloc")):
        if lacking := [name for name in names if name not in weights]:
            raise ValueError(f"the weights have none for the column {lacking[0]!r}")
        weights = [weights[name] for name in names]
    return np.asarray(weights, float)


def feature_weights(form: Form, weights: Any, live: np.ndarray) -> np.ndarray:
    """One for each feature. `live` says which features were observed; the others get zero."""
    if isinstance(weights, str) and weights != "coslat":
        raise ValueError(f"weights is {weights!r}; give 'coslat', or an array")
    form = form.resolved()
    if isinstance(form, DatasetForm):
        found = np.concatenate([_of_cells(member.form, weights) for member in form.members.values()])
    else:
        found = _of_columns(form, weights) if form.axis is None else _of_cells(form, weights)
    if found.shape != live.shape:
        raise ValueError(f"the weights have shape {found.shape}, but X has {len(live)} features")
    found = np.where(live, found, 0.0)
    if not (np.isfinite(found).all() and (found >= 0).all()):
        raise ValueError("each feature that was observed needs a weight, which must be finite and not negative")
    return found
