"""A rank's rows as the passes of `fit` read them."""

from typing import Any

import numpy as np

from ..kernels.entries import Dense
from ..kernels.protocols import Array, Device, Tile
from ..kernels.rows import Rows, is_sparse
from ..kernels.scattered import Scattered


class Source:
    def __init__(self, rows: Rows, device: Device) -> None:
        self.rows, self.device, self.shape, self.stored = rows, device, rows.shape, rows.stored
        self.tiles = device.visit(rows)

    def read(self, index: slice | np.ndarray, ordinary: Array | None) -> Dense:
        """A run of rows, or those with these numbers."""
        if self.rows.sparse:
            return Scattered.of(self.device, self.rows.scattered(index), ordinary)
        if isinstance(index, slice):
            return self.device.entries(self.tiles.read(index), ordinary)
        return self.device.entries(Tile(self.device.upload(self.rows.take(index)), None, slice(0)), ordinary)


def count_observed(sample: Any) -> int:
    return int(np.count_nonzero(np.isfinite(sample.data if is_sparse(sample) else sample)))
