"""A table in; its cleaned copy, its expected values, its outliers and a report out."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ...data.kinds import Kind, kind_of
from ...formats.stores import monitors
from ...formats.tables.cells import blank, is_missing
from ...formats.tables.output import write_columns, write_like
from ...formats.tables.table import Table
from ...report.table import TableFindings, table_page
from ..running import Engine, facts_of
from .judging import Verdict, by_convex, by_fit, column_scales
from .shapes import Shape, as_it_stands, shape_of

ANSWERS = ({"no", "yes"}, {"n", "y"}, {"false", "true"}, {"f", "t"}, {"off", "on"})  # each sorts with "no" first
SUSPICIOUS = 0.3  # of a column's cells listed: the model does not suit it


def _row_labels(table: Table, others: list[int]) -> list[str]:
    """From the column of labels that best tells the rows apart, or else the rows' numbers."""
    texts = [["" if blank(cell) else str(cell) for cell in table.columns[j]] for j in others]
    best = max(texts, key=lambda labels: min(len(set(labels)), 0.9 * len(labels)), default=[""] * len(table.lines))
    return [label or str(i + 1) for i, label in enumerate(best)]


def _answers(table: Table) -> dict[int, tuple[np.ndarray, list[Any]]]:
    """Columns of yes and no in words: as 0 and 1, and the two words as they are spelt."""
    found = {}
    for j in set(range(len(table.columns))) - set(table.numeric):
        words = [None if is_missing(cell) else str(cell).strip().lower() for cell in table.columns[j]]
        if (pair := set(filter(None, words))) in ANSWERS:
            codes = np.array([np.nan if word is None else word == max(pair) for word in words], float)
            found[j] = codes, [table.columns[j][words.index(word)] for word in sorted(pair)]
    return found


def _limits(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """What each value lies below, and above. An unstated limit is the column's stated one, or its least value."""
    bounds = np.full((2, *table.values.shape), np.nan)
    for place, (side, limit) in table.censored.items():
        bounds[int(side > 0)][place] = limit
    usual = np.fmin.reduce(bounds[0])
    usual = np.where(np.isnan(usual), np.fmin.reduce(table.values), usual)
    for (i, j), (_, limit) in table.censored.items():
        bounds[0, i, j] = usual[j] if np.isnan(limit) else bounds[0, i, j]
    return bounds[0], bounds[1]


def _judge(shape: Shape, X: np.ndarray, below: np.ndarray, above: np.ndarray, engine: Engine) -> Verdict:
    def kind(columns: Any) -> Kind:
        return kind_of(X[:, columns][~np.isnan(X[:, columns])], int(np.isfinite(below[:, columns]).sum()))

    kinds = [kind(slice(None))] * X.shape[1] if shape.period else [kind(j) for j in range(X.shape[1])]
    if all(each.name in ("constant", "empty") for each in kinds):
        raise ValueError("every numeric column is constant, so there is nothing to separate")
    if engine.convex:
        verdict = by_convex(X, kinds, engine)
    else:  # a censored cell stands at half its limit, as is usual, or in the zero state if there is one
        stand_in = np.where([each.floor is None for each in kinds], np.where(below > 0, below / 2, below), 0 * below)
        verdict = by_fit(
            np.fmin(np.where(np.isnan(X), above, X), stand_in), kinds, np.fmax.reduce(below), shape.dates, engine
        )
    consistent = (verdict.low <= below) | (verdict.high >= above)
    listed, censored = verdict.listed & ~consistent, np.isfinite(below) | np.isfinite(above)
    low_rank, expected = (
        np.where(censored & ~listed, np.fmax(np.fmin(part, below), above), part) for part in verdict[:2]
    )
    sparse = np.where(censored & ~listed, 0, verdict.sparse)
    return verdict._replace(low_rank=low_rank, expected=expected, listed=listed, sparse=sparse)


def _save_model(path: Path, verdict: Verdict, fitted: list[int], names: list[str] | None) -> None:
    """For `spcp apply`. Columns must be known by their names, or else all be in it."""
    distinct = names and len(set(names)) == len(names)
    if len(verdict.listed) > 2 and (distinct or len(fitted) == len(verdict.kinds)):
        watch, kinds = verdict.answer._watch, [verdict.kinds[j] for j in fitted]
        schema = watch.schema._replace(names=[names[j] for j in fitted] if names and distinct else None, kinds=kinds)
        monitors.save(path, False, watch._replace(schema=schema), None)


def clean_table(table: Table, name: str, folder: Path, engine: Engine, period: int | None = None) -> dict[str, Any]:
    shape = None if engine.convex and not period else shape_of(table, period)
    answers = {} if shape or engine.convex else _answers(table)
    shape = shape or as_it_stands(table, table.numeric + list(answers))
    own = [table.numeric.index(j) for j in shape.columns if j not in answers]
    extra = [codes for codes, _ in answers.values()]
    values = np.column_stack([table.values[:, own], *extra])
    below, above = (np.column_stack([bound[:, own], *(codes * np.nan for codes in extra)]) for bound in _limits(table))
    X = shape.spread(values)
    verdict = _judge(shape, X, shape.spread(below), shape.spread(above), engine)
    low_rank, expected, low, high, chance, listed, sparse = map(shape.gathered, verdict[:7])
    gaps = np.isnan(values) & np.isnan(below) & np.isnan(above) & ~np.isnan(expected)

    cleaned: dict[int, Any] = {}
    for at, j in enumerate(shape.columns):
        cleaned[j] = list(table.columns[j].tolist() if isinstance(table.columns[j], np.ndarray) else table.columns[j])
        for i in np.flatnonzero(listed[:, at] | gaps[:, at]):
            cleaned[j][i] = answers[j][1][int(expected[i, at])] if j in answers else float(expected[i, at])
    write_like(folder / "cleaned", table, cleaned)
    for file, part in (("low_rank", low_rank), ("sparse", sparse)):
        write_like(
            folder / file, table, {j: part[:, at].copy() for at, j in enumerate(shape.columns) if j not in answers}
        )

    spreads = column_scales(X.reshape(-1, 1) if shape.period else X)[1]
    score = sparse / np.where(spreads > 0, spreads, 1)[shape.column % len(spreads)]
    rows, columns = np.nonzero(listed)
    order = np.lexsort((-np.abs(score[listed]), -np.nan_to_num(chance[listed]).round(2)))
    cell = (rows[order], columns[order])
    labels = _row_labels(table, [j for j in range(len(table.columns)) if j not in shape.columns])
    series = shape.series or [table.names[j] for j in shape.columns]
    which, whole = shape.column % len(series), verdict.whole_rows[shape.row]
    outliers = {
        "row": [labels[i] for i in cell[0]],
        "line": [table.lines[i] for i in cell[0]],
        "column": [series[j] for j in which[cell]],
        "value": np.fmin(np.fmax(values, above), below)[cell],
        **{
            title: part[cell]
            for title, part in {
                "expected": expected,
                "score": score,
                "probability": chance,
                "expected_low": low,
                "expected_high": high,
                "whole_row": whole,
            }.items()
        },
    }
    write_columns(folder / "outliers", table, list(outliers), list(outliers.values()))
    if verdict.fitted is not None and not shape.period:
        _save_model(
            folder / "model", verdict, np.flatnonzero(verdict.fitted).tolist(), series if table.header else None
        )
    first = np.unique(shape.row[:, 0], return_index=True)  # each matrix row's first line in the table
    row_of = dict(zip(first[0].tolist(), first[1].tolist(), strict=True))
    counts, seen = verdict.listed.sum(axis=1), np.isfinite(X).sum(axis=1)
    worst = [r for r in np.lexsort((-counts, ~verdict.whole_rows)).tolist() if counts[r] or verdict.whole_rows[r]]
    by_row = [
        (labels[row_of[r]], table.lines[row_of[r]], int(counts[r]), int(seen[r]), bool(verdict.whole_rows[r]))
        for r in worst
    ]
    whole_rows = [row[:4] for row in by_row if row[4]]
    write_columns(
        folder / "outlying_rows",
        table,
        ["row", "line", "outliers", "cells"],
        [[row[i] for row in whole_rows] for i in range(4)],
    )

    tallies = [np.bincount(which[part], minlength=len(series)).tolist() for part in (~np.isnan(values), gaps, listed)]
    by_column = list(zip(series, [kind.name for kind in verdict.kinds], *tallies, strict=False))
    for title, _, present, _, count in by_column:
        if count > max(SUSPICIOUS * present, 3):
            warnings.warn(
                f"{count} of the {present} cells of {title!r} are listed, so the model does not suit it; "
                "leave it out with --label-columns",
                stacklevel=2,
            )
    findings = [*table.findings, shape.finding] if shape.finding else table.findings
    found = TableFindings(
        findings,
        table.problems,
        outliers,
        by_column,
        by_row,
        verdict.listed,
        ~np.isnan(X),
        None if shape.period else series,
    )
    (folder / "report.html").write_text(table_page(name, verdict.answer, found), encoding="utf-8")
    read = {"variable": name, "shape": list(values.shape), "type": "float64", "missing": int(np.isnan(values).sum())}
    facts = {"findings": findings, "problems": table.problems, "outliers": len(rows), "filled": int(gaps.sum())}
    kinds = {title: kind for title, kind, *_ in by_column}
    return {
        **facts_of(verdict.answer),
        **facts,
        "outlying_rows": len(whole_rows),
        "kinds": kinds,
        "period": shape.period,
        "read": read,
    }
