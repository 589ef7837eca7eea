"""Matrix products for tiles that are already in cache.

BLAS packs its operands and clears its output first, which at these sizes costs as much as the product.
The code is compiled once, as a C function that Python and the other kernels both call.
"""

from functools import cache
from typing import Any

import llvmlite.binding as llvm
import numpy as np
from numba import types

from ..protocols import Array
from .jit import c_function, helper
from .simd import BLOCKS, DOT_BLOCK, VECTOR_BYTES, copy_entry, dot_panel, panel

WIDEST = BLOCKS[-1][0]
DEPTH, ROWS = 256, 240  # of a block of A; it and a panel of B stay in cache
LARGE = 300  # where all three sizes exceed this, packing pays and BLAS takes over
ADD, UPPER, MIRROR = 1, 2, 4  # add to C; skip what lies below the diagonal; fill that in from above
DOTS = 8  # B is given transposed, and C += AB; see `dot_panel`
NOTHING = 0, 0  # to prefetch
DOT_WIDTH = DOT_BLOCK[1]
_SIGNATURE = types.void(*[types.int64] * 14)
_external: Any = types.ExternalFunction("splitspcp_gemm", _SIGNATURE)


def _gemm(
    size: int,
    a: int,
    a_row: int,
    a_step: int,
    b: int,
    b_row: int,
    c: int,
    c_row: int,
    m: int,
    n: int,
    depth: int,
    how: int,
    ahead: int,
    wanted: int,
) -> None:
    """Addresses and strides are in bytes, and `size` is that of an entry."""
    if how & DOTS:
        for j in range(0, n, DOT_WIDTH):
            dot_panel(
                size, (a, a_row, a_step, b + j * b_row, b_row, c + j * size, c_row, m, depth, min(DOT_WIDTH, n - j))
            )
        return
    lanes = VECTOR_BYTES // size
    vectors = (n + lanes - 1) // lanes
    # The widest panel falls out of the first-level cache. It pays only where few rows come in fives.
    widest = min(WIDEST, 3 if how & UPPER else 5 if m < 32 and -m % 5 < -m % 8 else 4)
    panels = (vectors + widest - 1) // widest
    pace = min(wanted // max(1, m * depth * panels), 16)  # bytes to prefetch for each entry of A in a panel
    for k in range(0, max(depth, 1), DEPTH):
        for i in range(0, m, ROWS):
            for p in range(panels):
                lo, hi = vectors * p // panels * lanes, min(n, vectors * (p + 1) // panels * lanes)
                rows = min(ROWS, (min(m, hi) if how & UPPER else m) - i)
                left, right, out = a + i * a_row + k * a_step, b + k * b_row + lo * size, c + i * c_row + lo * size
                part, add = min(DEPTH, depth - k), (how & ADD) + k
                panel(size, hi - lo, (left, a_row, a_step, right, b_row, out, c_row, rows, part, add, ahead, pace))
                ahead += pace * max(rows, 0) * part
    for i in range(m if how & MIRROR else 0):
        for j in range(i):
            copy_entry(size, c + j * c_row + i * size, c + i * c_row + j * size)


@cache
def load() -> Any:
    """Must run before any kernel that calls `gemm` is compiled or read from the cache."""
    compiled = c_function(_gemm, _SIGNATURE)
    llvm.add_symbol(_external.symbol, compiled.address)
    return compiled


@helper
def gemm(size: int, a: tuple, b: tuple, c: tuple, shape: tuple, how: int, ahead: tuple) -> None:
    """C = AB for kernels: a is (address, row stride, column stride), b and c are (address, row stride),
    shape is (rows, columns, inner), and ahead is (address, bytes) of memory to prefetch meanwhile."""
    _external(
        size, a[0], a[1], a[2], b[0], b[1], c[0], c[1], shape[0], shape[1], shape[2], how, ahead[0] or a[0], ahead[1]
    )


def prefers_dots(columns: int, size: int) -> bool:
    """Whether a product with so few columns is quicker with DOTS, by a count of instructions."""
    lanes = VECTOR_BYTES // size
    return 10 * -(-columns // DOT_WIDTH) < lanes * (-(-columns // lanes) + 1.4)


def matmul(A: Array, B: Array, out: Array | None = None, symmetric: bool = False) -> Array:
    """AB. Set `symmetric` if it is known to be."""
    if out is None:
        out = np.empty((len(A), B.shape[1]), B.dtype)
    suits = A.dtype == B.dtype == out.dtype and B.strides[1] == out.strides[1] == B.itemsize
    if not (suits and out.size) or min(*out.shape, len(B)) > LARGE:
        return np.matmul(A, B, out=out)
    if A.shape[1] != len(B) or out.shape != (len(A), B.shape[1]):
        raise ValueError(f"cannot multiply {A.shape} by {B.shape} into {out.shape}")
    operands = A.ctypes.data, *A.strides, B.ctypes.data, B.strides[0], out.ctypes.data, out.strides[0]
    load().ctypes(B.itemsize, *operands, *out.shape, len(B), symmetric * (UPPER | MIRROR), operands[0], 0)
    return out
