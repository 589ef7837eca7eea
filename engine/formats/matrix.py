"""The matrix in a file. To add a format, write its reader and name it in READERS."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..data.arrays import check_matrix
from ..data.door import Held, admit
from ..data.forms import TableForm
from . import arrays, cf, stacks
from .arrays import Arrays, Timed, choose
from .brains import open_series
from .errors import readable
from .frames import open_clip
from .kinds import VIDEOS, kind_of
from .table import Table, read_table


def _series(path: Path) -> Arrays:
    return {path.name: Timed(open_series(path).values, -1, flat=True)}


def _video(path: Path) -> Arrays:
    return {
        path.name: Timed(np.array([shot.pixels()[..., 0] for shot in open_clip(path, grey=True).shots()]), 0, flat=True)
    }


def _pictures(path: Path) -> Arrays:
    frames = [stacks.grey(page[None])[0] for page in stacks.pictures(stacks.picture_files(path))]
    return {path.name: Timed(np.array(frames), 0, flat=True)}


READERS: dict[str, Callable[[Path], Arrays]] = {
    **arrays.READERS,
    ".cdf": lambda path: cf.variables(path, "scipy"),
    ".cdf5": arrays.cdf5,
    ".mtx": arrays.matrix_market,
    ".tif": lambda path: {path.name: Timed(*stacks.tiff(path))},
    ".nii": _series,
    ".gii": _series,
    "folder": _pictures,
    **dict.fromkeys(VIDEOS, _video),
}


def table_form(table: Table, name: str) -> TableForm:
    beside = {table.names[j]: cells for j, cells in enumerate(table.columns) if j not in table.numeric}
    names = [table.names[j] for j in table.numeric] if table.header or beside else None
    return TableForm(table.values.shape, name=name, names=names, beside=beside)


def open_input(
    path: Path,
    variable: str | None = None,
    axis: int | str | None = None,
    unstored: str | None = None,
    tell: Callable[[Table], None] | None = None,
    **options: Any,
) -> Held:
    """Its rows are read on demand, where the format allows. `options` are a table's, and `tell` hears of one."""
    with readable(path):
        reader = READERS.get(kind_of(path))
        found = reader(path) if reader else {}
    if reader is None:
        table = read_table(path, variable, **options)
        if tell:
            tell(table)
        return admit(table.values, None, axis, unstored)._replace(form=table_form(table, path.name))
    name, (array, time, flat) = choose(path, found, variable)
    if array.ndim < 2:
        check_matrix(array, f"the array in {path}")
    matrix, form, _ = admit(array, None, axis, unstored, time)
    return Held(matrix, replace(form, name=form.name or name, flat=flat))
