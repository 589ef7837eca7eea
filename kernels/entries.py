"""A tile's entries with the algebra that `fit` needs of them, for any array library and for complex data."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from .protocols import Array, Device

LEAST_FREEDOM = 0.02  # of an entry's noise variance that stays in its residual, however much it pulls the fit
HUGE = 1e15  # whitened values are held below this, so that their squares fit in float32


class Operand(NamedTuple):
    """A matrix with a row for each column of X, on the device in both layouts.

    The flipped one goes on with zeros to a whole cache line, for the compiled products.
    """

    plain: Array
    flipped: Array

    @classmethod
    def of(cls, device: Device, matrix: np.ndarray, dtype: Any) -> "Operand":
        padded = np.zeros((matrix.shape[1], len(matrix) + -len(matrix) % 16), dtype)
        padded[:, : len(matrix)] = matrix.T
        return cls(device.upload(matrix, dtype), device.upload(padded)[:, : len(matrix)])


class Sieved(NamedTuple):
    residual: Array  # zero where an entry is cut or missing
    kept: Array  # 1 or 0
    number: Array  # of each row's kept entries
    squares: Array  # each row's sum of squared residuals


class Tally(NamedTuple):
    kept: Array  # each column's kept entries, by the rows' votes
    squares: Array  # its weighted sum of squared residuals
    seen: Array  # its observed entries, by the rows' votes
    fourths: Array  # each row's sum of fourth powers, by its weight squared


class Ask(NamedTuple):
    """The operands of `Dense.sums`."""

    vote: Array
    A: Array
    probe: Operand
    normal: Array
    entries: bool  # whether the sieve's entries are wanted too, or only its sums


def squared(a: Array) -> Array:
    return a.real * a.real + a.imag * a.imag if a.dtype.kind == "c" else a * a


def conjugate(a: Array) -> Array:
    return a.conj() if a.dtype.kind == "c" else a


def real_type(dtype: Any) -> np.dtype:
    return np.finfo(dtype).dtype


class Dense:
    """Every entry, with NaN for a missing one.

    `ordinary` is None, or holds for each column the two ends of a range whose values are never cut.
    """

    def __init__(self, device: Device, y: Array, ordinary: Array | None) -> None:
        self.device, self.xp, self.y, self.ordinary = device, device.xp, y, ordinary

    def by_row(self, values: Array) -> Array:
        return values[:, None]

    def by_column(self, values: Array) -> Array:
        return values

    def row_sums(self, entries: Array) -> Array:
        return entries.sum(axis=1)

    def row_maxima(self, entries: Array) -> Array:
        return entries.max(axis=1)

    def product(self, A: Array, B: Operand) -> Array:
        """The entries of ABᵀ."""
        return self.device.matmul(A, B.flipped)

    def times(self, entries: Array, B: Array) -> Array:
        return self.device.matmul(entries, B)

    def under(self, A: Array, entries: Array) -> Array:
        """AᵀE."""
        return self.device.matmul(A.T, entries)

    def take(self, rows: Array) -> "Dense":
        return self.having(self.y[rows])

    def having(self, y: Array) -> "Dense":
        """Other values in the same places."""
        return type(self)(self.device, y, self.ordinary)

    def column_numbers(self) -> Array:
        return self.xp.arange(self.y.shape[1])

    def matrix(self, entries: Array) -> Any:
        return entries

    def down(self, entries: Array) -> Array:
        """A dense matrix whose columns hold these entries of each column, with NaN between them."""
        return entries

    def across(self, entries: Array) -> Array:
        """The same for each row."""
        return entries.T

    def is_ordinary(self) -> Array:
        assert self.ordinary is not None
        return (self.y >= self.by_column(self.ordinary[0])) & (self.y <= self.by_column(self.ordinary[1]))

    def whitened(self, scale: Array, fill: float, dtype: Any) -> tuple["Dense", Array, Array]:
        """Each column times its scale, without values above `fill`. Also each row's count of observed entries,
        and its sum of their sizes."""
        xp, x = self.xp, self.y.astype(np.result_type(self.y.dtype, np.float64))
        size = abs(x)
        y = xp.where(size <= fill, x, float("nan")) * self.by_column(scale)
        y = (y * (HUGE / xp.maximum(abs(y), HUGE))).astype(dtype)
        count = self.row_sums((size <= fill).astype(real_type(dtype)))
        return self.having(y), count, self.row_sums(xp.where(size == size, size, 0.0))

    def sieve(self, L: Array, variance: Array, cut: float, doubt: Array | None = None, kept: Any = None) -> Sieved:
        """Keep what lies within √cut spreads of L, which may be overwritten. `variance` is each row's.

        With `doubt`, L's own variance, an entry is judged by what the others predict for it: if it was
        `kept` it has pulled L its way, and if not, L's error adds to its own. A row loses only its worst entry
        in this way, as that one may be why the others look wrong.
        """
        xp, R, limit = self.xp, self.y - L, self.by_row(variance)
        if doubt is not None:
            limit = xp.where(kept > 0, xp.maximum(limit - doubt, LEAST_FREEDOM * limit), limit + doubt)
        z2 = squared(R) / limit
        keep = z2 < cut
        if doubt is not None:
            keep = keep | ((kept > 0) & (z2 < self.by_row(self.row_maxima(xp.where(kept > 0, z2, 0)))))
        if self.ordinary is not None:
            keep = keep | self.is_ordinary()
        R, weights = xp.where(keep, R, 0), keep.astype(variance.dtype)
        return Sieved(R, weights, self.row_sums(weights), self.row_sums(squared(R)))

    def tally(self, sieved: Sieved, vote: Array, weight: Array) -> Tally:
        z2 = squared(sieved.residual) * self.by_row(weight)
        parts = sieved.kept, z2, (self.y == self.y).astype(vote.dtype)
        kept, squares, seen = (self.under(vote[:, None], part)[0] for part in parts)
        return Tally(kept, squares, seen, self.row_sums(z2 * z2))

    def pull(self, U: Array, V: Operand, adjoint: Operand, variance: Array, cut: float) -> tuple[Sieved, Array]:
        """The sieve at L = UVᵀ, and the kept residuals times `adjoint`. Only the sieve's sums need be valid."""
        sieved = self.sieve(self.product(U, V), variance, cut)
        return sieved, self.times(sieved.residual, adjoint.plain)

    def sums(self, U: Array, V: Operand, variance: Array, cut: float, ask: Ask) -> tuple[Sieved, Tally, Array]:
        """The sieve at L = UVᵀ, its tally, and [A, diag(normal)·E·probe]ᴴE for the kept residuals E."""
        sieved = self.sieve(self.product(U, V), variance, cut)
        probed = self.times(sieved.residual, ask.probe.plain) * ask.normal[:, None]
        both = self.under(conjugate(self.xp.concatenate([ask.A, probed], axis=1)), sieved.residual)
        return sieved, self.tally(sieved, ask.vote, 1 / variance), both


@cache
def upper(k: int) -> tuple[np.ndarray, np.ndarray]:
    """The order in which a Hermitian k×k matrix is packed."""
    return np.triu_indices(k)


def unpacked(packed: Array, k: int, xp: Any = np) -> Array:
    a, b = upper(k)
    place = np.zeros((k, k), np.int64)
    place[a, b] = place[b, a] = np.arange(len(a))
    full = packed[:, xp.asarray(place.ravel())].reshape(len(packed), k, k)
    return xp.where(xp.asarray(np.tri(k, k, -1, bool)), full.conj(), full) if full.dtype.kind == "c" else full


def solve_packed(xp: Any, G: Array, diagonal: Array, g: Array) -> tuple[Array, Array]:
    """For each row: the packed inverse of its packed G with `diagonal` added, and that inverse times g."""
    count, k = g.shape
    if not g.size:
        return G, g
    wide = np.result_type(G.dtype, np.float64)
    inverse = xp.linalg.inv(unpacked(G.astype(wide), k, xp) + diagonal[:, :, None] * xp.asarray(np.eye(k)))
    a, b = upper(k)
    packed = xp.ascontiguousarray(inverse.reshape(count, k * k)[:, xp.asarray(a * k + b)], dtype=G.dtype)
    return packed, (inverse * g[:, None, :]).sum(axis=2).astype(g.dtype)
