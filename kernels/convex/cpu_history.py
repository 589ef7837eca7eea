"""`History` on a CPU, in compiled loops that read each vector from memory once."""

import numpy as np

from ..compiler.gemm import LARGE, NOTHING, gemm, load
from ..compiler.jit import helper, kernel
from ..compiler.simd import address, widest_vectors
from ..protocols import Array, Device, Slot, Sums
from .history import History

RUN = 4096  # entries of each vector that are in cache together


@helper
def _dot(a: Array, b: Array) -> float:
    widest_vectors()
    total = a.dtype.type(0)
    for j in range(a.size):
        total += a[j] * b[j]
    return total


@helper
def _add(out: Array, a: Array, factor: float, b: Array) -> None:
    widest_vectors()
    for j in range(out.size):
        out[j] = a[j] + factor * b[j]


@helper
def _accumulate(out: Array, factor: float, b: Array) -> None:
    widest_vectors()
    for j in range(out.size):
        out[j] += factor * b[j]


@kernel
def _precondition(
    G: Array, R: Array, Y: Array, alpha: Array, P: Array, buffer: Array, dots: Array, newest: int, first: int
) -> None:
    """G, R and buffer are flat, and so is each y in Y, where G's entries start at `first`."""
    count, k, size = len(alpha), len(P), G.itemsize
    row, right = k * size, (address(P), k * size)
    for lo in range(0, G.size, buffer.size):
        hi = min(G.size, lo + buffer.size)
        g, r, q, shape = G[lo:hi], R[lo:hi], buffer[: hi - lo], ((hi - lo) // k, k, k)
        _add(q, g, G.dtype.type(0), g)
        for i in range(count):
            _accumulate(q, -alpha[i], Y[i][first + lo : first + hi])
        gemm(size, (address(q), row, size), right, (address(r), row), shape, 0 * k, NOTHING)
        for i in range(count):
            dots[i] += _dot(Y[i][first + lo : first + hi], r)
        dots[count] += _dot(g, r)
        if newest >= 0:
            y = Y[newest][first + lo : first + hi]
            gemm(size, (address(y), row, size), right, (address(q), row), shape, 0 * k, NOTHING)
            dots[count + 1] += _dot(y, q)


@kernel
def _advance(X: Array, R: Array, S: Array, w: Array, slot: int, first: int) -> None:
    widest_vectors()
    gamma = w[len(w) - 1]
    for lo in range(0, len(X), RUN):
        hi = min(len(X), lo + RUN)
        x, step, stored = X[lo:hi], R[lo:hi], S[slot][first + lo : first + hi]
        for j in range(x.size):
            step[j] *= gamma
        for i in range(len(w) - 1):
            _accumulate(step, w[i], S[i][first + lo : first + hi])
        for j in range(x.size):
            stored[j] = step[j]
            x[j] += step[j]


@kernel
def _compare(new: Array, old: Array, S: Array, y: Array, dots: Array, first: int) -> None:
    for lo in range(0, len(new), RUN):
        hi = min(len(new), lo + RUN)
        _add(y[lo:hi], new[lo:hi], new.dtype.type(-1), old[lo:hi])
        for i in range(len(dots)):
            dots[i] += _dot(S[i][first + lo : first + hi], new[lo:hi])


class CpuHistory(History):
    def __init__(self, device: Device, x: Array, memory: int) -> None:
        super().__init__(device, x, memory)
        self.k = x.shape[1]
        self.spans = device.spans(len(x), 4 * self.k, self.k // 4, 1 << 40)
        self.steps, self.changes = self.S.reshape(memory, x.size), self.Y.reshape(memory, x.size)

    def _precondition(self, rows: slice, alpha: Array, P: Array, newest: int) -> Sums:
        if self.k > LARGE:
            return super()._precondition(rows, alpha, P, newest)
        load()
        buffer = self.device.scratch(Slot.TILE, (24 * (1 + RUN // (24 * self.k)), self.k), P.dtype).ravel()
        g, r, dots = self.g[rows].ravel(), self.spare[rows].ravel(), np.zeros(len(alpha) + 2)
        _precondition(g, r, self.changes, alpha, P, buffer, dots, newest, rows.start * self.k)
        return (dots,)

    def _advance(self, rows: slice, w: Array, slot: int) -> Sums:
        _advance(self.x[rows].ravel(), self.spare[rows].ravel(), self.steps, w, slot, rows.start * self.k)
        return ()

    def _compare(self, rows: slice, count: int, slot: int) -> Sums:
        new, old, y, dots = *(v[rows].ravel() for v in (self.spare, self.g, self.Y[slot])), np.zeros(count)
        _compare(new, old, self.steps, y, dots, rows.start * self.k)
        return (dots,)
