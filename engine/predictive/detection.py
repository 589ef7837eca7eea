"""The columns' kinds, as a sample shows them and as far as the user has not given them."""

import math
from dataclasses import replace

import numpy as np

from ..refit.columns import TIED, sorted_columns, ties
from .codes import find_codes, may_have_codes
from .kinds import (
    BINARY,
    CENSORED,
    CONSTANT,
    COUNT,
    DETECT,
    EMPTY,
    MOSTLY_CENSORED,
    MOSTLY_ZERO,
    POSITIVE,
    REAL,
    SKEWED,
    Given,
    Kinds,
)

ENOUGH = 30  # values, with fewer of which a column shows no shape
TAIL = 0.05  # its skew is judged by the quantiles this far in, which a few outliers do not move
SKEW = 1.6  # one tail so many times as long as the other calls for a logarithm
SKEW_OF_COUNTS = 1.3  # less will do for those, since their noise grows with their level
LONG = 3.0  # times its median reach the other values of a mostly zero column that is skewed
STRAY = 0.02  # the share of values that may break a column's rule, being outliers themselves
ABRUPT = 0.1  # of its length, at least, a tail goes on between those two quantiles. A normal one does by a quarter
CLEARANCE = 1.0  # times the distance between them lies the logarithm's origin beyond the short side, at least
DECADE = 10.0  # a plain logarithm reaches so far below a column's least value
CEILINGS = (100.0, 1.0)  # of percentages and of shares
CROWDED = 0.5  # of its own length, at most, lies the upper tail below one. A normal tail would go on further than that
LEAST_CODE = 99.0  # in size. In an array, a pile at −1 or −10 is as likely the end of a scale
SNAPPED = 0.25  # of a mostly zero column's usual other value: a smaller fill is zero
FINE = 10.0  # steps in a spread, from which rounding a fill costs nothing
SMALL_STEP = 0.15  # of its spread: the median step of a column that wanders
GROWING = 1.3  # times larger are the steps of such a column on its long side, if it is skewed by nature
SHORT, MANY = 5, 0.25  # rows for each column, below which columns are short, and the share of them that is many


class _Sorted:
    """The columns of a sample, each in order and without its gaps."""

    def __init__(self, x: np.ndarray) -> None:
        self.values, self.count = sorted_columns(x)

    def quantile(self, share: float) -> np.ndarray:
        places = np.rint(share * np.maximum(self.count - 1, 0)).astype(int)
        return self.values[places, np.arange(len(places))]

    def share(self, entries: np.ndarray) -> np.ndarray:
        return np.count_nonzero(entries, axis=0) / np.maximum(self.count, 1)


def _saturates(x: np.ndarray, value: float) -> bool:
    """Whether the other values run up to this one and end there, as at 99.9% or at 65535."""
    others = x[np.isfinite(x) & (x != value)]
    return bool(len(others) and value > 0 and 0 < value - others.max() < others.std())


def codes_in(x: np.ndarray, given: Given) -> np.ndarray:
    """As `Kinds.codes`."""
    open_to_it = given.codes & (given.kind == DETECT)
    found = find_codes(list(x.T)) if open_to_it.any() and may_have_codes(x) else []
    codes = np.full((max(map(len, found), default=0), x.shape[1]), np.nan)
    for j, own in enumerate(found):
        own = [code for code in own if open_to_it[j] and abs(code) >= LEAST_CODE and not _saturates(x[:, j], code)]
        codes[: len(own), j] = own
    return codes[~np.isnan(codes).all(axis=1)]


def _detected(columns: _Sorted, whole: np.ndarray) -> np.ndarray:
    """Each column's kind, but for its skew."""
    least, most = columns.quantile(0), columns.quantile(1)
    kind = np.where(least >= 0, np.where(whole, COUNT, POSITIVE), REAL)
    for j, levels, counts in ties(columns.values, columns.count):
        if len(levels) == 2 and (counts.min() > max(1, STRAY * counts.sum()) or levels.tolist() == [0, 1]):
            kind[j] = BINARY
        elif levels[0] == 0 and counts.argmax() == 0 and not (whole[j] and 1 in levels):
            kind[j] = MOSTLY_ZERO
    return np.where(columns.count == 0, EMPTY, np.where(least == most, CONSTANT, kind))


def _bounds(columns: _Sorted, kind: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Zero under what is never negative, a ceiling over shares that crowd against it, and any end where values pile
    up."""
    least, most, enough = columns.quantile(0), columns.quantile(1), columns.count >= ENOUGH
    low = np.where((least >= 0) | np.isin(kind, (POSITIVE, COUNT, MOSTLY_ZERO)), 0.0, -np.inf)
    high = np.full(len(kind), np.inf)
    middle, upper = columns.quantile(0.5), columns.quantile(1 - TAIL)
    for ceiling in CEILINGS:
        crowded = (middle > ceiling / 2) & (ceiling - upper < CROWDED * (upper - middle))
        high[enough & (least >= 0) & (most <= ceiling) & crowded] = ceiling
    varied = enough & (least < most)
    low = np.where((kind == BINARY) | varied & (columns.quantile(TAIL) == least), least, low)
    high = np.where((kind == BINARY) | varied & (columns.quantile(1 - TAIL) == most), most, high)
    return low, high


def _shifted_logarithms(
    columns: _Sorted, x: np.ndarray, counts: np.ndarray, wanted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The origin and the unit that make each column's two tails equally long. The unit is zero for a column that is
    not skewed, unless it is `wanted`. `columns` lack the outliers of x, which may be the far end of a tail."""
    far_low, low, middle, high, far_high = map(columns.quantile, (STRAY, TAIL, 0.5, 1 - TAIL, 1 - STRAY))
    lower, upper = middle - low, high - middle
    shorter, longer = np.minimum(lower, upper), np.maximum(lower, upper)
    skew = np.where(counts & (upper > lower), SKEW_OF_COUNTS, SKEW)
    clear = (columns.count >= ENOUGH) & (longer > (skew + 3 / np.sqrt(np.maximum(columns.count, 1))) * shorter)
    side = np.where(upper > lower, 1, -1)
    lowest, highest = map(_Sorted(x).quantile, (STRAY, 1 - STRAY)) if clear.any() else (far_low, far_high)
    goes_on = np.where(side > 0, highest - high, low - lowest) > ABRUPT * longer
    skewed = (shorter > 0) & (longer > 1.01 * shorter) & (clear & goes_on | wanted)
    near, far = np.where(side > 0, [low, far_low], [high, far_high])
    with np.errstate(divide="ignore", invalid="ignore"):
        origin = middle - lower / (upper - lower) * upper
        # Noise about a floor reaches past such an origin, where the logarithm would blow it up.
        origin = side * np.minimum(side * origin, side * (far - CLEARANCE * (near - far)))
        unit = far - origin
    skewed &= unit != 0
    return np.where(skewed, origin, 0), np.where(skewed, unit, 0)


def _walks(x: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """The columns that seem skewed only by where they have wandered: their steps are small beside their spread, and no
    larger on the side of the long tail, which the sign of `unit` gives."""
    found = np.zeros(x.shape[1], bool)
    for j in np.flatnonzero(unit).tolist():
        values = x[~np.isnan(x[:, j]), j] * np.sign(unit[j])
        steps, levels = np.abs(np.diff(values)), values[1:] + values[:-1]
        if len(steps) >= 3 * ENOUGH and 0 < np.median(steps) < SMALL_STEP * values.std():
            short, _, long = (own.mean() for own in np.array_split(steps[np.argsort(levels)], 3))
            found[j] = long < GROWING * short
    return found


def _logarithm_above(floor: float, x: np.ndarray, wanted: bool) -> tuple[float, float]:
    """As `_shifted_logarithms`, for a column with a pile at its floor. Only its other values show a shape."""
    others = x[x > floor] - floor
    usual = float(np.median(others)) if len(others) else 0.0
    skewed = wanted or (len(others) >= ENOUGH and np.quantile(others, 1 - TAIL) > LONG * usual)
    return (floor - usual, usual) if skewed else (0.0, 0.0)


def _limits(x: np.ndarray, given: Given) -> np.ndarray:
    """As `Kinds.limits`. A censored column's are its given bounds, or else its least value."""
    limits = np.stack([given.low, given.high])
    limits[0] = np.where(np.isnan(limits).all(axis=0), np.fmin.reduce(x), limits[0])
    return np.where(given.kind == CENSORED, limits, np.nan)


def _censor(kinds: Kinds, j: int, x: np.ndarray) -> None:
    """Column j, whose values are x, has limits, which are then no bounds. Its cut tail says nothing of its skew, so it
    gets the logarithm if it is positive, and the likelihood decides."""
    seen = x[~np.isnan(x)]
    if not len(seen):
        return
    kinds.kind[j] = MOSTLY_CENSORED if np.isin(seen, kinds.limits[:, j]).mean() >= 1 - TIED / 2 else CENSORED
    kinds.low[j], kinds.high[j], kinds.stated[:, j] = 0 if seen.min() >= 0 else -math.inf, math.inf, False
    kinds.least[j], kinds.origin[j], kinds.unit[j] = 0, 0, max(seen.min(), 0) / DECADE**3


def with_bounds(kinds: Kinds, given: Given) -> Kinds:
    """With the bounds that the user has given."""
    stated = ~np.isnan([given.low, given.high])
    low, high = np.where(stated, [given.low, given.high], [kinds.low, kinds.high])
    low, high = np.where(low > high, np.where(stated, [low, high], [[-np.inf], [np.inf]]), [low, high])
    return replace(kinds, low=low, high=high, stated=kinds.stated | stated, least=kinds.least * (low == kinds.low))


def signs_alone(given: Given) -> Kinds:
    """For cells, and other columns that are too many or too empty to show a kind. Each counts as never negative until
    an entry says otherwise."""
    kinds = Kinds.real(len(given.kind))
    kinds.low[given.kind != REAL] = 0
    kinds.high[given.kind == BINARY] = 1
    kinds.whole[np.isin(given.kind, (COUNT, BINARY))] = True
    kinds.stated[:, given.kind != DETECT] = True
    return with_bounds(kinds, given)


def detected(x: np.ndarray, flagged: np.ndarray, given: Given) -> Kinds:
    """`flagged` are the outliers of the linear fit. They have no say in a column's bounds."""
    kinds = replace(Kinds.real(x.shape[1]), codes=codes_in(x, given), limits=_limits(x, given))
    x, open_to_it = kinds.without_codes(x), given.kind == DETECT
    kept = _Sorted(np.where(flagged, np.nan, x))
    fractions = kept.share(np.rint(kept.values) != kept.values) - kept.share(np.isnan(kept.values))
    whole = (fractions <= STRAY) & ((kept.count >= ENOUGH) | (np.diff(kept.values, axis=0) == 0).any(axis=0))
    kinds.kind = np.where(open_to_it, _detected(kept, whole), given.kind)
    kinds.low, kinds.high = _bounds(kept, kinds.kind)
    kinds.low[given.kind == REAL], kinds.high[given.kind == REAL] = -np.inf, np.inf
    kinds.stated[:, ~open_to_it] = True

    # Where most columns are grades or rare events, as in ratings, the expected value says more than the nearest one.
    coarse = whole & (kept.quantile(1 - TAIL) - kept.quantile(TAIL) < 3 * FINE)
    rounded = ~open_to_it | (np.mean(coarse | np.isin(kinds.kind, (BINARY, MOSTLY_ZERO))) <= 0.5)
    kinds.whole = np.where(open_to_it, whole & (rounded | ~coarse), given.kind == COUNT)
    for j in np.flatnonzero(rounded & (kinds.kind == MOSTLY_ZERO) & (kept.quantile(1) > 0)).tolist():
        kinds.least[j] = SNAPPED * np.median(kept.values[kept.values[:, j] > 0, j])
    binary = rounded & (kinds.kind == BINARY)
    kinds.least[binary] = np.nan_to_num(kinds.high - kinds.low)[binary] / 2

    origin, unit = _shifted_logarithms(kept, x, kinds.kind == COUNT, given.kind == SKEWED)
    may_be_skewed = (open_to_it & np.isin(kinds.kind, (REAL, POSITIVE, COUNT))) | (given.kind == SKEWED)
    may_be_skewed &= ~(open_to_it & (unit != 0) & _walks(np.where(flagged, np.nan, x), unit))
    kinds.origin, kinds.unit = origin * may_be_skewed, unit * may_be_skewed
    floors = kept.quantile(STRAY)
    piled = (kept.share(kept.values == floors) >= TIED) & np.isin(kinds.kind, (REAL, POSITIVE, MOSTLY_ZERO, SKEWED))
    piled &= open_to_it | (given.kind == SKEWED)
    for j in np.flatnonzero(piled).tolist():
        kinds.origin[j], kinds.unit[j] = _logarithm_above(floors[j], x[:, j], not open_to_it[j])
    kinds = with_bounds(kinds, given)
    for j in np.flatnonzero(kinds.censored).tolist():
        _censor(kinds, j, x[:, j])
    return kinds


def scales_to_try(kinds: Kinds, x: np.ndarray, given: Given) -> list[Kinds]:
    """Skewed columns may yet be exactly linear in one another, which their logarithms would not be. Or they may be
    products, which only the plain logarithm of all of them makes linear. The first that is returned is the simplest."""
    fixed = (given.kind != DETECT) & (given.kind != CENSORED)
    if not (kinds.skewed & ~fixed).any():
        return [kinds]
    plain = replace(kinds, unit=kinds.unit * (fixed | (kinds.kind == MOSTLY_CENSORED)))
    least = np.fmin.reduce(np.where(x > 0, x, np.nan))
    positive = (
        ~fixed & ~kinds.censored & (kinds.low >= 0) & (kinds.kind != BINARY) & (least > 0) & ~(x == 0).any(axis=0)
    )
    short = len(x) < SHORT * x.shape[1]  # such columns show their own skew only by chance
    if np.mean(positive & (kinds.unit > 0)) < MANY:
        return [plain] if short and not kinds.censored.any() else [plain, kinds]
    alike = replace(kinds, origin=kinds.origin * ~positive, unit=np.where(positive, least / DECADE, kinds.unit))
    return [plain, alike] if short else [plain, kinds, alike]
