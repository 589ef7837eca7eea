"""Blocks of rows in scratch files, for a matrix that does not fit in memory.

They are read with plain calls and never mapped, since a mapped page counts against a worker's memory limit.
"""

import uuid
from dataclasses import dataclass
from pathlib import Path

import numpy as np


@dataclass(frozen=True)
class Stash:
    path: Path
    shape: tuple[int, int]
    dtype: np.dtype
    seekable = True  # a single row costs no more than its share

    @classmethod
    def of(cls, values: np.ndarray, folder: Path) -> "Stash":
        folder.mkdir(exist_ok=True)
        path = folder / uuid.uuid4().hex
        with path.open("wb") as file:
            file.write(np.ascontiguousarray(values).data)
        return cls(path, (values.shape[0], values.shape[1]), values.dtype)

    def __getitem__(self, index: tuple[slice, slice]) -> np.ndarray:
        (rows, columns), width = index, self.shape[1]
        count, offset = (rows.stop - rows.start) * width, rows.start * width * self.dtype.itemsize
        return np.fromfile(self.path, self.dtype, count, offset=offset).reshape(-1, width)[:, columns]


@dataclass(frozen=True)
class Beside:
    """Stashes with the same rows. Each comes with the numbers of its columns."""

    parts: list[tuple[np.ndarray, Stash]]
    shape: tuple[int, int]
    dtype: np.dtype
    seekable = True

    def __getitem__(self, index: tuple[slice, slice]) -> np.ndarray:
        rows, columns = index
        out = np.empty((rows.stop - rows.start, self.shape[1]), self.dtype)
        for numbers, part in self.parts:
            out[:, numbers] = part[rows, :]
        return out[:, columns]
