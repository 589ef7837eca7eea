"""The user's decisions, from a copy of `outliers` in which they have marked some rows."""

import re
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...formats.output import ours
from ...formats.tables.cells import blank, number
from ...formats.tables.reviews import review_rows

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


def mark_of(row: dict[str, Any], place: str, decimal: str) -> Mark | None:
    text = "" if blank(row.get("review")) else str(row["review"]).strip()
    typed, line = _number(row.get("review"), decimal), number(row.get("line"), ".")
    word = text.lower() or ("" if blank(row.get("replaced")) else str(row["replaced"]).strip().lower())
    if line is None:
        raise ValueError(f"{place} has no line number")
    if typed is None and word and word not in KEEP | REPLACE:
        raise ValueError(f"{place} says {text or word!r}; write keep, replace, or the right value")
    if re.fullmatch(rf"-?[1-9]\d{{0,2}}{re.escape(',.'[decimal == ','])}\d{{3}}", text) and text == row["review"]:
        raise ValueError(f"{place} says {text}, which may have decimals or thousands; write decimals with {decimal!r}")
    if not word:
        return None
    column, value = str(row.get("column")).strip(), _number(row.get("value"), decimal)
    return Mark(place, int(line), column, value, typed is not None or word in REPLACE, typed, text)


def read_review(path: Path, decimal: str) -> list[Mark]:
    """Where `review` is empty, `replaced` stands, so that may be edited too."""
    names, rows = review_rows(path)
    if not {"line", "column"} <= set(names) or not {"review", "replaced"} & set(names):
        raise ValueError(f"{path} needs the columns line, column and review; start from the file `outliers`")
    return [mark for at, row in rows if (mark := mark_of(row, f"{path.name}, line {at}", decimal))]


def standing(marks: list[Mark], replace: float | None) -> tuple[Mark, ...]:
    """A row on which the user wrote nothing stays as `replaced` says, unless `replace` is given anew."""
    return tuple(mark for mark in marks if mark.text or replace is None)


def earlier_marks(output: Path, decimal: str) -> list[Mark]:
    """The rows of the list in an earlier output. What cannot be understood is left out, and stays in that file."""
    marks = []
    for path in [output / name for name in ours(output) if Path(name).stem == "outliers"]:
        with suppress(ValueError, OSError):
            for at, row in review_rows(path)[1]:
                with suppress(ValueError):
                    marks.append(mark_of(row, f"{path.name}, line {at}", decimal))
    return [mark for mark in marks if mark]


def _cell(mark: Mark, rows: dict[int, int], titles: np.ndarray, values: np.ndarray) -> tuple[int, int]:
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
        raise ValueError(f"{mark.place}: that cell holds {values[i, named[0]]:.12g}, not {mark.value:.12g}; {cause}")
    return i, same[0]


def located(marks: list[Mark], lines: list[int], titles: np.ndarray, values: np.ndarray) -> dict[tuple[int, int], Mark]:
    """By row and column of `values`. `titles` has each cell's column name."""
    rows = {line: i for i, line in enumerate(lines)}
    return {_cell(mark, rows, titles, values): mark for mark in marks}


def carried_over(
    earlier: list[Mark], lines: list[int], titles: np.ndarray, values: np.ndarray
) -> dict[tuple[int, int], Mark]:
    """As `located`, for what the user wrote in an earlier list, where the cell is still as it was. A mark that does not
    give its cell's value counts only if all the list's other cells are unchanged."""
    if not any(mark.text for mark in earlier):
        return {}
    rows, found = {line: i for i, line in enumerate(lines)}, {}
    for mark in earlier:
        with suppress(ValueError):
            found[_cell(mark, rows, titles, values)] = mark
    unchanged = len(found) == len({(mark.line, mark.column) for mark in earlier})
    return {cell: mark for cell, mark in found.items() if mark.text and (unchanged or mark.value is not None)}
