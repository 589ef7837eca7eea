"""The variances and sizes of the sample's rows, from which the M-step takes their prior.

On all of X they are counted in fixed bins, so that the ranks add up a few sums and never send rows.
"""

from typing import NamedTuple

import numpy as np

from ..kernels.fitting.problem import TINY

# Bins are even in asinh(logarithm / FINE), and so narrowest about the typical row, where the prior's width is decided.
FINE, STEP, REACH = 0.03, 0.15, 57  # the outermost bins, ±REACH, hold logarithms beyond ±70
BINS = 2 * REACH + 1
FREEDOM_EDGES = 0.5, 1.5  # times a typical row's entries. Rows of unlike freedom are kept apart


class Census(NamedTuple):
    """An entry for each row that is counted, or for each bin of such rows."""

    log_variance: np.ndarray
    freedom: np.ndarray
    rows: np.ndarray | None  # how many each bin holds
    size: float | None  # the median of |u|², if there is any row


def of_rows(variance: np.ndarray, freedom: np.ndarray, size: np.ndarray) -> Census:
    return Census(np.log(variance), freedom, None, float(np.median(size)) if len(size) else None)


def _bin(logarithm: np.ndarray) -> np.ndarray:
    return np.rint(np.arcsinh(np.nan_to_num(logarithm) / FINE) / STEP).clip(-REACH, REACH).astype(int) + REACH


def binned(variance: np.ndarray, freedom: np.ndarray, size: np.ndarray, entries: float, usual: float) -> np.ndarray:
    """The sums of one rank's rows. A typical row has so many `entries`, and the `usual` size."""
    log_variance, log_size = np.log(variance), np.log(size + TINY)
    place = _bin(log_variance) + BINS * np.searchsorted(FREEDOM_EDGES, freedom / max(entries, 1))
    by_variance = [np.bincount(place, each, 3 * BINS) for each in (None, log_variance, freedom)]
    by_size = [np.bincount(_bin(log_size - np.log(usual)), each, BINS) for each in (None, log_size)]
    return np.concatenate([*by_variance, *by_size])


def of_bins(sums: np.ndarray) -> Census:
    """From the sum of `binned` over the ranks."""
    (count, log_variance, freedom), (sized, log_size) = (
        sums[: -2 * BINS].reshape(3, -1),
        sums[-2 * BINS :].reshape(2, -1),
    )
    used, middle = count > 0, np.searchsorted(np.cumsum(sized), sized.sum() / 2)
    size = float(np.exp(log_size[middle] / sized[middle])) if sized.any() else None
    return Census(log_variance[used] / count[used], freedom[used] / count[used], count[used], size)
