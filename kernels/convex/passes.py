"""Whole passes of the l1 penalty, each one compiled call a thread, which never takes the GIL.

All arrays with a row for each of X's are flat. Z is scratch for one tile. Sums over rows gather in
`part`, in the working type, and move to the float64 `whole` every FLUSH rows. A product's flags are never
a bare constant (hence `0 * how`), for which Numba would compile `gemm` again.
"""

from ..compiler.gemm import ADD, DOTS, NOTHING, UPPER, gemm
from ..compiler.jit import helper, kernel
from ..compiler.simd import address, widest_vectors
from ..protocols import Array
from .huber import admm_update, clip_only, clip_residual, mix_multiplier

FLUSH = 2048
SPARE = 16  # entries of Z after its tile: DOTS reads a little past the end
PLUS, TIMES, SHIFT, UNDER, GRAM, BY_DOTS = 1, 2, 4, 8, 16, 32  # what `sketch` does


@helper
def _scale(out: Array, factor: float, a: Array) -> float:
    """Returns ‖a‖²."""
    widest_vectors()
    total = a.dtype.type(0)
    for j in range(a.size):
        out[j] = factor * a[j]
        total += a[j] * a[j]
    return total


@helper
def _halves(X: Array, lo: int, hi: int) -> tuple:
    """What to prefetch before and after X[lo:hi] is read: its second half, and the first half of the next tile."""
    half = (hi - lo) * X.itemsize // 2
    return (address(X) + lo * X.itemsize + half, half), (address(X) + hi * X.itemsize, half)


@helper
def _flushed(part: Array, whole: Array, pending: int, last: bool) -> int:
    if pending < FLUSH and not last:
        return pending
    for i in range(part.shape[0]):
        for j in range(part.shape[1]):
            whole[i, j] += part[i, j]
    return 0


@kernel
def gradient(
    X: Array,
    U: Array,
    G: Array,
    minus_V: Array,
    Vt: Array,
    Z: Array,
    part: Array,
    whole: Array,
    p: Array,
    sums: Array,
    dots: int,
    square: bool,
) -> None:
    """G = λ_L·U − ZV, and the sums UᵀZ and, if asked, UᵀU side by side. With `dots`, minus_V is transposed."""
    k, size = len(Vt), U.itemsize
    n = X.size // max(1, U.size // k) or 1
    m, height, z, pending = U.size // k, (Z.size - SPARE) // n, address(Z), 0
    right = address(minus_V), minus_V.strides[0]
    UtZ, UtU = (address(part), part.strides[0]), (address(part) + Vt.strides[0], part.strides[0])
    for lo in range(0, m, height):
        hi = min(m, lo + height)
        u, g, rows, how = address(U) + lo * k * size, address(G) + lo * k * size, hi - lo, min(pending, ADD)
        late, early = _halves(X, lo * n, hi * n)
        gemm(size, (u, k * size, size), (address(Vt), Vt.strides[0]), (z, n * size), (rows, n, k), 0 * how, late)
        clip_residual(X[lo * n : hi * n], Z, p, sums)
        for j in range(SPARE):
            Z[rows * n + j] = 0
        sums[3] += _scale(G[lo * k : hi * k], p[2], U[lo * k : hi * k])
        gemm(size, (z, n * size, size), right, (g, k * size), (rows, k, n), dots | ADD, NOTHING)
        gemm(size, (u, size, k * size), (z, n * size), UtZ, (k, n, rows), how, early)
        if square:
            gemm(size, (u, size, k * size), (u, k * size), UtU, (k, k, rows), how | UPPER, NOTHING)
        pending = _flushed(part, whole, pending + rows, hi == m)


@kernel
def sketch(
    X: Array,
    U: Array,
    B: Array,
    Vt: Array,
    Q: Array,
    W: Array,
    Z: Array,
    part: Array,
    whole: Array,
    p: Array,
    sums: Array,
    what: int,
) -> None:
    """For M = Z (PLUS: + UVᵀ): TIMES sets B = MQ (SHIFT: + UW), UNDER sums BᵀM, and GRAM sums MᵀM.

    With both TIMES and UNDER, B is only scratch for one tile. With BY_DOTS, Q is transposed and B starts at zero.
    """
    k, size = len(Vt), U.itemsize
    n, width = X.size // max(1, U.size // k) or 1, Q.shape[0 if what & BY_DOTS else 1]
    m, height, z, pending = X.size // n, (Z.size - SPARE) // n, (address(Z), n * size), 0
    right, total = (address(Vt), Vt.strides[0]), (address(part), part.strides[0])
    for lo in range(0, m, height):
        hi = min(m, lo + height)
        u, rows, how = (address(U) + lo * k * size, k * size, size), hi - lo, min(pending, ADD)
        b = address(B) + (0 if what & TIMES and what & UNDER else lo * width * size), width * size
        late, early = _halves(X, lo * n, hi * n)
        gemm(size, u, right, z, (rows, n, k), 0 * how, late)
        clip_residual(X[lo * n : hi * n], Z, p, sums)
        if what & PLUS:
            gemm(size, u, right, z, (rows, n, k), how | ADD, early)
        if what & BY_DOTS:
            for j in range(SPARE):
                Z[rows * n + j] = 0
        if what & TIMES:
            dots = DOTS | ADD if what & BY_DOTS else 0 * how
            gemm(size, (z[0], z[1], size), (address(Q), Q.strides[0]), b, (rows, width, n), dots, early)
        if what & SHIFT:
            gemm(size, u, (address(W), b[1]), b, (rows, width, k), how | ADD, early)
        if what & UNDER:
            gemm(size, (b[0], size, b[1]), z, total, (width, n, rows), how, early)
        if what & GRAM:
            gemm(size, (z[0], size, z[1]), z, total, (n, n, rows), how | UPPER, early)
        pending = _flushed(part, whole, pending + rows, hi == m)


@kernel
def fit_rows(X: Array, U: Array, Vt: Array, Q: Array, Z: Array, clips: Array, dots: int) -> None:
    """U += clip(X − UVᵀ)·Q for each clip, while the tile is in cache. With `dots`, Q is transposed."""
    k, size = len(Vt), U.itemsize
    n = X.size // max(1, U.size // k) or 1
    m, height, z = U.size // k, (Z.size - SPARE) // n, address(Z)
    for lo in range(0, m, height):
        hi = min(m, lo + height)
        u, rows, x = address(U) + lo * k * size, hi - lo, X[lo * n : hi * n]
        for j in range(SPARE):
            Z[rows * n + j] = 0
        for turn in range(len(clips)):
            ahead = (address(x) + x.nbytes, x.nbytes if turn == len(clips) - 1 else 0)
            gemm(size, (u, k * size, size), (address(Vt), Vt.strides[0]), (z, n * size), (rows, n, k), 0 * dots, ahead)
            clip_only(x, Z, clips[turn])
            gemm(
                size, (z, n * size, size), (address(Q), Q.strides[0]), (u, k * size), (rows, k, n), dots | ADD, NOTHING
            )


@kernel
def admm(
    X: Array,
    A: Array,
    U: Array,
    W: Array,
    Vt: Array,
    Z: Array,
    part: Array,
    whole: Array,
    p: Array,
    q: Array,
    sums: Array,
) -> None:
    """One step: U = MW, the update towards UVᵀ, and the upper half of the next M's Gram matrix."""
    (n, _), k, size = W.shape, len(Vt), A.itemsize
    m, height, z, pending = X.size // n, (Z.size - SPARE) // n, (address(Z), n * size), 0
    for lo in range(0, m, height):
        hi = min(m, lo + height)
        x, a, u = X[lo * n : hi * n], A[lo * n : hi * n], address(U) + lo * k * size
        rows, how = hi - lo, min(pending, ADD)
        next_x, next_a = (address(x) + x.nbytes, x.nbytes), (address(a) + a.nbytes, a.nbytes)
        mix_multiplier(x, a, Z, q)
        gemm(size, (z[0], z[1], size), (address(W), W.strides[0]), (u, k * size), (rows, k, n), 0 * how, NOTHING)
        gemm(size, (u, k * size, size), (address(Vt), Vt.strides[0]), z, (rows, n, k), 0 * how, next_x)
        admm_update(x, a, Z, p, sums)
        gemm(size, (z[0], size, z[1]), z, (address(part), part.strides[0]), (n, n, rows), how | UPPER, next_a)
        pending = _flushed(part, whole, pending + rows, hi == m)
