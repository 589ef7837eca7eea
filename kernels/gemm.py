"""Matrix products for tiles that are already in cache.

BLAS packs its operands and clears its output first, which at these sizes costs as much as the product.
"""

import numpy as np
from numba import types

from .jit import helper, kernel
from .protocols import Array
from .simd import HEIGHTS, VECTOR_BYTES, panel

WIDEST = len(HEIGHTS)
DEPTH, ROWS = 256, 240  # of a block of A; it and a panel of B stay in cache


@helper
def gemm(A: Array, B: Array, C: Array, add: bool, upper: bool) -> None:
    """C = AB, or C += AB. Rows of B and C are contiguous. `upper` may skip what is below the diagonal."""
    (m, n), depth, size = C.shape, B.shape[0], C.itemsize
    lanes = max(VECTOR_BYTES, 16) // size
    vectors = (n + lanes - 1) // lanes
    widest = min(WIDEST, 3) if upper else WIDEST
    panels = (vectors + widest - 1) // widest
    a, b, c = np.int64(A.ctypes.data), np.int64(B.ctypes.data), np.int64(C.ctypes.data)
    (a_row, a_step), b_row, c_row = A.strides, B.strides[0], C.strides[0]
    for k in range(0, max(depth, 1), DEPTH):
        for i in range(0, m, ROWS):
            for p in range(panels):
                lo, hi = vectors * p // panels * lanes, min(n, vectors * (p + 1) // panels * lanes)
                rows = min(ROWS, (min(m, hi) if upper else m) - i)
                if rows > 0:
                    left, right, out = (
                        a + i * a_row + k * a_step,
                        b + k * b_row + lo * size,
                        c + i * c_row + lo * size,
                    )
                    more = min(DEPTH, depth - k), np.int64(add or k > 0)
                    panel(C, hi - lo, (left, a_row, a_step, right, b_row, out, c_row, rows, more[0], more[1]))


def _signature(A: Array, *_: object) -> tuple[types.Type, ...]:
    matrix = types.Array(getattr(types, A.dtype.name), 2, "A", readonly=True)
    return matrix, matrix, matrix.copy(readonly=False), types.boolean


def _product(A: Array, B: Array, C: Array, upper: bool) -> None:
    gemm(A, B, C, False, upper)
    if upper:
        for i in range(len(C)):
            for j in range(i):
                C[i, j] = C[j, i]


_compiled = kernel(_product, _signature)


def matmul(A: Array, B: Array, out: Array = None, symmetric: bool = False) -> Array:
    """AB. Set `symmetric` if it is known to be."""
    if out is None:
        out = np.empty((len(A), B.shape[1]), B.dtype)
    suits = A.dtype == B.dtype == out.dtype and B.strides[1] == out.strides[1] == B.itemsize
    if not (VECTOR_BYTES and suits and out.size) or min(*out.shape, len(B)) > 400:
        return np.matmul(A, B, out=out)
    if A.shape[1] != len(B) or out.shape != (len(A), B.shape[1]):
        raise ValueError(f"cannot multiply {A.shape} by {B.shape} into {out.shape}")
    _compiled(A, B, out, symmetric)
    return out
