"""A cumulative column, in the order of time. It only rises, until it is reset."""

import re

import numpy as np

from ..field.lattice import SHORT_OUTAGE
from .neighbours import before_and_after

_NAME = re.compile(
    r"(?i)(?<![a-z])(?:[kmg]?wh|meter|odometer|counter|cum(?:ulative|ul)?|totali[sz]er|z[äa]e?hler)(?![a-z])"
)
FEWEST_RISES = 20
FALLS = 0.15  # with those of resets and of faults, for each step that rises or holds a total
MOST_FALLS = 0.7  # for each rise. Noise, showers and settings fall as often as they rise
LONGEST_FAULT = 12  # readings that are out of line, after which a meter goes on where it was
USUAL_STEP = 0.95  # the quantile of the rises, by which a value counts as near zero
RESTART = 3.0  # such steps from zero, at most, lies a meter that starts again
REACH = 1.5  # times its usual interval
UNEXPLAINED = 0.02  # for each rise, at most, there is a fall that is neither a fault nor a reset


def _fault(x: np.ndarray, fall: int, near_zero: float) -> slice | None:
    """The fewest readings without which x does not fall at this one. They are left or reached in one jump."""
    depth, found = x[fall - 1] - x[fall], []
    back = np.flatnonzero(x[fall : fall + LONGEST_FAULT + 1] >= x[fall - 1])
    restarts = x[fall] <= near_zero
    if (
        len(back)
        and 2 * (x[fall + back[0]] - x[fall + back[0] - 1]) >= depth
        and (not restarts or depth > RESTART * near_zero)
    ):
        found.append((back[0], depth, slice(fall, fall + back[0])))
    lower = np.flatnonzero(x[:fall][::-1][: LONGEST_FAULT + 1] <= x[fall])
    if len(lower) and not restarts and 2 * (x[fall - lower[0]] - x[fall - lower[0] - 1]) >= depth:
        rise = x[fall - lower[0]] - x[fall - lower[0] - 1]
        onward = x[min(fall + 1, len(x) - 1)] - x[fall]
        found.append((lower[0], depth - (rise - onward), slice(fall - lower[0], fall)))
    if not found and fall == 1 and not restarts:  # nothing before the first reading shows its jump
        return slice(0, 1)
    return min(found, key=lambda each: each[:2])[2] if found else None


def faults(x: np.ndarray, times: np.ndarray | None = None) -> np.ndarray:
    """The readings that are out of line. Any other fall is a reset, as when a meter rolls over or is exchanged.

    Readings that share a time are in no known order, as when a clock is put back."""
    if times is not None:
        tied = np.diff(times) == 0
        x = np.where(np.append(tied, False) | np.append(False, tied), np.nan, x)
    at, found = np.flatnonzero(~np.isnan(x)), np.zeros(len(x), bool)
    seen, steps = x[at], np.diff(x[at])
    if not (steps > 0).any():
        return found
    near_zero = RESTART * min(float(np.quantile(steps[steps > 0], USUAL_STEP)), 10 * float(np.median(steps[steps > 0])))
    for fall in (np.flatnonzero(steps < 0) + 1).tolist():
        gradual = -steps[fall - 1] < near_zero and np.count_nonzero(steps[max(fall - 2, 0) : fall + 1] < 0) > 1
        if not gradual and not found[at[fall - 1 : fall + 1]].any() and (run := _fault(seen, fall, near_zero)):
            found[at[run]] = True
    return found


def detected(x: np.ndarray, name: str, dated: bool) -> bool:
    """Without dates or such a name, a column that only rises may be the one by which the table is sorted."""
    seen = x[~np.isnan(x)]
    steps = np.diff(seen)
    rises, falls, held = map(np.count_nonzero, (steps > 0, steps < 0, (steps == 0) & (seen[1:] > 0)))
    if not (dated or _NAME.search(name)) or rises < FEWEST_RISES:
        return False
    if falls > FALLS * (rises + held) or falls > MOST_FALLS * rises:
        return False
    kept = x[~np.isnan(x) & ~faults(x)]
    slight = (np.diff(kept) < 0) & (2 * kept[1:] > kept[:-1])
    return bool(kept.min() >= 0 and np.count_nonzero(slight) <= min(UNEXPLAINED * rises, 2))


def usual_reach(x: np.ndarray, times: np.ndarray) -> float:
    """The longest time between two of its readings that is no gap."""
    lengths = np.diff(times[~np.isnan(x)])
    return REACH * float(np.median(lengths)) if len(lengths) else 0.0


def rates(x: np.ndarray, times: np.ndarray, reach: float) -> np.ndarray:
    """Each reading's step from the one before, for each unit of time. NaN at a reset, and after a gap.

    A meter that goes on falling has not been reset, so those steps stay."""
    at, found = np.flatnonzero(~np.isnan(x)), np.full(len(x), np.nan)
    steps, lengths = np.diff(x[at]), np.diff(times[at])
    reset = (steps < 0) & ~np.append(False, steps[:-1] < 0)[: len(steps)]
    near = (lengths <= reach) | ((np.diff(at) == 1) & (lengths <= SHORT_OUTAGE))
    found[at[1:]] = steps / np.where(near & (lengths > 0) & ~reset, lengths, np.nan)
    return found


def bridged(x: np.ndarray, times: np.ndarray, rate: np.ndarray, half_width: np.ndarray) -> np.ndarray:
    """Below, above and the expected value of each reading, given the others. x has NaN for gaps and faults.

    The rise between two readings is shared out as the expected `rate` says, so a fill never runs backwards. Before the
    first reading, after the last and around a reset, those rates are counted on from the one side."""
    lengths, usual = np.diff(times, prepend=times[0]), np.nanmedian(np.append(rate[rate > 0], 1e-300))
    # The floor shares a rise out evenly where none at all is expected.
    used = np.cumsum(np.maximum(np.where(np.isnan(rate), usual, rate), 1e-6 * usual) * lengths)
    doubt = np.cumsum(np.where(np.isnan(half_width), usual, half_width) * lengths)
    sides = before_and_after(~np.isnan(x))
    first, last = (np.append(x, np.nan)[at] for at in sides)
    since, until = (np.abs(used - np.append(used, np.nan)[at]) for at in sides)
    back, ahead = (np.abs(doubt - np.append(doubt, np.nan)[at]) for at in sides)
    between, from_last = first <= last, np.isnan(first) | (until <= last)
    # A reading beside a reset belongs to the side that it agrees with.
    from_last &= ~(x > last) | np.isnan(first)
    one_sided = np.where(from_last, np.maximum(last - until, np.minimum(last, 0)), first + since)
    expected = np.where(between, first + (last - first) * since / np.maximum(since + until, 1e-300), one_sided)
    half = np.where(between, back * ahead / np.maximum(np.hypot(back, ahead), 1e-300), np.where(from_last, ahead, back))
    least = np.where(between | ~from_last, first, np.minimum(last, 0))
    most = np.where(between | from_last, last, np.inf)
    return np.clip([expected - half, expected + half, expected], least, most)
