"""Columns that are the exact sum of some others. Such a column shares its parts' noise, which would pass for
components, so it is left out of the fit and gets the sum of their L."""

from itertools import product
from typing import NamedTuple

import numpy as np

MOST_COLUMNS = 64  # among which totals are looked for, since the search grows with the cube of their number
TRIALS, SPARE_ROWS = 12, 6  # sets of rows, one of which must be free of faults in a sum, and their rows beyond its size
EXACT = 0.01  # of a spread: what rounding may leave of a sum
HOLDS = 0.75  # of the rows that have all its entries, at least
LEFT = 3  # columns must remain besides, or the sums are all the structure that there is


class Total(NamedTuple):
    column: int
    parts: np.ndarray
    signs: np.ndarray  # ±1 for each part


def _holds(x: np.ndarray, total: Total, spread: np.ndarray) -> bool:
    misses = np.abs(x[:, total.parts] @ total.signs - x[:, total.column])
    misses = misses[~np.isnan(misses)]
    tolerance = EXACT * min(spread[total.column], spread[total.parts].min())
    return len(misses) > x.shape[1] + SPARE_ROWS and bool(np.mean(misses <= tolerance) >= HOLDS)


def _candidates(x: np.ndarray, spread: np.ndarray) -> list[Total]:
    """The columns that are ±1 combinations of those before them, in one of a few small sets of rows."""
    size, rng, found = x.shape[1] + SPARE_ROWS, np.random.default_rng(0), []
    fullest = np.argsort(np.isnan(x).sum(axis=1), kind="stable")
    fullest = fullest[: max(2 * size, np.count_nonzero(~np.isnan(x).any(axis=1)))]
    blocks = np.nan_to_num(x[np.array([rng.choice(fullest, size, replace=False) for _ in range(TRIALS)])])
    blocks = (blocks - blocks.mean(axis=1, keepdims=True)) / spread
    dependent = np.abs(np.asarray(np.linalg.qr(blocks, mode="r")).diagonal(0, 1, 2)) < EXACT
    for block, own in zip(blocks, dependent, strict=True):
        for column in np.flatnonzero(own).tolist() if 2 * own.sum() < len(own) else ():
            before = np.flatnonzero(~own[:column])
            weights = np.linalg.lstsq(block[:, before], block[:, column])[0] * spread[column] / spread[before]
            signs = np.rint(weights.clip(-2, 2))
            if np.abs(signs).max(initial=0) == 1 and np.count_nonzero(signs) > 1:
                found.append(Total(column, before[signs != 0], signs[signs != 0]))
    return found


def _as_plain_sums(totals: list[Total], count: int) -> list[Total]:
    """a = t − b − c is t = a + b + c. Gauss–Jordan steps are taken for as long as they leave fewer minus signs."""
    relations, pivots = np.zeros((len(totals), count)), [total.column for total in totals]
    for row, total in zip(relations, totals, strict=True):
        row[total.column], row[total.parts] = -1, total.signs
    for i, j in list(product(range(len(totals)), range(count))) * 2:
        if relations[i, j] > 0:
            swapped = relations - np.outer(relations[:, j], relations[i])
            swapped[i] = -relations[i]
            if np.abs(swapped).max() == 1 and np.count_nonzero(swapped < 0) < np.count_nonzero(relations < 0):
                relations, pivots[i] = swapped, j
    relations[np.arange(len(totals)), pivots] = 0
    return [Total(pivot, np.flatnonzero(row), row[row != 0]) for pivot, row in zip(pivots, relations, strict=True)]


def find_totals(sample: np.ndarray, spread: np.ndarray, candidates: np.ndarray) -> tuple[Total, ...]:
    """Among the columns that are `candidates`. No part is itself a total."""
    columns = np.flatnonzero(candidates)
    if not LEFT < len(columns) <= MOST_COLUMNS or len(sample) < 2 * (len(columns) + SPARE_ROWS):
        return ()
    columns = columns[np.argsort(spread[columns], kind="stable")]  # so that a total usually comes after its parts
    x, found = sample[:, columns], list[Total]()
    for total in _candidates(x, spread[columns]):
        clashes = any(total.column in (other.column, *other.parts) or other.column in total.parts for other in found)
        if not clashes and len(columns) - len(found) > LEFT and _holds(x, total, spread[columns]):
            found.append(total)
    plain = _as_plain_sums(found, len(columns))
    return tuple(Total(int(columns[total.column]), columns[total.parts], total.signs) for total in plain)
