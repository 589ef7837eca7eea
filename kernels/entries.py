"""A tile's entries and their algebra, for any array library and for complex data. scattered.py has the sparse twin."""

from typing import Any

import numpy as np

from .protocols import Array, Device


def squared(a: Array) -> Array:
    return a.real * a.real + a.imag * a.imag if a.dtype.kind == "c" else a * a


def conjugate(a: Array) -> Array:
    return a.conj() if a.dtype.kind == "c" else a


def real_type(dtype: Any) -> np.dtype:
    return np.finfo(dtype).dtype


def downloaded(device: Device, *arrays: Array) -> list[np.ndarray]:
    """In one transfer, as each would wait for a GPU."""
    if device.xp is np:
        return list(arrays)
    flat = device.download(device.xp.concatenate([array.ravel() for array in arrays]))
    parts = np.split(flat, np.cumsum([array.size for array in arrays[:-1]], dtype=int))
    return [
        (p if a.dtype.kind == "c" else p.real).astype(a.dtype).reshape(a.shape)
        for p, a in zip(parts, arrays, strict=True)
    ]


class Dense:
    """Every entry of some rows, as `y`. Each array of `entries` has y's shape."""

    def __init__(self, device: Device, y: Array) -> None:
        self.device, self.xp, self.y = device, device.xp, y

    @property
    def height(self) -> int:
        return len(self.y)

    def by_row(self, values: Array) -> Array:
        return values[:, None]

    def by_column(self, values: Array) -> Array:
        return values

    def row_sums(self, entries: Array) -> Array:
        return entries @ self.xp.ones(entries.shape[1], dtype=entries.dtype)

    def column_sums(self, entries: Array) -> Array:
        return self.xp.ones(len(entries), dtype=entries.dtype) @ entries

    def row_maxima(self, entries: Array) -> Array:
        return entries.max(axis=1)

    def row_minima(self, entries: Array) -> Array:
        return -self.row_maxima(-entries)

    def product(self, A: Array, B: Array) -> Array:
        """The entries of ABᵀ."""
        return A @ B.T

    def times(self, entries: Array, B: Array) -> Array:
        return entries @ B

    def under(self, A: Array, entries: Array) -> Array:
        """AᵀE."""
        return A.T @ entries

    def take(self, rows: Array) -> tuple["Dense", Array]:
        """Some rows, and the index that picks their entries."""
        return Dense(self.device, self.y[rows]), rows

    def having(self, y: Array) -> "Dense":
        """Other values in the same places."""
        return Dense(self.device, y)

    def column_numbers(self) -> Array:
        return self.xp.arange(self.y.shape[1])

    def matrix(self, entries: Array) -> Any:
        return entries

    def down(self, entries: Array) -> Array:
        """A dense matrix whose columns hold these entries of each column, with NaN between them."""
        return entries
