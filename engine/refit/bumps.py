"""Whether a residual holds a contamination. In a histogram of log |residual|, a contamination is a second bump, with a
valley between it and the noise. A long tail falls all the way, and is left alone."""

from typing import NamedTuple

import numpy as np

from ..kernels.fitting.problem import TINY

BIN, REACH, WINDOW = 0.15, 100, 3  # a bin's width in log |residual|, the bins on each side of 0, and in a window
BINS = 2 * REACH + 1
NEAREST = 2.0  # σ: a valley nearer than this lies within the noise
# A valley is lower than a share of the lower peak beside it. Any clear dip will do if it is common to all columns and
# lies beyond their usual range, in spreads. Data has other dips by nature, so those must be next to empty.
DIP, USUAL_RANGE, GAP = 0.6, 2.5, 0.15
FEWEST_COLUMNS, LONE_DISTANCE = 2, 5.0  # a second mode in one column alone is its nature, within so many spreads
UNEVEN = 2.0  # the factor by which a column's share of a common bump may differ from the mean
SIGNIFICANT = 3.5  # standard errors by which a valley must be so low, among the hundred windows of a histogram
SHARES = 0.02, 0.55  # beyond a valley. Fewer outliers need no law of their own, and more would be the data


class Valleys(NamedTuple):
    """The clearest of each histogram."""

    significance: np.ndarray
    place: np.ndarray  # its bin


def _bins(sizes: np.ndarray) -> np.ndarray:
    return np.clip(np.log(sizes + TINY) / BIN + REACH, 0, BINS - 1).astype(int)


def _windows(counts: np.ndarray) -> np.ndarray:
    padded = np.pad(counts, ((0, 0), (WINDOW // 2, WINDOW // 2)))
    return np.sum([padded[:, i : i + BINS] for i in range(WINDOW)], axis=0, dtype=float)


def _valleys(counts: np.ndarray, entries: np.ndarray, nearest: np.ndarray, depth: np.ndarray | float) -> Valleys:
    """Each row of `counts` is a histogram of one side of so many `entries`, whose valley is in no bin before `nearest`.
    `depth` may differ from bin to bin."""
    windows = _windows(counts)
    inner = np.maximum.accumulate(windows, axis=1)
    outer = np.maximum.accumulate(windows[:, ::-1], axis=1)[:, ::-1]
    peak = np.minimum(inner, outer)
    significance = (depth * peak - windows) / np.sqrt(depth * (peak + windows) + TINY)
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
    depth = np.where(np.arange(BINS) >= np.median(usual), DIP, GAP)
    pooled = _valleys(counts.sum(axis=0)[None], entries.sum()[None], np.median(nearest)[None], depth)
    significance, valley = float(pooled.significance[0]), int(pooled.place[0])
    windows = _windows(counts)
    peak = valley + int(windows.sum(axis=0)[valley:].argmax())
    height = windows[:, peak] / entries
    have_it = (windows[:, peak] > windows[:, valley]) & (height > height.mean() / UNEVEN)
    return (significance, valley) if significance > SIGNIFICANT and have_it.mean() > 0.5 else None


def _on_one_side(residual: Residual, side: np.ndarray, unit: np.ndarray, bins: np.ndarray) -> tuple[float, np.ndarray]:
    """How significant the bumps are, and for each column the bin beyond which its bump lies."""
    n, entries = len(unit), residual.seen.sum(axis=0)
    counts = np.bincount((bins + BINS * np.arange(n))[residual.seen & side], minlength=n * BINS).reshape(n, BINS)
    nearest, usual = _bins(NEAREST * residual.noise / unit), _bins(USUAL_RANGE * residual.spread / unit)
    witness = (entries > 0) & ~residual.tied
    if witness.any() and (common := _common_bump(counts[witness], entries[witness], nearest[witness], usual[witness])):
        significance, valley = common
        share = counts[:, valley:].sum(axis=1) / np.maximum(entries, 1)
        by_nature = residual.tied & (share > UNEVEN * share[witness].mean())
        return significance, np.where(by_nature, BINS, np.maximum(valley, nearest))
    own = _valleys(counts, entries, nearest, GAP)
    has_own = witness & (own.significance > SIGNIFICANT)
    if has_own.sum() < FEWEST_COLUMNS:
        has_own &= own.place > _bins(LONE_DISTANCE * residual.spread / unit)
    return float(np.linalg.norm(own.significance[has_own])), np.where(has_own, own.place, BINS)


def beyond_a_valley(residual: Residual, units: list[np.ndarray]) -> tuple[np.ndarray, int]:
    """Which entries lie in a bump. Each column's sizes are measured by the one of `units` that shows the bumps best,
    whose number is returned too."""
    upper, sizes = residual.values > 0, np.where(residual.natural, residual.noise, np.abs(residual.values))
    best, outliers, chosen = 0.0, np.zeros(upper.shape, bool), 0
    for number, unit in enumerate(units):
        bins = _bins(sizes / unit)
        (lower_evidence, below), (upper_evidence, above) = (
            _on_one_side(residual, side, unit, bins) for side in (~upper, upper)
        )
        if lower_evidence + upper_evidence > best:
            best, chosen = lower_evidence + upper_evidence, number
            outliers = residual.seen & (bins > np.where(upper, above, below))
    return outliers, chosen
