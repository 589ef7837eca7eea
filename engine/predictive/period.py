"""The period of a single series, which may be too short for `field.order` to find one."""

import numpy as np

CYCLES, CHANCE = 3, 4.0  # a period repeats so often, and its correlation is so many standard errors


def find_period(series: np.ndarray) -> int | None:
    """The shortest lag at which the series, less its trend and its spikes, is nearly as like itself as at any."""
    seen, n = ~np.isnan(series), len(series)
    if seen.sum() < 4 * CYCLES:
        return None
    time, ranks = np.linspace(-1, 1, n)[seen], np.clip(series[seen], *np.quantile(series[seen], [0.03, 0.97]))
    centred = np.zeros(n)
    centred[seen] = ranks - np.polyval(np.polyfit(time, ranks, 3), time)
    sums, counts = (np.fft.irfft(np.abs(np.fft.rfft(a, 2 * n)) ** 2)[: n // CYCLES + 2] for a in (centred, seen))
    alike = sums / np.maximum(counts, 1) / max(sums[0] / counts[0], 1e-300)
    rise = alike - np.minimum.accumulate(alike)  # above the dip before it: a smooth series is alike at short lags
    peaks = [lag for lag in range(2, len(alike) - 1) if alike[lag - 1] < alike[lag] >= alike[lag + 1]]
    peaks = [lag for lag in peaks if min(alike[lag], rise[lag]) > min(CHANCE / seen.sum() ** 0.5, 0.7)]
    best = max((alike[lag] for lag in peaks), default=0)
    return next((lag for lag in peaks if alike[lag] > 0.85 * best), None)
