"""The gradient pass of the l1 penalty as one compiled call a thread, which never takes the GIL."""

import numpy as np

from .gemm import ADD, UPPER, gemm, load
from .huber import clip_residual
from .jit import helper, kernel
from .protocols import Array, Sums, Tile
from .shard import Shard
from .simd import VECTOR_BYTES, address, widest_vectors

RUN_ENTRIES = 1 << 23  # in one call: few enough to convert at once, and to let Ctrl-C through
FLUSH = 2048  # rows added in the working type before their sums move to float64


@helper
def _scale(out: Array, factor: float, a: Array) -> None:
    widest_vectors()
    for j in range(a.size):
        out[j] = factor * a[j]


@kernel
def _gradient(
    X: Array, U: Array, G: Array, minus_V: Array, Vt: Array, Z: Array, part: Array, whole: Array, p: Array, sums: Array
) -> None:
    """X, U, G and the scratch tile Z are flat. `whole` is [UᵀZ, UᵀU] side by side, and `part` its scratch."""
    (n, k), size = minus_V.shape, U.itemsize
    m, height, z, pending = U.size // k, Z.size // n, address(Z), 0
    UtZ, UtU = (address(part), part.strides[0]), (address(part) + Vt.strides[0], part.strides[0])
    for lo in range(0, m, height):
        hi = min(m, lo + height)
        u, g, rows, how = address(U) + lo * k * size, address(G) + lo * k * size, hi - lo, min(pending, ADD)
        gemm(size, (u, k * size, size), (address(Vt), Vt.strides[0]), (z, n * size), (rows, n, k), 0 * how)
        clip_residual(X[lo * n : hi * n], Z, p, sums)
        _scale(G[lo * k : hi * k], p[2], U[lo * k : hi * k])
        gemm(size, (z, n * size, size), (address(minus_V), k * size), (g, k * size), (rows, k, n), how | ADD)
        gemm(size, (u, size, k * size), (z, n * size), UtZ, (k, n, rows), how)
        gemm(size, (u, size, k * size), (u, k * size), UtU, (k, k, rows), how | UPPER)
        pending += rows
        if pending >= FLUSH or hi == m:
            pending = 0
            for i in range(k):
                for j in range(part.shape[1]):
                    whole[i, j] += part[i, j]


class CpuShard(Shard):
    def gradient(self, U: Array, V: np.ndarray, out: Array, lam_l: float, lam_s: float, reach: float) -> Sums:
        device, (n, k) = self.device, V.shape
        if not VECTOR_BYTES or self.loss is not device.huber or not 0 < k <= 300:
            return super().gradient(U, V, out, lam_l, lam_s, reach)
        load()
        padded = n + -n % 16  # so that each row starts on a cache line
        minus_V, Vt = device.upload(-V, U.dtype), device.scratch(6, (k, padded), U.dtype)
        Vt[:, :n] = V.T
        scalars = np.array([lam_s, reach, lam_l], U.dtype)
        height = 24 * max(1, min(10, 800 // n), min(5, k // 16))

        def work(tile: Tile) -> Sums:
            Z, part = device.scratch(0, (height, n), U.dtype), device.scratch(1, (k, padded + k + -k % 16), U.dtype)
            sums, whole, part[...] = np.zeros(3), np.zeros(part.shape), 0
            flat = tile.x.ravel(), U[tile.rows].ravel(), out[tile.rows].ravel()
            _gradient(*flat, minus_V, Vt, Z.ravel(), part, whole, scalars, sums)
            return sums, whole

        sums, whole = device.sweep(lambda rows: work(self.tiles.read(rows)), device.spans(self.m, n, k, RUN_ENTRIES))
        upper = np.triu(whole[:, padded : padded + k])
        return sums, whole[:, :n], upper + np.triu(upper, 1).T
