"""A shard of which only the stored entries are observed. Split-SPCP's passes then cost a few operations on each."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..protocols import Array, Sums, Tile
from ..scattered import Scattered
from .shard import Implicit, Shard

TILE_ENTRIES = 500_000  # stored ones. Each tile adds to sums that have a row for every column


class SparseShard(Shard):
    def spans(self, width: int = 0) -> Sequence[slice]:
        return self.device.spans(self.m, self.rows.stored, 0, max(TILE_ENTRIES, 8 * self.n))

    def stored_sweep(self, work: Callable[[Scattered, Tile], Sums]) -> Sums:
        """`work` also gets the entries as a flat tile, for the loss."""

        def on(rows: slice) -> Sums:
            entries = Scattered.of(self.device, self.rows.scattered(rows))
            x = entries.y.astype(self.rows.dtype)
            x.flags.writeable = False
            return work(entries, Tile(x, None, rows))

        self.passes += 1
        return self.device.sweep(on, self.spans())

    def sampled(self, entries: Scattered, u: Array, V: Array) -> Array:
        return self.device.sampled(u, V, entries.pattern.starts, entries.pattern.columns)

    def gradient(
        self, U: Array, V: np.ndarray, out: Array, lam_l: float, lam_s: float, reach: float, square: bool = True
    ) -> Sums:
        V = np.ascontiguousarray(V, U.dtype)

        def work(entries: Scattered, tile: Tile) -> Sums:
            u = U[tile.rows]
            Z = self.sampled(entries, u, V)
            sums = self.loss.residual(tile, Z, lam_s, reach)
            out[tile.rows] = lam_l * u - entries.times(Z, V)
            return sums, entries.under(u, Z), self.gram(u if square else u.reshape(u.size, 1))

        return self.stored_sweep(work)

    def loss_sums(self, U: Array, V: np.ndarray, lam: float, reach: float) -> Sums:
        V = np.ascontiguousarray(V, U.dtype)
        return self.stored_sweep(lambda e, t: (self.loss.residual(t, self.sampled(e, U[t.rows], V), lam, reach),))

    def residual(self, U: Array, V: np.ndarray, lam: float, loss: Any = None) -> Implicit:
        dense = super().residual(U, V, lam)
        return Residual(self, dense.make, U.dtype, dense.width, U, np.ascontiguousarray(V, U.dtype), lam)

    def filled(self, U: Array, V: np.ndarray, lam: float) -> Implicit:
        Z: Any = self.residual(U, V, lam)
        return replace(Z, make=Z.plus(U, V).make, plus_l=True)

    def audit(
        self, U: Array, s: np.ndarray, V: np.ndarray, dual: Implicit | None, lam: float, reach: float, gram: Any
    ) -> Sums:
        assert dual is None  # only ADMM has another candidate, and it needs dense rows
        right = np.ascontiguousarray(V * s)

        def work(entries: Scattered, tile: Tile) -> Sums:
            L = self.sampled(entries, U[tile.rows], right)
            Z = L.copy()
            self.loss.residual(tile, Z, lam, reach)
            sums = [self.loss.audit(tile, L, Z, lam, reach), entries.under(U[tile.rows], Z)]
            if gram != np.float64:
                sums.append(entries.under(entries.times(Z, V), Z))
            return tuple(sums if gram is None else [*sums, _gram(entries, Z)])

        return self.stored_sweep(work)


def _gram(entries: Scattered, Z: Array) -> Array:
    matrix = entries.matrix(Z)
    return (matrix.T @ matrix).toarray()


@dataclass
class Residual(Implicit):
    """Z, which is as sparse as X, or with `plus_l` Z + UVᵀ."""

    shard: SparseShard
    U: Any = None
    V: Any = None
    lam: float = 0.0
    plus_l: bool = False

    def _sweep(self, work: Callable[[Scattered, Array, slice], Sums]) -> Sums:
        def clipped(entries: Scattered, tile: Tile) -> Sums:
            Z = self.shard.sampled(entries, self.U[tile.rows], self.V)
            self.shard.loss.residual(tile, Z, self.lam, self.lam)
            return work(entries, Z, tile.rows)

        return self.shard.stored_sweep(clipped)

    def times(self, Q: np.ndarray, U: Any = None, W: np.ndarray | None = None) -> Array:
        out, right = np.empty((self.shard.m, Q.shape[1]), self.dtype), np.ascontiguousarray(Q, self.dtype)

        def work(entries: Scattered, Z: Array, rows: slice) -> Sums:
            out[rows] = entries.times(Z, right) + (0 if W is None else U[rows] @ W)
            out[rows] += self.U[rows] @ (self.V.T @ right) if self.plus_l else 0
            return ()

        self._sweep(work)
        return out

    def under(self, B: Array) -> Array:
        (BtZ,) = self._sweep(lambda entries, Z, rows: (entries.under(B[rows], Z),))
        return BtZ + (B.T @ self.U) @ self.V.T if self.plus_l else BtZ

    def gram(self, Q: np.ndarray | None = None) -> Array:
        if self.plus_l:
            return self.under(self.times(np.eye(self.shard.n) if Q is None else Q))
        right = None if Q is None else np.ascontiguousarray(Q, self.dtype)
        return self._sweep(lambda e, Z, _: (_gram(e, Z) if right is None else e.under(e.times(Z, right), Z),))[0]
