"""A long table has one value in each row, with its time and the keys that name its series."""

import re
from collections.abc import Collection
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from ...formats.tables.table import Table
from .clocks import Clock, clocks_of

_IDENTIFIER = re.compile(r"(?i)(?<![a-z])(?:id|no|nr|device|sensor|tag|node|station|site|channel|unit)(?![a-z])")
_STATUS = re.compile(r"(?i)(?<![a-z])(?:quality|status|flags?|q[ac]?)(?![a-z])")
SPARSEST = 0.1  # of its matrix, a long table holds at least this share, since some series may be slower than others
DENSE = 0.8  # from this share on, the keys need no other evidence
TRIED_VALUES = 2  # columns of numbers, of those with the most distinct ones
PUNCTUAL, ON_TIME = 0.6, 0.25  # this share of a logger's intervals lie within this share of their series' median
EXPLAINED = 0.5  # of the values' spread lies between the series, where those are different quantities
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
    clock: Clock
    keys: list[int]
    names: list[str]  # of the series
    series: np.ndarray  # of each of the table's rows
    row: np.ndarray  # and its row in the matrix
    stamps: np.ndarray  # of the matrix's rows
    aligned: bool  # whether clocks differed

    @property
    def filled(self) -> float:
        """The share of the matrix that has a row of the table."""
        return len(self.row) / len(self.stamps) / len(self.names)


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


def _measures(name: str, key: Key, series: np.ndarray) -> bool:
    """Whether a column of numbers is more than a status or a property of each series."""
    levels, codes = key
    varies = len(np.unique(series * len(levels) + codes)) > series.max() + 1
    return varies and len(levels) > FLAG_LEVELS and not _STATUS.search(name)


def _are_series(series: np.ndarray, stamps: np.ndarray, values: np.ndarray) -> bool:
    """Whether each reports at its own regular times, or has its own level. The customers in a list of sales do not."""
    punctual, within = 0, 0.0
    for rows in np.split(np.lexsort((stamps, series)), np.cumsum(np.bincount(series))[:-1]):
        intervals, own = np.diff(stamps[rows]), values[rows][~np.isnan(values[rows])]
        punctual += int(np.sum(np.abs(intervals - _usual(intervals)) < ON_TIME * _usual(intervals)))
        within += np.abs(own - np.median(own)).sum() if len(own) else 0
    return bool(
        punctual > PUNCTUAL * len(series) or within < (1 - EXPLAINED) * np.nansum(np.abs(values - np.nanmedian(values)))
    )


def _with(table: Table, columns: dict[int, Key], clock: Clock, value: int, known: Collection[str]) -> Long | None:
    """The table as a long one with this clock and this column of values, if it can be."""
    count, numeric = len(table.lines), [j for j in table.numeric if j in columns and j != value]
    candidates = {j: key for j, key in columns.items() if j != value and (known or 1 < len(key[0]) <= DISTINCT * count)}
    keys = _as_in_the_history(candidates, count, known) if known else _needed(candidates, clock.stamps)
    series, firsts = _series([columns[j] for j in keys], count)
    if not keys or any(_measures(table.names[j], columns[j], series) for j in numeric if j not in keys):
        return None
    row, aligned = _rows(series, clock.stamps)
    stamps = np.full(row.max() + 1, np.iinfo(np.int64).max)
    np.minimum.at(stamps, row, clock.stamps)
    long = Long(value, clock, keys, _names([columns[j] for j in keys], firsts), series, row, stamps, aligned)
    if known or long.filled >= DENSE:
        return long
    named = all(_IDENTIFIER.search(table.names[j]) for j in keys if j in numeric)
    sparse = named and long.filled >= SPARSEST
    return long if sparse and _are_series(series, clock.stamps, table.values[:, table.numeric.index(value)]) else None


def found_in(table: Table, known: Collection[str] = ()) -> Long | None:
    """None unless it has times, keys and one column of values. `known` are the names of a history's series."""
    if len(table.numeric) > MOST_NUMERIC or len(table.columns) < 3 or not (clocks := clocks_of(table)):
        return None
    timing = {j for clock in clocks for j in clock.columns}
    columns = {j: numbered(cells) for j, cells in enumerate(table.columns) if j not in timing}

    def unlikely(j: int) -> tuple[bool, int]:
        return bool(_IDENTIFIER.search(table.names[j]) or _STATUS.search(table.names[j])), -len(columns[j][0])

    values = sorted((j for j in table.numeric if j in columns), key=unlikely)[:TRIED_VALUES]
    found = (_with(table, columns, clock, value, known) for value in values for clock in clocks)
    return max(filter(None, found), key=lambda long: long.filled, default=None)
