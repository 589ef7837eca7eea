"""Files to write into, for libraries that would not survive a full disk or would not report it."""

import io
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..signals import held_back

ZEROS = 1 << 22  # bytes that are written at once where space cannot be reserved


def mapped(path: Path, offset: int, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Part of a file as an array to fill. Its space is taken first: on a full disk, a write to a map is fatal."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    with path.open("r+b") as file:
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(file.fileno(), offset, size)
        else:
            file.seek(offset)
            for done in range(0, size, ZEROS):
                file.write(bytes(min(ZEROS, size - done)))
    return np.memmap(path, dtype, "r+", offset, shape)


class Hdf5Stream(io.FileIO):
    """Keeps a failed write to itself. HDF5 writes as it frees its objects, where h5py can only print an error."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        left = memoryview(data).cast("B")
        size = len(left)
        try:
            while len(left) and not self.failure:
                left = left[super().write(left) :]
        except OSError as error:
            self.failure = error
        return size

    @contextmanager
    def checked(self) -> Iterator[None]:
        """Around calls of HDF5, inside which a signal's exception would be lost too."""
        try:
            with held_back():
                yield
        finally:
            if self.failure:
                raise self.failure

    @contextmanager
    def opened(self, kind: Any, mode: str, **options: Any) -> Iterator[Any]:
        """As an h5py.File or an h5netcdf.File."""
        with self.checked():
            file = kind(self, mode, **options)
        try:
            yield file
        finally:
            with self.checked():
                file.close()
