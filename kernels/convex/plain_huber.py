"""The l1 penalty's entrywise work in NumPy, for jobs too small to wait for a compiler. See `Loss`."""

import numpy as np

from ..protocols import Array, LossSums, Tile, Weights, admm_scalars


def _difference(tile: Tile, A: Array) -> Array:
    R = np.subtract(tile.x, A, dtype=A.dtype)
    if tile.x.dtype.kind == "f":
        R[R != R] = 0
    return R


def _clip(A: Array, limit: float) -> Array:
    return A.clip(-float(limit), float(limit))


def _dot(A: Array, B: Array) -> float:
    """Each row in the working type, and their sum in float64."""
    return float((np.vecdot(A, B) if A.ndim > 1 else A * B).sum(dtype=float))


def _terms(R: Array, lam: float, reach: float) -> tuple[Array, Array, LossSums]:
    Z, tamed = _clip(R, lam), _clip(R, reach)
    zz = _dot(Z, Z)
    return Z, tamed, LossSums(zz, _dot(Z, tamed) - 0.5 * zz, _dot(Z, R - tamed))


def _y(tile: Tile, A: Array, lam: float, gain: float) -> Array:
    return _clip(float(gain) * _difference(tile, A), lam)


class PlainHuber:
    whole = False

    def residual(self, tile: Tile, L: Array, lam: float, reach: float) -> Array:
        L[...], _, sums = _terms(_difference(tile, L), lam, reach)
        return np.array(sums)

    def multiplier(self, tile: Tile, A: Array, out: Array, lam: float, gain: float, a: float, b: float) -> None:
        out[...] = float(a) * A + float(b) * _y(tile, A, lam, gain)

    def admm(self, tile: Tile, A: Array, L: Array, w: Weights, new: Weights, relax: float, reach: float) -> Array:
        lam, gain, step, new_lam, new_gain, new_step, shift, relax, reach = map(
            float, admm_scalars(w, new, relax, reach)
        )
        sums, before = _terms(_difference(tile, L), lam, reach)[2], _y(tile, A, lam, gain)
        miss = L - A - step * before
        A += relax * miss
        Y = _y(tile, A, lam, gain)
        A += shift * Y
        L[...] = A + 2 * new_step * (Y if new == w else _y(tile, A, new_lam, new_gain))
        return np.array([*sums, _dot(miss, miss), _dot(Y, Y), _dot(Y - before, Y - before)])

    def audit(self, tile: Tile, L: Array, Z: Array, lam: float, reach: float) -> Array:
        R = _difference(tile, L)
        Z[...] = np.where(tile.x == tile.x, _clip(Z, lam), 0)
        _, tamed, own = _terms(R, lam, reach)
        return np.array([_dot(Z, Z), own.tamed, own.far, _dot(Z, tamed), _dot(Z, R - tamed), 0])
