"""Which cells of a table are changed, and to what. Arrays here are the table's rows × its modelled columns."""

from typing import NamedTuple

import numpy as np

from ...formats.tables.numerals import Style
from ...predictive.kinds import Kinds
from ...predictive.relations import Relations, obeying, relations_of, vouched_for
from .review import Mark

REPLACED = 0.6  # the least probability of a replaced cell. At 0.9, a third of gross errors in skewed columns would stay
MATTERS = 0.5  # of its column's scale: a smaller change is not worth the risk of losing a true figure
PATTERN, PATTERN_CELLS = 0.25, 2  # this share of a row's cells, and so many, that are off the same way are no accident
UNUSUAL = 4.0  # unless most rows have some: their count must then be so many standard deviations above the usual one


class Cells(NamedTuple):
    values: np.ndarray  # NaN for a gap or a censored cell
    expected: np.ndarray
    low: np.ndarray  # its range, which is NaN after a convex solve
    high: np.ndarray
    probability: np.ndarray  # NaN after a convex solve
    size: np.ndarray  # of the change to `expected`, in its column's scale
    listed: np.ndarray
    gaps: np.ndarray  # that may be filled
    frozen: np.ndarray  # formulas, words and censored cells
    undetected: np.ndarray  # gaps that count as lying below detection


class Decisions(NamedTuple):
    """`filled` and `cleaned` have the new values, and NaN for a cell that stays."""

    filled: np.ndarray
    cleaned: np.ndarray
    relations: Relations
    expected: np.ndarray  # as in `Cells`, but a replaced cell's is what replaces it, and its range holds that
    low: np.ndarray
    high: np.ndarray


def _unlike_the_rest(cells: Cells, wanted: np.ndarray) -> np.ndarray:
    """Cells in rows that the model does not reach, so that their expected values cannot be trusted: it would make a
    new record of some column there, or a whole group of cells departs from it together."""
    values, expected = cells.values, cells.expected
    record = wanted & ((expected > np.fmax.reduce(values)) | (expected < np.fmin.reduce(values)))
    found = record.any(axis=1, keepdims=True) & (np.count_nonzero(wanted, axis=1, keepdims=True) > 1)
    for side in (cells.listed & (values > expected), (cells.listed & (values < expected)) | cells.undetected):
        count = side.sum(axis=1, keepdims=True)
        usual = float(np.median(count))
        by_chance = usual + UNUSUAL * usual**0.5
        found = found | side & (count >= max(PATTERN * values.shape[1], PATTERN_CELLS, by_chance))
    return found


def decide(
    cells: Cells, kinds: Kinds | None, styles: list[Style], least: float, marks: dict[tuple[int, int], Mark]
) -> Decisions:
    """`kinds` are the columns', or None where one column holds several series."""
    values, listed, gaps = cells.values, cells.listed, cells.gaps

    def possible(X: np.ndarray, which: np.ndarray) -> np.ndarray:
        X = X.copy()
        for j in np.flatnonzero(which.any(axis=0)).tolist():
            own = X[which[:, j], j]
            # A rule knows better than the column's least value so far, but not better than its sign.
            own = np.maximum(own, 0) if kinds and kinds.low[j] >= 0 else own
            X[which[:, j], j] = styles[j].rounded(own)
        return X

    sizes = np.nan_to_num(np.fmax.reduce(np.abs(values))).tolist()
    steps = np.array([style.step(size) for style, size in zip(styles, sizes, strict=True)])
    relations = relations_of(np.where(listed | cells.frozen, np.nan, values), steps)
    wanted = (
        listed & ~cells.frozen & ~(cells.probability < least) & ((cells.size >= MATTERS) | np.isnan(cells.probability))
    )
    wanted &= ~_unlike_the_rest(cells, wanted)
    wanted &= ~vouched_for(relations, values, np.where(wanted, cells.expected, values))
    ordered, typed = np.zeros(values.shape, bool), np.full(values.shape, np.nan)
    for cell, mark in marks.items():
        wanted[cell], ordered[cell] = False, mark.replace and mark.typed is None
        typed[cell] = np.nan if mark.typed is None else mark.typed
    given, gaps = ~np.isnan(typed), gaps & np.isnan(typed)
    proposal = possible(cells.expected, gaps | wanted | ordered)

    variance, summed = (cells.high - cells.low) ** 2, np.zeros(values.shape, bool)
    for rule in relations.sums:
        summed |= rule.weights != 0

    def changed(base: np.ndarray, free: np.ndarray) -> np.ndarray:
        X, failed = obeying(relations, np.where(free, proposal, base), free, variance, listed & ~given, possible)
        # A sum gives a cell's value. An order gives only a bound, which is no replacement outside the cell's range.
        failed |= free & wanted & ~summed & (proposal != X) & ((cells.low > X) | (cells.high < X))
        if (failed & wanted).any():  # those cells are only listed, and the gaps beside them go by what stands
            return changed(base, free & ~(failed & wanted))
        X = np.where(failed, np.where(ordered, proposal, base), X)
        return np.where(values == X, np.nan, X)

    filled = changed(np.where(given & np.isnan(values), typed, values), gaps)
    cleaned = changed(np.where(given, typed, values), gaps | wanted | ordered)
    expected = np.where((wanted | ordered) & ~np.isnan(cleaned), cleaned, cells.expected)
    # A total may move a cell towards its own value, so the range moves along, and stays on this side of that value.
    shift = np.where((expected < cells.low) | (expected > cells.high), expected - cells.expected, 0)
    low, high, halfway = cells.low + shift, cells.high + shift, (expected + values) / 2
    low = np.where((shift != 0) & (values < expected), np.maximum(low, halfway), low)
    high = np.where((shift != 0) & (values > expected), np.minimum(high, halfway), high)
    return Decisions(filled, cleaned, relations, expected, low, high)
