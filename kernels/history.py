"""L-BFGS's work on long vectors: one factor with its gradient, steps s and gradient changes y."""

import numpy as np

from .gemm import gemm
from .jit import helper, kernel
from .protocols import Array, Device, Sums
from .simd import VECTOR_BYTES, widest_vectors

RUN = 4096  # entries of each vector that are in cache together


class History:
    def __init__(self, device: Device, x: Array, memory: int) -> None:
        self.device, self.xp, self.x = device, device.xp, x
        self.g, self.spare = self.xp.empty_like(x), self.xp.empty_like(x)
        self.S, self.Y = (self.xp.empty((memory, *x.shape), dtype=x.dtype) for _ in range(2))
        self.spans = device.spans(*x.shape, x.shape[1])

    def _flat(self, history: Array, count: int, rows: slice) -> Array:
        k = self.x.shape[1]
        return history.reshape(len(history), self.x.size)[:count, rows.start * k : rows.stop * k]

    def precondition(self, alpha: np.ndarray, P: np.ndarray, newest: int) -> Array:
        """Set spare = r = (g − Σαy)P. Return the products of r with each y and with g, and the newest yᵀPy."""
        a, Pd = (self.device.upload(v, self.x.dtype) for v in (alpha, P))
        return self.device.sweep(lambda rows: self._precondition(rows, a, Pd, newest), self.spans)[0]

    def _precondition(self, rows: slice, alpha: Array, P: Array, newest: int) -> Sums:
        g, Y = self.g[rows], self._flat(self.Y, len(alpha), rows)
        q = g - (alpha @ Y).reshape(g.shape) if len(alpha) else g
        r = self.xp.matmul(q, P, out=self.spare[rows]).ravel()
        y = g[:0] if newest < 0 else self.Y[newest, rows]
        return (
            self.xp.concatenate([Y @ r, g.reshape(1, g.size) @ r, y.reshape(1, y.size) @ (y @ P).ravel()]),
        )

    def advance(self, gamma: float, weights: np.ndarray, slot: int) -> None:
        """Take the step s = −γr − Σ weight·s, and store it."""
        w = self.device.upload(-np.append(weights, gamma), self.x.dtype)
        self.device.sweep(lambda rows: self._advance(rows, w, slot), self.spans)

    def _advance(self, rows: slice, w: Array, slot: int) -> Sums:
        step = self.spare[rows] * w[-1:]
        if len(w) > 1:
            step += (w[:-1] @ self._flat(self.S, len(w) - 1, rows)).reshape(step.shape)
        self.S[slot, rows] = step
        self.x[rows] += step
        return ()

    def compare(self, count: int, slot: int) -> Array:
        """With the new gradient in spare: store y, and return that gradient's product with each s."""
        return self.device.sweep(lambda rows: self._compare(rows, count, slot), self.spans)[0]

    def _compare(self, rows: slice, count: int, slot: int) -> Sums:
        self.xp.subtract(self.spare[rows], self.g[rows], out=self.Y[slot, rows])
        return (self._flat(self.S, count, rows) @ self.spare[rows].ravel(),)

    def stretch(self, factor: float, slot: int) -> None:
        """Change the length of the step just taken."""

        def work(rows: slice) -> Sums:
            self.x[rows] += (factor - 1) * self.S[slot, rows]
            self.S[slot, rows] *= factor
            return ()

        self.device.sweep(work, self.device.spans(*self.x.shape))

    def steep_rows(self, weights: np.ndarray) -> Array:
        """How many rows have Σ weight·g² above 1."""
        w = self.device.upload(weights, self.x.dtype)
        spans = self.device.spans(*self.x.shape)
        return self.device.sweep(lambda r: ((self.g[r] * self.g[r] @ w > 1).sum(keepdims=True),), spans)[0]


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
def _precondition(G: Array, R: Array, Y: Array, alpha: Array, P: Array, newest: int, first: int) -> Array:
    count, k = len(alpha), len(P)
    dots, height = np.zeros(count + 2), 24 * (1 + RUN // (24 * k))
    buffer = np.empty((height, k), G.dtype)
    for lo in range(0, len(G), height):
        hi = min(len(G), lo + height)
        g, r, q = G[lo:hi].ravel(), R[lo:hi].ravel(), buffer[: hi - lo]
        if count:
            _add(q.ravel(), g, -alpha[0], Y[0][first + lo : first + hi].ravel())
        for i in range(1, count):
            _accumulate(q.ravel(), -alpha[i], Y[i][first + lo : first + hi].ravel())
        gemm(q if count else G[lo:hi], P, R[lo:hi], False, False)
        for i in range(count):
            dots[i] += _dot(Y[i][first + lo : first + hi].ravel(), r)
        dots[count] += _dot(g, r)
        if newest >= 0:
            y = Y[newest][first + lo : first + hi]
            gemm(y, P, q, False, False)
            dots[count + 1] += _dot(y.ravel(), q.ravel())
    return dots


@kernel
def _advance(X: Array, R: Array, S: Array, w: Array, slot: int, first: int) -> None:
    widest_vectors()
    buffer, gamma = np.empty(RUN, X.dtype), w[len(w) - 1]
    for lo in range(0, len(X), RUN):
        hi = min(len(X), lo + RUN)
        x, r, step, stored = X[lo:hi], R[lo:hi], buffer[: hi - lo], S[slot][first + lo : first + hi]
        for j in range(x.size):
            step[j] = gamma * r[j]
        for i in range(len(w) - 1):
            _accumulate(step, w[i], S[i][first + lo : first + hi])
        for j in range(x.size):
            stored[j] = step[j]
            x[j] += step[j]


@kernel
def _compare(new: Array, old: Array, S: Array, y: Array, first: int, count: int) -> Array:
    dots = np.zeros(count)
    for lo in range(0, len(new), RUN):
        hi = min(len(new), lo + RUN)
        _add(y[lo:hi], new[lo:hi], new.dtype.type(-1), old[lo:hi])
        for i in range(count):
            dots[i] += _dot(S[i][first + lo : first + hi], new[lo:hi])
    return dots


class CpuHistory(History):
    """The same, reading each vector from memory once."""

    def __init__(self, device: Device, x: Array, memory: int) -> None:
        super().__init__(device, x, memory)
        self.k = x.shape[1]
        self.spans = device.spans(len(x), 8 * self.k, self.k // 8, 1 << 40)
        self.steps = self.S.reshape(memory, x.size)

    def _precondition(self, rows: slice, alpha: Array, P: Array, newest: int) -> Sums:
        if not VECTOR_BYTES:
            return super()._precondition(rows, alpha, P, newest)
        return (_precondition(self.g[rows], self.spare[rows], self.Y, alpha, P, newest, rows.start),)

    def _advance(self, rows: slice, w: Array, slot: int) -> Sums:
        _advance(self.x[rows].ravel(), self.spare[rows].ravel(), self.steps, w, slot, rows.start * self.k)
        return ()

    def _compare(self, rows: slice, count: int, slot: int) -> Sums:
        new, old, y = (v[rows].ravel() for v in (self.spare, self.g, self.Y[slot]))
        return (_compare(new, old, self.steps, y, rows.start * self.k, count),)
