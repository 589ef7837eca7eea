"""The user's own file with some cells changed, whatever kind of file it is."""

import shutil
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from . import workbook
from .cells import is_missing
from .numerals import Style
from .output import text_suffix, write_like, write_workbook
from .patching import patched
from .sheets import read_values
from .table import Table

Changes = dict[int, dict[int, Any]]  # by column of the table, and then by its row: a float, or else a cell


def formula_cells(table: Table) -> set[tuple[int, int]]:
    """By row and column of the table."""
    if table.container != "xlsx":
        return set()
    rows = {line: i for i, line in enumerate(table.lines)}
    found = ((rows[line], at - 1) for line, at in workbook.formula_cells(table.path, table.sheet) if line in rows)
    return {(row, table.places_in(row).index(place)) for row, place in found if place in table.places_in(row)}


def _of_text(stem: Path, table: Table, changes: Changes, styles: dict[int, Style]) -> None:
    by_row: dict[int, dict[int, str]] = {}
    for j, cells in changes.items():
        for i, cell in cells.items():
            by_row.setdefault(i, {})[j] = styles[j].written(cell) if isinstance(cell, float) else str(cell).strip()
    stem.with_suffix(text_suffix(table)).write_bytes(patched(table, by_row))


def _of_workbook(stem: Path, table: Table, changes: Changes) -> None:
    source, target = table.path, stem.with_suffix(".xlsm" if table.path.suffix.lower() == ".xlsm" else ".xlsx")
    if table.container != "xlsx":
        advice = "save it as .xlsx first to keep its formulas and styles"
        warnings.warn(f"only the values of {source.name} are copied; {advice}", stacklevel=2)
        write_workbook(source := target, read_values(table.path))
    edits = {
        (table.lines[i], table.places_in(i)[j] + 1): workbook.Edit(
            cell, table.columns[j][i], is_missing(table.columns[j][i])
        )
        for j, cells in changes.items()
        for i, cell in cells.items()
    }
    if edits and workbook.has_formulas(source):
        advice = "Excel works them out again; in LibreOffice, press Ctrl+Shift+F9"
        warnings.warn(f"the formulas in the copies still show their old values: {advice}", stacklevel=2)
    workbook.write_edited(source, target, table.sheet, edits)


def _of_arrow(stem: Path, table: Table, changes: Changes) -> None:
    if not changes and table.path.is_file():
        shutil.copyfile(table.path, stem.with_suffix(f".{table.kind}"))
        return
    columns = {j: table.arrow.column(j).to_pylist() for j in changes}
    for j, cells in changes.items():
        kind = next((type(cell) for cell in columns[j] if cell is not None), float)
        for i, cell in cells.items():
            same = isinstance(cell, float) and kind is not str and (kind is not int or cell.is_integer())
            columns[j][i] = kind(np.format_float_positional(cell, trim="-")) if same else cell
    write_like(stem, table, columns)


def write_copy(stem: Path, table: Table, changes: Changes, styles: dict[int, Style]) -> None:
    changes = {j: cells for j, cells in changes.items() if cells}
    if table.kind == "text":
        _of_text(stem, table, changes, styles)
    else:
        (_of_workbook if table.kind == "xlsx" else _of_arrow)(stem, table, changes)
