"""The user's decisions, from a copy of `outliers` in which they have marked some rows."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...formats.tables.cells import blank, number
from ...formats.tables.table import read_cells

KEEP, REPLACE = {"keep", "k", "no", "n", "false", "0"}, {"replace", "r", "yes", "y", "true", "1"}
SAME = 1e-6  # relative: a spreadsheet may have rounded the value that it was shown


class Mark(NamedTuple):
    place: str  # in the review, for a message
    line: int
    column: str
    value: float | None  # that the cell had
    replace: bool
    typed: float | None  # the right value
    text: str  # as the user wrote it, which goes into the new `outliers`


def _number(cell: Any, decimal: str) -> float | None:
    found = number(cell, decimal)
    return number(cell, ",."[decimal == ","]) if found is None else found


def read_review(path: Path, decimal: str) -> list[Mark]:
    """Where `review` is empty, `replaced` stands, so that may be edited too."""
    (_, header), *rows = [row for row in read_cells(path) if not all(map(blank, row[1]))] or [(0, [])]
    names = [str(cell).strip().lower() for cell in header]
    if not {"line", "column"} <= set(names) or not {"review", "replaced"} & set(names):
        raise ValueError(f"{path} needs the columns line, column and review; start from the file `outliers`")
    marks = []
    for at, cells in rows:
        row, place = dict(zip(names, cells, strict=False)), f"{path.name}, line {at}"
        text = "" if blank(row.get("review")) else str(row["review"]).strip()
        typed, line = _number(row.get("review"), decimal), number(row.get("line"), ".")
        word = text.lower() or ("" if blank(row.get("replaced")) else str(row["replaced"]).strip().lower())
        if line is None or (typed is None and word and word not in KEEP | REPLACE):
            what = (
                "has no line number"
                if line is None
                else f"says {text or word!r}; write keep, replace, or the right value"
            )
            raise ValueError(f"{place} {what}")
        if re.fullmatch(rf"-?[1-9]\d{{0,2}}{re.escape(',.'[decimal == ','])}\d{{3}}", text) and text == row["review"]:
            raise ValueError(
                f"{place} says {text}, which may have decimals or thousands; write decimals with {decimal!r}"
            )
        if word:
            replace = typed is not None or word in REPLACE
            marks.append(
                Mark(
                    place,
                    int(line),
                    str(row.get("column")).strip(),
                    _number(row.get("value"), decimal),
                    replace,
                    typed,
                    text,
                )
            )
    return marks


def located(marks: list[Mark], lines: list[int], titles: np.ndarray, values: np.ndarray) -> dict[tuple[int, int], Mark]:
    """By row and column of `values`. `titles` has each cell's column name."""
    rows, found = {line: i for i, line in enumerate(lines)}, {}
    for mark in marks:
        i = rows.get(mark.line)
        names = (mark.column, mark.column.removeprefix("'"), mark.column.removesuffix(".0"))
        named = [] if i is None else [j for j, title in enumerate(titles[i]) if title in names]
        if i is None or not named:
            raise ValueError(
                f"{mark.place}: the table has no cell of numbers on line {mark.line} in column {mark.column!r}"
            )
        same = [j for j in named if mark.value is None or abs(values[i, j] - mark.value) <= SAME * abs(mark.value)]
        if not same:
            cause = "was this review made for another table, or has the table changed?"
            raise ValueError(
                f"{mark.place}: that cell holds {values[i, named[0]]:.12g}, not {mark.value:.12g}; {cause}"
            )
        found[i, same[0]] = mark
    return found
