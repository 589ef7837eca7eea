"""X with its fit, as tiles with a halo. Their lines are the user's rows, or their columns if the shards are turned."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from ..kernels.devices.cpu import Cpu
from ..predictive.field.lattice import ABSENT
from ..predictive.field.tile import Run
from ..predictive.field.tiling import Batch
from ..predictive.sample import Patch
from ..refit.linear import LinearModel
from ..refit.places import EMPTY, STATE
from .shards import Answers, Arrays, Shards, Solve

T = TypeVar("T")
Work = Callable[[Run, slice], Any]  # of a run, and of the rows of its patch that it answers for


def _patch(columns: LinearModel | None, lines: np.ndarray, arrays: Arrays) -> Patch:
    """If the lines are the user's `columns`, their factors are in that model."""
    return Patch(arrays[0], columns.right.T[lines], columns.parameters[lines]) if columns else Patch(*arrays)


def _is_empty(parameters: np.ndarray) -> np.ndarray:
    return parameters[:, STATE] == EMPTY


def _solve(
    work: Work, linear: LinearModel, columns: LinearModel | None, batch: Batch, arrays: Arrays, host: Cpu
) -> Answers:
    read, found = batch.read, dict[int, tuple[np.ndarray, Any]]()
    patch = _patch(columns, read, arrays)

    def solve(number: int) -> None:
        span = batch.spans[number]
        rows = batch.rows.part(span.sites).listed()
        real = rows.lines != ABSENT
        own, lines = slice(int(real[: span.own.start].sum()), int(real[: span.own.stop].sum())), rows.lines[real]
        if own.stop > own.start:
            run = Run(linear, patch.take(np.searchsorted(read, lines)), rows, batch.compiled, span.number)
            found[number] = lines[own], work(run, own)

    host.deal(solve, len(batch.spans))
    return [found[number] for number in sorted(found)]


class Tiles:
    """The `shards` have U and the rows' parameters beside X, and `linear` is of the user's columns."""

    def __init__(self, shards: Shards, linear: LinearModel, empty_rows: bool) -> None:
        self.shards, self.turned, self._columns = shards, shards.turned, linear if shards.turned else None
        if self.turned:
            U, parameters = map(shards.whole, shards.others)
            right = np.ascontiguousarray(U.T)
            self.linear = replace(linear, right=right, parameters=parameters, transposed=not linear.transposed)
            self.live = linear.parameters[:, STATE] != EMPTY
        else:
            self.linear, self.live = linear, np.broadcast_to(True, shards.count)  # which takes no memory
            if empty_rows:
                self.live = self.live.copy()
                self.live[shards.where(_is_empty, shards.others[1])] = False

    def on_sample(self, function: Callable[[Patch], T], lines: np.ndarray) -> T:
        """Of these rising lines."""
        return self.shards.on_lines(lambda arrays: function(_patch(self._columns, lines, arrays)), lines)

    def solver(self, work: Work) -> Solve:
        return partial(_solve, work, self.linear, self._columns)
