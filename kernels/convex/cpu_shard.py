"""A CPU shard, which runs the l1 penalty's most frequent passes as the compiled ones of passes.py."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from ..compiler.gemm import DOTS, LARGE, load, prefers_dots
from ..protocols import Array, Host, Loss, Slot, Sums, Tile, admm_scalars
from ..threads import tapered, worth_threads
from . import passes
from .huber import s_steps
from .shard import Implicit, Shard

RUN_ENTRIES = 1 << 23  # in one call: few enough to convert at once, and to let Ctrl-C through
SMALL_GRAM = 520  # columns; a larger Gram matrix does not stay in cache, and BLAS does better


def _padded(count: int) -> int:
    """So that each row starts on a cache line."""
    return count + -count % 16


@lru_cache(4)
def _below(order: int) -> np.ndarray:
    return np.tri(order, dtype=bool)


def _mirrored(upper: np.ndarray) -> np.ndarray:
    return np.where(_below(len(upper)), upper.T, upper)


class CpuShard(Shard):
    device: Host

    def _compiled(self, k: int, loss: Loss | None = None) -> bool:
        return (loss or self.loss) is self.device.huber and 0 < k <= LARGE

    def padded(self, slot: Slot, A: np.ndarray, dtype: Any) -> Array:
        """A copy that lasts until the next one in this slot, with zeros up to a whole cache line."""
        out = self.device.scratch(slot, (len(A), _padded(A.shape[1])), dtype)
        out[:, : A.shape[1]], out[:, A.shape[1] :] = A, 0
        return out

    def run(self, call: Callable[..., None], dtype: Any, depth: int, shape: tuple[int, int], count: int) -> Sums:
        """`call(x, rows, Z, part, whole, sums)` on long runs of rows. Returns `sums` and `whole`.

        Tiles grow with `depth`, the rows of the sums that each one must add to. Each run has sums of its
        own, so that their total does not depend on which thread took it.
        """
        load()
        self.passes += 1
        device, n = self.device, self.n
        height = 24 * (min(5, depth // 24) if depth >= 72 else max(1, min(10, 800 // n), depth // 24))
        threads = device.threads if worth_threads(self.m, n, depth) else 1
        runs = tapered(self.m, threads, max(6 * shape[0], 2_000_000 // (n * (depth + 10))), height)
        longest = max(RUN_ENTRIES // n // height, 1) * height
        sums = np.zeros((len(runs), count))
        wholes = device.scratch(Slot.WHOLES, (len(runs) * shape[0], shape[1]), np.float64)
        wholes = wholes.reshape(len(runs), *shape)

        def job(i: int) -> None:
            Z = device.scratch(Slot.TILE, (1, height * n + passes.SPARE), dtype)[0]
            part = device.scratch(Slot.PART, shape, dtype)
            wholes[i] = part[...] = 0
            for lo in range(runs[i].start, runs[i].stop, longest):
                rows = slice(lo, min(runs[i].stop, lo + longest))
                call(self.tiles.read(rows).x.ravel(), rows, Z, part, wholes[i], sums[i])

        device.deal(job, len(runs))
        return sums.sum(axis=0), wholes.sum(axis=0)

    def gradient(
        self, U: Array, V: np.ndarray, out: Array, lam_l: float, lam_s: float, reach: float, square: bool = True
    ) -> Sums:
        n, k = V.shape
        if not self._compiled(k):
            return super().gradient(U, V, out, lam_l, lam_s, reach, square)
        dots = DOTS * prefers_dots(k, U.itemsize)
        minus_V = self.padded(Slot.LEFT, -V.T if dots else -V, U.dtype)
        Vt, p = self.padded(Slot.RIGHT, V.T, U.dtype), np.array([lam_s, reach, lam_l], U.dtype)

        def call(x: Array, rows: slice, Z: Array, part: Array, whole: Array, sums: Array) -> None:
            passes.gradient(x, U[rows].ravel(), out[rows].ravel(), minus_V, Vt, Z, part, whole, p, sums, dots, square)

        sums, whole = self.run(call, U.dtype, k, (k, _padded(n) + _padded(k)), 4)
        return sums[:3], whole[:, :n], _mirrored(whole[:, _padded(n) :][:, :k]) if square else sums[None, 3:]

    def admm(
        self, A: Array, U: Array, right: np.ndarray, V: np.ndarray, basis: np.ndarray | None, *scalars: Any
    ) -> Sums:
        if basis is not None or self.n > SMALL_GRAM or not self._compiled(V.shape[1]):
            return super().admm(A, U, right, V, basis, *scalars)
        W, Vt, w = self.padded(Slot.LEFT, right, A.dtype), self.padded(Slot.RIGHT, V.T, A.dtype), scalars[0]
        p, q = np.array(admm_scalars(*scalars), A.dtype), np.array([w.lam, w.gain, 1, 2 / w.rho], A.dtype)

        def call(x: Array, rows: slice, Z: Array, part: Array, whole: Array, sums: Array) -> None:
            passes.admm(x, A[rows].ravel(), U[rows].ravel(), W, Vt, Z, part, whole, p, q, sums)

        sums, whole = self.run(call, A.dtype, self.n // 3, (self.n, _padded(self.n)), 6)
        return sums, _mirrored(whole[:, : self.n])

    def s_steps(self, tile: Tile, D: Array, M: Array, L: Array, last: Array, lam: float, step: float) -> None:
        if self.loss is not self.device.huber:
            return super().s_steps(tile, D, M, L, last, lam, step)
        s_steps(*(a.ravel() for a in (tile.x, D, M, L, last)), np.array([lam, step], D.dtype))

    def residual(self, U: Array, V: np.ndarray, lam: float, loss: Loss | None = None) -> Implicit:
        plain = super().residual(U, V, lam, loss)
        if not self._compiled(V.shape[1], loss) or not U.flags.c_contiguous:
            return plain
        return Residual(self, plain.make, plain.dtype, plain.width, U, V, lam)

    def fit_rows(self, U: Array, V: np.ndarray, Q: np.ndarray, clips: np.ndarray) -> None:
        k = V.shape[1]
        if not self._compiled(k, self.device.huber) or not U.flags.c_contiguous:
            return super().fit_rows(U, V, Q, clips)
        dots, limits = DOTS * prefers_dots(k, U.itemsize), clips.astype(U.dtype)
        Vt, right = self.padded(Slot.RIGHT, V.T, U.dtype), self.padded(Slot.LEFT, Q.T if dots else Q, U.dtype)

        def call(x: Array, rows: slice, Z: Array, *_: Array) -> None:
            passes.fit_rows(x, U[rows].ravel(), Vt, right, Z, limits, dots)

        self.run(call, U.dtype, k, (1, 1), 1)

    def filled(self, U: Array, V: np.ndarray, lam: float) -> Implicit:
        Z, plain = self.residual(U, V, lam, self.device.huber), super().filled(U, V, lam)
        return replace(Z, make=plain.make, plus_l=passes.PLUS) if isinstance(Z, Residual) else plain


@dataclass
class Residual(Implicit):
    shard: CpuShard
    U: Any = None
    V: Any = None
    lam: float = 0.0
    plus_l: int = 0

    def _sketch(self, what: int, B: Array | None, Q: np.ndarray, W: np.ndarray | None, height: int) -> np.ndarray:
        shard, device, n = self.shard, self.shard.device, self.shard.n
        Vt = shard.padded(Slot.RIGHT, self.V.T, self.dtype)
        Qd = shard.padded(Slot.LEFT, Q.T, self.dtype) if what & passes.BY_DOTS else device.upload(Q, self.dtype)
        p = np.full(2, self.lam, self.dtype)
        Wd = Qd if W is None else device.upload(W, self.dtype)

        def call(x: Array, rows: slice, Z: Array, part: Array, whole: Array, sums: Array) -> None:
            b = device.scratch(Slot.IMAGE, (Z.size // n, Q.shape[1]), self.dtype) if B is None else B[rows]
            passes.sketch(x, self.U[rows].ravel(), b.ravel(), Vt, Qd, Wd, Z, part, whole, p, sums, what | self.plus_l)

        return shard.run(call, self.dtype, max(self.width, Q.shape[1], height // 3), (height, _padded(n)), 3)[1][:, :n]

    def times(self, Q: np.ndarray, U: Any = None, W: np.ndarray | None = None) -> Array:
        if Q.shape[1] > LARGE or (U is not None and U is not self.U):
            return super().times(Q, U, W)
        dots = prefers_dots(Q.shape[1], np.dtype(self.dtype).itemsize)
        out = (np.zeros if dots else np.empty)((self.shard.m, Q.shape[1]), self.dtype)
        self._sketch(passes.TIMES | passes.SHIFT * (W is not None) | passes.BY_DOTS * dots, out, Q, W, 0)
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
