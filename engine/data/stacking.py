"""The forms of ranks that each hold some rows of X: their columns in one order, and their labels as one."""

from dataclasses import replace
from typing import Any

import numpy as np

from . import margins
from .forms import AnnDataForm, Form, FrameForm, PandasForm, TableForm, XarrayForm, hollow
from .input import Held

NAMED = 5  # columns in a message


def column_names(form: Form) -> list[str] | None:
    labels = form.column_labels()
    return None if labels is None else list(map(str, margins.plain_names(labels)))


def check_names(names: dict[int, list[str]]) -> None:
    """Each rank's columns, by rank, must be those of the first rank that names any, in some order."""
    (first, wanted), *others = names.items()
    for rank, own in others:
        if own == wanted or (sorted(own) == sorted(wanted) and len(set(own)) == len(own)):
            continue
        alone = {
            holder: sorted(set(a) - set(b))[:NAMED] for holder, a, b in ((first, wanted, own), (rank, own, wanted))
        }
        found = [f"only rank {holder} has {', '.join(map(repr, some))}" for holder, some in alone.items() if some]
        cause = "; ".join(found) or f"rank {first} and rank {rank} differ in columns whose names repeat"
        raise ValueError(f"all ranks must hold the same columns of numbers, but {cause}")


def _reordered(form: Form, order: np.ndarray) -> Form:
    if isinstance(form, AnnDataForm):
        return replace(form, columns=form.columns[order], var=form.var.iloc[order])
    if isinstance(form, PandasForm):
        places, numeric = np.arange(len(form.columns)), np.delete(np.arange(len(form.columns)), list(form.others))
        places[numeric] = numeric[order]
        return replace(form, columns=form.columns[places])
    if isinstance(form, FrameForm):
        return replace(form, numeric=[form.numeric[j] for j in order])
    if isinstance(form, XarrayForm):
        return replace(form, template=form.template.isel({form.template.dims[form.column_axis]: order}))
    raise ValueError("the ranks hold the same columns in different orders; put them in one order")


def _without_rows(form: Form, numeric: list[str]) -> Form:
    """Of an empty shard, in which these columns hold numbers."""
    if type(form) is not PandasForm:
        return Form((0, len(numeric)))
    labels = [name for name in form.columns if str(name) not in numeric]
    others = {len(numeric) + i: np.empty(0, object) for i in range(len(labels))}
    columns = __import__("pandas").Index([*numeric, *labels])
    return replace(form, shape=(0, len(numeric)), columns=columns, others=others)


def in_order(held: Held, own: list[str], wanted: list[str]) -> Held:
    """With its columns, whose names are `own`, in the `wanted` order."""
    if own == wanted:
        return held
    if sorted(own) != sorted(wanted):  # it has no rows
        return Held(np.empty((0, len(wanted)), held.matrix.dtype), _without_rows(held.form, wanted))
    places = {name: j for j, name in enumerate(own)}
    order = np.array([places[name] for name in wanted])
    form = _reordered(held.form, order)
    matrix, mask = (a if a is None else (a if hasattr(a, "nnz") else np.asanyarray(a))[:, order] for a in held[::2])
    return Held(matrix, form, mask)


def portable(form: Form) -> Form:
    """With its labels alone, and none of the user's numbers, so that it can be sent to another rank."""
    form = form.resolved()
    if isinstance(form, XarrayForm):
        return replace(form, template=(form.template.dims, form.template.coords.to_dataset(), form.template.attrs))
    return TableForm(form.shape, form.axis, form.name, header=form.header, origins=form.origins, kept=form.margins())


def _stacked_arrays(forms: list[Any]) -> Form:
    """A cube is split along the first dimension that does not hold its samples."""
    import xarray

    first = forms[0]
    dims, _, attrs = first.template
    split = int(first.axis == 0)
    alike = {"coords": "minimal", "compat": "override", "join": "exact", "data_vars": "minimal"}
    coords = [form.template[1] for form in forms]
    labels = xarray.concat(coords, dims[split], **alike) if dims[split] in coords[0].dims else coords[0]  # type: ignore[call-overload]
    shape = (*first.shape[:split], sum(form.shape[split] for form in forms), *first.shape[split + 1 :])
    return replace(
        first, shape=shape, template=hollow(shape, dims=dims, coords=labels.coords, attrs=attrs, name=first.name)
    )


def stacked(forms: list[Form], shape: tuple[int, ...]) -> Form:
    """One form for a matrix of this shape, from the `portable` ones of all ranks. It is bare if they do not fit."""
    bare, filled = Form(shape, origins=forms[0].origins), [form for form in forms if form.matrix_shape[0]]
    if all(isinstance(form, XarrayForm) for form in filled):
        try:
            whole = _stacked_arrays(filled)
        except ValueError:  # they were split along another dimension
            return bare
        return whole if whole.matrix_shape == shape else bare
    kept = [found for form in filled if isinstance(form, TableForm) and (found := form.kept)]
    if len(kept) < len(filled) or len({tuple(sorted(each.beside.column_names)) for each in kept}) > 1:
        return bare
    beside = margins.stacked([each.beside.select(kept[0].beside.column_names) for each in kept])
    return replace(filled[0], shape=shape, kept=kept[0]._replace(beside=beside))  # type: ignore[call-arg]
