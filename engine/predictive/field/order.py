"""Whether the lines of one side are in an order, and at which lags they resemble one another."""

from typing import NamedTuple

import numpy as np

from . import autoregression
from .lattice import REACH, Lattice, Stencil, sequence

FALSE_FINDS = 1e-5  # the chance of finding a lag among lines that are in no order
WEAKEST = 0.01  # mean squared correlation. A weaker lag would cut the error by under half a per cent
NEAREST = (1, 2, 3)
MOST_PERIODS, CYCLES = 3, 3  # a period must repeat so often in an unbroken run
SHORT_PERIOD = 400  # components count by how cyclic they are up to this lag. Further out, any smooth one may seem so
CLEAR, CHANCE = 0.1, 5.0  # a period's peak in the autocorrelation is so high, and so many standard errors
HIGHER = 0.04  # a multiple of a period is one too, as the week is, if its peak is so much higher than one before it
CLIP = 3.0  # standard deviations, so that a few large values cannot pass for an order
LEAST_SITES = 4  # with all their neighbours, for each coefficient of an autoregression


class Order(NamedTuple):
    lags: tuple[int, ...]  # to regress on
    periods: tuple[int, ...] = ()
    on_grid: bool = False


NO_ORDER = Order(())


def _correlations(series: np.ndarray, positions: np.ndarray, longest: int) -> tuple[np.ndarray, np.ndarray]:
    """Lags 0 to `longest` × series, and the number of pairs at each lag."""
    from scipy import fft

    series = series - series.mean(axis=0)
    for _ in range(2):
        series = np.clip(series / np.maximum(series.std(axis=0), 1e-300), -CLIP, CLIP)
        series -= series.mean(axis=0)
    packed = np.append(0, np.cumsum(np.minimum(np.diff(positions), longest + 1)))
    spread = np.zeros((fft.next_fast_len(int(packed[-1]) + longest + 1, real=True), series.shape[1] + 1))
    spread[packed] = np.column_stack([series, np.ones(len(series))])
    sums = fft.irfft(np.abs(fft.rfft(spread, axis=0)) ** 2, len(spread), axis=0)[: longest + 1]
    pairs = np.maximum(np.rint(sums[:, -1:]), 1)
    return sums[:, :-1] / pairs / np.maximum(sums[0, :-1] / pairs[0], 1e-300), pairs[:, 0]


def _evidence(correlations: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """For each lag, its χ² over the least that counts. The leading 1, 2, 4, … series are each tried together."""
    from scipy.special import chdtri

    k = correlations.shape[1]
    counts = np.unique(np.minimum(2 ** np.arange(k.bit_length() + 1), k))
    squares = np.cumsum(correlations**2, axis=1)[:, counts - 1]
    by_chance = chdtri(counts, FALSE_FINDS / len(pairs)) / pairs[:, None]
    return (squares / np.maximum(by_chance, WEAKEST * counts)).max(axis=1)


def _innovations(series: np.ndarray, positions: np.ndarray, lags: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """At the sites that have all their neighbours, and those sites' positions."""
    stencil = Stencil.of(positions, lags)
    covariances = autoregression.covariance(series, stencil, np.ones(len(series)))
    weights = autoregression.whitening(covariances, np.ones((1, len(lags)), bool))[0]
    return np.einsum("ils,ls->is", series[stencil.sites[stencil.complete]], weights), positions[stencil.complete]


def _supported(positions: np.ndarray, lags: tuple[int, ...]) -> bool:
    return bool(Stencil.of(positions, lags).complete.sum() >= LEAST_SITES * len(lags))


def _grid_lags(series: np.ndarray, lattice: Lattice) -> tuple[int, ...]:
    """The nearest cells along each axis that has an order, and the diagonals of the last two such axes."""
    strides = [stride for stride in lattice.strides if stride < len(series)]
    correlations, pairs = _correlations(series, lattice.positions, max(strides))
    ordered = np.array(strides)[_evidence(correlations[strides], pairs[strides]) > 1].tolist()
    wide = {stride * step for stride in ordered for step in range(1, REACH + 1)}
    wide |= {ordered[-2] - ordered[-1], ordered[-2] + ordered[-1]} if len(ordered) > 1 else set()
    tried = (tuple(sorted(lags)) for lags in (wide, ordered, ordered[-1:]))
    return next((lags for lags in tried if _supported(lattice.positions, lags)), ())


def _peaks(curve: np.ndarray) -> np.ndarray:
    """How far each lag's correlation stands above that at half the lag, where it is the highest since then."""
    lags = np.arange(len(curve))
    rise = curve - np.minimum(curve[lags // 2], curve[lags * 3 // 4])
    top = np.zeros(len(curve), bool)
    top[2:-1] = (curve[2:-1] > curve[1:-2]) & (curve[2:-1] >= curve[3:])
    for lag in np.flatnonzero(top & (rise > 0)).tolist():
        top[lag] = curve[lag] >= curve[lag - lag // 4 : lag + lag // 4 + 1].max()
    return np.where(top, rise, 0)


def _periods(series: np.ndarray, positions: np.ndarray, longest: int) -> list[int]:
    """The first clear peak of the autocorrelation that comes again at twice the lag, and a later one that is higher."""
    correlations, pairs = _correlations(series, positions, 2 * longest + 2)
    lags = np.arange(2, min(longest, SHORT_PERIOD) + 1)
    cyclic = np.maximum((correlations[lags] - correlations[lags // 2]).max(axis=0), 0) ** 2 + WEAKEST**2
    curve = correlations @ cyclic / cyclic.sum()
    rise = _peaks(curve)
    clear = np.flatnonzero(rise > np.maximum(max(CLEAR, rise.max() / 2), CHANCE / np.sqrt(pairs))).tolist()
    first = next((lag for lag in clear if lag <= longest and rise[2 * lag - 1 : 2 * lag + 2].max() > rise[lag] / 3), 0)
    if not first:
        return []
    multiples = np.arange(first, longest + 1, first)
    best = int(multiples[np.argmax(curve[multiples] > curve[multiples].max() - HIGHER / 2)])
    return [first] + [best] * bool(curve[best] > curve[multiples[multiples < best]].min(initial=1) + HIGHER)


def _next_lag(series: np.ndarray, positions: np.ndarray, lags: tuple[int, ...], longest: int) -> int:
    """At which what these lags leave is most alike, or 0."""
    correlations, pairs = _correlations(*_innovations(series, positions, lags), longest)
    evidence = _evidence(correlations, pairs)
    evidence[[0, *(lag for lag in lags if lag <= longest)]] = 0
    return int(evidence.argmax()) if evidence.max() > 1 else 0


def find_order(series: np.ndarray, lattice: Lattice, longest: int) -> Order:
    """`series` is sites × components, the strongest first. No unbroken run of them is longer than `longest`."""
    positions, longest = lattice.positions, min(longest, len(series)) // CYCLES
    if not series.size or longest < NEAREST[-1]:
        return NO_ORDER
    if lattice.strides:
        return Order(_grid_lags(series, lattice), on_grid=True)
    if not _supported(positions, NEAREST) and positions[-1] - positions[0] >= len(positions):
        # Empty lines come too often for any to have its three neighbours. They will be bridged.
        packed = find_order(series, sequence(len(series)), CYCLES * longest)
        return Order(NEAREST) if packed.lags else NO_ORDER
    correlations, pairs = _correlations(series, positions, 1)
    smooth = _evidence(correlations[1:], pairs[1:])[0] > 1
    if not (smooth or _next_lag(series, positions, (), longest)) or not _supported(positions, NEAREST):
        return NO_ORDER
    lags: tuple[int, ...] = NEAREST
    periods = _periods(series, positions, longest)
    for number in range(MOST_PERIODS):
        lag = periods[number] if number < len(periods) else _next_lag(series, positions, lags, longest)
        more = tuple(sorted({*lags, lag - 1, lag, lag + 1} - {0}))
        if not lag or not _supported(positions, more):
            break
        lags = more
    return Order(lags, tuple(periods))
