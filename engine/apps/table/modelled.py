"""The cells of a table that are modelled, and the limits of those that are censored."""

from typing import Any, NamedTuple

import numpy as np

from ...formats.tables.cells import is_missing
from ...formats.tables.table import Table
from .shapes import Shape, as_it_stands, shape_of

ANSWERS = ({"no", "yes"}, {"n", "y"}, {"false", "true"}, {"f", "t"}, {"off", "on"})  # each sorts with "no" first


class Modelled(NamedTuple):
    """Arrays are the table's rows × the shape's columns, but for X, which is as it is fitted."""

    shape: Shape
    values: np.ndarray
    below: np.ndarray
    above: np.ndarray
    X: np.ndarray
    series: list[str]  # the names of X's columns
    answers: dict[int, list[Any]]  # the two words of each column of yes and no

    @property
    def shown(self) -> np.ndarray:
        """Each cell's value, or its limit."""
        return np.fmin(np.fmax(self.values, self.above), self.below)

    @property
    def titles(self) -> np.ndarray:
        """The name of each cell's series."""
        return np.array(self.series, object)[self.shape.column % len(self.series)]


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


def modelled(table: Table, period: int | None, convex: bool) -> Modelled:
    shape = None if convex and not period else shape_of(table, period)
    answers = {} if shape or convex else _answers(table)
    shape = shape or as_it_stands(table, table.numeric + list(answers))
    places = {j: at for at, j in enumerate(table.numeric)}
    own, extra = [places[j] for j in shape.columns if j not in answers], [codes for codes, _ in answers.values()]
    values = np.column_stack([table.values[:, own], *extra])
    below = above = np.broadcast_to(np.nan, values.shape)
    if table.censored:
        below, above = (
            np.column_stack([bound[:, own], *(codes * np.nan for codes in extra)]) for bound in _limits(table)
        )
    series, words = (
        shape.series or [table.names[j] for j in shape.columns],
        {j: pair for j, (_, pair) in answers.items()},
    )
    return Modelled(shape, values, below, above, shape.spread(values), series, words)
