"""The loss φ that any penalty makes once S is minimised out."""

from typing import Any

import numpy as np

from ..kernels.protocols import Array, Tile, Weights
from ..penalties import Penalty
from ..penalties import base as hooks


class PenaltyLoss:
    """The `Loss` of any penalty, from whole-tile array operations in float64."""

    def __init__(self, penalty: Penalty, xp: Any) -> None:
        self.penalty, self.xp = penalty, xp
        self.whole = penalty.scope not in ("entry", "row")

    def _difference(self, tile: Tile, A: Array) -> tuple[Array, Array]:
        """X − A, zero where X is missing, and where it is not."""
        R = tile.x.astype(np.float64) - A
        seen = R == R if tile.mask is None else (R == R) & tile.mask
        return self.xp.where(seen, R, 0.0), seen

    def _pack(self, *sums: Any) -> Array:
        return self.xp.stack([self.xp.asarray(value, dtype=np.float64) for value in sums])

    def terms(self, R: Array, lam: float, reach: float) -> tuple[Array, Array, list[Any]]:
        """Z, the part of R beyond `reach`, and the sums of `residual`."""
        Z = hooks.remainder(self.penalty, R, lam, 1.0)
        S = R - Z
        near, zz = self.xp.clip(S, lam - reach, reach - lam), (Z * Z).sum()
        tamed = 0.5 * zz + (Z * near).sum() - hooks.conjugate(self.penalty, Z, S, lam)
        return Z, near, [zz, tamed, (Z * (S - near)).sum()]

    def _y(self, tile: Tile, A: Array, lam: float, gain: float) -> Array:
        return gain * hooks.remainder(self.penalty, self._difference(tile, A)[0], lam, 1 / gain)

    def residual(self, tile: Tile, L: Array, lam: float, reach: float) -> Array:
        L[...], _, sums = self.terms(self._difference(tile, L)[0], lam, reach)
        return self._pack(*sums)

    def multiplier(self, tile: Tile, A: Array, out: Array, lam: float, gain: float, a: float, b: float) -> None:
        out[...] = a * A + b * self._y(tile, A, lam, gain)

    def admm(self, tile: Tile, A: Array, L: Array, w: Weights, new: Weights, relax: float, reach: float) -> Array:
        sums = self.terms(self._difference(tile, L)[0], w.lam, reach)[2]
        before = self._y(tile, A, w.lam, w.gain)
        miss = L - A - before / w.rho
        A += relax * miss
        Y = self._y(tile, A, w.lam, w.gain)
        if new != w:
            A += (1 / w.rho - new.lam / w.lam / new.rho) * Y
        L[...] = A + 2 / new.rho * (Y if new == w else self._y(tile, A, new.lam, new.gain))
        return self._pack(*sums, (miss * miss).sum(), (Y * Y).sum(), ((Y - before) ** 2).sum())

    def audit(self, tile: Tile, L: Array, Z: Array, lam: float, reach: float) -> Array:
        R, seen = self._difference(tile, L)
        Z[...], conjugate = self.penalty.dual(self.xp.where(seen, Z, 0.0), lam)
        if bool(self.xp.where(seen, 0.0, Z).any()):
            raise ValueError("this penalty's prox moves zero entries, so it cannot be used with missing entries")
        own, near, (_, loss, far) = self.terms(R, lam, reach)
        return self._pack((Z * Z).sum(), loss, far, (Z * (own + near)).sum(), (Z * (R - own - near)).sum(), conjugate)
