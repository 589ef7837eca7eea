"""The files of `spcp table`: the filled and the cleaned copy, the parts, the outliers, the model and the report."""

import shutil
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...api.answers.model import monitor_of
from ...formats.tables.copies import write_copy
from ...formats.tables.labels import gap_marks
from ...formats.tables.output import write_columns, write_like
from ...formats.tables.table import Table
from ...report.table import files_and_review, table_page
from ...runtimes.saving import save_monitor
from ..running import Engine, facts_of
from .cleaning import Cleaning, Wishes, clean, findings_of
from .judging import Verdict
from .modelled import Modelled
from .regular import write_on_grid


def _save_model(path: Path, table: Table, model: Modelled, verdict: Verdict, fitted: list[int]) -> None:
    """For `spcp apply`. Columns must be known by their names, or else all be in it."""
    names, columns = model.series if table.header else None, model.shape.columns
    marks = gap_marks(table, [columns[j % len(columns)] for j in fitted])  # a long table has one column for all series
    distinct = names and len(set(names)) == len(names)
    if len(verdict.listed) - verdict.answer.summary()["empty_rows"] > 2 and (
        distinct or len(fitted) == model.X.shape[1]
    ):
        monitor = monitor_of(verdict.answer)
        schema = monitor.schema._replace(names=[names[j] for j in fitted] if names and distinct else None, **marks)
        save_monitor(path, False, replace(monitor, schema=schema))


def _write_copies(folder: Path, cleaning: Cleaning, engine: Engine) -> int:
    """Writes `filled` and `cleaned`, and returns how many values were filled in."""
    table, wishes, model, styles = cleaning.table, cleaning.wishes, cleaning.model, cleaning.styles
    filled, cleaned = cleaning.decisions.filled, cleaning.decisions.cleaned
    if wishes.every:
        replacements = np.where(np.isnan(filled), cleaned, np.nan)
        grid = wishes.every, wishes.max_gap
        return write_on_grid(folder, table, model, replacements, styles, cleaning.given, engine, *grid)
    by_column = dict(zip(model.shape.columns, styles, strict=True))
    write_copy(folder / "filled", table, cleaning.changes(filled), by_column)
    if np.array_equal(cleaned, filled, equal_nan=True):
        same = next(folder.glob("filled.*"))
        shutil.copyfile(same, same.with_stem("cleaned"))
    else:
        write_copy(folder / "cleaned", table, cleaning.changes(cleaned), by_column)
    return int(np.count_nonzero(~np.isnan(filled)))


def _write_parts(folder: Path, cleaning: Cleaning) -> None:
    model, verdict = cleaning.model, cleaning.verdict
    for name, matrix in (("low_rank", verdict.low_rank), ("sparse", verdict.sparse)):
        part = model.shape.gathered(matrix)
        columns = {j: part[:, at].copy() for at, j in enumerate(model.shape.columns) if j not in model.answers}
        write_like(folder / name, cleaning.table, columns)


def clean_into_folder(table: Table, name: str, folder: Path, engine: Engine, wishes: Wishes) -> dict[str, Any]:
    """`name` is the table's, for the report. Returns what `--json` prints."""
    cleaning = clean(table, engine, wishes)
    model, verdict = cleaning.model, cleaning.verdict
    fills = _write_copies(folder, cleaning, engine)
    _write_parts(folder, cleaning)
    if verdict.fitted is not None and not model.shape.period:
        _save_model(folder / "model", table, model, verdict, np.flatnonzero(verdict.fitted).tolist())

    found = findings_of(cleaning, fills)
    write_columns(folder / "outliers", table, list(found.outliers), list(found.outliers.values()))
    whole_rows = [row[:4] for row in found.by_row if row[4]]
    columns = [[row[i] for row in whole_rows] for i in range(4)]
    write_columns(folder / "outlying_rows", table, ["row", "line", "outliers", "cells"], columns)
    files = sorted(file.name for file in folder.iterdir() if file.stem in ("filled", "cleaned", "outliers"))
    page = table_page(name, verdict.answer, found, files_and_review(found, files))
    (folder / "report.html").write_text(page, encoding="utf-8")
    missing = int(np.isnan(model.values).sum())
    return {
        **facts_of(verdict.answer),
        "findings": found.findings,
        "problems": table.problems,
        "outliers": len(found.outliers["row"]),
        "replaced": int(found.outliers["replaced"].sum()),
        "filled": fills,
        "outlying_rows": len(whole_rows),
        "kinds": {title: kind for title, kind, *_ in found.by_column},
        "period": model.shape.period,
        "read": {"variable": name, "shape": list(model.values.shape), "type": "float64", "missing": missing},
    }
