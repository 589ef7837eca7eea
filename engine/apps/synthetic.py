"""A planted matrix of any size, any rows of which can be generated where they are needed."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

RUN = 1024  # rows that share a random stream, so that the matrix does not depend on the sharding
OUTLIER_SIZE = 10  # the most that an outlier adds or takes away, in spreads of L


@dataclass(frozen=True)
class Synthetic:
    """L of rank `rank` with entries of unit variance, plus Gaussian noise, plus uniform outliers."""

    rows: range
    n: int
    rank: int
    seed: int = 0
    outliers: float = 0.05  # share of the entries
    noise: float = 0.01
    gaps: float = 0.0  # share of the entries that are NaN
    condition: float | None = None  # σ₁/σ_rank of L, with a geometric fall between. None takes Gaussian factors
    dtype: np.dtype = np.dtype(np.float32)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), self.n

    def __getitem__(self, rows: slice) -> "Synthetic":
        return replace(self, rows=self.rows[rows])

    def _right(self) -> np.ndarray:
        gaussian = np.random.default_rng(self.seed).standard_normal((self.rank, self.n), np.float32)
        if self.condition is None:
            return (gaussian / np.float32(self.rank**0.5)).astype(self.dtype)
        # The left factor's Gaussian columns are nearly orthogonal and of one length, so these set the spectrum.
        values = np.geomspace(1, 1 / self.condition, self.rank)
        orthonormal = np.linalg.qr(gaussian.T.astype(float))[0].T
        return (orthonormal * (values * self.n**0.5 / np.linalg.norm(values))[:, None]).astype(self.dtype)

    def _runs(self) -> Iterator[tuple[np.random.Generator, np.ndarray, slice]]:
        """Each run's stream, its scores, and which of its rows are ours."""
        for start in range(self.rows.start - self.rows.start % RUN, self.rows.stop, RUN):
            rng = np.random.default_rng([self.seed, 1 + start // RUN])
            own = slice(max(self.rows.start - start, 0), self.rows.stop - start)
            yield rng, rng.standard_normal((RUN, self.rank), np.float32), own

    def factors(self) -> tuple[np.ndarray, np.ndarray]:
        """The true L is their product."""
        left = np.vstack([np.zeros((0, self.rank)), *(scores[own] for _, scores, own in self._runs())])
        return left, self._right().astype(float)

    def __array__(self, dtype: object = None, copy: object = None) -> np.ndarray:
        right, out, done = self._right(), np.empty(self.shape, self.dtype), 0
        for rng, left, own in self._runs():
            run = left @ right + self.noise * rng.standard_normal((RUN, self.n), np.float32)
            hit = np.flatnonzero(rng.random(run.shape, np.float32) < self.outliers)
            run.ravel()[hit] += rng.uniform(-OUTLIER_SIZE, OUTLIER_SIZE, len(hit))
            if self.gaps:
                run[rng.random(run.shape, np.float32) < self.gaps] = np.nan
            out[done : done + len(run[own])] = run[own]
            done += len(run[own])
        return out
