"""The rows of a matrix that a page or a plot looks at, and the patches in which a map counts their outliers."""

import numpy as np

WHOLE = 6_000_000  # entries, up to which all are examined
EXAMINED, RUNS = 1_500_000, 6  # of a larger matrix, so many are, in so many runs of rows
MAP_CELLS = 300  # patches along each side of a map, at most


def examined_runs(m: int, n: int) -> list[slice]:
    height = max(1, EXAMINED // n // RUNS)
    if m * n <= WHOLE or height * RUNS >= m:
        starts = list(range(0, m, height))
    else:
        starts = np.linspace(0, m - height, RUNS).astype(int).tolist()
    return [slice(start, min(m, start + height)) for start in starts]


def row_numbers(runs: list[slice]) -> np.ndarray:
    return np.concatenate([np.arange(run.start, run.stop) for run in runs])


def flagged_percentages(flagged: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Of the observed entries in each patch, the percentage that is flagged. It is NaN if none is observed."""
    rows, columns = (np.arange(0, size, -(-size // MAP_CELLS)) for size in flagged.shape)
    hits, counts = (np.add.reduceat(np.add.reduceat(a, rows, 0, np.int32), columns, 1) for a in (flagged, observed))
    return np.where(counts > 0, 100 * hits / np.maximum(counts, 1), np.nan)
