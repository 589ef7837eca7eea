"""The entrywise steps of `fit` on a CPU, each one vectorised loop. entries.py defines what they compute."""

from typing import Any

import numpy as np

from ..compiler.gemm import ADD, DOTS, NOTHING, gemm, load, prefers_dots
from ..compiler.jit import helper, kernel
from ..compiler.simd import VECTOR_BYTES, address, widest_vectors
from ..convex.passes import SPARE
from ..entries import HUGE, LEAST_FREEDOM, Ask, Dense, Operand, Sieved, Tally
from ..protocols import Array, Slot

CACHED_ENTRIES = 12_000  # of the rows that go through all fused steps together
LANES = 32  # rows whose small systems are solved side by side


@kernel
def _whiten(X: Array, Y: Array, scale: Array, fill: float, count: Array, total: Array) -> None:
    widest_vectors()
    n = len(scale)
    for i in range(len(count)):
        x, y, seen, sizes = X[i * n : i * n + n], Y[i * n : i * n + n], 0.0, 0.0
        for j in range(n):
            value = np.float64(x[j])
            size, white = abs(value), value * scale[j]
            white = white if white < HUGE else HUGE
            y[j] = (white if white > -HUGE else -HUGE) if size <= fill else np.nan
            seen += 1.0 if size <= fill else 0.0
            sizes += size if size == size else 0.0
        count[i], total[i] = seen, sizes


@helper
def _sift(
    Y: Array, L: Array, W: Array, D: Array, ordinary: Array, variance: Array, p: Array, number: Array, total: Array
) -> None:
    widest_vectors()
    m, real = len(variance), L.dtype.type
    n, cut, least, zero, one = Y.size // m, p[0], p[1], real(0), real(1)
    low, high = ordinary[:n], ordinary[n:]
    for i in range(m):
        lo, hi, own = i * n, i * n + n, variance[i]
        y, fitted, w, count, squares = Y[lo:hi], L[lo:hi], W[lo:hi], zero, zero
        if D.size:
            d, floor, failing = D[lo:hi], least * own, zero
            for j in range(n):  # d becomes the squared z of what was kept
                r, inside, was = y[j] - fitted[j], own - d[j], w[j] > 0
                z2 = r * r / ((inside if inside > floor else floor) if was else own + d[j])
                w[j], d[j] = (one if was | (z2 < cut) else zero), (z2 if was else zero)
                failing += one if was & (z2 >= cut) else zero
            if failing:
                worst = 0
                for j in range(n):
                    worst = j if d[j] > d[worst] else worst
                w[worst] = zero
        elif ordinary.size:
            for j in range(n):
                w[j] = one if (y[j] - fitted[j]) * (y[j] - fitted[j]) < cut * own else zero
        if ordinary.size:
            for j in range(n):
                w[j] = one if (y[j] >= low[j]) & (y[j] <= high[j]) else w[j]
        if D.size or ordinary.size:
            for j in range(n):
                r = y[j] - fitted[j]
                r = r if w[j] > 0 else zero
                fitted[j], count, squares = r, count + w[j], squares + r * r
        else:
            for j in range(n):
                r = y[j] - fitted[j]
                keep = r * r < cut * own
                r, weight = (r if keep else zero), (one if keep else zero)
                fitted[j], w[j], count, squares = r, weight, count + weight, squares + r * r
        number[i], total[i] = count, squares


@kernel
def _sieve(Y: Array, L: Array, W: Array, D: Array, ordinary: Array, variance: Array, p: Array, sums: Array) -> None:
    _sift(Y, L, W, D, ordinary, variance, p, sums[0], sums[1])


@helper
def _count(Y: Array, E: Array, W: Array, vote: Array, weight: Array, columns: Array, fourths: Array) -> None:
    widest_vectors()
    kept, squares, seen, n, zero = columns[0], columns[1], columns[2], columns.shape[1], E.dtype.type(0)
    for i in range(len(vote)):
        lo, hi, total, own, say = i * n, i * n + n, zero, weight[i], vote[i]
        y, e, w = Y[lo:hi], E[lo:hi], W[lo:hi]
        for j in range(n):
            z2 = e[j] * e[j] * own
            squares[j] += say * z2
            total += z2 * z2
        for j in range(n):
            kept[j] += say * w[j]
            seen[j] += say if y[j] == y[j] else zero
        fourths[i] = total


@kernel
def _tally(Y: Array, E: Array, W: Array, vote: Array, weight: Array, columns: Array, fourths: Array) -> None:
    _count(Y, E, W, vote, weight, columns, fourths)


@kernel
def _fused(
    Y: Array, U: Array, Vt: tuple, right: tuple, dots: int, A: Array, ordinary: Array, rows: Array, p: Array,
    scratch: Array, columns: Array, both: Array,
) -> None:  # fmt: skip
    """A few rows at a time, while they are in cache: the sieve, and E·right added to A's last columns. With `both`,
    those are then scaled, and the tally and AᵀE follow.

    Vt is (address, row stride) and `right` also has its width. The rows of `rows` are named below.
    """
    variance = rows[0]
    vote = rows[1]
    weight = rows[2]
    normal = rows[3]
    number = rows[4]
    squares = rows[5]
    fourths = rows[6]
    (m, k), wide, size, E, W = U.shape, A.shape[1], U.itemsize, scratch[0], scratch[1]
    n, width = Y.size // m, right[2]
    height, e = (E.size - SPARE) // n, address(E)
    for lo in range(0, m, height):
        hi = min(m, lo + height)
        count, a, y = hi - lo, address(A) + lo * wide * size, Y[lo * n : hi * n]
        ahead, u = (address(y) + y.nbytes, y.nbytes), (address(U) + lo * k * size, k * size, size)
        gemm(size, u, Vt, (e, n * size), (count, n, k), 0 * dots, ahead)
        _sift(y, E, W, E[:0], ordinary, variance[lo:hi], p, number[lo:hi], squares[lo:hi])
        for j in range(SPARE):
            E[count * n + j] = 0
        last = a + (wide - width) * size, wide * size
        gemm(size, (e, n * size, size), (right[0], right[1]), last, (count, width, n), dots | ADD, NOTHING)
        if both.size:
            _count(y, E, W, vote[lo:hi], weight[lo:hi], columns, fourths[lo:hi])
            for i in range(lo, hi):
                for j in range(wide - width, wide):
                    A[i, j] *= normal[i]
            gemm(
                size,
                (a, size, wide * size),
                (e, n * size),
                (address(both), n * size),
                (wide, n, count),
                ADD + 0 * dots,
                NOTHING,
            )


@kernel
def _solve(G: Array, diagonal: Array, g: Array, step: Array, A: Array) -> None:
    """Gauss-Jordan elimination in A (k+1 × k × LANES), whose last slab is scratch. G becomes its inverse."""
    widest_vectors()
    count, k = g.shape
    for lo in range(0, count, LANES):
        lanes, spare = min(LANES, count - lo), A[k, 0]
        for t in range(lanes):
            at = 0
            for a in range(k):
                for b in range(a, k):
                    A[a, b, t] = A[b, a, t] = G[lo + t, at]
                    at += 1
                A[a, a, t] += diagonal[lo + t, a]
        for p in range(k):
            for t in range(lanes):
                spare[t], A[p, p, t] = 1.0 / A[p, p, t], 1.0
            for b in range(k):
                for t in range(lanes):
                    A[p, b, t] *= spare[t]
            for a in range(k):
                if a != p:
                    for t in range(lanes):
                        spare[t], A[a, p, t] = A[a, p, t], 0.0
                    for b in range(k):
                        target, pivot = A[a, b], A[p, b]
                        for t in range(lanes):
                            target[t] -= spare[t] * pivot[t]
        for t in range(lanes):
            at = 0
            for a in range(k):
                total = 0.0
                for b in range(k):
                    total += A[a, b, t] * g[lo + t, b]
                step[lo + t, a] = total
                for b in range(a, k):
                    G[lo + t, at] = A[a, b, t]
                    at += 1


def solve_packed(G: Array, diagonal: Array, g: Array) -> tuple[Array, Array]:
    step, k = np.empty(g.shape, g.dtype), g.shape[1]
    if g.size:
        _solve(G, np.ascontiguousarray(diagonal, G.dtype), np.ascontiguousarray(g), step, np.empty((k + 1, k, LANES)))
    return G, step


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


class CpuDense(Dense):
    def whitened(self, scale: Array, fill: float, dtype: Any) -> tuple[Dense, Array, Array]:
        x, y, (count, total) = self.y.ravel(), np.empty(self.y.shape, dtype), np.empty((2, len(self.y)))
        x.flags.writeable = False  # or each kind of array would be compiled for anew
        _whiten(x, y.ravel(), scale, float(fill), count, total)
        return self.having(y), count.astype(dtype), total

    def sieve(self, L: Array, variance: Array, cut: float, doubt: Array | None = None, kept: Any = None) -> Sieved:
        nothing, sums = np.empty(0, L.dtype), np.empty((2, len(L)), L.dtype)
        kept = np.empty_like(L) if doubt is None else kept
        optional = (nothing if part is None else part.ravel() for part in (doubt, self.ordinary))
        p = np.array([cut, LEAST_FREEDOM], L.dtype)
        if len(L):
            _sieve(self.y.ravel(), L.ravel(), kept.ravel(), *optional, variance, p, sums)
        return Sieved(L, kept, sums[0], sums[1])

    def tally(self, sieved: Sieved, vote: Array, weight: Array) -> Tally:
        columns, fourths = np.zeros((3, self.y.shape[1]), vote.dtype), np.empty_like(vote)
        _tally(self.y.ravel(), sieved.residual.ravel(), sieved.kept.ravel(), vote, weight, columns, fourths)
        return Tally(columns[0], columns[1], columns[2], fourths)

    def _fuse(self, U: Array, V: Operand, B: Operand, A: Array, rows: list[Array], cut: float, sums: bool) -> Any:
        load()
        (m, n), real, width = self.y.shape, U.dtype, B.plain.shape[1]
        dots = DOTS * prefers_dots(width, real.itemsize)
        right, table = B.flipped if dots else B.plain, np.empty((7, m), real)
        table[: len(rows)] = rows
        scratch = self.device.scratch(Slot.TILE, (2, 24 * max(1, CACHED_ENTRIES // (24 * n)) * n + SPARE), real)
        columns, both = np.zeros((3, n * sums), real), np.zeros((A.shape[1], n * sums), real)
        ordinary = np.empty(0, real) if self.ordinary is None else self.ordinary.ravel()
        operands = (V.flipped.ctypes.data, V.flipped.strides[0]), (right.ctypes.data, right.strides[0], width), dots
        p = np.array([cut, LEAST_FREEDOM], real)
        _fused(self.y.ravel(), np.ascontiguousarray(U), *operands, A, ordinary, table, p, scratch, columns, both)
        unformed = np.empty((0, n), real)
        return Sieved(unformed, unformed, table[4], table[5]), Tally(columns[0], columns[1], columns[2], table[6]), both

    def pull(self, U: Array, V: Operand, adjoint: Operand, variance: Array, cut: float) -> tuple[Sieved, Array]:
        if not (VECTOR_BYTES and U.size):
            return super().pull(U, V, adjoint, variance, cut)
        slope = np.zeros(U.shape, U.dtype)
        return self._fuse(U, V, adjoint, slope, [variance], cut, sums=False)[0], slope

    def sums(self, U: Array, V: Operand, variance: Array, cut: float, ask: Ask) -> tuple[Sieved, Tally, Array]:
        if ask.entries or not (VECTOR_BYTES and U.size and ask.probe.plain.size):
            return super().sums(U, V, variance, cut, ask)
        A = np.zeros((len(U), U.shape[1] + ask.probe.plain.shape[1]), U.dtype)
        A[:, : U.shape[1]] = ask.A
        return self._fuse(U, V, ask.probe, A, [variance, ask.vote, 1 / variance, ask.normal], cut, sums=True)
