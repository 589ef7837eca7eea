"""Launches the kernel of sieve.cu. The rest of a tile's work in `fit` is CuPy's own."""

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ..convex.cuda_huber import BLOCK, C_TYPES
from ..entries import Dense, Sieved
from ..protocols import Array

MOST_BLOCKS = 1024


def source(real: str, ranged: bool) -> str:
    head = f"#define REAL {C_TYPES[real]}\n#define RANGED {int(ranged)}\n#define BLOCK {BLOCK}\n"
    return head + Path(__file__).with_name("sieve.cu").read_text()


@cache
def _kernel(cupy: Any, real: str, ranged: bool) -> Any:
    return cupy.RawModule(code=source(real, ranged)).get_function("sieve")


class CudaDense(Dense):
    def sieve(self, L: Array, variance: Array, cut: float, doubt: Array | None = None, kept: Any = None) -> Sieved:
        if doubt is not None or L.dtype.kind == "c" or not L.size:
            return super().sieve(L, variance, cut, doubt, kept)
        xp, real, ranged = self.xp, L.dtype, self.ordinary is not None
        y, L, variance, ordinary = (
            xp.ascontiguousarray(a, dtype=real) for a in (self.y, L, variance, self.ordinary if ranged else variance)
        )
        kept, blocks = xp.empty_like(L), max(1, min(MOST_BLOCKS, L.size // (16 * BLOCK)))
        arguments = y, L, kept, variance, ordinary, np.int64(L.size), np.int64(L.shape[1]), real.type(cut)
        _kernel(xp, real.name, ranged)((blocks,), (BLOCK,), arguments)
        return Sieved(L, kept, self.row_sums(kept), self.row_sums(L * L))
