"""One look at X before solving: what is observed, what is not finite, and its robust scales."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..kernels.convex.shard import Shard
from ..kernels.protocols import Sums, Tile
from ..kernels.rows import Rows, is_sparse
from .comm import Communicator

SAMPLE_ENTRIES, SPARSE_ROWS = 60_000, 1000
MAD = 1.4826  # turns a normal law's median deviation into its spread
LARGEST = 1e150  # squares must stay finite in float64


@dataclass(frozen=True)
class DataSummary:
    m: int  # rows on all ranks
    observed: int
    largest: float  # |X|
    level: float  # the median
    spread: float  # about the median; neither outliers nor an offset can inflate it
    centre: np.ndarray  # of each column
    bulk: float  # how far from their column's centre the ordinary entries lie


def _scan(shard: Shard, transposed: bool) -> tuple[int, float]:
    xp, peaks = shard.xp, [0.0]

    def work(tile: Tile) -> Sums:
        seen = tile.x.size
        if seen:
            low, high = float(tile.x.min()), float(tile.x.max())
            if tile.mask is not None or low != low:
                x = shard.values(tile)
                missing = xp.isnan(x)
                seen -= int(missing.sum())
                low, high = 0.0, float(xp.where(missing, 0.0, xp.abs(x)).max())
            peaks.append(max(-low, high))
            if peaks[-1] > LARGEST:
                x = shard.device.download(shard.values(tile))
                i, j = np.argwhere(np.abs(x) > LARGEST)[0]
                place = (int(shard.rows.numbers()[tile.rows][i]), int(j))[:: -1 if transposed else 1]
                kind = "an infinite value" if np.isinf(x[i, j]) else f"a value too large to square ({x[i, j]:g})"
                raise ValueError(f"X holds {kind} at row {place[0]}, column {place[1]}; mark it missing (NaN)")
        return (xp.full(1, seen, dtype=np.float64),)

    if shard.rows.sparse:
        sizes = np.abs(shard.rows.scattered(slice(0, shard.m)).data, dtype=float)
        if (peak := float(np.nanmax(sizes, initial=0))) <= LARGEST:  # else the scan below finds the place
            return int(np.count_nonzero(sizes == sizes)), peak
    spans = shard.device.spans(shard.m, shard.n)
    (count,) = shard.device.sweep(lambda rows: work(shard.tiles.read(rows)), spans)
    return int(shard.device.download(count)[0]), max(peaks)


def _sample(shard: Shard, comm: Communicator, m: int) -> np.ndarray:
    """On rank 0. Rows are drawn by their number in the whole matrix, so that the sharding does not matter."""
    count = min(m, SPARSE_ROWS if shard.rows.sparse else max(32, min(SAMPLE_ENTRIES // shard.n, 500)))
    numbers = np.random.default_rng(0).choice(m, count, replace=False)
    sample = draw_rows(shard.rows, comm, numbers)[1].astype(float)
    # A sparse one has too few entries of any one column for a centre of its own, so all count as one.
    return np.append(sample.data, np.nan)[:, None] if shard.rows.sparse else sample


def stacked(parts: list[Any]) -> Any:
    if not is_sparse(parts[0]):
        return np.vstack(parts)
    from scipy.sparse import vstack

    return vstack(parts, format="csr")


def draw_rows(rows: Rows, comm: Communicator, numbers: np.ndarray) -> tuple[np.ndarray, Any]:
    """The rows with these numbers in the whole matrix: where this rank has its own, and on rank 0 all of them, in
    order. The other ranks get just their own."""
    own = np.sort(np.array([row for _, row in rows.locate(numbers)], int))
    labels, parts = zip(*comm.collect((rows.numbers()[own], comm.together(lambda: rows.take(own)))), strict=True)
    return own, stacked(list(parts))[np.argsort(np.concatenate(labels))]


def column_medians(sample: np.ndarray) -> np.ndarray:
    """Ignoring NaN; NaN for a column with nothing else."""
    ordered, count = np.sort(np.ascontiguousarray(sample.T)).T, np.count_nonzero(~np.isnan(sample), axis=0)
    columns = np.arange(sample.shape[1])
    return 0.5 * ordered[(count - 1) // 2, columns] + 0.5 * ordered[count // 2, columns]


def scales(sample: np.ndarray, largest: float) -> tuple[float, float, np.ndarray, float]:
    values = sample[~np.isnan(sample)]
    level = float(np.median(values)) if values.size else 0.0
    deviations = np.abs(values - level)
    deviations = deviations[deviations > 0]
    if deviations.size:
        # Most of a matrix may be flat background, so look further out than the median, but not much.
        half, most = np.quantile(deviations, [0.5, 0.85], method="lower")
        spread = float(min(most / 1.44, 1e3 * half))
        if level and 2 * deviations.size < values.size:
            spread = min(spread, abs(level))  # what little departs from a constant may all be outliers
    else:
        spread = abs(level) or largest or 1.0
    centre = column_medians(sample)
    centre = np.where(np.abs(centre - level) <= 1e6 * spread, centre, level)
    widths = column_medians(np.abs(sample - centre))
    return level, spread, centre, 3 * float(widths[widths <= 1e6 * spread].max(initial=spread))


def summarise(shard: Shard, comm: Communicator, transposed: bool) -> DataSummary:
    seen, peak = comm.together(lambda: _scan(shard, transposed))
    rows, counts, peaks = zip(*comm.gather((shard.m, seen, peak)), strict=True)
    if not sum(counts):
        raise ValueError("nothing is observed: every entry of X is NaN or masked out (True in mask = observed)")
    if 0 < max(peaks) < 1 / LARGEST:
        raise ValueError(f"X is too small to square (its largest entry is {max(peaks):g}); scale it up")
    sample = _sample(shard, comm, sum(rows))
    level, spread, centre, bulk = comm.decide(lambda: scales(sample, max(peaks)))
    return DataSummary(sum(rows), sum(counts), max(peaks), level, spread, np.resize(centre, shard.n), bulk)
