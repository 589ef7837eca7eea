"""The signs of faults where L leaves plain noise, straight from the pass that judges the entries.

No regression on the other sensors and no step from one time to the next would show more there. So only the entries
that lie far out get any work, and a block needs no halo. It may be on a GPU.
"""

from typing import Any

import numpy as np

from ...kernels.rows import on_host
from ...refit.judging import Entries, Judged
from ...refit.linear import LinearModel
from ..field.tile import Tile
from .events import Search
from .sifting import Sifted, of_whole_series, sifted
from .signs import CELL, LEAST_OFF, STILL, TALLY, Signs, concatenated, records, still_runs

CORRELATED, CHANCE = 0.1, 5.0  # a residual's autocorrelation at lag 1 may be so large, and so many standard errors more
WIDEST = 1.25  # the mean square of the residuals that are no outliers, in their own spreads
PRESENT = 0.25  # of its energy, at least, each direction of L has in each half. One that a fault has made is absent
HALVES = 4  # of the sample, each a quarter further on


def _everywhere(scores: np.ndarray, count: int) -> bool:
    """Whether no component is that of a lasting fault. The scores are orthonormal over all `count` lines."""
    halves = (np.roll(scores, len(scores) * i // HALVES, axis=0)[: len(scores) // 2] for i in range(HALVES))
    return all(np.linalg.eigvalsh(half.T @ half)[0] * count > PRESENT * len(half) for half in halves)


def is_plain(down: bool, count: int, tile: Tile) -> bool:
    """Of the sample, whose series run `down` its columns or else along its rows. X has `count` lines."""
    z = tile.standardised()
    kept = ~np.isnan(z) & ~tile.outlying
    z, kept = (a if down else a.T for a in (np.where(kept, z, 0).clip(-LEAST_OFF, LEAST_OFF), kept))
    squares, counts = np.einsum("ij,ij->j", z, z), np.maximum(kept.sum(axis=0), 1)
    errors = CHANCE / np.sqrt(counts)
    white = np.abs(np.einsum("ij,ij->j", z[1:], z[:-1])) <= (CORRELATED + errors) * squares
    pooled = abs(np.vdot(z[1:], z[:-1])) <= CORRELATED * squares.sum() and squares.sum() <= WIDEST * counts.sum()
    if not (pooled and white.all() and (squares <= (WIDEST + 2**0.5 * errors) * counts).all()):
        return False
    return not down or _everywhere(tile.patch.U[tile.live_rows], count)


def _tied(x: Any) -> tuple[np.ndarray, np.ndarray]:
    """Of series × time: whether each repeats a reading, across any gap, and how many readings it has."""
    seen = x == x
    if seen.all():
        return on_host((x[:, 1:] == x[:, :-1]).any(axis=1)), np.full(len(x), x.shape[1])
    values, counts = x[seen], on_host(seen.sum(axis=1))
    repeats = on_host(np.flatnonzero(values[1:] == values[:-1]))
    return np.isin(np.arange(len(x)), np.searchsorted(np.cumsum(counts), repeats, "right")), counts


def _still(judged: Judged, down: bool, names: np.ndarray, times: np.ndarray) -> tuple[Any, Any]:
    """As `still_runs`, which only the series with a tie need."""
    x = judged.x.T if down else judged.x
    tied, counts = _tied(x)
    tallies = records(TALLY, names[~tied], counts[~tied], 0)
    if not tied.any():
        return np.empty(0, STILL), tallies
    chosen = np.flatnonzero(tied)

    def measure(series: np.ndarray, time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        row, column = (time, chosen[series]) if down else (chosen[series], time)
        at = Entries(judged.linear.upload(row * judged.x.shape[1] + column))
        return on_host(judged.unexplained(at)), on_host(judged.standardised(at)).astype(float)

    still, more = still_runs(on_host(x[judged.linear.upload(chosen)]).astype(float), measure, names[chosen], times)
    return still, concatenated([tallies, more])


@np.errstate(over="ignore", invalid="ignore")
def of_block(
    linear: LinearModel, down: bool, times: np.ndarray, search: Search, x: Any, rows: slice, *factors: Any
) -> Sifted:
    """Of these of the user's rows, with their U and their parameters. `times` rise, down the rows or along them."""
    judged = linear.beside(x).judged(x, *factors)
    at = judged.beyond(LEAST_OFF)
    z = judged.standardised(at)
    found = at.row, at.column, judged.unexplained(at), z, judged.probability(at, z) > 0.5
    row, column, size, z, outlier = map(on_host, found)
    order = np.flatnonzero(np.abs(z) > LEAST_OFF)
    if down:  # a stable sort of 16-bit numbers takes one pass
        order = order[np.argsort(column[order].astype(np.min_scalar_type(x.shape[1])), kind="stable")]
    names, times = (np.arange(x.shape[1]), times[rows]) if down else (np.arange(rows.start, rows.stop), times)
    times, (series, time) = np.asarray(times), (column, row) if down else (row, column)
    z = z[order].astype(float).clip(-1e100, 1e100)
    cells = records(CELL, names[series[order]], times[time[order]], size[order], z, outlier[order])
    signs = Signs(
        cells, *(_still(judged, down, names, times) if search.ordered else (np.empty(0, STILL), np.empty(0, TALLY)))
    )
    return sifted(signs, (times[0], times[-1]), search) if down else of_whole_series(signs, search)
