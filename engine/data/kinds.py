"""What each column is, the scale on which its noise is even, and the values that it can take."""

import math
from dataclasses import dataclass

import numpy as np

ENOUGH = 30  # values, with fewer of which a column shows no shape
TAIL = 0.05  # its skew is judged by the quantiles this far in, which a few outliers do not move
SKEW = 1.6  # one tail so many times as long as the other calls for a logarithm
STRAY = 0.02  # the share of values that may lie outside a column's range, being outliers themselves
MEASURED = 12  # values, from which a censored column is modelled like any other
DECADE = 10.0  # if they span this factor, it is on a logarithmic scale. Their cut lower tail says nothing of their skew
MOSTLY = 0.35  # the share of zeros, or of censored cells, that makes them a state of their own


@dataclass(frozen=True)
class Warp:
    """log((x − origin)/unit) beyond `unit` from the origin, and its tangent on the near side, so that any x maps."""

    origin: float
    unit: float  # negative if the long tail is the lower one

    def forward(self, x: np.ndarray) -> np.ndarray:
        ratio = (x - self.origin) / self.unit
        return np.where(ratio > 1, np.log(np.maximum(ratio, 1)), ratio - 1) * np.sign(self.unit)

    def backward(self, y: np.ndarray) -> np.ndarray:
        y = np.minimum(y * np.sign(self.unit), 300)
        return self.origin + self.unit * np.where(y > 0, np.exp(y), y + 1)

    def log_slope(self, x: np.ndarray) -> np.ndarray:
        return -np.log(np.maximum((x - self.origin) / self.unit, 1) * abs(self.unit))


def warp_for(values: np.ndarray) -> Warp | None:
    """The shifted logarithm that makes the two tails equally long."""
    if len(values) < ENOUGH:
        return None
    far_low, low, middle, high, far_high = np.quantile(values, [STRAY, TAIL, 0.5, 1 - TAIL, 1 - STRAY])
    lower, upper = middle - low, high - middle
    if not lower or not upper or max(lower, upper) < (SKEW + 3 / math.sqrt(len(values))) * min(lower, upper):
        return None
    origin = middle - lower * upper / (upper - lower)
    near, edge = (low, far_low) if upper > lower else (high, far_high)
    return Warp(float(origin), float((near - origin) * max((edge - origin) / (near - origin), 0.3)))


@dataclass(frozen=True)
class Kind:
    name: str
    low: float = -math.inf  # the values that it can take
    high: float = math.inf
    whole: bool = False
    pair: tuple[float, float] | None = None  # the only two
    warp: Warp | None = None
    floor: float | None = None  # a state of its own, which says nothing of the other values' size

    def possible(self, x: np.ndarray) -> np.ndarray:
        if self.pair:
            return np.where(x > sum(self.pair) / 2, self.pair[1], self.pair[0])
        return np.clip(np.rint(x) + 0.0 if self.whole else x, self.low, self.high)


def _possible_interval(kind: Kind, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An interval on the modelled scale, in the column's own units. It keeps some width, unless the column is yes/no.

    Cut at the column's bounds, an interval beyond one would shrink to a point. So its centre first moves to that bound.
    """
    forward, backward = (kind.warp.forward, kind.warp.backward) if kind.warp else (np.asarray, np.asarray)
    centre = (low + high) / 2
    shift = np.clip(centre, *forward(np.array([kind.low, kind.high], float))) - centre
    low, high = backward(low + shift), backward(high + shift)
    if kind.whole:
        low, high = np.floor(low), np.ceil(high)
    return kind.possible(low), kind.possible(high)


def restored_interval(low: np.ndarray, high: np.ndarray, kinds: list[Kind]) -> np.ndarray:
    """As `restored`, for the two ends of an interval, which come back stacked."""
    ends = np.stack([_possible_interval(kind, low[..., j], high[..., j]) for j, kind in enumerate(kinds)], axis=-1)
    return np.where(np.isnan(low), np.nan, ends)


def kind_of(values: np.ndarray, censored: int = 0) -> Kind:
    """`values` are those that were measured, and `censored` counts the cells that lie below a limit."""
    levels, counts = np.unique(values, return_counts=True)
    if len(levels) < 2 and not censored:
        return Kind("constant" if len(levels) else "empty")
    if len(levels) == 2 and not censored and (counts.min() > max(1, STRAY * len(values)) or levels.tolist() == [0, 1]):
        return Kind("yes/no", pair=(float(levels[0]), float(levels[1])))
    whole = (
        bool(np.mean(values % 1 == 0) >= 1 - STRAY)
        and len(values) >= ENOUGH
        or bool((values % 1 == 0).all())
        and len(levels) < len(values)
    )
    positive, zeros = np.mean(values < 0) <= STRAY, int(np.count_nonzero(values == 0))
    low = (
        float(values[values >= 0].min()) / 2
        if positive and not zeros and not censored
        else 0.0
        if positive
        else -math.inf
    )
    low, high = math.ceil(low) if whole and positive else low, math.inf
    if positive and len(values) >= ENOUGH:  # shares and percentages that crowd against their ceiling
        high = next(
            (top for top in (1, 100) if np.mean(values > top) <= STRAY / 2 and np.median(values) > top / 2), high
        )
    if censored and len(values) >= MEASURED and not zeros:
        wide = positive and levels[0] > 0 and np.quantile(values, 1 - TAIL) > DECADE * levels[0]
        warp = Warp(0.0, float(levels[0]) / DECADE**3) if wide else None
        return Kind("censored, skewed" if wide else "censored", low, high, bool(whole), warp=warp)
    small_counts = whole and not censored and 1 in levels
    if (
        positive
        and not small_counts
        and zeros + censored >= MOSTLY * (len(values) + censored)
        and (censored or len(values) > zeros + 2)
    ):
        name, rest = "mostly censored" if censored else "mostly zero", values[values > 0]
        return Kind(name, 0.0, whole=whole, warp=Warp(0.0, float(rest.min()) if len(rest) else 1.0), floor=0.0)
    warp = None if counts.max() >= MOSTLY * len(values) else warp_for(values)
    name = "count" if whole and positive else "positive" if positive else "real"
    return Kind(f"{name}, skewed" if warp else name, low, high, bool(whole), warp=warp)


def warped(X: np.ndarray, kinds: list[Kind]) -> np.ndarray:
    """On the scale on which each column is modelled. A zero state says nothing of size, so it is a gap there."""
    Y = X.astype(float)
    for y, kind in zip(Y.T, kinds, strict=True):
        if kind.floor is not None:
            y[y == kind.floor] = np.nan
        if kind.warp:
            y[:] = kind.warp.forward(y)
    return Y


def restored(Y: np.ndarray, kinds: list[Kind]) -> np.ndarray:
    """The way back, to values that each column can take. Columns are the last axis."""
    X = np.empty_like(Y)
    for j, kind in enumerate(kinds):
        X[..., j] = kind.possible(kind.warp.backward(Y[..., j]) if kind.warp else Y[..., j])
    return np.where(np.isnan(Y), np.nan, X)
