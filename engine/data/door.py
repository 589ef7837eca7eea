"""Whatever a user holds, as a matrix and the way back. Nothing past this point asks what it was."""

import sys
import warnings
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..kernels.rows import View, is_sparse, on_gpu
from .arrays import as_array, is_dask
from .forms import Form, FrameForm, PandasForm, TorchForm, XarrayForm, hollow
from .unfolding import sample_axis, unfolded

UNSTORED = ("missing", "zero")


class Held(NamedTuple):
    matrix: Any  # an array, a View, a Dask array, or a sparse array whose unstored entries are missing
    form: Form
    mask: Any = None


def _package(X: Any) -> set[str]:
    return {kind.__module__.split(".")[0] for kind in type(X).__mro__}


def _from_pandas(frame: Any) -> tuple[Any, Form]:
    numbers, others = [], {}
    for place in range(frame.shape[1]):
        column = frame.iloc[:, place]
        with suppress(ValueError, TypeError):
            if column.dtype.kind not in "mM" and column.dtype.name != "category":
                plain = isinstance(column.dtype, np.dtype) and column.dtype.kind in "biufc"
                numbers.append(column.to_numpy() if plain else column.to_numpy(float, na_value=np.nan))
                continue
        others[place] = column.array
    if not numbers:
        raise ValueError("X must hold numbers, but none of its columns does")
    values = np.column_stack(numbers)
    return values, PandasForm(values.shape, index=frame.index, columns=frame.columns, others=others)


def _from_frame(native: Any) -> tuple[Any, Form]:
    import narwhals

    frame = narwhals.from_native(native)
    frame = frame.collect() if isinstance(frame, narwhals.LazyFrame) else frame
    numeric = [name for name, kind in frame.schema.items() if kind.is_numeric() or kind == narwhals.Boolean]
    if not numeric:
        raise ValueError("X must hold numbers, but none of its columns does")
    values = np.column_stack([frame[name].cast(narwhals.Float64).to_numpy() for name in numeric])
    return values, FrameForm(values.shape, frame=frame, numeric=numeric)


def _from_torch(tensor: Any) -> tuple[Any, Form]:
    torch, form = __import__("torch"), TorchForm(tuple(tensor.shape), device=tensor.device)
    if tensor.layout != torch.strided:
        raise ValueError("X is a sparse tensor; pass it as a scipy.sparse array, with unstored='missing' or 'zero'")
    tensor = tensor.detach().resolve_conj().resolve_neg().cpu()
    if tensor.is_floating_point() and tensor.element_size() < 4:  # NumPy has no bfloat16 or float8
        tensor = tensor.float()
    return tensor.numpy(), form


def _from_xarray(array: Any) -> tuple[Any, Form]:
    if not hasattr(array, "variable"):
        raise TypeError(f"X is an xarray.Dataset; pick one of its variables: {', '.join(map(str, array.data_vars))}")
    template = hollow(array.shape, dims=array.dims, coords=array.coords, attrs=array.attrs, name=array.name)
    # What came from a file is read on demand, through xarray's decoding.
    on_disk = array.chunks is None and "source" in array.encoding
    values = array.variable if on_disk else array.data
    name = None if array.name is None else str(array.name)
    return View(values) if on_disk and array.ndim == 2 else values, XarrayForm(
        array.shape, name=name, template=template
    )


def _unwrapped(X: Any, name: str) -> tuple[Any, Form]:
    packages = _package(X)
    if "pandas" in packages and X.ndim == 2:
        return _from_pandas(X)
    if packages & {"polars", "pyarrow"} and hasattr(X, "schema"):
        return _from_frame(X)
    if "xarray" in packages:
        return _from_xarray(X)
    if "torch" in packages:
        return _from_torch(X)
    lazy = getattr(X, "ndim", 0) > 2 and hasattr(X, "dtype") and hasattr(X, "__getitem__")
    X = X if lazy or is_dask(X) or is_sparse(X) or isinstance(X, np.ndarray) else as_array(X, name)
    return X, Form(tuple(X.shape))


def _checked_sparse(matrix: Any, unstored: str | None, mask: Any) -> Any:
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
            stacklevel=5,
        )
    if unstored == "missing" and mask is not None:
        raise ValueError("give a mask or unstored='missing', not both")
    if unstored == "missing":
        return matrix if is_dask(matrix) else as_array(matrix, keep_sparse=True)
    return matrix.map_blocks(as_array, meta=np.empty((0, 0), matrix.dtype)) if is_dask(matrix) else as_array(matrix)


def admit(X: Any, mask: Any = None, axis: int | str | None = None, unstored: str | None = None, time: int = 0) -> Held:
    """`time` is the axis of the samples where nothing in X names one."""
    if isinstance(X, Held):
        return X if mask is None else X._replace(mask=mask)
    values, form = _unwrapped(X, "X")
    if mask is not None and not on_gpu(mask):
        mask = mask.transpose(*X.dims) if set(getattr(mask, "coords", ())) and hasattr(X, "coords") else mask
        mask = _unwrapped(mask, "mask")[0]
    chosen = (
        None if axis is None and values.ndim < 3 else sample_axis(X if hasattr(X, "coords") else values, axis, time)
    )
    if values.ndim > 2 and chosen is not None:
        if mask is not None and tuple(mask.shape) != form.shape:
            raise ValueError(f"mask has shape {tuple(mask.shape)}, but X has shape {form.shape}")
        values, form = unfolded(values, chosen), replace(form, axis=chosen)
        mask = None if mask is None else unfolded(mask, chosen)
    return Held(_checked_sparse(values, unstored, mask), form, mask)
