"""Launches the row update of rows.cu. CuPy checks neither types nor strides, so this sees to both."""

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ..entries import Dense
from ..protocols import Array
from . import problem
from .entries import Whitened, tie_floor
from .plain import RowUpdate
from .problem import Solved, Start

BLOCK = 64  # few threads, since each holds a row's Hessian


def source(real: str, rank: int, exact: bool) -> str:
    """The CUDA source of one specialisation."""
    names = {"REAL": {"float32": "float", "float64": "double"}[real], "RANK": rank, "EXACT": int(exact), "BLOCK": BLOCK}
    names |= {name: f"((REAL){value!r})" for name, value in vars(problem).items() if name.isupper()}
    head = "".join(f"#define {name} {value}\n" for name, value in names.items())
    return head + Path(__file__).with_name("rows.cu").read_text()


@cache
def _kernel(cupy: Any, real: str, rank: int, exact: bool) -> Any:
    return cupy.RawModule(code=source(real, rank, exact)).get_function("update_rows")


class CudaRowUpdate(RowUpdate):
    """For real data. The sums that follow the update are cuBLAS's."""

    def solve(self, tile: Dense, entries: Whitened, start: Start | None) -> tuple[Solved, Dense, Array, Array]:
        xp, real, m, k, exact = self.xp, self.real, tile.height, self.k, bool(self.model.exact)
        residuals, precisions = (xp.ascontiguousarray(a.T) for a in (entries.y, 2 * entries.tested - entries.precision))
        weights, covariance = xp.zeros_like(residuals), xp.empty((len(self.omega), m), dtype=real)
        scores, numbers = xp.empty((k, m), dtype=real), xp.ones((len(Solved._fields) - 1, m), dtype=real)
        scores[...], numbers[-1] = self.mean[:, None], tie_floor(tile, entries.y, self.model)
        if start is not None:
            scores[...], numbers[0], numbers[1] = start.scores.T, start.raw, start.freedom
        V, whitener, _, *others = self.arrays()
        sizes = *map(np.int64, (m, self.n, k, problem.reweighting_steps(exact, start is None))), np.bool_(start is None)
        operands = V, whitener, *others, *map(real.type, self.numbers()), *sizes
        if m:
            launch = _kernel(xp, real.name, 1 << max(k - 1, 7).bit_length(), exact)  # a rank that grows compiles rarely
            launch(
                (-(-m // BLOCK),), (BLOCK,), (*operands, residuals, weights, precisions, scores, covariance, numbers)
            )
        solved = Solved(scores.T, numbers[0], numbers[1], covariance.T, *numbers[2:-1])
        return solved, tile.having(residuals.T), weights.T, (weights >= precisions).astype(real).T
