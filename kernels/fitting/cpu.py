"""Hands dense real tiles to the compiled row update."""

import numpy as np

from ..compiler import gemm
from ..compiler.lanes import LANES, SQUARE
from ..entries import Dense
from ..protocols import Array, Device, Slot
from . import cpu_rows
from .cpu_entries import tie_floors, whiten
from .cpu_rows import Operands, Work
from .entries import LARGEST, whitened
from .plain import RowUpdate
from .problem import ColumnSums, RowModel, Solved, Start, reweighting_steps


def _rounded_up(count: int, unit: int) -> int:
    return count + -count % unit


def _flat(tile: Dense) -> Array:
    x = tile.y.ravel()
    x.flags.writeable = False  # or each kind of array would be compiled for anew
    return x


class CpuRowUpdate(RowUpdate):
    threaded = True

    def __init__(self, device: Device, model: RowModel) -> None:
        super().__init__(device, model)
        gemm.load()
        self.operands = Operands._make([*self.arrays(), *self.numbers(), bool(model.exact), bool(model.zeros_count)])
        self.columns = np.vstack([1 / model.noise, model.fill, *(() if model.ordinary is None else model.ordinary)])
        self.first_width = self.k + model.probe.shape[1]
        self.second_width = 2 * len(self.omega) * model.exact

    def _work(self) -> Work:
        n, packed = _rounded_up(self.n, SQUARE), len(self.omega)
        width = _rounded_up(max(self.first_width, self.second_width), SQUARE)
        edges = np.cumsum([0, *[n] * 4, *[self.k] * 4, packed, packed, cpu_rows.ROW_NUMBERS, width, width])
        whole = self.device.scratch(Slot.IMAGE, (int(edges[-1]), LANES), self.real)
        *arrays, turned = (whole[lo:hi] for lo, hi in zip(edges, edges[1:], strict=False))
        return Work._make([*arrays, turned.reshape(LANES, width)])

    def _entries(self, tile: Dense) -> tuple[Array, Array, int]:
        """In whole blocks, as `update_rows` takes them."""
        model, m, scratch = self.model, tile.height, self.device.scratch
        shape = _rounded_up(m, LANES), _rounded_up(self.n, SQUARE)
        uneven = model.ordinary is not None or model.typical_error is not None
        Y, P = scratch(Slot.TILE, shape, self.real), scratch(Slot.LOW_RANK, (shape[0] * uneven, shape[1]), self.real)
        Y[m:] = np.nan
        if model.typical_error is None:
            return Y, P, whiten(_flat(tile), Y, P, self.columns, LARGEST[self.real.itemsize])
        y, precision, tested, beyond = whitened(tile, model)
        Y[:m, : self.n], P[:m, : self.n] = np.where(precision > 0, y, np.nan), 2 * tested - precision
        return Y, P, int(beyond)

    def _run(self, tile: Dense, start: Start | None, summed: bool) -> tuple[Solved, ColumnSums]:
        (Y, P, beyond), m, k = self._entries(tile), tile.height, self.k
        scores, covariance = (np.empty((height, len(Y)), self.real) for height in (k, len(self.omega)))
        numbers = np.ones((cpu_rows.TIE_FLOOR + 1, len(Y)), self.real)
        scores[...], numbers[cpu_rows.TIE_FLOOR, :m] = self.mean[:, None], 0
        if self.model.tied_rows:
            tie_floors(_flat(tile.having(tile.y.real)), numbers[cpu_rows.TIE_FLOOR], self.columns)
        if start is not None:
            scores[:, :m], numbers[cpu_rows.RAW, :m], numbers[cpu_rows.FREEDOM, :m] = start.scores.T, *start[1:]
        widths = 4, self.first_width, self.second_width
        counts, first, second = sums = [np.zeros((self.n * summed, width), self.real) for width in widths]
        cold, steps = start is None, reweighting_steps(self.model.exact, start is None)
        cpu_rows.update_rows(Y, P, self.operands, self._work(), cold, steps, scores, covariance, numbers, *sums)
        raw, freedom, *others = numbers[: cpu_rows.TIE_FLOOR, :m]
        solved = Solved(scores[:, :m].T, raw, freedom, covariance[:, :m].T, *others)
        hessian, loading_errors = second.T[: self.second_width // 2], second.T[self.second_width // 2 :]
        return solved, ColumnSums._make(
            [np.full(1, beyond), *counts.T, first.T[:k], hessian, loading_errors, first.T[k:]]
        )

    def rows(self, tile: Dense, start: Start | None) -> Solved:
        return self._run(tile, start, False)[0] if type(tile) is Dense else super().rows(tile, start)

    def __call__(self, tile: Dense, start: Start | None) -> tuple[Solved, ColumnSums]:
        return self._run(tile, start, True) if type(tile) is Dense else super().__call__(tile, start)
