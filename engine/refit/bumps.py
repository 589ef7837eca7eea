"""Whether a residual holds a contamination. In a histogram of log |residual|, a contamination is a second bump, with a
valley between it and the noise. A long tail falls all the way, and is left alone."""

from typing import NamedTuple

import numpy as np

from ..kernels.fitting.problem import TINY

BIN, REACH, WINDOW = 0.15, 100, 3  # a bin's width in log |residual|, the bins on each side of 0, and in a window
BINS = 2 * REACH + 1
NEAREST = 2.0  # σ: a valley nearer than this lies within the noise
# A valley is lower than a share of a peak beyond it. Before a peak that is outside the columns' usual range, any clear
# dip will do. Within that range data has peaks by nature, so the valley must be next to empty.
DIP, GAP = 0.6, 0.15
USUAL_RANGE = 4.5  # spreads
FEWEST_COLUMNS, LONE_DISTANCE = 2, 5.0  # a second mode in one column alone is its nature, within so many spreads
MOST_OWN_SHARE = 1 / 3  # of a column. A larger mode that most columns lack is that column's nature
IN_STEP = 0.5  # the correlation between the rows of two columns' bumps, above which they have one cause
UNEVEN = 2.0  # the factor by which a column's share of a common bump may differ from the mean
SIGNIFICANT = 3.5  # standard errors by which a valley must be so low, among the hundred windows of a histogram
SHARES = 0.04, 0.55  # beyond a valley. Fewer outliers need no law of their own, and more would be the data


class Valleys(NamedTuple):
    """The clearest of each histogram."""

    significance: np.ndarray
    place: np.ndarray  # its bin


def _bins(sizes: np.ndarray) -> np.ndarray:
    return np.clip(np.log(sizes + TINY) / BIN + REACH, 0, BINS - 1).astype(int)


def _windows(counts: np.ndarray) -> np.ndarray:
    padded = np.pad(counts, ((0, 0), (WINDOW // 2, WINDOW // 2)))
    return np.sum([padded[:, i : i + BINS] for i in range(WINDOW)], axis=0, dtype=float)


def _shortfall(windows: np.ndarray, peaks: np.ndarray, depth: float) -> np.ndarray:
    """By how many standard errors each window is under `depth` times the highest of the `peaks` beyond it."""
    peak = np.maximum.accumulate(peaks[:, ::-1], axis=1)[:, ::-1]
    return (depth * peak - windows) / np.sqrt(depth * (peak + windows) + TINY)


def _valleys(counts: np.ndarray, entries: np.ndarray, nearest: np.ndarray, usual: np.ndarray) -> Valleys:
    """Each row of `counts` is a histogram of one side of so many `entries`, whose valley is in no bin before `nearest`.
    The `usual` range ends at that bin."""
    windows = _windows(counts)
    outside = windows * (np.arange(BINS) >= usual[:, None])
    significance = np.maximum(_shortfall(windows, outside, DIP), _shortfall(windows, windows, GAP))
    beyond = np.cumsum(counts[:, ::-1], axis=1)[:, ::-1] / np.maximum(entries, 1)[:, None]
    significance[(beyond < SHARES[0]) | (beyond > SHARES[1]) | (np.arange(BINS) < nearest[:, None])] = 0
    return Valleys(significance.max(axis=1), significance.argmax(axis=1))


class Residual(NamedTuple):
    """A dense one, with what is known of its columns."""

    values: np.ndarray
    seen: np.ndarray
    natural: np.ndarray  # entries that count as noise, however large
    tied: np.ndarray  # columns whose rarer values make a bump by nature, so that theirs is no evidence
    noise: np.ndarray
    spread: np.ndarray  # of the true values


def _common_bump(
    counts: np.ndarray, entries: np.ndarray, nearest: np.ndarray, usual: np.ndarray
) -> tuple[float, int] | None:
    """The significance and the valley of a bump that most of these columns have."""
    pooled = _valleys(counts.sum(axis=0)[None], entries.sum()[None], np.median(nearest)[None], np.median(usual)[None])
    significance, valley = float(pooled.significance[0]), int(pooled.place[0])
    windows = _windows(counts)
    peak = valley + int(windows.sum(axis=0)[valley:].argmax())
    height = windows[:, peak] / entries
    have_it = (windows[:, peak] > windows[:, valley]) & (height > height.mean() / UNEVEN)
    return (significance, valley) if significance > SIGNIFICANT and have_it.mean() > 0.5 else None


def _in_step(in_bump: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Those of the `columns` whose bump is in the same rows as another's. Such rows are a second population, which a
    component describes."""
    centred = in_bump[:, columns] - in_bump[:, columns].mean(axis=0)
    centred /= np.linalg.norm(centred, axis=0) + TINY
    found = columns.copy()
    found[columns] = np.count_nonzero(centred.T @ centred > IN_STEP, axis=0) > 1
    return found


class Bumps(NamedTuple):
    """Those of one side."""

    common: float  # the significance of one that is common to the columns, or 0
    own: float  # that of the columns' own ones
    valleys: np.ndarray  # for each column, the bin beyond which its bump lies


def _on_one_side(residual: Residual, side: np.ndarray, unit: np.ndarray, bins: np.ndarray) -> Bumps:
    n, entries = len(unit), residual.seen.sum(axis=0)
    counts = np.bincount((bins + BINS * np.arange(n))[residual.seen & side], minlength=n * BINS).reshape(n, BINS)
    nearest, usual = _bins(NEAREST * residual.noise / unit), _bins(USUAL_RANGE * residual.spread / unit)
    witness = (entries > 0) & ~residual.tied
    if witness.any() and (common := _common_bump(counts[witness], entries[witness], nearest[witness], usual[witness])):
        significance, valley = common
        share = counts[:, valley:].sum(axis=1) / np.maximum(entries, 1)
        by_nature = residual.tied & (share > UNEVEN * share[witness].mean())
        return Bumps(significance, 0.0, np.where(by_nature, BINS, np.maximum(valley, nearest)))
    own = _valleys(counts, entries, nearest, usual)
    in_bump = residual.seen & side & (bins > own.place)
    witness &= in_bump.sum(axis=0) < MOST_OWN_SHARE * entries
    has_own = witness & (own.significance > SIGNIFICANT)
    has_own &= ~_in_step(in_bump, has_own)
    if has_own.sum() < FEWEST_COLUMNS:
        has_own &= own.place > _bins(LONE_DISTANCE * residual.spread / unit)
    return Bumps(0.0, float(np.linalg.norm(own.significance[has_own])), np.where(has_own, own.place, BINS))


def beyond_a_valley(residual: Residual, units: list[np.ndarray]) -> tuple[np.ndarray, int]:
    """Which entries lie in a bump. Each column's sizes are measured by the one of `units` that shows a common bump
    best, or else the columns' own ones. Its number is returned too."""
    upper, sizes = residual.values > 0, np.where(residual.natural, residual.noise, np.abs(residual.values))
    best, outliers, chosen = (0.0, 0.0), np.zeros(upper.shape, bool), 0
    for number, unit in enumerate(units):
        bins = _bins(sizes / unit)
        below, above = (_on_one_side(residual, side, unit, bins) for side in (~upper, upper))
        significance = below.common + above.common, below.own + above.own
        if significance > best:
            best, chosen = significance, number
            outliers = residual.seen & (bins > np.where(upper, above.valleys, below.valleys))
    return outliers, chosen
