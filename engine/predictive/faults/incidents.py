"""Incidents: the alarms and the lasting events that belong together. Times here are steps, counted in samples."""

from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .events import DEAD, DRIFT, SPIKE, STUCK

WINDOW, LEAST_ALARMS = 16, 8  # so many alarms among so many samples are more than one wild sample leaves behind
LEAST_EXCESS, MOST_EXCESS = 2.0, 1.0  # of those alarms together, and the most that one adds. See `Level.excess`
QUIET = 32  # samples without any sign, after which an incident is over
QUIET_SHARE = 0.5  # or this share of its length, since a long fault may come and go
MOST_FALSE_ALARMS = 0.01  # for which those numbers hold
BLAMED, LEAST_BLAME = 5, 0.25  # features that are named, each with at least this share of the first one's blame
TOGETHER = 3  # steps within which sensors die in one incident, as when their logger does


class Level(NamedTuple):
    """Of abnormality."""

    typical: float
    limit: float

    def excess(self, abnormality: np.ndarray) -> np.ndarray:
        """Beyond the limit, in units of the limit's own distance from a typical sample, on the logarithmic scale."""
        reach = max(np.log(self.limit / self.typical), np.finfo(float).eps)
        return np.clip(np.log(abnormality / self.limit) / reach, 0, MOST_EXCESS)


def confirming(excess: np.ndarray) -> np.ndarray:
    """Whether each sample is an alarm with enough others before it to make an incident."""
    alarms, total = (np.convolve(values, np.ones(WINDOW))[: len(excess)] for values in (excess > 0, excess))
    return (excess > 0) & (alarms >= LEAST_ALARMS) & (total >= LEAST_EXCESS)


@dataclass
class Incident:
    start: int
    end: int  # exclusive
    kind: str  # "departure", "stuck" or "dead"
    series: list[int] = field(default_factory=list)  # to blame, the most first

    @property
    def over_at(self) -> int:
        """The step from which a sign belongs to another incident."""
        return self.end + max(QUIET, int(QUIET_SHARE * (self.end - self.start)))

    def blame(self, shares: np.ndarray) -> None:
        """Names the features with the largest shares in its alarms, and then the worst of those that have events."""
        worst = [j for j in np.argsort(-shares)[:BLAMED].tolist() if shares[j] >= LEAST_BLAME * shares.max()]
        others = sorted(set(self.series) - set(worst), key=lambda j: -shares[j])
        self.series = (worst + others)[:BLAMED]

    def goes_on(self, count: int) -> bool:
        """Whether it reaches the end of so many samples, or is too near that to be over."""
        return self.end + QUIET * (self.kind == "departure") >= count

    def join(self, later: "Incident") -> None:
        """A sensor that sticks first is the cause of the alarms that follow, unless those outlast it."""
        if later.kind == "departure" and later.end > self.end + WINDOW:
            self.kind = later.kind
        self.end = max(self.end, later.end)
        if later.kind == self.kind or self.kind == "departure":
            self.series += [series for series in later.series if series not in self.series]


def _spells(excess: np.ndarray) -> list[Incident]:
    """A spell of alarms reaches from the first of those that confirm it, to the last that follows within a window."""
    alarms, confirmed = np.flatnonzero(excess > 0), np.flatnonzero(confirming(excess))
    if not len(confirmed):
        return []
    groups = np.cumsum(np.diff(alarms, prepend=alarms[0]) > WINDOW)
    numbers, firsts = np.unique(groups[np.searchsorted(alarms, confirmed)], return_index=True)
    starts = alarms[np.searchsorted(alarms, confirmed[firsts] - WINDOW + 1)]
    ends = alarms[np.searchsorted(groups, numbers, "right") - 1] + 1
    return [Incident(start, end, "departure") for start, end in zip(starts.tolist(), ends.tolist(), strict=True)]


def _of_events(events: np.ndarray, positions: np.ndarray, spells: list[Incident]) -> list[Incident]:
    """A drift's start is extrapolated, so it gives way to that of any alarms within it."""
    found, onsets = [], np.array([spell.start for spell in spells], int)
    for series, start, end, kind, *_ in events[events["kind"] != SPIKE].tolist():
        start, end = np.searchsorted(positions, [start, end]).tolist()
        if kind not in (STUCK, DEAD) and end - start < WINDOW:  # so brief a departure counts only by its alarms
            continue
        if kind == DRIFT and len(inside := onsets[(onsets >= start) & (onsets < end)]):
            start = int(inside[0])
        start += kind == STUCK  # its first reading was a true one
        found.append(Incident(start, end, {STUCK: "stuck", DEAD: "dead"}.get(kind, "departure"), [series]))
    return found


def _stuck_first(sign: Incident) -> tuple[int, bool]:
    return sign.start - (sign.kind == "stuck"), sign.kind != "stuck"


def incidents_of(excess: np.ndarray, events: np.ndarray, positions: np.ndarray) -> list[Incident]:
    """By their start. `excess` is in the order of time, and `positions` has each step's time as `events` count it.

    Dead sensors stand apart from the rest, since they raise no alarm, and would else swallow all that follows."""
    spells = _spells(excess)
    silent: list[Incident] = []
    others: list[Incident] = []
    for sign in sorted(spells + _of_events(events, positions, spells), key=_stuck_first):
        if sign.kind == "dead":
            own, belongs = silent, bool(silent) and sign.start <= silent[-1].start + TOGETHER
        else:
            own, belongs = others, bool(others) and sign.start < others[-1].over_at
        if belongs:
            own[-1].join(sign)
        else:
            own.append(sign)
    return sorted(silent + others, key=lambda incident: incident.start)


class Ongoing:
    """Whether the alarms of a stream amount to an incident now."""

    def __init__(self, level: Level) -> None:
        self.level, self.recent, self.step = level, deque[float](maxlen=WINDOW), 0
        self.current: Incident | None = None

    def add(self, abnormality: float) -> bool:
        self.recent.append(float(self.level.excess(np.array(abnormality))) if abnormality > self.level.limit else 0.0)
        self.step += 1
        if self.current and self.step > self.current.over_at:
            self.current = None
        if self.recent[-1] and self.current and self.step <= self.current.end + WINDOW:
            self.current.end = self.step
        elif self.recent[-1] and confirming(np.array(self.recent))[-1]:
            start = self.step - len(self.recent) + int(np.argmax(np.array(self.recent) > 0))
            self.current = Incident(self.current.start if self.current else start, self.step, "departure")
        return self.current is not None
