"""A planted matrix of any size, any rows of which can be generated where they are needed."""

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

    def __array__(self, dtype: object = None, copy: object = None) -> np.ndarray:
        first, end, real = self.rows.start, self.rows.stop, np.float32
        right = np.random.default_rng(self.seed).standard_normal((self.rank, self.n), real) / real(self.rank**0.5)
        out = np.empty(self.shape, real)
        for start in range(first - first % RUN, end, RUN):
            rng = np.random.default_rng([self.seed, 1 + start // RUN])
            run = rng.standard_normal((RUN, self.rank), real) @ right + 0.01 * rng.standard_normal((RUN, self.n), real)
            hit = rng.random(run.shape, real) < 0.05
            run[hit] += rng.uniform(-10, 10, np.count_nonzero(hit))
            lo, hi = max(first, start), min(end, start + RUN)
            out[lo - first : hi - first] = run[lo - start : hi - start]
        return out
