"""A table in; its low-rank and sparse parts, its outlying cells and a report out."""

from pathlib import Path
from typing import Any

import numpy as np

from ..formats.cells import blank
from ..formats.table import Table
from ..formats.table_output import write_columns, write_like
from ..model.survey import column_medians
from ..report.applications import table_page
from .fmri import OUTLYING
from .running import Solve

HEADER = ["row", "line", "column", "value", "expected", "score"]


def column_scales(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's median and robust spread. The spread is 0 only for a constant column."""
    centre = column_medians(values)
    deviations = np.abs(values - centre)
    spread = 1.4826 * column_medians(deviations)
    # Where most values are equal, the others set the scale, by their size and their number.
    others = np.nan_to_num(column_medians(np.where(deviations > 0, deviations, np.nan)))
    return centre, np.where(spread > 0, spread, others * np.sqrt((deviations > 0).mean(axis=0)))


def _row_labels(table: Table) -> list[str]:
    """From the column of labels that best tells the rows apart, or else the rows' numbers."""
    columns = [cells for j, cells in enumerate(table.columns) if j not in table.numeric]
    texts = [["" if blank(cell) else str(cell) for cell in cells] for cells in columns]
    best = max(texts, key=lambda labels: min(len(set(labels)), 0.9 * len(labels)), default=[""] * len(table.lines))
    return [label or str(i + 1) for i, label in enumerate(best)]


def clean_table(table: Table, name: str, folder: Path, solve: Solve) -> dict[str, Any]:
    values = table.values
    centre, scale = column_scales(values)
    live = scale > 0
    if not live.any():
        raise ValueError(f"every numeric column of {name} is constant, so there is nothing to separate")
    r = solve((values[:, live] - centre[live]) / scale[live])
    low, scores = np.tile(centre, (len(values), 1)), np.zeros_like(values)
    low[:, live] += r.low_rank() * scale[live]
    scores[:, live] = r.sparse()
    write_like(folder / "low_rank", table, low)
    write_like(folder / "sparse", table, scores * scale)
    rows, columns = np.nonzero(np.abs(scores) > max(OUTLYING * r.lam_s, 1e-3))
    order = np.argsort(-np.abs(scores[rows, columns]), kind="stable")
    rows, columns, labels = rows[order], columns[order], _row_labels(table)
    names = [table.names[j] for j in table.numeric]
    outliers = [[labels[i] for i in rows], [table.lines[i] for i in rows], [names[j] for j in columns]]
    outliers += [part[rows, columns] for part in (values, low, scores)]
    write_columns(folder / "outliers", table, HEADER, outliers)
    parts = [(part - centre) / np.where(live, scale, 1) for part in (values, low)] + [scores]
    page = table_page(name, r, table.findings, table.problems, names, parts, HEADER, outliers)
    (folder / "report.html").write_text(page, encoding="utf-8")
    found = {"findings": table.findings, "problems": table.problems}
    return {**r.summary(), **found, "outliers": len(rows), "filled": int(np.isnan(values).sum())}
