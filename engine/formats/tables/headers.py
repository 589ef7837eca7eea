"""Headers that do not look like one: made of numbers, or of two rows."""

from typing import Any

import numpy as np

from .cells import blank, is_missing, looks_numeric, number

Row = list[Any]
YEARS = 1700, 2200
LONG_RUN = 8  # so many numbers in order are no accident, if no row of data has its numbers in order
APART = 0.8  # or else this share of them must lie far outside their columns' values


def name_of(cell: Any) -> str:
    """Spreadsheets keep a year as 2019.0."""
    return "" if blank(cell) else str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell).strip()


def _numbers(row: Row, columns: list[int]) -> np.ndarray:
    return np.array([number(row[j], ".") or number(row[j], ",") for j in columns], float)


def _years(values: np.ndarray) -> bool:
    return len(values) > 1 and bool(((values >= YEARS[0]) & (values <= YEARS[1]) & (values % 1 == 0)).all())


def _in_order(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return len(steps) > 0 and bool((steps > 0).all() or (steps < 0).all())


def _evenly(values: np.ndarray) -> bool:
    return len(values) > 2 and _in_order(values) and bool(np.allclose(np.diff(values), values[1] - values[0]))


def _apart(top: np.ndarray, below: np.ndarray) -> bool:
    low, high = np.fmin.reduce(below), np.fmax.reduce(below)
    return len(below) > 1 and bool(np.mean(np.abs(top - (low + high) / 2) > 1.5 * (high - low)) >= APART)


def names_by_number(row: Row, following: list[Row], numeric: list[int]) -> bool:
    """Whether a row holds years, wavelengths or 0, 1, 2, and no measurements."""
    columns = [j for j in numeric if looks_numeric(row[j])]
    if not following or len(columns) < 2:
        return False
    top, below = _numbers(row, columns), np.array([_numbers(other, columns) for other in following])
    rows = [each[~np.isnan(each)] for each in below]
    if _evenly(top) and not _evenly(rows[0]):
        return True
    if _years(top) and not any(map(_years, rows)) and (_in_order(top) or _apart(top, below)):
        return True
    unlike = len(top) >= LONG_RUN and not any(len(each) > LONG_RUN // 2 and _in_order(each) for each in rows)
    return len(top) > 2 and _in_order(top) and (unlike or _apart(top, below))


def joined(upper: Row, lower: Row, following: list[Row], numeric: list[int]) -> Row | None:
    """The names, if `upper` groups those of `lower`, as merged cells do: Inlet and Outlet over temp and flow."""
    heads = [name_of(cell) for cell in upper]
    opens = [j for j in numeric if heads[j] and (j == 0 or heads[j] != heads[j - 1])]
    covered = [j for j in numeric if opens and j >= opens[0]]
    if len(opens) < 2 or len(opens) == len(covered) or any(blank(lower[j]) and j not in opens for j in covered):
        return None

    def worded(row: Row, columns: list[int]) -> bool:
        return not any(looks_numeric(row[j]) or (is_missing(row[j]) and not blank(row[j])) for j in columns)

    if worded(lower, covered):
        fits = worded(upper, opens) or _years(_numbers(upper, opens))
    else:
        groups = np.split(np.array(covered), [covered.index(j) for j in opens[1:]])
        repeated = len({tuple(name_of(lower[j]) for j in group) for group in groups}) == 1
        fits = worded(upper, opens) and (repeated or names_by_number(lower, following, covered))
    for j in covered[1:]:
        heads[j] = heads[j] or heads[j - 1]
    return [f"{head} {name_of(cell)}".strip() for head, cell in zip(heads, lower, strict=True)] if fits else None
