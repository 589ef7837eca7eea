"""Each library's array or table as its values and its form."""

import os
from dataclasses import replace
from typing import Any

import numpy as np

from ..kernels.rows import is_sparse, on_gpu
from . import frames
from .arrays import Sliced, as_array, as_cupy, is_dask
from .dask_frames import from_dask, is_dask_frame
from .forms import AnnDataForm, Form, Origin, TorchForm, XarrayForm, hollow
from .places import Files, Url, is_url, redacted


def packages_of(X: Any) -> set[str]:
    """Those that define its class and its bases, so that none has to be imported to tell."""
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
    """Of those that are files or folders here, or URLs. Of a URL only the name is kept, without credentials."""
    given = [each for path in paths for each in (path.paths if isinstance(path, Files) else [path])]
    urls = [Origin(redacted(str(each)), 0, 0, role) for each in given if isinstance(each, Url) or is_url(each)]
    found = [os.path.realpath(path) for path in given if isinstance(path, str | os.PathLike) and os.path.exists(path)]
    return *urls, *(Origin(path, os.stat(path).st_size, os.stat(path).st_mtime_ns, role) for path in found)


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
    packages, dims = packages_of(X), getattr(X, "dimensions", None)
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


def unwrapped(X: Any, name: str = "X", client: Any = None) -> tuple[Any, Form]:
    """The values of one array or table, in its own dimensions, and its form. `client` is that of a Dask DataFrame."""
    packages = packages_of(X)
    if is_dask_frame(X):
        return from_dask(X, client)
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
    return _from_array(as_cupy(X, name), name)
