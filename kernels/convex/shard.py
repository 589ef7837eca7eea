"""One rank's rows of X on its device, and the tiled passes over them.

Arrays with a row for each row of X live on the device. Small operands (V, Q) come from the host.
Sums come back on the device, in float64, and cover this shard only.
"""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..protocols import Array, Device, Loss, Slot, Sums, Tile, Weights
from ..rows import Rows, cut


def add_up(work: Callable[[slice], Sums], spans: Sequence[slice]) -> Sums:
    totals = [part.astype(np.result_type(part.dtype, np.float64)) for part in work(spans[0])]
    for span in spans[1:]:
        for total, part in zip(totals, work(span), strict=True):
            total += part
    return tuple(totals)


class Shard:
    def __init__(self, rows: Rows, device: Device, loss: Loss | None = None) -> None:
        self.rows, self.device, self.xp = rows, device, device.xp
        self.matmul = device.matmul
        self.loss = loss or device.huber
        self.m, self.n = rows.shape
        self.tiles = device.hold(rows, self.loss.whole)
        self.passes = 0  # over X, or over a solver's array of its size

    def sweep(self, work: Callable[[Tile], Sums], width: int = 0) -> Sums:
        self.passes += 1
        spans = Shard.spans(self, width)  # these tiles are dense, whatever the shard
        with self.device.all_cores() if self.loss.whole else nullcontext():
            return self.device.sweep(lambda rows: work(self.tiles.read(rows)), spans)

    def spans(self, width: int = 0) -> Sequence[slice]:
        """The tiles in which sums over the rows are formed."""
        return [slice(0, self.m)] if self.loss.whole else self.device.spans(self.m, self.n, width)

    def values(self, tile: Tile) -> Array:
        """The tile in float64, with NaN where an entry is missing."""
        x = tile.x.astype(np.float64)
        return x if tile.mask is None else self.xp.where(tile.mask, x, float("nan"))

    def product(self, left: Array, right: Array, slot: Slot = Slot.TILE) -> Array:
        out = self.device.scratch(slot, (left.shape[0], right.shape[1]), right.dtype)
        return self.matmul(left.astype(right.dtype, copy=False), right, out=out)

    def gram(self, M: Array) -> Array:
        return self.matmul(M.T, M, symmetric=True)

    def gradient(
        self, U: Array, V: np.ndarray, out: Array, lam_l: float, lam_s: float, reach: float, square: bool = True
    ) -> Sums:
        """Write λ_L·U − ZV to `out`. Return the loss sums, UᵀZ, and UᵀU or, without `square`, its trace as 1×1."""
        Vd, Vt = self.device.upload(V, U.dtype), self.device.upload(V.T, U.dtype)

        def work(tile: Tile) -> Sums:
            u, g = U[tile.rows], out[tile.rows]
            Z = self.product(u, Vt)
            sums = self.loss.residual(tile, Z, lam_s, reach)
            self.xp.multiply(u, lam_l, out=g)
            g -= self.product(Z, Vd, Slot.IMAGE)
            return sums, self.matmul(u.T, Z), self.gram(u if square else u.reshape(u.size, 1))

        return self.sweep(work, V.shape[1])

    def loss_sums(self, U: Array, V: np.ndarray, lam: float, reach: float) -> Sums:
        """The loss sums at L = UVᵀ, in U's type."""
        Vt = self.device.upload(V.T, U.dtype)
        return self.sweep(lambda t: (self.loss.residual(t, self.product(U[t.rows], Vt), lam, reach),), V.shape[1])

    def residual(self, U: Array, V: np.ndarray, lam: float, loss: Loss | None = None) -> "Implicit":
        """Z at L = UVᵀ."""
        Vt = self.device.upload(V.T, U.dtype)

        def make(tile: Tile) -> Array:
            Z = self.product(U[tile.rows], Vt)
            (loss or self.loss).residual(tile, Z, lam, lam)
            return Z

        return Implicit(self, make, U.dtype, V.shape[1])

    def fit_rows(self, U: Array, V: np.ndarray, Q: np.ndarray, clips: np.ndarray) -> None:
        """U += clip(X − UVᵀ)·Q, for each of the clips in turn."""
        for clip in clips:
            U += self.residual(U, V, float(clip), self.device.huber).times(Q)

    def filled(self, U: Array, V: np.ndarray, lam: float) -> "Implicit":
        """X clipped to within lam of UVᵀ, which also fills its gaps."""
        return self.residual(U, V, lam, self.device.huber).plus(U, V)

    def multiplier(self, A: Array, w: Weights, a: float = 0.0, b: float = 1.0) -> "Implicit":
        """a·A + b·Y for the ADMM state A."""

        def make(tile: Tile) -> Array:
            out = self.device.scratch(Slot.TILE, tile.x.shape, A.dtype)
            self.loss.multiplier(tile, A[tile.rows], out, w.lam, w.gain, a, b)
            return out

        return Implicit(self, make, A.dtype)

    def admm(
        self, A: Array, U: Array, right: np.ndarray, V: np.ndarray, basis: np.ndarray | None, *scalars: Any
    ) -> Sums:
        """With M = A + 2Y/ρ: set U = M·right and advance A towards UVᵀ; `scalars` are those of `Loss.admm`.

        Return the loss sums and the Gram matrix of the next M, or of M·basis.
        """
        W, Vt = self.device.upload(right, A.dtype), self.device.upload(V.T, A.dtype)
        turn = None if basis is None else self.device.upload(basis, A.dtype)
        current = self.multiplier(A, scalars[0], 1.0, 2 / scalars[0].rho)

        def work(tile: Tile) -> Sums:
            u = self.matmul(current.make(tile), W, out=U[tile.rows])
            M = self.product(u, Vt)
            sums = self.loss.admm(tile, A[tile.rows], M, *scalars)
            M = M if turn is None else self.product(M, turn, Slot.IMAGE)
            return sums, self.gram(M)

        return self.sweep(work, self.n // 2)

    def s_steps(self, tile: Tile, D: Array, M: Array, L: Array, last: Array, lam: float, step: float) -> None:
        """LagQN's two proximal steps in S = X − D, around a move from `last` (which is overwritten) to L.

        D takes the first. M becomes L's next gradient step, taken after the second.
        """
        D *= 1 - step
        D += self.xp.multiply(L, step, out=M)
        self.loss.multiplier(tile, D, M, lam, 1 / step, 1.0, step)
        D[...] = M
        last -= L
        last -= L
        last += D
        last *= -step
        last += D  # D + step·(R + the change in L)
        self.loss.multiplier(tile, last, M, lam, 1 / step, 1.0, step)
        M -= L
        M *= step
        M += L

    def audit(
        self, U: Array, s: np.ndarray, V: np.ndarray, dual: "Implicit | None", lam: float, reach: float, gram: Any
    ) -> Sums:
        """In float64: the sums of `Loss.audit` and UᵀZ. Then, unless `gram` is float64, VᵀZᵀZ. Then, unless
        `gram` is None, ZᵀZ formed in that type.

        Z is `dual`, or the residual at L = U·diag(s)·Vᵀ, once made feasible for the penalty.
        """
        Vt, Vd = self.device.upload((V * s).T, np.float64), self.device.upload(V, np.float64)

        def on_tile(tile: Tile, out: Array | None) -> Sums:
            u = U[tile.rows]
            L, Z = self.product(u, Vt, Slot.LOW_RANK), self.device.scratch(Slot.DUAL, tile.x.shape, np.float64)
            Z[...] = L if dual is None else dual.make(tile)
            if dual is None:
                self.loss.residual(tile, Z, lam, reach)
            sums = self.loss.audit(tile, L, Z, lam, reach), self.matmul(u.T, Z)
            if out is not None:
                out[...] = Z
            return sums if gram == np.float64 else (*sums, self.matmul(self.product(Z, Vd, Slot.IMAGE).T, Z))

        def on_run(rows: slice) -> Sums:
            """The entrywise work wants tiles that stay in cache, and the Gram matrix a tall run of them."""
            count, first = rows.stop - rows.start, rows.start
            Z = None if gram is None else self.device.scratch(Slot.WHOLES, (count, self.n), gram)
            height = count if self.loss.whole else self.device.spans(count, 2 * self.n, len(s) // 2)[0].stop

            def work(own: slice) -> Sums:
                return on_tile(
                    self.tiles.read(slice(first + own.start, first + own.stop)), None if Z is None else Z[own]
                )

            sums = add_up(work, cut(count, height))
            return sums if Z is None else (*sums, self.gram(Z))

        self.passes += 1
        with self.device.all_cores() if self.loss.whole else nullcontext():
            return self.device.sweep(on_run, self.spans(self.n // 4))


@dataclass
class Implicit:
    """This shard's rows of a matrix M shaped like X, which is only ever formed a tile at a time."""

    shard: Shard
    make: Callable[[Tile], Array]  # the result is scratch space
    dtype: Any
    width: int = 0

    @property
    def shape(self) -> tuple[int, int]:
        return self.shard.m, self.shard.n

    def plus(self, U: Array, V: np.ndarray) -> "Implicit":
        """M + UVᵀ."""
        Vt = self.shard.device.upload(V.T, self.dtype)

        def make(tile: Tile) -> Array:
            M = self.make(tile)
            M += self.shard.product(U[tile.rows], Vt, Slot.ADDED)
            return M

        return Implicit(self.shard, make, self.dtype, self.width)

    def scaled(self, factor: float) -> "Implicit":
        def make(tile: Tile) -> Array:
            M = self.make(tile)
            M *= factor
            return M

        return Implicit(self.shard, make, self.dtype, self.width)

    def turned(self, W: np.ndarray) -> "Implicit":
        """M·W for a square W."""
        Wd = self.shard.device.upload(W, self.dtype)
        return Implicit(self.shard, lambda t: self.shard.product(self.make(t), Wd, Slot.IMAGE), self.dtype, len(W) // 2)

    def shrunk(self, V: np.ndarray, shares: np.ndarray) -> "Implicit":
        """M·(I − V·diag(shares)·Vᵀ), in factors where those are the cheaper."""
        shard, (n, k) = self.shard, V.shape
        if not k or 2 * k >= n:
            return self.turned(np.eye(n) - (V * shares) @ V.T) if k else self
        right, back = shard.device.upload(np.ascontiguousarray(V), self.dtype), (V * shares).T
        back = shard.device.upload(np.ascontiguousarray(back), self.dtype)

        def make(tile: Tile) -> Array:
            M = self.make(tile)
            M -= shard.product(shard.product(M, right, Slot.PROJECTED), back, Slot.ADDED)
            return M

        return Implicit(shard, make, self.dtype, k)

    def dense(self) -> Array:
        out = self.shard.xp.empty(self.shape, dtype=self.dtype)

        def work(tile: Tile) -> Sums:
            out[tile.rows] = self.make(tile)
            return ()

        self.shard.sweep(work, self.width)
        return out

    def times(self, Q: np.ndarray, U: Any = None, W: np.ndarray | None = None) -> Array:
        """M·Q, or M·Q + U·W, on the device."""
        Wd = None if W is None else self.shard.device.upload(W, self.dtype)
        xp, Qd = self.shard.xp, self.shard.device.upload(Q, self.dtype)
        out = xp.empty((self.shard.m, Q.shape[1]), dtype=self.dtype)

        def work(tile: Tile) -> Sums:
            self.shard.matmul(self.make(tile), Qd, out=out[tile.rows])
            if Wd is not None:
                out[tile.rows] += self.shard.product(U[tile.rows], Wd, Slot.IMAGE)
            return ()

        self.shard.sweep(work, max(self.width, Q.shape[1]))
        return out

    def under(self, B: Array) -> Array:
        """This shard's share of BᵀM."""
        width = max(self.width, B.shape[1])
        return self.shard.sweep(lambda t: (self.shard.matmul(B[t.rows].T, self.make(t)),), width)[0]

    def gram(self, Q: np.ndarray | None = None) -> Array:
        """This shard's share of MᵀM, or of QᵀMᵀM."""
        Qd = None if Q is None else self.shard.device.upload(Q, self.dtype)

        def work(tile: Tile) -> Sums:
            M = self.make(tile)
            return (
                self.shard.gram(M) if Qd is None else self.shard.matmul(self.shard.product(M, Qd, Slot.PROJECTED).T, M),
            )

        return self.shard.sweep(work, max(self.width, self.shard.n // 2 if Q is None else Q.shape[1]))[0]
