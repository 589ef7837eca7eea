"""The compiled twin of `predictive.density.Mixture.distances` for one Gaussian. Only large jobs import it."""

import numpy as np

from .compiler.jit import kernel
from .compiler.simd import widest_vectors
from .protocols import Array


@kernel
def _whiten(x: Array, Z: Array, origin: Array, scale: Array, largest: float) -> None:
    """Zero in the gaps."""
    widest_vectors()
    for i in range(len(x)):
        for j in range(len(origin)):
            value = (x[i, j] - origin[j]) * scale[j]
            held = value if value < largest else largest
            Z[i, j] = (held if held > -largest else -largest) if value == value else 0.0


@kernel
def _finish(x: Array, Z: Array, image: Array, precision: Array, out: Array, places: Array, room: Array) -> None:
    """Takes from each zᵀPz what its gaps explain, by an LDLᵀ factor of their block. `room` is (n + 3) × n."""
    widest_vectors()
    n = Z.shape[1]
    inverse, pull = room[n], room[n + 1]
    for i in range(len(x)):
        total, count = 0.0, 0
        for j in range(n):
            total += Z[i, j] * image[i, j]
        for j in range(n):
            places[count] = j
            count += x[i, j] != x[i, j]
        for a in range(count):
            row, scaled, own = room[n + 2], room[a], precision[places[a]]
            pivot, left = own[places[a]], image[i, places[a]]
            for b in range(a):
                value = own[places[b]]
                for c in range(b):
                    value -= row[c] * room[b, c]
                row[b], scaled[b] = value, value * inverse[b]
                pivot -= value * value * inverse[b]
                left -= value * inverse[b] * pull[b]
            inverse[a], pull[a] = 1 / pivot, left
            total -= left * left * inverse[a]
        out[0, i], out[1, i] = total, n - count


def _whitened(x: Array, origin: Array, unit: Array, largest: float) -> tuple[Array, Array]:
    """Also x as the kernels take it."""
    x = np.ascontiguousarray(x, np.result_type(x.dtype, np.float32)).view(np.ndarray)
    x.flags.writeable = False  # so that one compiled kernel serves for memory maps too
    _whiten(x, Z := np.empty(x.shape), origin, 1 / unit, largest)
    return x, Z


def distances(x: Array, origin: Array, unit: Array, precision: Array, largest: float) -> Array:
    """Each row's squared distance, and its number of entries."""
    (x, Z), n, out = _whitened(x, origin, unit, largest), x.shape[1], np.empty((2, len(x)))
    _finish(x, Z, Z @ precision, precision, out, np.empty(n + 1, np.int64), np.empty((n + 3, n)))
    return out


@kernel
def _explained(grams: Array, projections: Array, out: Array) -> None:
    """Takes pᵀ(I + G)⁻¹p from each row's `out`, by an LDLᵀ factor that overwrites G and p."""
    k = projections.shape[1]
    for i in range(len(out)):
        G, p = grams[i], projections[i]
        for a in range(k):
            inverse = 1 / (1 + G[a * k + a])
            out[i] -= p[a] * p[a] * inverse
            for b in range(a + 1, k):
                factor = G[a * k + b] * inverse
                p[b] -= factor * p[a]
                for c in range(b, k):
                    G[b * k + c] -= factor * G[a * k + c]


def factored_distances(x: Array, origin: Array, noise: Array, W: Array, largest: float) -> Array:
    """The same where (x − origin)/noise has the covariance W·Wᵀ + I. Its cost does not grow with the gaps."""
    x, Z = _whitened(x, origin, noise, largest)
    seen, outer = (x == x).astype(float), np.einsum("jk,jl->jkl", W, W).reshape(len(W), -1)
    out = np.stack([np.einsum("ij,ij->i", Z, Z), seen.sum(axis=1)])
    _explained(seen @ outer, Z @ W, out[0])
    return out
