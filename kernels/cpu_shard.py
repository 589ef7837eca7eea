"""A CPU shard, which runs the l1 penalty's most frequent passes as the compiled ones of passes.py."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from . import passes
from .gemm import DOTS, LARGE, load, prefers_dots
from .huber import admm_scalars
from .protocols import Array, Loss, Sums
from .shard import Implicit, Shard
from .simd import VECTOR_BYTES

RUN_ENTRIES = 1 << 23  # in one call: few enough to convert at once, and to let Ctrl-C through
SMALL_GRAM = 520  # columns; a larger Gram matrix does not stay in cache, and BLAS does better


def _padded(count: int) -> int:
    """So that each row starts on a cache line."""
    return count + -count % 16


def _mirrored(upper: np.ndarray) -> np.ndarray:
    return np.triu(upper) + np.triu(upper, 1).T


class CpuShard(Shard):
    def _compiled(self, k: int, loss: Loss | None = None) -> bool:
        return bool(VECTOR_BYTES) and (loss or self.loss) is self.device.huber and 0 < k <= LARGE

    def padded(self, A: np.ndarray, dtype: Any) -> Array:
        out = np.zeros((len(A), _padded(A.shape[1])), dtype)
        out[:, : A.shape[1]] = A
        return self.device.upload(out)

    def run(self, call: Callable[..., None], dtype: Any, depth: int, shape: tuple[int, int], count: int) -> Sums:
        """`call(x, rows, Z, part, whole, sums)` on long runs of rows. Returns `sums` and `whole`.

        Tiles grow with `depth`, the rows of the sums that each one must add to.
        """
        load()
        device, height = (
            self.device,
            24 * (min(5, depth // 24) if depth >= 72 else max(1, min(10, 800 // self.n), depth // 24)),
        )

        def work(rows: slice) -> Sums:
            Z, part = device.scratch(0, (1, height * self.n + 16), dtype)[0], device.scratch(1, shape, dtype)
            Z[...] = 0  # DOTS reads a little past the end of a tile
            sums, whole, part[...] = np.zeros(count), np.zeros(shape), 0
            call(self.tiles.read(rows).x.ravel(), rows, Z[:-16], part, whole, sums)
            return sums, whole

        return device.sweep(work, device.spans(self.m, self.n, depth, RUN_ENTRIES))

    def gradient(
        self, U: Array, V: np.ndarray, out: Array, lam_l: float, lam_s: float, reach: float, square: bool = True
    ) -> Sums:
        n, k = V.shape
        if not self._compiled(k):
            return super().gradient(U, V, out, lam_l, lam_s, reach, square)
        dots = DOTS * prefers_dots(k, U.itemsize)
        minus_V = self.padded(-V.T, U.dtype) if dots else self.device.upload(-V, U.dtype)
        Vt, p = self.padded(V.T, U.dtype), np.array([lam_s, reach, lam_l], U.dtype)

        def call(x: Array, rows: slice, Z: Array, part: Array, whole: Array, sums: Array) -> None:
            passes.gradient(x, U[rows].ravel(), out[rows].ravel(), minus_V, Vt, Z, part, whole, p, sums, dots, square)

        sums, whole = self.run(call, U.dtype, k, (k, _padded(n) + _padded(k)), 4)
        return sums[:3], whole[:, :n], _mirrored(whole[:, _padded(n) :][:, :k]) if square else sums[None, 3:]

    def admm(
        self, A: Array, U: Array, right: np.ndarray, V: np.ndarray, basis: np.ndarray | None, *scalars: Any
    ) -> Sums:
        if basis is not None or self.n > SMALL_GRAM or not self._compiled(V.shape[1]):
            return super().admm(A, U, right, V, basis, *scalars)
        W, Vt, w = self.padded(right, A.dtype), self.padded(V.T, A.dtype), scalars[0]
        p, q = np.array(admm_scalars(*scalars), A.dtype), np.array([w.lam, w.gain, 1, 2 / w.rho], A.dtype)

        def call(x: Array, rows: slice, Z: Array, part: Array, whole: Array, sums: Array) -> None:
            passes.admm(x, A[rows].ravel(), U[rows].ravel(), W, Vt, Z, part, whole, p, q, sums)

        sums, whole = self.run(call, A.dtype, self.n // 3, (self.n, _padded(self.n)), 6)
        return sums, _mirrored(whole[:, : self.n])

    def residual(self, U: Array, V: np.ndarray, lam: float, loss: Loss | None = None) -> Implicit:
        plain = super().residual(U, V, lam, loss)
        if not self._compiled(V.shape[1], loss) or not U.flags.c_contiguous:
            return plain
        return Residual(self, plain.make, plain.dtype, plain.width, U, V, lam)

    def filled(self, U: Array, V: np.ndarray, lam: float) -> Implicit:
        Z, plain = self.residual(U, V, lam, self.device.huber), super().filled(U, V, lam)
        return replace(Z, make=plain.make, plus_l=passes.PLUS) if isinstance(Z, Residual) else plain


@dataclass
class Residual(Implicit):
    shard: CpuShard
    U: Array = None
    V: Any = None
    lam: float = 0.0
    plus_l: int = 0

    def _sketch(self, what: int, B: Array, Q: np.ndarray, W: np.ndarray | None, height: int) -> np.ndarray:
        shard, device, n = self.shard, self.shard.device, self.shard.n
        Vt, Qd, p = shard.padded(self.V.T, self.dtype), device.upload(Q, self.dtype), np.full(2, self.lam, self.dtype)
        Wd = Qd if W is None else device.upload(W, self.dtype)

        def call(x: Array, rows: slice, Z: Array, part: Array, whole: Array, sums: Array) -> None:
            b = device.scratch(2, (Z.size // n, Q.shape[1]), self.dtype) if B is None else B[rows]
            passes.sketch(x, self.U[rows].ravel(), b.ravel(), Vt, Qd, Wd, Z, part, whole, p, sums, what | self.plus_l)

        return shard.run(call, self.dtype, max(self.width, Q.shape[1], height // 3), (height, _padded(n)), 3)[1][:, :n]

    def times(self, Q: np.ndarray, U: Array = None, W: np.ndarray | None = None) -> Array:
        if Q.shape[1] > LARGE or (U is not None and U is not self.U):
            return super().times(Q, U, W)
        out = np.empty((self.shard.m, Q.shape[1]), self.dtype)
        self._sketch(passes.TIMES | passes.SHIFT * (W is not None), out, Q, W, 0)
        return out

    def under(self, B: Array) -> Array:
        if B.shape[1] > LARGE or B.dtype != self.dtype or not B.flags.c_contiguous:
            return super().under(B)
        return self._sketch(passes.UNDER, B, np.zeros((self.shard.n, B.shape[1])), None, B.shape[1])

    def gram(self, Q: np.ndarray | None = None) -> Array:
        n = self.shard.n
        if Q is None and n <= SMALL_GRAM:
            return _mirrored(self._sketch(passes.GRAM, None, np.zeros((n, 1)), None, n))
        if Q is not None and Q.shape[1] <= LARGE:
            return self._sketch(passes.TIMES | passes.UNDER, None, Q, None, Q.shape[1])
        return super().gram(Q)
