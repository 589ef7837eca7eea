"""Whatever a user holds, as a matrix and the way back. Nothing past this point asks what it was."""

import math
import os
import sys
import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..kernels.rows import View, is_sparse, on_gpu
from . import datasets, frames
from .arrays import Sliced, as_array, is_dask
from .datasets import DatasetForm
from .forms import AnnDataForm, Form, Origin, TorchForm, XarrayForm, hollow
from .masks import Outline, aligned, outlines
from .unfolding import sample_axis, unfolded

UNSTORED = ("missing", "zero")


class Held(NamedTuple):
    matrix: Any  # an array, a View, a Dask array, or a sparse array whose unstored entries are missing
    form: Form
    mask: Any = None


def _package(X: Any) -> set[str]:
    return {kind.__module__.split(".")[0] for kind in type(X).__mro__}


def _from_torch(tensor: Any) -> tuple[Any, Form]:
    torch, form = __import__("torch"), TorchForm(tuple(tensor.shape), device=tensor.device)
    if tensor.layout != torch.strided:
        raise ValueError("X is a sparse tensor; pass it as a scipy.sparse array, with unstored='missing' or 'zero'")
    tensor = tensor.detach().resolve_conj().resolve_neg().cpu()
    if tensor.is_floating_point() and tensor.element_size() < 4:  # NumPy has no bfloat16 or float8
        tensor = tensor.float()
    return tensor.numpy(), form


def origins_of(*paths: Any, role: str = "X") -> tuple[Origin, ...]:
    """Of those that are files or folders here."""
    found = [os.path.realpath(path) for path in paths if isinstance(path, str | os.PathLike) and os.path.exists(path)]
    return tuple(Origin(path, os.stat(path).st_size, os.stat(path).st_mtime_ns, role) for path in found)


def _without_fill(variable: Any) -> Any:
    """A fill value is still an attribute if it was never applied, as rioxarray leaves it by default."""
    import xarray

    fill = variable.attrs.get("_FillValue")
    if not isinstance(fill, int | float | np.number) or fill != fill or variable.dtype.kind not in "iuf":
        return variable
    marked = variable.copy(deep=False)
    marked.attrs, marked.encoding = {"_FillValue": fill}, {}
    return xarray.decode_cf(xarray.Dataset({"values": marked}))["values"].variable


def _from_xarray(array: Any) -> tuple[Any, XarrayForm]:
    template = hollow(array.shape, dims=array.dims, coords=array.coords, attrs=array.attrs, name=array.name)
    template.encoding = {name: value for name, value in array.encoding.items() if name == "grid_mapping"}
    # What came from a file is read on demand, through xarray's decoding.
    on_disk = array.chunks is None and "source" in array.encoding
    name, dims = None if array.name is None else str(array.name), tuple(map(str, array.dims))
    form = XarrayForm(array.shape, name=name, dims=dims, template=template)
    variable = _without_fill(array.variable)
    return variable if on_disk else variable.data, replace(form, origins=origins_of(array.encoding.get("source")))


def _from_anndata(data: Any) -> tuple[Any, Form]:
    if data.X is None:
        raise ValueError("the AnnData has no X; pass one of its layers")
    values = data.X.to_memory() if hasattr(data.X, "to_memory") else data.X
    form = AnnDataForm(data.shape, index=data.obs_names, columns=data.var_names, obs=data.obs, var=data.var)
    return values, form


def _from_array(X: Any, name: str) -> tuple[Any, Form]:
    packages, dims = _package(X), getattr(X, "dimensions", None)
    origins = origins_of(getattr(getattr(X, "file", X), "filename", None))  # of an HDF5 dataset or a memory map
    ready = is_dask(X) or is_sparse(X) or on_gpu(X) or isinstance(X, np.ndarray)
    deep = getattr(X, "ndim", 0) > 2 and hasattr(X, "dtype") and hasattr(X, "__getitem__")
    if deep and not ready:
        X = X if packages & {"h5py", "zarr"} else Sliced(X)
    elif isinstance(dims, tuple) and len(dims) > 1:  # a NetCDF library's variable
        X = np.asarray(Sliced(X))
    elif not ready:
        X = as_array(X, name)
    return X, Form(tuple(X.shape), dims=tuple(map(str, dims)) if isinstance(dims, tuple) else None, origins=origins)


def unwrapped(X: Any, name: str = "X") -> tuple[Any, Form]:
    """The values of one array or table, in its own dimensions, and its form."""
    packages = _package(X)
    if "pandas" in packages and X.ndim == 2:
        return frames.from_pandas(X)
    if packages & {"polars", "pyarrow"} and hasattr(X, "schema"):
        return frames.from_other(X)
    if "xarray" in packages and hasattr(X, "variable"):
        return _from_xarray(X)
    if "anndata" in packages and hasattr(X, "obs"):
        return _from_anndata(X)
    if "torch" in packages:
        return _from_torch(X)
    return _from_array(X, name)


def joined(variables: dict[Any, tuple[Any, Any]], context: Any, axis: int | str | None) -> Held:
    """Labelled variables, fitted together. The samples are those of the one with the most dimensions."""
    lead = max((form for _, form in variables.values()), key=lambda form: len(form.shape))
    samples = lead.dims[chosen := sample_axis(lead, axis)]
    placed = {}
    for name, (values, form) in variables.items():
        if samples not in form.dims or form.shape[form.dims.index(samples)] != lead.shape[chosen]:
            raise ValueError(f"{name} does not have the {lead.shape[chosen]} samples along {samples} that X has")
        placed[name] = values, replace(form, axis=form.dims.index(samples))
    matrix, whole = datasets.together(placed, context)
    origins = dict.fromkeys(origin for _, form in placed.values() for origin in form.origins)
    return Held(matrix, replace(whole, origins=tuple(origins)))


def _from_dataset(dataset: Any, axis: int | str | None) -> Held:
    """Variables without the samples' dimension pass through."""
    variables = {name: _from_xarray(dataset[name]) for name in datasets.measured(dataset)}
    if not variables:
        raise ValueError("X is an xarray.Dataset with no variable of numbers")
    forms = sorted((form for _, form in variables.values()), key=lambda form: -len(form.shape))
    lead = next((form for form in forms if axis in (form.dims or ())), forms[0])
    samples = (lead.dims or ())[sample_axis(lead, axis)]
    variables = {name: each for name, each in variables.items() if samples in (each[1].dims or ())}
    return joined(variables, dataset.drop_vars(list(variables)), samples)


def _as_matrix(values: Any) -> Any:
    """What has two dimensions and stays on disk is read through a View."""
    on_disk = _package(values) & {"h5py", "zarr", "xarray", "splitspcp"} and not isinstance(values, View)
    return View(values) if on_disk and values.ndim == 2 else values


def beside(values: Any, own: Form, like: list[Outline]) -> Any:
    """An array with an entry for each of X's, such as a mask, as a matrix in the same order."""
    axis = like[0].axis
    samples = None if axis is None else like[0].shape[axis]
    if (
        samples
        and own.dims is None
        and tuple(values.shape) == (sum(math.prod(o.shape) for o in like) // samples, samples)
    ):
        return _as_matrix(values)  # it is unfolded already
    matrices = [aligned(values, own.axes(), outline) for outline in like]
    return _as_matrix(matrices[0]) if len(like) == 1 else datasets.stacked(matrices, [1] * len(like))


def _mask(mask: Any, like: Form) -> Any:
    if hasattr(mask, "data_vars") and isinstance(like, DatasetForm):
        for name in set(like.members) - set(mask.data_vars):
            raise ValueError(f"the mask has no variable {name!r}")
        matrices = [beside(*_from_xarray(mask[name]), outlines(each.form)) for name, each in like.members.items()]
        return datasets.stacked(matrices, [1] * len(matrices))
    return None if mask is None else beside(*unwrapped(mask, "mask"), outlines(like))


def _checked_sparse(matrix: Any, unstored: str | None) -> Any:
    if unstored is not None and unstored not in UNSTORED:
        raise ValueError(f"unknown unstored {unstored!r}; choose from {', '.join(UNSTORED)}")
    if not is_sparse(sys.modules["dask.array"].utils.meta_from_array(matrix) if is_dask(matrix) else matrix):
        if unstored == "missing" and not is_dask(matrix):
            raise ValueError("unstored='missing' needs a sparse matrix; in a dense one, mark what is missing with NaN")
        return matrix
    if unstored is None:
        warnings.warn(
            "X is sparse, and its unstored entries count as zeros. If they were never observed, as with ratings, pass "
            "unstored='missing' (--unstored missing); unstored='zero' confirms the zeros",
            stacklevel=6,
        )
    if unstored == "missing":
        return matrix if is_dask(matrix) else as_array(matrix, keep_sparse=True)
    return matrix.map_blocks(as_array, meta=np.empty((0, 0), matrix.dtype)) if is_dask(matrix) else as_array(matrix)


def held_as(values: Any, form: Form, axis: int | str | None, unstored: str | None, time: int = 0) -> Held:
    """`time` is the axis of the samples where nothing in the form names one."""
    chosen = None if axis is None and values.ndim < 3 else sample_axis(form, axis, time)
    if values.ndim > 2 and chosen is not None:
        values, form = unfolded(values, chosen), replace(form, axis=chosen)
    return Held(_checked_sparse(_as_matrix(values), unstored), form)


def admit(X: Any, mask: Any = None, axis: int | str | None = None, unstored: str | None = None) -> Held:
    if isinstance(X, Held):
        return X if mask is None else X._replace(mask=mask)
    if unstored == "missing" and mask is not None:
        raise ValueError("give a mask or unstored='missing', not both")
    if hasattr(X, "data_vars"):
        held = _from_dataset(X, axis)
        _checked_sparse(held.matrix, unstored)
    else:
        values, form = unwrapped(X)
        counts = isinstance(form, AnnDataForm)  # in which what is not stored is a count of zero
        held = held_as(values, form, axis, unstored or ("zero" if counts else None))
    return held._replace(mask=_mask(mask, held.form))
