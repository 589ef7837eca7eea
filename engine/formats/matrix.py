"""The matrix in a file. To add a format, write its reader and name it in READERS."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

from ..data.arrays import check_matrix
from ..data.forms import XarrayForm
from ..data.input import Held, beside, held_as, joined
from ..data.masks import Outline
from ..data.places import Files, Place, Url
from ..data.unwrapping import origins_of
from .errors import readable
from .kinds import VIDEOS, kind_of
from .media import brains, frames
from .readers import ARRAYS, hdf5, pictures, tiff, zarr
from .readers.entry import Entries, Entry, Opened, choose
from .remote import kind_in_place, local_copy
from .series import series
from .tables.labels import table_form
from .tables.table import Table, read_table

Input = Place | Files
READERS: dict[str, Callable[[Path], Entries]] = {
    **ARRAYS,
    ".tif": tiff.tiff,
    ".nii": brains.series,
    ".gii": brains.series,
    "folder": pictures.folder,
    **dict.fromkeys(VIDEOS, frames.grey_video),
}


_IN_PLACE: dict[str | None, Callable[[Url], Entries]] = {".zarr": zarr.zarr, ".h5": hdf5.hdf5}


def table_file(path: Input) -> Path | None:
    """Here or as a copy, if that is what it holds."""
    if isinstance(path, Files) or (isinstance(path, Url) and kind_in_place(path)):
        return None
    path = local_copy(path) if isinstance(path, Url) else path
    return path if path.exists() and kind_of(path) not in READERS else None


def _variables(path: Place, variable: str | None) -> dict[str, Opened]:
    return {name: _opened(path, name, entry, False) for name, entry in _chosen(path, variable, None).items()}


def _chosen(
    path: Input, variable: str | None, tell: Callable[[Table], None] | None, axis: Any = None, **options: Any
) -> Entries:
    if isinstance(path, Files):
        return series(path, variable, axis, _variables)
    reader: Any = _IN_PLACE.get(kind_in_place(path)) if isinstance(path, Url) else None
    if isinstance(path, Url) and not reader:
        path = local_copy(path)
    with readable(path):
        reader = reader or READERS.get(kind_of(cast(Path, path)))
        found = reader(path) if reader else {}
    if reader:
        return {name: found[name] for name in choose(path, found, variable)}
    table = read_table(cast(Path, path), variable, **options)
    if tell:
        tell(table)
    return {path.name: Entry(table.values.shape, float, lambda: (table.values, table_form(table)))}


def _opened(path: Input, name: str, entry: Entry, checked: bool, may_be_constant: bool = False) -> Opened:
    if isinstance(path, Files):  # each has been checked
        values, form = entry.open()
    else:
        with readable(path):
            if not checked:
                entry.check(path, may_be_constant)
            values, form = entry.open()
    files = dict.fromkeys([path, *entry.files, *filter(None, [entry.home])]) if isinstance(path, Path) else [path]
    return values, replace(form, name=form.name or name, flat=entry.flat, origins=origins_of(*files))


def _together(path: Input, variables: dict[str, Opened], axis: int | str | None) -> Held:
    import xarray

    forms = [form for _, form in variables.values() if isinstance(form, XarrayForm) and form.context is not None]
    if len(forms) < len(variables):
        raise ValueError(f"the arrays in {path} have no named dimensions to be joined by; pick one with --variable")
    sizes: dict[Any, int] = {}
    coordinates: dict[Any, Any] = {}
    for form in forms:
        for name, size in form.template.sizes.items():
            if sizes.setdefault(name, size) != size:
                raise ValueError(f"the variables have two dimensions named {name}, so they cannot be fitted together")
        for name, coordinate in form.template.coords.variables.items():
            if not coordinates.setdefault(name, coordinate).identical(coordinate):
                raise ValueError(f"the variables have two coordinates named {name}, so they cannot be fitted together")
    context = xarray.merge([form.context for form in forms], compat="override", combine_attrs="override")
    if len({form.name for form in forms}) < len(forms):
        raise ValueError("variables that are fitted together need distinct names, whichever groups they are in")
    return joined({form.name: (values, form) for values, form in variables.values()}, context, axis)


def open_input(
    path: Input,
    variable: str | None = None,
    axis: int | str | None = None,
    unstored: str | None = None,
    tell: Callable[[Table], None] | None = None,
    checked: bool = False,
    **options: Any,
) -> Held:
    """Its rows are read on demand, where the format allows.

    `options` are a table's, and `tell` hears of one. `checked` says that another process has checked the file.
    """
    entries = _chosen(path, variable, tell, axis, **options)
    variables = {name: _opened(path, name, entry, checked) for name, entry in entries.items()}
    if len(variables) > 1:
        return _together(path, variables, axis)
    ((values, form),), (entry,) = variables.values(), entries.values()
    if values.ndim < 2:
        check_matrix(values, f"the array in {path}")
    time = entry.time if form.axis is None else form.axis
    return held_as(values, replace(form, axis=None), axis, unstored or ("zero" if entry.zeros else None), time)


def open_beside(
    path: Input, like: list[Outline], tell: Callable[[Table], None] | None = None, checked: bool = False
) -> Held:
    """A file with an entry for each of X's, such as a mask, in X's order."""
    ((name, entry),) = _chosen(path, None, tell, flags=True).items()
    values, form = _opened(path, name, entry, checked, may_be_constant=True)
    return Held(beside(values.toarray() if hasattr(values, "toarray") else values, form, like), form)
