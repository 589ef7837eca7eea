"""Faults as people speak of them, from the signs of all tiles. Times are positions on a lattice."""

from typing import NamedTuple

import numpy as np

from .habits import Habits
from .signs import LEAST_OFF, LEAST_STILL, Signs, concatenated, records, together

KINDS = ("spike", "offset", "drift", "stuck", "dead")
SPIKE, OFFSET, DRIFT, STUCK, DEAD = range(5)
FALSE_EVENTS = 0.01  # expected in a whole matrix of normal noise
LEAST_SPIKE = 5.0  # spreads, however small the matrix
HOLE, HOLE_SHARE = 3, 0.5  # two runs are one if so many steps lie between them, or this share of the shorter
LEAST_CELLS, LEAST_DENSITY = 5, 0.3  # of a lasting fault. Fewer or sparser entries are spikes
RISING = 0.5  # of its largest level: a fault that changes by more from end to end is a drift
RECURRENT = 3  # a value that is held so often is a state, such as "closed"
LONGER = 4.0  # unless it is held so many times longer once

EVENT = np.dtype(
    [
        ("series", np.int64),
        ("start", np.int64),
        ("end", np.int64),
        ("kind", np.int8),
        ("size", float),
        ("severity", float),
    ]
)


class Search(NamedTuple):
    """What says how much is due to chance."""

    entries: int  # that are observed
    ordered: bool  # whether a fault can last
    outlier_share: float
    habits: Habits | None = None  # of each series, if a history has shown them

    @property
    def spike_limit(self) -> float:
        """In spreads, by Bonferroni's bound."""
        from scipy.special import ndtri

        return max(LEAST_SPIKE, float(-ndtri(FALSE_EVENTS / 2 / max(self.entries, 1))))

    def by_chance(self, counts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """Whether lone outliers would put so many cells into a run of this length somewhere in X."""
        from scipy.special import betainc

        others, share = np.maximum(counts - 1, 1), min(self.outlier_share, LEAST_DENSITY / 2)
        return self.entries * share * betainc(others, np.maximum(lengths - others, 1), share) > FALSE_EVENTS


def firsts_of(differs: np.ndarray) -> np.ndarray:
    """Where each group starts, given whether each member differs from the one before."""
    return np.flatnonzero(np.append(True, differs))


def _runs(cells: np.ndarray) -> np.ndarray:
    """The first cell of each run. Cells are sorted by series, sign and time."""
    time, key = cells["time"], 2 * cells["series"] + (cells["z"] > 0)
    firsts = firsts_of((np.diff(key) != 0) | (np.diff(time) > HOLE + 1))
    while True:
        start, end = time[firsts], time[np.append(firsts[1:], len(time)) - 1] + 1
        shorter = np.minimum((end - start)[1:], (end - start)[:-1])
        apart = (np.diff(key[firsts]) != 0) | (start[1:] - end[:-1] > HOLE_SHARE * shorter)
        if apart.all():
            return firsts
        firsts = firsts[firsts_of(apart)]


def _lasting(cells: np.ndarray, search: Search) -> np.ndarray:
    """Offsets and drifts, by a straight line through each run. A drift starts where its line leaves zero."""
    cells = cells[np.lexsort((cells["time"], cells["z"] > 0, cells["series"]))]
    firsts = _runs(cells)
    counts = np.diff(firsts, append=len(cells))

    def mean(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, firsts) / counts

    start, end = cells["time"][firsts], cells["time"][firsts + counts - 1] + 1
    steps, length = (cells["time"] - np.repeat(start, counts)).astype(float), end - start
    middle, level, strength = mean(steps), mean(cells["size"]), np.abs(mean(cells["z"]))
    slope = (mean(steps * cells["size"]) - middle * level) / np.maximum(mean(steps**2) - middle**2, 1e-9)
    first, last = level - slope * middle, level + slope * (length - 1 - middle)
    change, largest = np.abs(last - first), np.where(np.abs(last) > np.abs(first), last, first)
    drift = (change > RISING * np.abs(largest)) & (change * strength > LEAST_OFF * np.abs(level))
    rising = drift & (slope * level > 0)
    lead = np.clip(np.divide(first, slope, out=np.zeros(len(slope)), where=rising), 0, start).round().astype(np.int64)
    kind, size = np.where(drift, DRIFT, OFFSET), np.where(drift, largest, level)
    found = records(EVENT, cells["series"][firsts], start - lead, end, kind, size, counts * mean(cells["z"] ** 2))
    dense = (counts >= LEAST_CELLS) & (counts >= LEAST_DENSITY * length) & ~search.by_chance(counts, length)
    return found[dense & (strength > LEAST_SPIKE)]


def _stuck(still: np.ndarray, tallies: np.ndarray, search: Search) -> np.ndarray:
    """Runs of equal readings that are twice as long as the series' own share of ties would make any, or else longer
    than its history allows."""
    still = still[np.lexsort((still["start"], still["series"]))]
    apart = (np.diff(still["series"]) != 0) | (np.diff(still["value"]) != 0)
    firsts = firsts_of(apart | (still["start"][1:] - still["end"][:-1] > HOLE))
    series, value, start = (still[name][firsts] for name in ("series", "value", "start"))
    counts, severity = (np.add.reduceat(still[name], firsts) for name in ("count", "severity"))
    high, low = (extreme.reduceat(still["size"], firsts) for extreme in (np.maximum, np.minimum))
    runs, ties = (np.bincount(tallies["series"], tallies[name])[series] for name in ("runs", "ties"))
    least = np.maximum(LEAST_STILL, 2 * np.log(FALSE_EVENTS / search.entries) / np.log(ties / (runs + 1)) - 2)
    order = np.lexsort((counts, value, series))
    groups = firsts_of((np.diff(series[order]) != 0) | (np.diff(value[order]) != 0))
    sizes, state = np.diff(groups, append=len(order)), np.empty(len(order), bool)
    usual = np.repeat(np.where(sizes >= RECURRENT, counts[order][groups + sizes - 2], 0), sizes)
    state[order] = counts[order] < LONGER * usual
    end, size = np.maximum.reduceat(still["end"], firsts), np.where(high > -low, high, low)
    found = records(EVENT, series, start, end, np.full(len(end), STUCK), size, np.maximum(severity, counts))
    by_itself = (counts >= least) & ~state & (runs > ties)
    if search.habits is None:
        return found[by_itself]
    habits = search.habits.take(series)
    return found[np.where(np.isnan(habits.still), by_itself, habits.stuck(counts, value))]


def gap_runs(missing: np.ndarray, steps: np.ndarray, habits: Habits, in_turn: bool) -> np.ndarray:
    """Of EVENT, in steps and not yet in times: the runs of gaps that are long, or that may go on in another block.

    `missing` is series × time, and `steps` are the times' ranks among all."""
    series, at = np.nonzero(missing)
    if not len(at):
        return np.empty(0, EVENT)
    firsts = firsts_of((np.diff(series) != 0) | (np.diff(steps[at]) != 1))
    series, start, counts = series[firsts], steps[at[firsts]], np.diff(firsts, append=len(at))
    wanted = (counts >= habits.silent[series]) | (start == steps[0]) | (start + counts > steps[-1]) | (not in_turn)
    return records(EVENT, series, start, start + counts, DEAD, np.nan, counts)[wanted]


def dead(runs: np.ndarray, positions: np.ndarray, habits: Habits) -> np.ndarray:
    """Of EVENT, from the `gap_runs` of all blocks. A missing reading weighs as much as the least spike."""
    if not len(runs):
        return runs
    runs = runs[np.lexsort((runs["start"], runs["series"]))]
    firsts = firsts_of((np.diff(runs["series"]) != 0) | (runs["start"][1:] != runs["end"][:-1]))
    series, start, counts = runs["series"][firsts], runs["start"][firsts], np.add.reduceat(runs["severity"], firsts)
    end = positions[start + counts.astype(int) - 1] + 1
    found = records(EVENT, series, positions[start], end, DEAD, np.nan, counts * LEAST_SPIKE**2)
    return found[counts >= habits.silent[series]]


def outside(events: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Those whose middle lies in none of the others of their series."""
    if not (len(events) and len(others)):
        return events
    span = int(max(events["end"].max(), others["end"].max())) + 1
    others = others[np.lexsort((others["start"], others["series"]))]
    middle = events["series"] * span + (events["start"] + events["end"] - 1) // 2
    before = np.searchsorted(others["series"] * span + others["start"], middle, side="right") - 1
    reach = np.maximum.accumulate(others["series"] * span + others["end"])
    return events.compress((before < 0) | (middle >= reach[before]))


def joined(found: list[Signs], search: Search) -> np.ndarray:
    """Of EVENT, from all the signs of some series."""
    cells, still, tallies = together(found)
    none = np.empty(0, EVENT)
    stuck = _stuck(still, tallies, search) if len(still) else none
    lasting = outside(_lasting(cells, search), stuck) if search.ordered and len(cells) else none
    # A drift's early entries cross the limit now and then, before it stays beyond.
    drifts = lasting[lasting["kind"] == DRIFT]
    lasting = np.concatenate([stuck, drifts, outside(lasting[lasting["kind"] == OFFSET], drifts)])
    return concatenated([lasting, outside(spikes_among(cells, search), lasting)])


def spikes_among(cells: np.ndarray, search: Search) -> np.ndarray:
    """Of cells that are sorted by series and time. Those that follow one another are one."""
    cells = cells.compress(cells["outlier"] & (np.abs(cells["z"]) > search.spike_limit))
    series, time, size, z = (np.ascontiguousarray(cells[name]) for name in ("series", "time", "size", "z"))
    if not len(cells):
        return np.empty(0, EVENT)
    firsts = firsts_of((np.diff(series) != 0) | (np.diff(time) > search.ordered))
    high, low = (extreme.reduceat(size, firsts) for extreme in (np.maximum, np.minimum))
    end, severity = time[np.append(firsts[1:], len(time)) - 1] + 1, np.add.reduceat(z**2, firsts)
    return records(EVENT, series[firsts], time[firsts], end, SPIKE, np.where(high > -low, high, low), severity)


def most_severe(events: np.ndarray, most: int) -> np.ndarray:
    """So many of them, and any that tie with the last, in no order."""
    severity = np.ascontiguousarray(events["severity"])
    return events if len(events) <= most else events.compress(severity >= np.partition(severity, -most)[-most])


def worst_first(events: np.ndarray) -> np.ndarray:
    """By the sum of the squares of their entries' residuals, in spreads. Ties go by series and time."""
    severity = np.ascontiguousarray(events["severity"])
    order = np.argsort(-severity)
    tied = np.diff(severity[order]) == 0
    at = np.flatnonzero(np.append(tied, False) | np.append(False, tied)) if tied.any() else order[:0]
    among = events.take(order[at])
    order[at] = order[at][np.lexsort((among["start"], among["series"], -among["severity"]))]
    return events.take(order)


class Worst(NamedTuple):
    events: np.ndarray
    total: int  # with those that are left out


def worst_of(found: list[Worst], most: int) -> Worst:
    """One part at a time, since all together may not fit in memory. Once it has `most`, few others are as severe."""
    kept, least = found[0].events[:0], -np.inf
    for each in found:
        kept = most_severe(concatenated([kept, each.events.compress(each.events["severity"] >= least)]), most)
        least = kept["severity"].min() if len(kept) >= most else least
    return Worst(kept, sum(each.total for each in found))
