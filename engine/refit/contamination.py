"""The law of many outliers: on each side of each column, a share of entries whose residuals are log-normal in size.

An entry that costs less under this law than as noise is screened: the row update takes it for missing, and its cost
under this law enters the objective. Saved fits rely on `density`, so a change there needs a new format version.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..kernels.entries import Dense, real_type, squared
from ..kernels.fitting.entries import whitened
from ..kernels.fitting.plain import RowUpdate
from ..kernels.fitting.problem import QUIETEST, TINY, Solved, Start, shrunk
from ..kernels.protocols import Array
from ..model.summary import MAD

BORROWED_ENTRIES, BORROWED_OUTLIERS = 10.0, 5.0  # from all columns, with which a column's share and size start
WIDTHS = 0.15, 1.0  # the limits of the log-normal law's σ: narrower would fit a few outliers exactly, wider the noise
ROW_FREEDOMS = 1.0, 1000.0  # the limits of the gamma prior's shape, for the rows' factors on the share
MOST_SCREENED = 0.7  # of a row. With more, what is left agrees by chance
SCREEN_PARAMETERS = COUNT, SHARE_FACTOR, SIZE_FACTOR = range(3)  # what a sweep keeps of each row


class Contamination(NamedTuple):
    """Index 0 is for residuals below zero, and 1 for those above."""

    share: np.ndarray  # 2×n
    size: np.ndarray  # 2×n: the median |residual|, in X's units or, if `by_row`, in spreads of the row
    width: np.ndarray  # 2: the σ of log |residual|
    row_freedom: float = ROW_FREEDOMS[1]  # each row has a factor on the share, which is gamma with this shape
    by_row: bool = False


def density(residual: np.ndarray, share: np.ndarray, size: np.ndarray, width: Any) -> np.ndarray:
    """Of the outliers on the residual's side, times their share."""
    log_size = np.log(np.abs(residual) / size + TINY)
    return share / (math.sqrt(2 * math.pi) * width * size) * np.exp(-0.5 * (log_size / width) ** 2 - log_size)


def estimated(residual: np.ndarray, chance: np.ndarray, seen: np.ndarray, unit: np.ndarray) -> Contamination:
    """The law of a dense residual whose entries are outliers with these chances. Each column's share and size are
    drawn towards those of all columns, with sizes measured in each column's `unit`."""
    log_size = np.log(np.abs(residual) / unit + TINY)
    entries = seen.sum(axis=0)
    upper = chance * (residual > 0)
    shares, sizes, widths = [], [], []
    for weight in (chance - upper, upper):
        weighted = weight * log_size
        count, first = weight.sum(axis=0, dtype=float), weighted.sum(axis=0, dtype=float)
        total = count.sum() + TINY
        centre = (first + BORROWED_OUTLIERS * first.sum() / total) / (count + BORROWED_OUTLIERS)
        squares = float(np.vdot(weighted, log_size)) - 2 * centre @ first + centre**2 @ count
        shares.append((count + BORROWED_ENTRIES * total / entries.sum()) / (entries + BORROWED_ENTRIES))
        sizes.append(unit * np.exp(centre))
        widths.append(math.sqrt(max(squares / total, 0)))
    share = np.array(shares)
    row_freedom = _row_freedom(chance.sum(axis=1), seen @ share.sum(axis=0))
    return Contamination(share, np.array(sizes), np.clip(widths, *WIDTHS), row_freedom)


def _row_freedom(count: np.ndarray, expected: np.ndarray) -> float:
    """By the method of moments: a gamma factor of shape ν adds expected²/ν to the variance of a row's count."""
    excess = float(((count - expected) ** 2 - expected).sum() / (expected @ expected + TINY))
    return float(np.clip(1 / max(excess, TINY), *ROW_FREEDOMS))


def row_factor(count: Array, expected: Array, freedom: float) -> Array:
    """On the share of a row that has `count` outliers, where a typical one would have `expected`."""
    return (count + freedom) / (expected + freedom)


class Screened(NamedTuple):
    tile: Dense  # with NaN for the screened entries
    cost: Array  # of each row: of those entries, of the others for being none, and of its factor on the share
    parameters: Array  # a column for each of SCREEN_PARAMETERS
    counts: Array  # of the screened entries in each column


class Screen:
    """A row update that leaves out what the law takes for outliers."""

    def __init__(self, update: RowUpdate, law: Contamination, across: np.ndarray, tail_cost: float) -> None:
        """|u·across|² is the variance of a row of L along the row. The objective charges `tail_cost` for every entry,
        which a screened one gets back."""
        model = update.model
        self.update, self.model, self.law, self.xp, self.tail_cost = update, model, law, update.xp, tail_cost
        self.n, self.k = update.n, update.k
        self.typical_noise = float(np.median(model.noise))
        share = np.minimum(law.share.sum(axis=0), MOST_SCREENED)
        width = np.broadcast_to(law.width[:, None], law.share.shape)
        operands = {
            "log_size": 2 * np.log(law.size / model.noise * (self.typical_noise if law.by_row else 1)),
            "steepness": 0.25 / width**2,
            "price": 2 * np.log(width / np.maximum(law.share, TINY)),
            "share": share,
            "kept_cost": -2 * np.log1p(-share),
            "relative_noise": model.noise / self.typical_noise,
            "across": across,
        }
        self.on_device = dict(zip(operands, update.held(*operands.values()), strict=True))

    def _judged(self, tile: Dense, entries: Any, residual: Array, variance: Array, spread: Array) -> Screened:
        """`residual` and its `variance` as noise are in whitened columns. `spread` is each row's, in typical σ."""
        xp, law, held, cut = self.xp, self.law, self.on_device, self.model.cut
        upper, live = residual > 0, (entries.precision > 0).astype(residual.dtype)
        log_size, steepness, price = (xp.where(upper, *held[name][::-1]) for name in ("log_size", "steepness", "price"))
        log_square = xp.log(residual * residual + TINY)
        departure = log_square - log_size
        if law.by_row:
            departure -= 2 * xp.log(spread)[:, None]
        as_outlier = price + steepness * departure * departure

        # Both costs hold the logarithm of the squared residual, which is left out of their difference.
        z2 = residual * residual * entries.tested / variance
        within = xp.clip(z2, TINY, cut)
        saved = within - xp.log(within) + (held["kept_cost"] + self.tail_cost) - as_outlier
        saved = xp.where(z2 > 1, saved, -1 / TINY)
        factor = row_factor((saved > 0).sum(axis=1).astype(live.dtype), live @ held["share"], law.row_freedom)
        out = (saved > -2 * xp.log(factor)[:, None]).astype(live.dtype)
        # A row of one value has no outliers, however far L is from it.
        x, seen = tile.y.real, live > 0
        varies = tile.row_maxima(xp.where(seen, x, -math.inf)) > tile.row_minima(xp.where(seen, x, math.inf))
        enough_left = varies & (tile.row_sums(out) <= MOST_SCREENED * tile.row_sums(live))
        if not self.model.zeros_count:  # nothing but zeros would pass for a blank row
            enough_left &= tile.row_sums(abs(entries.y) * (live - out)) > 0
        out *= enough_left[:, None]

        count = tile.row_sums(out)
        if self.model.typical_error is not None:  # the objective measures each entry in its own error
            log_square += xp.log(entries.precision + TINY)
        cost = tile.row_sums(out * (as_outlier + log_square)) - count * (2 * xp.log(factor) + self.tail_cost)
        cost += factor * ((live - out) @ held["kept_cost"]) + 2 * law.row_freedom * (factor - 1 - xp.log(factor))
        size = spread * self.typical_noise if law.by_row else xp.ones_like(spread)
        left = tile.having(xp.where(out > 0, float("nan"), tile.y))
        return Screened(left, cost, xp.stack([count, factor * varies, size], axis=1), tile.column_sums(out))

    def at(self, tile: Dense, start: Start) -> Screened:
        """Of rows that have these scores and this noise."""
        xp, update = self.xp, self.update
        with np.errstate(over="ignore", invalid="ignore"):
            entries, scores = whitened(tile, self.model), start.scores.astype(update.dtype)
            variance = shrunk(xp, start.raw, start.freedom, self.model.row_freedom)[0].astype(update.real)
            variance = xp.maximum(variance, QUIETEST)
            spread = xp.sqrt(variance + squared(scores @ self.on_device["across"]) @ update.ones)
            return self._judged(tile, entries, entries.y - scores @ update.V.T, variance[:, None], spread)

    def _before_any_fit(self, tile: Dense) -> Dense:
        """Screened by each entry's own value: against its column's law under the prior, or else against its row's."""
        xp, update, entries = self.xp, self.update, whitened(tile, self.model)
        if not self.law.by_row:
            residual, ones = entries.y - update.V @ update.mean, xp.ones(tile.height, dtype=update.real)
            return self._judged(tile, entries, residual, update.predictive, ones).tile
        relative, live = self.on_device["relative_noise"], entries.precision > 0
        residual = entries.y * relative - _row_medians(xp, entries.y * relative, live)[:, None]
        spread = xp.maximum(MAD * _row_medians(xp, abs(residual), live), QUIETEST**0.5)
        return self._judged(tile, entries, residual / relative, (spread[:, None] / relative) ** 2, spread).tile

    def cold_start(self, tile: Dense) -> Start:
        with np.errstate(over="ignore", invalid="ignore"):
            guess = self.update.rows(self._before_any_fit(tile), None)
        return self.rows(tile, guess.as_start()).as_start()

    def rows(self, tile: Dense, start: Start | None) -> Solved:
        """As `RowUpdate.rows`."""
        start = start or self.cold_start(tile)
        screened = self.at(tile, start)
        return with_screened(self.update.rows(screened.tile, start), screened)


def with_screened(solved: Solved, screened: Screened) -> Solved:
    return Solved(*solved)._replace(cost=solved.cost + screened.cost, screened=screened.parameters)


def _row_medians(xp: Any, values: Array, live: Array) -> Array:
    ordered = xp.sort(xp.where(live, values, np.finfo(real_type(values.dtype)).max), axis=1)
    middle = ordered[xp.arange(len(values)), xp.maximum(live.sum(axis=1) - 1, 0) // 2]
    return xp.where(live.any(axis=1), middle, 0.0)
