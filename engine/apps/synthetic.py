"""A planted matrix of any size, any rows of which can be generated where they are needed."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

RUN = 1024  # rows that share a random stream, so that the matrix does not depend on the sharding


@dataclass(frozen=True)
class Synthetic:
    """Rank `rank` with unit variance, 5% outliers up to ±10, and noise of 0.01, in float32."""

    rows: range
    n: int
    rank: int
    seed: int = 0
    dtype = np.dtype(np.float32)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), self.n

    def __getitem__(self, rows: slice) -> "Synthetic":
        return replace(self, rows=self.rows[rows])

    def _right(self) -> np.ndarray:
        return np.random.default_rng(self.seed).standard_normal((self.rank, self.n), np.float32) / np.float32(
            self.rank**0.5
        )

    def _runs(self) -> Iterator[tuple[np.random.Generator, np.ndarray, slice]]:
        """Each run's stream, its scores, and which of its rows are ours."""
        for start in range(self.rows.start - self.rows.start % RUN, self.rows.stop, RUN):
            rng = np.random.default_rng([self.seed, 1 + start // RUN])
            yield (
                rng,
                rng.standard_normal((RUN, self.rank), np.float32),
                slice(max(self.rows.start - start, 0), self.rows.stop - start),
            )

    def factors(self) -> tuple[np.ndarray, np.ndarray]:
        """The true L is their product."""
        return np.vstack(
            [np.zeros((0, self.rank)), *(left[own] for _, left, own in self._runs())]
        ), self._right().astype(float)

    def __array__(self, dtype: object = None, copy: object = None) -> np.ndarray:
        right, out, done = self._right(), np.empty(self.shape, np.float32), 0
        for rng, left, own in self._runs():
            run = left @ right + 0.01 * rng.standard_normal((RUN, self.n), np.float32)
            hit = rng.random(run.shape, np.float32) < 0.05
            run[hit] += rng.uniform(-10, 10, np.count_nonzero(hit))
            out[done : done + len(run[own])] = run[own]
            done += len(run[own])
        return out
