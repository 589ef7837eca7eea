"""A column of angles, in the order of time. Its values lie in a range that is one whole turn long."""

import re

import numpy as np

from .neighbours import before_and_after

_NAME = re.compile(r"(?i)dir(?:ection)?(?![a-z])|azimuth|heading|yaw|angle|vane|course|richtung|(?<![a-z])wd(?![a-z])")
RANGES = ((0.0, 360.0), (-180.0, 180.0), (0.0, 2 * np.pi), (-np.pi, np.pi))  # radians need such a name
FEWEST = 30  # readings
STRAY, SLACK = 0.05, 0.01  # so many readings may lie outside the range, by more than this share of a turn
NEAR, NEAR_IF_NAMED = 0.03, 0.1  # of a turn: so near to each end of the range come some readings
LEAST_WRAPS = 3  # steps across the ends, for a column whose name says nothing
UNLIKE = 5  # times as many readings lie near one end as near the other, at most, and as just outside both, at least
WRAP = 0.125  # of a turn: the longest step that counts as one of those
SMOOTH = 0.08  # of a turn: the median step of an angle whose neighbours in time predict it. Chance gives a quarter
JUMP, LEAST_JUMP = 8.0, 0.1  # such median steps, and a share of a turn, by which a spike leaves both its neighbours


def wrapped(difference: np.ndarray, turn: float) -> np.ndarray:
    """The shorter way round."""
    return (difference + turn / 2) % turn - turn / 2


def outside(x: np.ndarray, low: float, high: float) -> np.ndarray:
    return np.abs(x - (low + high) / 2) > (0.5 + SLACK) * (high - low)


def _wraps(x: np.ndarray, turn: float) -> bool:
    """Whether it moves smoothly, and crosses the ends of its range more often than it jumps half way round."""
    steps = np.abs(np.diff(x)) / turn
    across, halfway = np.count_nonzero(steps > 1 - WRAP), np.count_nonzero(np.abs(steps - 0.5) < WRAP / 2)
    return bool(across >= LEAST_WRAPS and across >= 2 * halfway and 0 < np.median(steps[steps > 0]) < SMOOTH)


def _ends(x: np.ndarray, low: float, high: float) -> tuple[bool, bool]:
    """Whether the readings stop short at the ends of the range, and whether they are about as dense at both."""
    band = NEAR_IF_NAMED * (high - low)
    edges = [low - band, low - SLACK * band, low + band, high - band, high + SLACK * band, high + band]
    under, first, _, last, over = np.histogram(x, edges)[0].tolist()
    return UNLIKE * (under + over) < min(first, last), UNLIKE * min(first, last) > max(first, last)


def detected(x: np.ndarray, name: str) -> tuple[float, float] | None:
    """Its range, if it is an angle that comes to both ends of that. Any other can be modelled as it stands."""
    x, named = x[~np.isnan(x)], bool(_NAME.search(name))
    for low, high in RANGES[: None if named else 2] if len(x) >= FEWEST else ():
        inside, near = x[~outside(x, low, high)], (NEAR_IF_NAMED if named else NEAR) * (high - low)
        spans = len(inside) >= (1 - STRAY) * len(x) and inside.min() < low + near and inside.max() > high - near
        abrupt, alike = _ends(x, low, high)
        # A name is no evidence of radians, since small angles in degrees have such values too.
        if spans and abrupt and ((named and high - low == 360) or (alike and _wraps(inside, high - low))):
            return low, high
    return None


def range_of(x: np.ndarray) -> tuple[float, float]:
    """For a column that is known to hold angles: the shortest of the usual ranges that has nearly all of them."""
    x = x[~np.isnan(x)]
    shares = [np.count_nonzero(outside(x, *ends)) / max(len(x), 1) for ends in RANGES]
    return next((RANGES[i] for i in (2, 3, 0, 1) if shares[i] <= STRAY), RANGES[int(np.argmin(shares[:2]))])


def may_be_outliers(x: np.ndarray, turn: float) -> np.ndarray:
    """Where a smooth angle has a lone jump. A rare direction that lasts is no fault, however unlike its row it is."""
    seen = x[~np.isnan(x)]
    usual = float(np.median(np.abs(wrapped(np.diff(seen), turn)))) if len(seen) > 1 else turn
    if usual > SMOOTH * turn:
        return ~np.isnan(x)
    before, after = (np.append(x, np.nan)[at] for at in before_and_after(~np.isnan(x)))
    jump = np.fmin(np.abs(wrapped(x - before, turn)), np.abs(wrapped(x - after, turn)))
    return (jump > max(JUMP * usual, LEAST_JUMP * turn)) & ~(2 * np.abs(wrapped(after - before, turn)) > jump)
