"""The stored entries of some rows of a sparse matrix, with the algebra of `entries.Dense`. On the host only."""

from functools import cached_property
from typing import Any

import numpy as np

from .entries import Dense
from .protocols import Array, Device

PACKED = 200  # entries of a row or a column from which its median is taken


class Pattern:
    """Where the entries lie, as in a CSR array."""

    def __init__(self, starts: Array, columns: Array, n: int) -> None:
        self.starts, self.columns, self.counts, self.shape = starts, columns, np.diff(starts), (len(starts) - 1, n)

    @cached_property
    def filled(self) -> Array:
        return np.flatnonzero(self.counts)

    def matrix(self, entries: Array) -> Any:
        from scipy.sparse import csr_array

        return csr_array((entries, self.columns, self.starts), self.shape, copy=False)


def _packed(values: Array, starts: Array) -> Array:
    """Each run of values as a column, padded with NaN, and thinned evenly if it is long."""
    counts = np.diff(starts)
    places = np.arange(max(1, min(PACKED, counts.max(initial=0))))[:, None]
    index = starts[:-1] + places * np.maximum(counts, PACKED) // PACKED
    return np.append(values, np.nan)[np.where(places < counts, index, len(values))]


class Scattered(Dense):
    """`y` is flat."""

    def __init__(self, device: Device, y: Array, pattern: Pattern) -> None:
        super().__init__(device, y)
        self.pattern = pattern

    @classmethod
    def of(cls, device: Device, csr: Any) -> "Scattered":
        return cls(device, csr.data, Pattern(csr.indptr, csr.indices, csr.shape[1]))

    @property
    def height(self) -> int:
        return self.pattern.shape[0]

    def by_row(self, values: Array) -> Array:
        return np.repeat(values, self.pattern.counts, axis=0)

    def by_column(self, values: Array) -> Array:
        return values.take(self.pattern.columns, axis=0)

    def _reduced(self, how: np.ufunc, entries: Array) -> Array:
        out = np.zeros(self.pattern.shape[0], entries.dtype)
        out[self.pattern.filled] = how.reduceat(entries, self.pattern.starts[self.pattern.filled])
        return out

    def row_sums(self, entries: Array) -> Array:
        return self._reduced(np.add, entries)

    def column_sums(self, entries: Array) -> Array:
        return self.under(np.ones(self.pattern.shape[0], entries.dtype), entries)

    def row_maxima(self, entries: Array) -> Array:
        return self._reduced(np.maximum, entries)

    def product(self, A: Array, B: Array) -> Array:
        return self.device.sampled(A, B, self.pattern.starts, self.pattern.columns)

    def times(self, entries: Array, B: Array) -> Array:
        return self.matrix(entries) @ B

    def under(self, A: Array, entries: Array) -> Array:
        return (self.matrix(entries).T @ A).T

    def take(self, rows: Array) -> tuple["Scattered", Array]:
        counts = self.pattern.counts[rows]
        starts = np.append(0, np.cumsum(counts)).astype(self.pattern.starts.dtype)
        index = np.repeat(self.pattern.starts[rows] - starts[:-1], counts) + np.arange(starts[-1])
        pattern = Pattern(starts, self.pattern.columns[index], self.pattern.shape[1])
        return Scattered(self.device, self.y[index], pattern), index

    def having(self, y: Array) -> "Scattered":
        return Scattered(self.device, y, self.pattern)

    def column_numbers(self) -> Array:
        return self.pattern.columns

    def matrix(self, entries: Array) -> Any:
        return self.pattern.matrix(entries)

    def down(self, entries: Array) -> Array:
        by_column = self.matrix(entries).tocsc()
        return _packed(by_column.data, by_column.indptr)
