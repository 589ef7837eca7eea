"""Launches the kernels of rows.cu and tiles.cu. CuPy checks neither types nor strides, so this sees to both."""

from functools import cache
from itertools import accumulate
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..convex.cuda_huber import C_TYPES
from ..entries import Dense
from ..protocols import Array, Device, Sums
from . import problem
from .entries import LARGEST
from .plain import RowUpdate
from .problem import ColumnSums, RowModel, RowSums, Solved, Start

BLOCK = 64  # few threads, since each needs many registers
# The rows of the kernels' `numbers`. A row's parameters come first, in their order.
NUMBERS = (*problem.PARAMETERS, "variance", "prior_weight", "weight", "tie_floor", "beyond")
FOUND = NUMBERS[:-2]


def _source(file: str, real: str, **names: Any) -> str:
    names |= {"REAL": C_TYPES[real], "BLOCK": BLOCK}
    names |= {name: f"((REAL){v!r})" for name, v in vars(problem).items() if name.isupper() and np.isscalar(v)}
    head = "".join(f"#define {name} {value}\n" for name, value in names.items())
    return f"{head}enum {{ {', '.join(NUMBERS).upper()} }};\n" + Path(__file__).with_name(file).read_text()


def source(real: str, exact: bool) -> str:
    """Of one specialisation of the update."""
    return _source("rows.cu", real, EXACT=int(exact))


def tile_source(real: str, data: str, paired: bool) -> str:
    return _source("tiles.cu", real, DATA=C_TYPES[data], PAIRED=int(paired))


@cache
def _module(cupy: Any, write: Any, *specialisation: Any) -> Any:
    return cupy.RawModule(code=write(*specialisation))


class _Solved(Solved):
    """Whose parameters lie together already."""

    numbers: Array

    def parameters(self, xp: Any) -> Array:
        return self.numbers[: len(problem.PARAMETERS)].T


class _Tile(NamedTuple):
    """In the kernels' order, with the rows along the last axis."""

    residuals: Array
    weights: Array
    precisions: Array
    scores: Array
    covariance: Array
    numbers: Array


class CudaRowUpdate(RowUpdate):
    """For real data. A tile takes three kernels of ours, three products and one sum."""

    def __init__(self, device: Device, model: RowModel) -> None:
        super().__init__(device, model)
        ordinary = np.full((2, self.n), np.nan) if model.ordinary is None else model.ordinary
        errors = np.ones(self.n) if model.typical_error is None else model.typical_error
        self.columns = device.upload(np.vstack([1 / model.noise, model.fill, *ordinary, errors]), np.float64)
        k, packed = self.k, len(self.omega)
        # The factors' heights in each product of `summands`.
        self.products = (k + model.probe.shape[1], self.n), (1 + 2 * packed * bool(model.exact), self.n)
        self.row_product = 2 * k + 3, 2 * k + packed

    def held(self, *arrays: np.ndarray) -> list[Array]:
        """In one transfer."""
        whole = self.device.upload(np.concatenate([array.ravel() for array in arrays]), self.real)
        return _apart(whole, [array.shape for array in arrays])

    def _launch(self, module: Any, name: str, m: int, *arguments: Any) -> None:
        if m:
            module.get_function(name)((-(-m // BLOCK),), (BLOCK,), arguments)

    def _updated(self, tile: Dense, start: Start | None) -> tuple[_Tile, Any]:
        """Also the module of tiles.cu that suits the tile."""
        xp, real, model, (m, n), k = self.xp, self.real, self.model, tile.y.shape, self.k
        x, paired, exact = xp.ascontiguousarray(tile.y), model.typical_error is not None, bool(model.exact)
        x = x.view(np.finfo(x.dtype).dtype) if paired else x if x.dtype.name in C_TYPES else x.astype(np.float64)
        out = _Tile(*(xp.empty((height, m), dtype=real) for height in (n, n, n, k, len(self.omega), len(NUMBERS))))
        sizes, around = (
            [np.int64(size) for size in (m, n, k)],
            _module(xp, tile_source, real.name, x.dtype.name, paired),
        )
        rules = np.float64(LARGEST[real.itemsize]), np.bool_(model.zeros_count), np.bool_(model.tied_rows)
        self._launch(around, "prepare_rows", m, x, self.columns, self.mean, *sizes, *rules, *out[:4], out.numbers)
        if start is not None:
            out.scores[...], out.numbers[0], out.numbers[1] = start.scores.T, start.raw, start.freedom
        V, whitener, _, *others = self.arrays()
        steps = np.int64(problem.reweighting_steps(exact, start is None)), np.bool_(start is None)
        workspace, numbers = xp.empty((3 * k + len(self.omega), m), dtype=real), map(real.type, self.numbers())
        module = _module(xp, source, real.name, exact)
        self._launch(module, "update_rows", m, V, whitener, *others, *numbers, *sizes, *steps, *out, workspace)
        return out, around

    @staticmethod
    def _solved(tile: _Tile) -> Solved:
        numbers = {name: tile.numbers[place] for place, name in enumerate(FOUND)}
        solved = _Solved(scores=tile.scores.T, covariance=tile.covariance.T, **numbers)
        solved.numbers = tile.numbers
        return solved

    def rows(self, tile: Dense, start: Start | None) -> Solved:
        return self._solved(self._updated(tile, start)[0])

    def summed(self, tile: Dense, start: Start | None) -> tuple[Solved, Sums]:
        (out, module), xp, m, real = self._updated(tile, start), self.xp, tile.height, self.real
        heights = *(shape[0] for shape in self.products), *self.row_product, 3 * self.n + 4
        of_errors, of_weights, left, right, plain = terms = [xp.empty((height, m), dtype=real) for height in heights]
        sizes = *map(np.int64, (m, self.n, self.k, self.probe.shape[1])), np.bool_(self.model.exact)
        self._launch(module, "summands", m, self.whitener, self.probe, self.mean, self.prior, *sizes, *out, *terms)
        shapes = [*self.products, self.row_product]
        products = xp.empty(sum(a * b for a, b in shapes), dtype=real)
        factors = (of_errors, out.residuals), (of_weights, out.weights), (left, right)
        for (A, B), product in zip(factors, _apart(products, shapes), strict=True):
            self.device.matmul(A, B.T, out=product)
        return self._solved(out), (products, plain.sum(axis=1, dtype=np.float64))

    def arranged(self, sums: list[np.ndarray]) -> tuple[RowSums, ColumnSums]:
        (by_errors, by_weights, by_row), k = _apart(sums[0], [*self.products, self.row_product]), self.k
        (seen, kept, squares), (count, cost, prior_weight, beyond) = sums[1][:-4].reshape(3, -1), sums[1][-4:, None]
        hessian, covariance = np.split(by_weights[1:], 2)
        z, B, packed = slice(k), slice(k, 2 * k), slice(2 * k, None)
        first, posterior, loading_errors = by_row[2 * k, z], by_row[2 * k + 1, packed], by_row[2 * k + 2, packed]
        return (
            RowSums(count, cost, prior_weight, first, by_row[z, z], posterior, by_row[B, B], loading_errors),
            ColumnSums(beyond, seen, kept, by_weights[0], squares, by_errors[:k], hessian, covariance, by_errors[k:]),
        )


def _apart(flat: Array, shapes: list[Any]) -> list[Array]:
    """Views of it, one after the other."""
    edges = [0, *accumulate(int(np.prod(shape)) for shape in shapes)]
    return [flat[lo:hi].reshape(shape) for lo, hi, shape in zip(edges, edges[1:], shapes, strict=False)]
