"""A long table has one value in each row, with its time and the keys that name its series."""

from collections.abc import Collection
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from ...data.calendars import nanoseconds
from ...formats.tables.table import Table

JOINT = " / "  # between the keys in a series' name
MOST_NUMERIC = 8  # columns: the values, and keys, flags or coordinates that are numbers
MOST_KEYS = 4  # that are tried together to find a history's names
DISTINCT = 0.6  # of the rows, at most, is the number of a key's values
FLAG_LEVELS = 4  # a column of numbers with no more values than this may be a status
AT_ONCE = 0.4  # of the usual interval: two readings of one series that are nearer than this collide
COLLIDING = 0.002  # of the readings may do so by accident, as when a clock is put back
SAME_ROW = 0.75  # of the usual interval: readings of different series within this share a row
WORTH_ALIGNING = 0.8  # of the distinct times, at most, must be left as rows. Else the clocks agree already

Key = tuple[list[str], np.ndarray]  # its values, and the number of each row's


class Long(NamedTuple):
    value: int  # the table's column
    time: int
    keys: list[int]
    names: list[str]  # of the series
    series: np.ndarray  # of each of the table's rows
    row: np.ndarray  # and its row in the matrix
    stamps: np.ndarray  # of the matrix's rows
    aligned: bool  # whether clocks differed


def numbered(cells: Any) -> Key:
    names: dict[str, int] = {}
    codes = np.array([names.setdefault(str(cell).strip(), len(names)) for cell in cells])
    return list(names), codes


def occurrence(codes: np.ndarray) -> np.ndarray:
    """How often each code has come before."""
    order, out = np.argsort(codes, kind="stable"), np.empty(len(codes), int)
    out[order] = np.arange(len(codes)) - np.searchsorted(codes[order], codes[order])
    return out


def _series(keys: list[Key], count: int) -> tuple[np.ndarray, np.ndarray]:
    """Each row's series, in the order in which they first appear, and the first row of each."""
    codes, firsts = np.zeros(count, int), np.zeros(1, int)
    for names, own in keys:
        _, firsts, codes = np.unique(codes * len(names) + own, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(firsts))[codes], np.sort(firsts)


def _names(keys: list[Key], firsts: np.ndarray) -> list[str]:
    return [JOINT.join(names[codes[row]] for names, codes in keys) for row in firsts.tolist()]


def _intervals(series: np.ndarray, stamps: np.ndarray) -> np.ndarray:
    """Between each series' own readings."""
    order = np.lexsort((stamps, series))
    return np.diff(stamps[order])[np.diff(series[order]) == 0]


def _usual(intervals: np.ndarray, share: float = 0.5) -> float:
    return float(np.quantile(intervals[intervals > 0], share)) if (intervals > 0).any() else 0.0


def _needed(candidates: dict[int, Key], stamps: np.ndarray) -> list[int]:
    """The keys without which readings would collide. A unit, a status or a weekday tells no two series apart."""

    def intervals(columns: list[int]) -> np.ndarray:
        return _intervals(_series([candidates[j] for j in columns], len(stamps))[0], stamps)

    kept = list(candidates)
    least = AT_ONCE * _usual(intervals(kept), 0.2)  # a status that comes and goes makes most intervals longer
    colliding = np.count_nonzero(intervals(kept) <= least)
    for j in sorted(candidates, key=lambda j: (len(candidates[j][0]), -j)):
        others = [own for own in kept if own != j]
        if np.count_nonzero(intervals(others) <= least) <= colliding + COLLIDING * len(stamps):
            kept = others
    return kept


def _as_in_the_history(candidates: dict[int, Key], count: int, known: Collection[str]) -> list[int]:
    """The keys that give most of its names. New rows may be too few to show which are needed."""
    parts = {part for name in known for part in (name, *name.split(JOINT))}
    useful = [
        j
        for j, (names, _) in candidates.items()
        if parts & {part for name in names for part in (name, *name.split(JOINT))}
    ]

    def matches(columns: tuple[int, ...]) -> int:
        keys = [candidates[j] for j in columns]
        return len(set(known) & set(_names(keys, _series(keys, count)[1])))

    tried = (columns for size in range(1, MOST_KEYS + 1) for columns in combinations(useful, size))
    return list(max(tried, key=matches, default=()))


def _rows(series: np.ndarray, stamps: np.ndarray) -> tuple[np.ndarray, bool]:
    """Each reading's row. Where clocks differ, a row goes on until one of its series reports again."""
    which = np.unique(stamps, return_inverse=True)[1]
    again, reach = (
        occurrence(which * (series.max() + 1) + series),
        SAME_ROW * (_usual(_intervals(series, stamps)) or np.inf),
    )
    exact = np.unique(which * len(stamps) + again, return_inverse=True)[1]
    order, rows, members = np.argsort(exact, kind="stable"), [-1], set[int]()
    began, reporting = -np.inf, series[order].tolist()
    firsts = np.flatnonzero(np.diff(exact[order], prepend=-1)).tolist()
    for first, end in zip(firsts, [*firsts[1:], len(order)], strict=True):
        own, now = reporting[first:end], stamps[order[first]]
        if new := bool(not members or now - began > reach or not members.isdisjoint(own)):
            began, members = now, set()
        members.update(own)
        rows.append(rows[-1] + new)
    aligned = rows[-1] + 1 <= WORTH_ALIGNING * len(firsts)
    return np.array(rows[1:])[exact] if aligned else exact, aligned


def _measures(table: Table, j: int, series: np.ndarray) -> bool:
    """Whether a column of numbers is more than a status or a property of each series."""
    names, codes = numbered(table.columns[j])
    return len(names) > FLAG_LEVELS and len(np.unique(series * len(names) + codes)) > series.max() + 1


def found_in(table: Table, known: Collection[str] = ()) -> Long | None:
    """None unless it has dates, keys and one column of values. `known` are the names of a history's series."""
    count, labels = len(table.lines), [j for j in range(len(table.columns)) if j not in table.numeric]
    if len(table.numeric) > MOST_NUMERIC or len(table.columns) < 3:
        return None
    dated = {j: own for j in labels if (own := nanoseconds(np.array(table.columns[j], object))) is not None}
    if not dated:
        return None
    time = max(dated, key=lambda j: len(np.unique(dated[j])))
    columns = {j: numbered(cells) for j, cells in enumerate(table.columns) if j not in dated}
    value = max(table.numeric, key=lambda j: (len(columns[j][0]), j))
    candidates = {j: key for j, key in columns.items() if j != value and (known or 1 < len(key[0]) <= DISTINCT * count)}
    keys = _as_in_the_history(candidates, count, known) if known else _needed(candidates, dated[time])
    series, firsts = _series([columns[j] for j in keys], count)
    if not keys or any(_measures(table, j, series) for j in table.numeric if j != value and j not in keys):
        return None
    row, aligned = _rows(series, dated[time])
    stamps = np.full(row.max() + 1, np.iinfo(np.int64).max)
    np.minimum.at(stamps, row, dated[time])
    return Long(value, time, keys, _names([columns[j] for j in keys], firsts), series, row, stamps, aligned)
