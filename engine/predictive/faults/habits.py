"""How long each sensor may be silent or stand still, as its history shows, before it counts as dead or as stuck."""

from typing import NamedTuple

import numpy as np

from ..model import Model
from .signs import LEAST_STILL

LEAST_SILENT = 12  # missing readings in a row that may be a dead sensor
MARGIN = 3.0  # times the longest ordinary run of the history, which a longer record will exceed
RECURRENT = 3  # a run is ordinary if the history has so many that are as long. Longer ones were faults
RESTING = 0.1  # of its readings have a value at which a sensor may stay for any time, as rain does at zero
BY_CHANCE = 1e-6  # that independent ties or gaps make a run of the length that counts


class Habits(NamedTuple):
    """Each array has one entry for each feature."""

    silent: np.ndarray  # so many missing readings in a row are a dead sensor
    still: np.ndarray  # so many equal ones are a stuck sensor. NaN if that is not known
    rest: np.ndarray  # unless they have this value

    def take(self, features: np.ndarray) -> "Habits":
        return Habits(*(array[features] for array in self))

    def stuck(self, counts: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Whether so many equal readings of these values are too many."""
        return (counts >= self.still) & (values != self.rest)


def _too_long(runs: np.ndarray, total: int, least: int) -> float:
    """From the lengths of a sensor's runs, among so many readings."""
    ordinary = np.sort(runs)[: 1 - RECURRENT]
    share = min(ordinary.sum() / max(total, 1), 0.999)
    by_chance = np.log(BY_CHANCE) / np.log(share) if share else 0
    return float(max(least, MARGIN * ordinary.max(initial=0), by_chance))


def _of_one(x: np.ndarray) -> tuple[float, float, float]:
    gaps = np.isnan(x)
    edges = np.flatnonzero(np.diff(gaps, prepend=False, append=False))
    silent, seen = _too_long(edges[1::2] - edges[::2], len(x), LEAST_SILENT), x[~gaps]
    if not len(seen):
        return silent, np.nan, np.nan
    starts = np.flatnonzero(np.append(True, seen[1:] != seen[:-1]))
    values, runs = seen[starts], np.diff(starts, append=len(seen))
    levels, counts = np.unique(seen, return_counts=True)
    commonest = levels[counts.argmax()]
    long_runs = np.count_nonzero((values == commonest) & (runs >= LEAST_STILL))
    rests = counts.max() >= RESTING * len(seen) and (long_runs >= RECURRENT or 2 * counts.max() > len(seen))
    rest = commonest if rests else np.nan
    if len(runs) <= 2 * RECURRENT:  # a setting, which changes now and then
        return silent, np.inf, rest
    # The first of a run is no tie. Once a sensor rests, the other values need not be held for as long.
    ties = runs[values != rest] - 1
    return silent, _too_long(ties, int((ties + 1).sum()), LEAST_STILL), rest


def habits_of(x: np.ndarray, model: Model) -> Habits:
    """x has the history's live features, in the order of time. A sensor that never measured cannot die."""
    silent, still, rest = np.array([_of_one(column) for column in x.T]).T
    return Habits(model.widened(silent, np.inf), model.widened(still, np.inf), model.widened(rest))


class Runs:
    """The same judgement for a stream, one sample at a time."""

    def __init__(self, habits: Habits) -> None:
        self.habits, self.last = habits, np.full(len(habits.silent), np.nan)
        self.missing, self.equal = np.zeros((2, len(self.last)), int)

    def add(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The features that are dead now, and those that are stuck. x has NaN for a gap."""
        gaps = np.isnan(x)
        self.missing = (self.missing + 1) * gaps
        self.equal = np.where(gaps, self.equal, self.equal * (x == self.last) + 1)
        self.last = np.where(gaps, self.last, x)
        dead = self.missing >= self.habits.silent
        return np.flatnonzero(dead), np.flatnonzero(self.habits.stuck(self.equal, self.last) & ~dead)
