"""The compiled loops over a tile's entries that go with the row update."""

import numpy as np

from ..compiler.jit import kernel
from ..compiler.simd import widest_vectors
from ..protocols import Array
from .problem import QUIETEST


@kernel
def whiten(X: Array, Y: Array, P: Array, columns: Array, largest: float) -> int:
    """The twin of `entries.whitened`, for `cpu_rows.update_rows`. X is flat. `columns` has each column's scale and
    fill and, if P has rows, its ordinary range. Returns how many entries are infinite or beyond `largest`."""
    widest_vectors()
    n, beyond = columns.shape[1], 0
    scale, fill = columns[0], columns[1]
    for i in range(len(X) // n):
        x, y = X[i * n : i * n + n], Y[i]
        for j in range(n):
            value = np.float64(x[j])
            size, white = abs(value), value * scale[j]
            held = white if white < largest else largest
            y[j] = (held if held > -largest else -largest) if size <= fill[j] else np.nan
            beyond += ((abs(white) > largest) & (size <= fill[j])) | (size == np.inf)
        if len(P):
            low, high, precision = columns[2], columns[3], P[i]
            for j in range(n):
                precision[j] = -1.0 if (x[j] >= low[j]) & (x[j] <= high[j]) else 1.0
    return beyond


@kernel
def tie_floors(X: Array, floors: Array, columns: Array) -> None:
    """The twin of `entries.tie_floor`."""
    widest_vectors()
    n, scale, fill = columns.shape[1], columns[0], columns[1]
    for i in range(len(X) // n):
        x, least, count, floors[i] = X[i * n : i * n + n], np.inf, 0.0, 0.0
        for j in range(n):
            if abs(np.float64(x[j])) <= fill[j]:
                least, count = min(least, np.float64(x[j])), count + 1
        for tie in (0.0, least):
            tied, total = -1.0, 0.0
            for j in range(n):
                departure, seen = (x[j] - tie) * scale[j], abs(np.float64(x[j])) <= fill[j]
                square = departure * departure
                tied += 1.0 if seen & (departure == 0) else 0.0
                total += (square if square < 1 / QUIETEST else 1 / QUIETEST) if seen else 0.0
            if tied > 0:
                floors[i] = max(floors[i], tied / count * (min(total / count, 1.0) if total else 1.0 * (tie == 0)))


@kernel
def _sampled(A: Array, columns: Array, B: Array, starts: Array, out: Array) -> None:
    for i in range(len(A)):
        for at in range(starts[i], starts[i + 1]):
            j, total = columns[at], A.dtype.type(0)
            for a in range(A.shape[1]):
                total += A[i, a] * B[j, a]
            out[at] = total


def sampled(A: Array, B: Array, starts: Array, columns: Array) -> Array:
    out = np.empty(len(columns), A.dtype)
    _sampled(np.ascontiguousarray(A), columns, np.ascontiguousarray(B, A.dtype), starts.astype(columns.dtype), out)
    return out
