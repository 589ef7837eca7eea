"""How far the residuals of a sample are from the law that was fitted to them."""

import math
from typing import NamedTuple

import numpy as np

from ..kernels.entries import squared
from ..kernels.fitting.problem import SUSPECT, TINY
from .directions import PEERS
from .rows import kept_residual
from .sweep import Source, State

SHOULDER = 3.5, 10.0  # σ: normal noise has 1 entry in 2000 here, and outliers that stand well apart have none
GRID = np.linspace(-3, 3, 25)  # σ, at which the distribution is compared
NORMAL = np.array([0.5 * math.erfc(-z / 2**0.5) for z in GRID])
NORMAL_SHAPE, EMPTY_SHOULDER = 0.008, 0.002  # right fits of planted data stay within these
SKEW, SKEW_OF_A_TAIL = 0.025, 0.08  # untouched real tables have less: without a long tail, and with one
ONE_SIDED = 0.8  # the mean sign of a column's residuals. Outliers that pass for noise leave it under a half
STRAY_ENTRIES = 5  # in the shoulder, that a small sample may have by chance
CHECKED_ENTRIES = 60_000  # enough to measure a share to 0.2%
FEWER = 0.7  # of the usual share of outliers. Runs of outliers make the columns' shares differ by about so much
CARRYING, UNEVEN_LEVERAGE = 0.25, 4.0  # a column carries a component with this leverage, and so many times the mean
NOISIER = 3.0  # a column's noise over the usual one, each beside the size of its outliers


class Misfit(NamedTuple):
    """Shares of the entries, beyond what chance would give. All are near 0 for normal noise and distant outliers."""

    shape: float = 0.0  # the Kolmogorov distance of the kept residuals from the normal law
    skew: float = 0.0  # by which their median misses 0
    shoulder: float = 0.0  # neither clearly noise nor clearly outliers

    @property
    def normal(self) -> bool:
        return self.shape < NORMAL_SHAPE and self.shoulder < EMPTY_SHOULDER

    @property
    def skewed(self) -> bool:
        """More than a long tail on one side accounts for, as where outliers pass for noise."""
        return self.skew > (SKEW if self.shoulder < EMPTY_SHOULDER else SKEW_OF_A_TAIL)


def hiding_columns(state: State) -> np.ndarray:
    """Those that lack the outliers which most columns have, and that could be hiding them: in a component that they
    carry, or in noise far above that of the others."""
    model, entries = state.model, state.by_column.seen + state.screened_by_column
    live, law = entries > 0, model.contamination
    if law is None:
        return np.zeros(len(live), bool)
    share = 1 - state.by_column.kept / np.maximum(entries, 1)
    usual = float(np.median(share[live]))
    lacking = share < FEWER * usual - SUSPECT * np.sqrt(usual / np.maximum(entries, 1))

    leverage = model.for_rows.leverage
    carrying = leverage > max(CARRYING, UNEVEN_LEVERAGE * leverage[live].mean())
    relative_noise = model.noise / law.size[law.share.sum(axis=1).argmax()]
    return live & lacking & (carrying | (relative_noise > NOISIER * np.median(relative_noise[live])))


def checked_rows(source: Source, state: State) -> np.ndarray:
    """Of a sample: evenly spaced ones, with CHECKED_ENTRIES at most."""
    return np.arange(0, source.m, 1 + int(state.by_column.seen.sum() // CHECKED_ENTRIES))


def misfit(source: Source, state: State) -> Misfit:
    """Tied columns are left out, since their residuals are not normal by nature. So are data without noise, and rows
    and columns that lie on one side of L, as constant ones do."""
    if state.model.only_rounding:
        return Misfit()
    tile = kept_residual(source, state, checked_rows(source, state), SHOULDER[1] ** 2)
    z, ordinary = tile.y.real * (2**0.5 if state.model.columns.complex else 1), state.model.columns.ordinary
    if ordinary is not None:
        z = z * tile.by_column(np.isnan(ordinary[0]))
    signs, live = np.sign(z), np.abs(np.sign(z))
    z = z * tile.by_row(np.abs(tile.row_sums(signs)) < np.maximum(tile.row_sums(live), PEERS))
    z = z * tile.by_column(np.abs(tile.column_sums(signs)) < np.maximum(ONE_SIDED * tile.column_sums(live), PEERS))
    count, core = np.count_nonzero(z), z * (np.abs(z) < SHOULDER[0])
    if not core.any():
        return Misfit()
    # The fit takes a part of each column's variance, so each is measured by its own.
    mean_square = tile.column_sums(squared(core)) / np.maximum(tile.column_sums(1.0 * (core != 0)), 1)
    ordered = np.sort((core / tile.by_column(np.sqrt(mean_square + TINY)))[core != 0])
    departure = np.abs(np.searchsorted(ordered, GRID) / len(ordered) - NORMAL)
    chance = 1 / math.sqrt(len(ordered))
    shoulder = (count - len(ordered) - STRAY_ENTRIES) / count
    return Misfit(float(departure.max()) - chance, float(departure[len(GRID) // 2]) - chance, shoulder)
