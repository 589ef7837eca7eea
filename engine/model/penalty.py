"""The penalty r(S), and the loss φ that any penalty makes once S is minimised out."""

import hashlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..kernels.protocols import Array, Tile, Weights


def library(array: Array) -> Any:
    from ..tsqr.tree import library_of

    return library_of(array)


class Place(NamedTuple):
    """Where a penalty's rows lie."""

    rows: np.ndarray  # their numbers in the whole matrix
    shape: tuple[int, int]  # of the whole matrix
    ranks: int
    total: Callable[[Array], Array]  # adds an array over the ranks


class Penalty:
    """A convex penalty r(S) with r(0) = 0 ≤ r(S), whose prox leaves a zero entry at zero.

    Subclasses write `value` and `prox`. If r is not a norm or the like, so that r(cS) ≠ c·r(S), they also
    write `dual`: the default is still valid, but too loose to prove convergence. The arrays are float64,
    from NumPy or, on a GPU, CuPy.

    `scope` says what the three methods must see at once. "entry" and "row" penalties get any run of rows,
    from several threads, and work on a cluster. A "matrix" penalty gets all of S, in one process.
    """

    scope = "matrix"

    def value(self, S: Array, lam: float) -> Any:
        """r(S), where `lam` is lam_s."""
        raise NotImplementedError(f"{type(self).__name__} must define value(S, lam)")

    def prox(self, R: Array, lam: float, step: float) -> Array:
        """The S that minimises step·r(S) + ½‖S − R‖²."""
        raise NotImplementedError(f"{type(self).__name__} must define prox(R, lam, step)")

    def dual(self, Z: Array, lam: float) -> tuple[Array, Any]:
        """The nearest point to Z at which the convex conjugate r* is finite, and r* there."""
        Y = self._remainder(Z, lam, 1.0)
        return Y, self._conjugate(Y, Z - Y, lam)

    def _remainder(self, R: Array, lam: float, step: Any) -> Array:
        Z = R - self.prox(R, lam, step)
        if Z.shape != R.shape:
            raise ValueError(f"{type(self).__name__}.prox must return an array shaped like its argument")
        return Z

    def _conjugate(self, Z: Array, S: Array, lam: float) -> Any:
        """r*(Z), for Z in the subdifferential of r at S."""
        return (Z * S).sum() - self.value(S, lam)

    def _weights(self, m: int, n: int) -> tuple[float, float]:
        """λ_L and λ_S for a noise level of 1."""
        return max(m, n) ** 0.5, 1.0

    def _placed(self, place: Place) -> "Penalty":
        if self.scope == "matrix" and place.ranks > 1:
            raise ValueError(
                f"the penalty {type(self).__name__} needs the whole matrix, so it runs in one process only"
            )
        return self

    def _transposed(self, ranks: int) -> "Penalty | None":
        """The same penalty for Sᵀ, or None if wide input must be solved as it is."""
        return self if self.scope == "entry" else _Transposed(self) if ranks == 1 else None

    def _label(self) -> str:
        """Names the penalty and its parameters, in results and checkpoints."""

        def brief(value: Any) -> str:
            if isinstance(value, np.ndarray):
                return "#" + hashlib.sha1(value.tobytes()).hexdigest()[:8]
            return repr(value) if isinstance(value, int | float | str | None) else type(value).__name__

        return f"{type(self).__name__}({', '.join(f'{k}={brief(v)}' for k, v in vars(self).items() if k[0] != '_')})"


class _Transposed(Penalty):
    def __init__(self, inner: Penalty) -> None:
        self.inner = inner

    def dual(self, Z: Array, lam: float) -> tuple[Array, Any]:
        Y, conjugate = self.inner.dual(Z.T, lam)
        return Y.T, conjugate

    def _remainder(self, R: Array, lam: float, step: Any) -> Array:
        return self.inner._remainder(R.T, lam, step).T

    def _conjugate(self, Z: Array, S: Array, lam: float) -> Any:
        return self.inner._conjugate(Z.T, S.T, lam)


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
        Z = self.penalty._remainder(R, lam, 1.0)
        S = R - Z
        near, zz = self.xp.clip(S, lam - reach, reach - lam), (Z * Z).sum()
        tamed = 0.5 * zz + (Z * near).sum() - self.penalty._conjugate(Z, S, lam)
        return Z, near, [zz, tamed, (Z * (S - near)).sum()]

    def _y(self, tile: Tile, A: Array, lam: float, gain: float) -> Array:
        return gain * self.penalty._remainder(self._difference(tile, A)[0], lam, 1 / gain)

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
