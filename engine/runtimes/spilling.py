"""Arrays that would add up to more than memory holds, kept in temporary files."""

import math
import tempfile
import threading

import numpy as np

SLAB_BYTES = 1 << 28  # stay in memory, and then go into each file. A file for each array would use up the descriptors
ALIGNMENT = 64


def on_disk(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    with tempfile.TemporaryFile() as file:  # the map outlives it
        return np.memmap(file, dtype, "w+", shape=shape)


class Spill:
    """Several threads may use one. A file goes when the last of its arrays does."""

    def __init__(self) -> None:
        self._lock, self._in_memory, self._free = threading.Lock(), 0, np.empty(0, np.uint8)

    def kept(self, array: np.ndarray) -> np.ndarray:
        """The array itself or, once enough has been kept in memory, a copy in a file."""
        with self._lock:
            if self._in_memory + array.nbytes <= SLAB_BYTES or not array.size:
                self._in_memory += array.nbytes
                return array
            size = math.ceil(array.nbytes / ALIGNMENT) * ALIGNMENT
            if size > len(self._free):
                self._free = np.asarray(on_disk((max(size, SLAB_BYTES),), np.dtype(np.uint8)))
            place, self._free = self._free[: array.nbytes], self._free[size:]
        place[:] = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
        return place.view(array.dtype).reshape(array.shape)
