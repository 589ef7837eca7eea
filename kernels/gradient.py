"""The gradient pass of the l1 penalty as one compiled call a thread, which never takes the GIL."""

import numpy as np

from .gemm import gemm
from .huber import clip_residual
from .jit import kernel
from .protocols import Array, Sums, Tile
from .shard import Shard
from .simd import VECTOR_BYTES

RUN_ENTRIES = 1 << 23  # in one call: few enough to convert at once, and to let Ctrl-C through
FLUSH = 2048  # rows added in the working type before their sums move to float64


@kernel
def _gradient(
    X: Array, U: Array, G: Array, minus_V: Array, Vt: Array, Z: Array, p: Array, sums: Array
) -> tuple:
    k, n = Vt.shape
    UtZ, UtU = np.zeros((k, n)), np.zeros((k, k))
    part_z, part_u = np.empty((k, n), U.dtype), np.zeros((k, k), U.dtype)
    pending = 0
    for lo in range(0, len(X), len(Z)):
        hi = min(len(X), lo + len(Z))
        u, g, z = U[lo:hi], G[lo:hi], Z[: hi - lo]
        gemm(u, Vt, z, False, False)
        clip_residual(X[lo:hi].ravel(), z.ravel(), p, sums)
        flat_u, flat_g = u.ravel(), g.ravel()
        for j in range(flat_u.size):
            flat_g[j] = p[2] * flat_u[j]
        gemm(z, minus_V, g, True, False)
        gemm(u.T, z, part_z, pending > 0, False)
        gemm(u.T, u, part_u, pending > 0, True)
        pending += hi - lo
        if pending >= FLUSH or hi == len(X):
            pending = 0
            for i in range(k):
                for j in range(n):
                    UtZ[i, j] += part_z[i, j]
                for j in range(k):
                    UtU[i, j] += part_u[min(i, j), max(i, j)]
    return UtZ, UtU


class CpuShard(Shard):
    def gradient(self, U: Array, V: np.ndarray, out: Array, lam_l: float, lam_s: float, reach: float) -> Sums:
        k = V.shape[1]
        if not VECTOR_BYTES or self.loss is not self.device.huber or not 0 < k <= 400:
            return super().gradient(U, V, out, lam_l, lam_s, reach)
        minus_V, Vt = self.device.upload(-V, U.dtype), self.device.upload(V.T, U.dtype)
        scalars = np.array([lam_s, reach, lam_l], U.dtype)
        height = 24 * max(1, min(10, 800 // self.n), min(5, k // 16))

        def work(tile: Tile) -> Sums:
            sums, Z = np.zeros(3), self.device.scratch(0, (height, self.n), U.dtype)
            return sums, *_gradient(tile.x, U[tile.rows], out[tile.rows], minus_V, Vt, Z, scalars, sums)

        spans = self.device.spans(self.m, self.n, k, RUN_ENTRIES)
        return self.device.sweep(lambda rows: work(self.tiles.read(rows)), spans)
