"""The l1 penalty's entrywise work, each step one vectorised loop over a tile. See `Loss`.

A missing entry is NaN. Scalars come in an array of the working type, so that float32 stays float32.
"""

from typing import Any

import numpy as np

from ..compiler.jit import helper, kernel
from ..compiler.simd import widest_vectors
from ..protocols import Array, Tile, Weights, admm_scalars

RUN = 4096  # entries added in the working type before their sum moves to float64


@helper
def _clip(value: float, limit: float) -> float:
    value = value if value < limit else limit  # in this form each is one instruction
    return value if value > -limit else -limit


@helper
def _difference(x: float, value: float, real: Any) -> float:
    return real(x) - value if x == x else real(0)  # the test vanishes for integers


@helper
def clip_residual(X: Array, L: Array, p: Array, sums: Array) -> None:
    widest_vectors()
    real = L.dtype.type
    lam, reach, zero = p[0], p[1], real(0)
    for lo in range(0, X.size, RUN):
        x, out = X[lo : lo + RUN], L[lo : lo + RUN]
        zz = near = far = zero
        for j in range(x.size):
            r = _difference(x[j], out[j], real)
            z, tamed = _clip(r, lam), _clip(r, reach)
            out[j] = z
            zz += z * z
            near += z * tamed
            far += z * (r - tamed)
        sums[0] += zz
        sums[1] += near - 0.5 * zz
        sums[2] += far


@helper
def clip_only(X: Array, L: Array, lam: float) -> None:
    """`clip_residual` without its sums."""
    widest_vectors()
    real = L.dtype.type
    for j in range(X.size):
        L[j] = _clip(_difference(X[j], L[j], real), lam)


@kernel
def _residual(X: Array, L: Array, p: Array, sums: Array) -> None:
    clip_residual(X, L, p, sums)


@helper
def mix_multiplier(X: Array, A: Array, out: Array, p: Array) -> None:
    widest_vectors()
    real = A.dtype.type
    lam, gain, a, b = p[0], p[1], p[2], p[3]
    for j in range(X.size):
        out[j] = a * A[j] + b * _clip(gain * _difference(X[j], A[j], real), lam)


@helper
def admm_update(X: Array, A: Array, L: Array, p: Array, sums: Array) -> None:
    widest_vectors()
    real = A.dtype.type
    lam, gain, step, new_lam, new_gain, new_step = p[0], p[1], p[2], p[3], p[4], p[5]
    shift, relax, reach, zero, half = p[6], p[7], p[8], real(0), real(0.5)
    for lo in range(0, X.size, RUN):
        xs, state, out = X[lo : lo + RUN], A[lo : lo + RUN], L[lo : lo + RUN]
        yy = zz = near = far = split = moved = zero
        for j in range(xs.size):
            x, a, low = xs[j], state[j], out[j]
            r = _difference(x, low, real)
            z, tamed = _clip(r, lam), _clip(r, reach)
            near += z * (tamed - half * z)
            far += z * (r - tamed)
            before = _clip(gain * _difference(x, a, real), lam)
            miss = low - a - step * before
            a += relax * miss
            y = _clip(gain * _difference(x, a, real), lam)
            a += shift * y
            state[j] = a
            out[j] = a + (new_step + new_step) * _clip(new_gain * _difference(x, a, real), new_lam)
            yy += y * y
            zz += z * z
            moved += (y - before) * (y - before)
            split += miss * miss
        sums[0] += zz
        sums[1] += near
        sums[2] += far
        sums[3] += split
        sums[4] += yy
        sums[5] += moved


@kernel
def _multiplier(X: Array, A: Array, out: Array, p: Array) -> None:
    mix_multiplier(X, A, out, p)


@kernel
def _admm(X: Array, A: Array, L: Array, p: Array, sums: Array) -> None:
    admm_update(X, A, L, p, sums)


@kernel
def s_steps(X: Array, D: Array, M: Array, L: Array, last: Array, p: Array) -> None:
    """See `Shard.s_steps`."""
    widest_vectors()
    real = D.dtype.type
    lam, step = p[0] * p[1], p[1]
    for j in range(X.size):
        low = L[j]
        d = D[j] + step * (low - D[j])
        d += _clip(_difference(X[j], d, real), lam)
        D[j] = d
        d += step * (low - d + (low - last[j]))
        d += _clip(_difference(X[j], d, real), lam)
        M[j] = low + step * (d - low)


@kernel
def _audit(X: Array, L: Array, Z: Array, p: Array, sums: Array) -> None:
    widest_vectors()
    lam, reach = p[0], p[1]
    for lo in range(0, X.size, RUN):
        x, low, dual = X[lo : lo + RUN], L[lo : lo + RUN], Z[lo : lo + RUN]
        zz = near = far = dual_near = dual_far = 0.0
        for j in range(x.size):
            r = x[j] - low[j]
            z = _clip(dual[j], lam) if r == r else 0.0
            r = r if r == r else 0.0
            own, tamed = _clip(r, lam), _clip(r, reach)
            dual[j] = z
            zz += z * z
            near += own * (tamed - 0.5 * own)
            far += own * (r - tamed)
            dual_near += z * tamed
            dual_far += z * (r - tamed)
        sums[0] += zz
        sums[1] += near
        sums[2] += far
        sums[3] += dual_near
        sums[4] += dual_far


class CpuHuber:
    whole = False

    def residual(self, tile: Tile, L: Array, lam: float, reach: float) -> Array:
        sums = np.zeros(3)
        _residual(tile.x.ravel(), L.ravel(), np.array([lam, reach], L.dtype), sums)
        return sums

    def multiplier(self, tile: Tile, A: Array, out: Array, lam: float, gain: float, a: float, b: float) -> None:
        _multiplier(tile.x.ravel(), A.ravel(), out.ravel(), np.array([lam, gain, a, b], A.dtype))

    def admm(self, tile: Tile, A: Array, L: Array, w: Weights, new: Weights, relax: float, reach: float) -> Array:
        sums = np.zeros(6)
        _admm(tile.x.ravel(), A.ravel(), L.ravel(), np.array(admm_scalars(w, new, relax, reach), A.dtype), sums)
        return sums

    def audit(self, tile: Tile, L: Array, Z: Array, lam: float, reach: float) -> Array:
        sums = np.zeros(6)
        _audit(tile.x.ravel(), L.ravel(), Z.ravel(), np.array([lam, reach]), sums)
        return sums
