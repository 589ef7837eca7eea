"""Whatever a user holds, as a matrix and the way back. Nothing past this point asks what it was."""

import math
import sys
import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..kernels.rows import View, is_sparse, on_gpu
from . import datasets
from .arrays import Sliced, as_array, as_cupy, is_dask
from .dask_frames import is_dask_frame
from .datasets import DatasetForm
from .errors import paired
from .forms import AnnDataForm, Form
from .masks import Outline, aligned, outlines
from .unfolding import sample_axis, unfolded
from .unwrapping import packages_of, unwrapped

UNSTORED = ("missing", "zero")


class Held(NamedTuple):
    matrix: Any  # an array, a View, a Dask array, or a sparse array whose unstored entries are missing
    form: Form
    mask: Any = None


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
    variables = {name: unwrapped(dataset[name]) for name in datasets.measured(dataset)}
    if not variables:
        raise ValueError("X is an xarray.Dataset with no variable of numbers")
    forms = sorted((form for _, form in variables.values()), key=lambda form: -len(form.shape))
    lead = next((form for form in forms if axis in (form.dims or ())), forms[0])
    samples = (lead.dims or ())[sample_axis(lead, axis)]
    variables = {name: each for name, each in variables.items() if samples in (each[1].dims or ())}
    return joined(variables, dataset.drop_vars(list(variables)), samples)


def _as_matrix(values: Any) -> Any:
    """What has two dimensions and stays on disk is read through a View."""
    on_disk = packages_of(values) & {"h5py", "zarr", "xarray", "splitspcp"} and not isinstance(values, View)
    if not on_disk or values.ndim != 2:
        return values
    return View(Sliced(values) if "xarray" in packages_of(values) else values)


def beside(values: Any, own: Form, like: list[Outline]) -> Any:
    """An array with an entry for each of X's, such as a mask, as a matrix in the same order."""
    if like[0].axis is not None and own.dims is None:
        samples, entries = like[0].shape[like[0].axis], sum(math.prod(outline.shape) for outline in like)
        if samples and tuple(values.shape) == (entries // samples, samples):  # it is unfolded already
            return _as_matrix(values)
    matrices = [aligned(values, own.axes(), outline) for outline in like]
    return _as_matrix(matrices[0]) if len(like) == 1 else datasets.stacked(matrices, [1] * len(like))


def _mask(mask: Any, like: Form) -> Any:
    if hasattr(mask, "data_vars") and isinstance(like, DatasetForm):
        for name in set(like.members) - set(mask.data_vars):
            raise ValueError(f"the mask has no variable {name!r}")
        matrices = [beside(*unwrapped(mask[name]), outlines(each.form)) for name, each in like.members.items()]
        return datasets.stacked(matrices, [1] * len(matrices))
    return None if mask is None else beside(*unwrapped(mask, "mask"), outlines(like))


def _errors(sigma: Any, held: Held) -> Any:
    """As a matrix like X's, or as one number for all entries or for each column."""
    like = held.form
    if isinstance(like, DatasetForm):
        for name in set(like.members) - set(getattr(sigma, "data_vars", ())):
            raise ValueError(f"sigma must be a Dataset with the variables of X, but it has no {name!r}")
        matrices = [beside(*unwrapped(sigma[name]), outlines(each.form)) for name, each in like.members.items()]
        return datasets.stacked(matrices, [each.scale for each in like.members.values()])
    sigma = sigma if "torch" in packages_of(sigma) else as_cupy(sigma, "sigma")
    if (on_gpu(sigma) or "torch" in packages_of(sigma)) and sigma.ndim < 2:  # few numbers, which the host spreads out
        sigma = sigma.get() if on_gpu(sigma) else unwrapped(sigma)[0]
    ndim = sigma.ndim if hasattr(sigma, "ndim") else np.ndim(sigma)
    if is_sparse(sigma) or ndim == 0:
        return sigma
    if ndim == 1 and like.axis is None and not hasattr(sigma, "dims"):
        labels = like.axes()[1].labels
        if hasattr(sigma, "reindex") and labels is not None:
            for name in [name for name in labels if name not in sigma.index][:1]:
                raise ValueError(f"sigma has no entry for the column {name!r}")
            sigma = sigma.loc[list(labels)]
        return np.asanyarray(sigma)
    try:
        return beside(*unwrapped(sigma, "sigma"), outlines(like))
    except ValueError as error:
        raise ValueError(str(error).replace("the mask", "sigma").replace("mask", "sigma")) from error


def with_errors(held: Held, sigma: Any) -> Held:
    """X paired with each entry's known error. A `Held` sigma is a matrix like X's already."""
    errors = sigma.matrix if isinstance(sigma, Held) else _errors(sigma, held)
    return held._replace(matrix=paired(held.matrix, errors, held.mask))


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


def admit(
    X: Any,
    mask: Any = None,
    axis: int | str | None = None,
    unstored: str | None = None,
    comm: Any = None,
    client: Any = None,
) -> Held:
    """With a `comm`, a Dask DataFrame is this rank's own rows, as any frame is."""
    if comm is not None:
        X, mask = (a.compute(scheduler="synchronous") if is_dask_frame(a) else a for a in (X, mask))
    if isinstance(X, Held):
        return X if mask is None else X._replace(mask=mask)
    if unstored == "missing" and mask is not None:
        raise ValueError("give a mask or unstored='missing', not both")
    if hasattr(X, "data_vars"):
        held = _from_dataset(X, axis)
        _checked_sparse(held.matrix, unstored)
    else:
        values, form = unwrapped(X, client=client)
        counts = isinstance(form, AnnDataForm)  # in which what is not stored is a count of zero
        held = held_as(values, form, axis, unstored or ("zero" if counts else None))
    return held._replace(mask=_mask(mask, held.form))
