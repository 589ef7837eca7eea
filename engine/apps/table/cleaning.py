"""A table in; its filled and cleaned copies, its expected values, its outliers and a report out."""

import shutil
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...api.answers.base import contents_of
from ...api.answers.findings import recoding_in_words, scale_in_words, useless_fills
from ...api.answers.model import monitor_of
from ...api.kinds import resolved
from ...data.arrays import require_memory
from ...formats.tables.cells import blank
from ...formats.tables.copies import formula_cells, write_copy
from ...formats.tables.labels import gap_marks
from ...formats.tables.numerals import Style, style_of
from ...formats.tables.output import write_columns, write_like
from ...formats.tables.table import Table
from ...predictive.censoring import detection_limits, gaps_are_low
from ...refit.columns import centres_and_spreads
from ...report.table import TableFindings, table_page
from ...runtimes.saving import save_monitor
from ..running import Engine, facts_of
from .decisions import REPLACED, Cells, Decisions, decide
from .judging import Verdict, judge
from .modelled import Modelled, modelled
from .regular import check_grid, in_long_gaps, in_time, write_on_grid
from .review import Mark, carried_over, located

SUSPICIOUS = 0.3  # of a column's cells listed: the model does not suit it
WORK_BYTES = 260  # for each number, beyond the table as it was read: some thirty arrays of its size
NAMED = 8  # columns in a warning, and rules in a finding


class Wishes(NamedTuple):
    period: int | None = None
    replace: float = REPLACED
    low_gaps: bool = False
    kinds: Any = None  # as `fit` takes them
    bounds: Any = None
    max_gap: int | None = None
    every: str | None = None
    marks: tuple[Mark, ...] = ()
    earlier: tuple[Mark, ...] = ()  # the marks in the output that this one replaces


def _row_labels(table: Table, others: list[int]) -> list[str]:
    """From the column of labels that best tells the rows apart, or else the rows' numbers."""
    texts = [["" if blank(cell) else str(cell) for cell in table.columns[j]] for j in others]
    best = max(texts, key=lambda labels: min(len(set(labels)), 0.9 * len(labels)), default=[""] * len(table.lines))
    return [label or str(i + 1) for i, label in enumerate(best)]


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


def _write_copies(folder: Path, table: Table, model: Modelled, decisions: Decisions, styles: list[Style]) -> None:
    by_column = dict(zip(model.shape.columns, styles, strict=True))
    for name, new in (("filled", decisions.filled), ("cleaned", decisions.cleaned)):
        if name == "cleaned" and np.array_equal(new, decisions.filled, equal_nan=True):
            same = next(folder.glob("filled.*"))
            shutil.copyfile(same, same.with_stem(name))
            return
        changes = {}
        for j, column in zip(model.shape.columns, new.T, strict=True):
            rows = np.flatnonzero(~np.isnan(column))
            cells = (
                [model.answers[j][int(value > 0.5)] for value in column[rows]]
                if j in model.answers
                else column[rows].tolist()
            )
            changes[j] = dict(zip(rows.tolist(), cells, strict=True))
        write_copy(folder / name, table, changes, by_column)


def _outliers(
    table: Table,
    model: Modelled,
    verdict: Verdict,
    decisions: Decisions,
    marks: dict[tuple[int, int], Mark],
    labels: list[str],
) -> dict[str, Any]:
    """The columns of that file, worst first. A cell that the user has marked is always among them."""
    shape, listed = model.shape, model.shape.gathered(verdict.listed)
    for cell, mark in marks.items():
        listed[cell] |= bool(mark.text) or mark.replace
    spreads = centres_and_spreads(model.X.reshape(-1, 1) if shape.period else model.X)[1]
    score = shape.gathered(verdict.sparse) / spreads[shape.column % len(spreads)]
    order = np.lexsort((-np.abs(score[listed]), -np.nan_to_num(shape.gathered(verdict.probability)[listed]).round(2)))
    at = tuple(side[order] for side in np.nonzero(listed))
    entries = shape.row[at], shape.column[at]
    return {
        "row": [labels[i] for i in at[0]],
        "line": [table.lines[i] for i in at[0]],
        "column": model.titles[at].tolist(),
        "value": model.shown[at],
        "expected": decisions.expected[at],
        "score": score[at],
        "probability": verdict.probability[entries],
        "expected_low": decisions.low[at],
        "expected_high": decisions.high[at],
        "whole_row": verdict.whole_rows[entries[0]],
        "replaced": ~np.isnan(decisions.cleaned[at]),
        "review": [
            marks[cell].text if cell in marks else "" for cell in zip(*(side.tolist() for side in at), strict=True)
        ],
    }


def _by_row(
    table: Table, model: Modelled, verdict: Verdict, labels: list[str]
) -> list[tuple[str, int, int, int, bool]]:
    first = dict(zip(*(each.tolist() for each in np.unique(model.shape.row[:, 0], return_index=True)), strict=True))
    counts, seen, whole = verdict.listed.sum(axis=1), np.isfinite(model.X).sum(axis=1), verdict.whole_rows
    worst = np.lexsort((-counts, ~whole))[: np.count_nonzero((counts > 0) | whole)].tolist()
    return [(labels[first[r]], table.lines[first[r]], int(counts[r]), int(seen[r]), bool(whole[r])) for r in worst]


def _some(items: list[str]) -> str:
    return ", ".join(items[:NAMED]) + f" and {len(items) - NAMED} more" * (len(items) > NAMED)


def _cautions(by_column: list[tuple[Any, ...]], low_gaps: bool, unfilled: int) -> list[str]:
    unsuited = [
        f"{name!r} ({count} of {present})"
        for name, _, present, _, count in by_column
        if count > max(SUSPICIOUS * present, 3)
    ]
    cautions = {
        f"so many cells of {_some(unsuited)} are listed that the model does not suit them; "
        "leave such columns out with --label-columns": unsuited,
        "the gaps go with low values, so their fills may be too high; "
        "if they are below detection, pass --gaps low": low_gaps,
        f"{unfilled} gap(s) stay empty, as no value there would obey the table's rules": unfilled,
    }
    return [caution for caution, holds in cautions.items() if holds]


def clean_table(table: Table, name: str, folder: Path, engine: Engine, wishes: Wishes) -> dict[str, Any]:
    cell_count, advice = table.values.size, "; `spcp fit` needs far less, and runs on a cluster too"
    require_memory(WORK_BYTES * cell_count, f"cleaning a table of {cell_count:,} numbers", advice=advice)
    model = modelled(table, wishes.period, engine.convex)
    shape, values, X = model.shape, model.values, model.X
    if wishes.every:
        check_grid(in_time(table, shape), wishes.every)
    marks = located(list(wishes.marks), table.lines, model.titles, model.shown)
    marks |= carried_over(list(wishes.earlier), table.lines, model.titles, model.shown)
    frozen = np.isfinite(model.below) | np.isfinite(model.above)
    places = {j: at for at, j in enumerate(shape.columns)}
    formulas = {(i, places[j]) for i, j in formula_cells(table) if j in places}
    for cell in formulas | {(i, places[j]) for i, j in table.words if j in places}:
        frozen[cell] = True
    for cell, mark in marks.items():
        if mark.replace and cell in formulas:  # other cells may share its formula
            raise ValueError(f"{mark.place}: that cell is a formula or a merged one; change it in the workbook itself")
    # A row without any number has nothing to go by, unless it is one value of a series.
    gaps = np.isnan(values) & ~frozen & (~np.isnan(model.shown).all(axis=1, keepdims=True) | (values.shape[1] == 1))
    undetected = np.where(shape.spread(gaps) == 1, detection_limits(X), np.nan) if wishes.low_gaps else None
    given = resolved(wishes.kinds, wishes.bounds, model.series, len(model.series)).of_each(X.shape[1])
    verdict = judge(model, undetected, given._replace(codes=False), engine)

    low_rank, expected, low, high, chance, listed, sparse, size = map(shape.gathered, verdict[:8])
    if verdict.predicted is not None and not shape.period:  # the rows before and after may show an empty one's values
        gaps = np.isnan(values) & ~frozen & verdict.predicted[shape.row]
    if wishes.max_gap is not None:
        gaps &= ~in_long_gaps(in_time(table, shape), np.isnan(model.shown), wishes.max_gap)
    fillable = gaps & ~np.isnan(expected)
    cells = Cells(values, expected, low, high, chance, size, listed, fillable, frozen, gaps & wishes.low_gaps)
    styles = [style_of(table.columns[j], table.marks.get(j, ".")) for j in shape.columns]
    decisions = decide(cells, verdict.kinds if values.shape == X.shape else None, styles, wishes.replace, marks)
    filled = ~np.isnan(decisions.filled)
    if wishes.every:
        replacements, kinds = np.where(filled, np.nan, decisions.cleaned), given._replace(codes=False)
        fills = write_on_grid(folder, table, model, replacements, styles, kinds, engine, wishes.every, wishes.max_gap)
    else:
        fills = int(filled.sum())
        _write_copies(folder, table, model, decisions, styles)
    for file, part in (("low_rank", low_rank), ("sparse", sparse)):
        write_like(folder / file, table, {j: part[:, at].copy() for j, at in places.items() if j not in model.answers})

    labels = _row_labels(table, [j for j in range(len(table.columns)) if j not in places])
    outliers, by_row = (
        _outliers(table, model, verdict, decisions, marks, labels),
        _by_row(table, model, verdict, labels),
    )
    write_columns(folder / "outliers", table, list(outliers), list(outliers.values()))
    whole_rows = [row[:4] for row in by_row if row[4]]
    write_columns(
        folder / "outlying_rows",
        table,
        ["row", "line", "outliers", "cells"],
        [[row[i] for row in whole_rows] for i in range(4)],
    )
    if verdict.fitted is not None and not shape.period:
        _save_model(folder / "model", table, model, verdict, np.flatnonzero(verdict.fitted).tolist())

    which = shape.column % len(model.series)
    tallies = [
        np.bincount(which[part], minlength=len(model.series)).tolist() for part in (~np.isnan(values), filled, listed)
    ]
    by_column = list(zip(model.series, verdict.kinds.names(), *tallies, strict=False))
    low_gaps = not wishes.low_gaps and not shape.period and gaps_are_low(X, verdict.expected, shape.spread(gaps) == 1)
    cautions = _cautions(by_column, low_gaps, int(np.count_nonzero(cells.gaps & ~filled)))
    if verdict.fitted is not None and fills:
        cautions += useless_fills(contents_of(verdict.answer))
    for caution in cautions:
        warnings.warn(caution, stacklevel=2)
    rules = decisions.relations.in_words([table.names[j] for j in shape.columns])
    findings = [
        *table.findings,
        *filter(None, [shape.finding]),
        *[f"rules that are kept: {_some(rules)}"] * bool(rules),
        *(scale_in_words(contents_of(verdict.answer)) if verdict.fitted is not None else ()),
        *(recoding_in_words(contents_of(verdict.answer)) if verdict.fitted is not None else ()),
    ]
    found = TableFindings(
        findings,
        cautions + table.problems,
        outliers,
        by_column,
        by_row,
        verdict.listed,
        None if shape.period else model.series,
    )
    files = sorted(file.name for file in folder.iterdir() if file.stem in ("filled", "cleaned", "outliers"))
    (folder / "report.html").write_text(table_page(name, verdict.answer, found, files), encoding="utf-8")
    return {
        **facts_of(verdict.answer),
        "findings": findings,
        "problems": table.problems,
        "outliers": len(outliers["row"]),
        "replaced": int(outliers["replaced"].sum()),
        "filled": fills,
        "outlying_rows": len(whole_rows),
        "kinds": {title: kind for title, kind, *_ in by_column},
        "period": shape.period,
        "read": {
            "variable": name,
            "shape": list(values.shape),
            "type": "float64",
            "missing": int(np.isnan(values).sum()),
        },
    }
