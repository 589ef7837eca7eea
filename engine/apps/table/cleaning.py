"""The cleaning of a table: which cells are filled, listed and replaced, and what was found on the way."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from ...api.answers.base import contents_of
from ...api.answers.findings import recoding_in_words, scale_in_words, useless_fills
from ...api.kinds import resolved
from ...data.arrays import require_memory
from ...data.cautions import DataWarning
from ...formats.tables.cells import blank
from ...formats.tables.copies import Changes, formula_cells
from ...formats.tables.numerals import Style, style_of
from ...formats.tables.table import Table
from ...predictive.censoring import detection_limits, gaps_are_low
from ...predictive.kinds import Given
from ...refit.columns import centres_and_spreads
from ...report.table import TableFindings
from ...runtimes.job import positive, whole
from ..running import Engine
from .decisions import REPLACED, Cells, Decisions, decide
from .judging import Verdict, judge
from .modelled import Modelled, modelled
from .regular import check_grid, in_long_gaps, in_time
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


def checked_wishes(period: Any, max_gap: Any, replace: Any, flags: bool, **others: Any) -> Wishes:
    """`flags` says whether an error names the command line's flag, or Python's argument."""
    of_period, of_gap, of_replace = (
        ("--period", "--max-gap", "--replace") if flags else ("period", "max_gap", "replace")
    )
    if replace is not None and positive(of_replace, replace) > 1:
        raise ValueError(f"{of_replace} is {replace:g}; it is a probability, such as 0.99")
    return Wishes(
        period=None if period is None else whole(of_period, period, 2),
        max_gap=None if max_gap is None else whole(of_gap, max_gap, 0),
        replace=REPLACED if replace is None else replace,
        **others,
    )


class Cleaning(NamedTuple):
    """All that has been decided about a table, before anything is written."""

    table: Table
    wishes: Wishes
    model: Modelled
    given: Given  # the kinds and the bounds that the user has stated
    verdict: Verdict
    cells: Cells
    gaps: np.ndarray  # also those for which there is no fill
    styles: list[Style]
    decisions: Decisions
    marks: dict[tuple[int, int], Mark]

    def changes(self, new: np.ndarray) -> Changes:
        """The cells of the table that get a `new` value. A column of yes and no gets its own words."""
        changes = {}
        for j, column in zip(self.model.shape.columns, new.T, strict=True):
            rows = np.flatnonzero(~np.isnan(column))
            words = self.model.answers.get(j)
            cells = [words[int(value > 0.5)] for value in column[rows]] if words else column[rows].tolist()
            changes[j] = dict(zip(rows.tolist(), cells, strict=True))
        return changes


def _row_labels(table: Table, others: list[int]) -> list[str]:
    """From the column of labels that best tells the rows apart, or else the rows' numbers."""
    texts = [["" if blank(cell) else str(cell) for cell in table.columns[j]] for j in others]
    best = max(texts, key=lambda labels: min(len(set(labels)), 0.9 * len(labels)), default=[""] * len(table.lines))
    first = 0 if table.lines[0] == 0 else 1  # a data frame's rows count from 0
    return [label or str(i + first) for i, label in enumerate(best)]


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
        "leave such columns out with --label-columns (label_columns=)": unsuited,
        "the gaps go with low values, so their fills may be too high; "
        "if they are below detection, pass --gaps low (gaps='low')": low_gaps,
        f"{unfilled} gap(s) stay empty, as no value there would obey the table's rules": unfilled,
    }
    return [caution for caution, holds in cautions.items() if holds]


def clean(table: Table, engine: Engine, wishes: Wishes) -> Cleaning:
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
    given = given._replace(codes=False)  # the reader has looked for them
    verdict = judge(model, undetected, given, engine)

    expected, low, high, chance, listed = map(shape.gathered, verdict[1:6])
    size = shape.gathered(verdict.size)
    if verdict.predicted is not None and not shape.period:  # the rows before and after may show an empty one's values
        gaps = np.isnan(values) & ~frozen & verdict.predicted[shape.row]
    if wishes.max_gap is not None:
        gaps &= ~in_long_gaps(in_time(table, shape), np.isnan(model.shown), wishes.max_gap)
    fillable = gaps & ~np.isnan(expected)
    cells = Cells(values, expected, low, high, chance, size, listed, fillable, frozen, gaps & wishes.low_gaps)
    styles = [style_of(table.columns[j], table.marks.get(j, ".")) for j in shape.columns]
    decisions = decide(cells, verdict.kinds if values.shape == X.shape else None, styles, wishes.replace, marks)
    return Cleaning(table, wishes, model, given, verdict, cells, gaps, styles, decisions, marks)


def findings_of(cleaning: Cleaning, fills: int, labels: list[str] | None = None) -> TableFindings:
    """It warns of what is amiss. `fills` counts the values that were filled in, and `labels` name the rows."""
    table, wishes, model, _, verdict, cells, gaps, _, decisions, marks = cleaning
    shape, X, filled = model.shape, model.X, ~np.isnan(decisions.filled)
    labels = labels or _row_labels(table, [j for j in range(len(table.columns)) if j not in shape.columns])
    which = shape.column % len(model.series)
    counted = ~np.isnan(model.values), filled, cells.listed
    tallies = [np.bincount(which[part], minlength=len(model.series)).tolist() for part in counted]
    by_column = list(zip(model.series, verdict.kinds.names(), *tallies, strict=False))
    low_gaps = not wishes.low_gaps and not shape.period and gaps_are_low(X, verdict.expected, shape.spread(gaps) == 1)
    cautions = _cautions(by_column, low_gaps, int(np.count_nonzero(cells.gaps & ~filled)))
    if verdict.fitted is not None and fills:
        cautions += useless_fills(contents_of(verdict.answer))
    for caution in cautions:
        warnings.warn(caution, DataWarning, stacklevel=4)  # at the call of `clean_table`
    rules = decisions.relations.in_words([table.names[j] for j in shape.columns])
    findings = [
        *table.findings,
        *filter(None, [shape.finding]),
        *[f"rules that are kept: {_some(rules)}"] * bool(rules),
        *(scale_in_words(contents_of(verdict.answer)) if verdict.fitted is not None else ()),
        *(recoding_in_words(contents_of(verdict.answer)) if verdict.fitted is not None else ()),
    ]
    return TableFindings(
        findings,
        cautions + table.problems,
        _outliers(table, model, verdict, decisions, marks, labels),
        by_column,
        _by_row(table, model, verdict, labels),
        verdict.listed,
        None if shape.period else model.series,
    )
