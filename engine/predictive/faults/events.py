"""Faults as people speak of them, from the signs of all tiles. Times are positions on a lattice."""

from typing import NamedTuple

import numpy as np

from .signs import LEAST_OFF, LEAST_STILL, Signs, records

KINDS = ("spike", "offset", "drift", "stuck")
SPIKE, OFFSET, DRIFT, STUCK = range(4)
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


def spike_limit(entries: int) -> float:
    """In spreads, by Bonferroni's bound."""
    from scipy.special import ndtri

    return max(LEAST_SPIKE, float(-ndtri(FALSE_EVENTS / 2 / max(entries, 1))))


def _firsts(differs: np.ndarray) -> np.ndarray:
    """Where each group starts, given whether each member differs from the one before."""
    return np.flatnonzero(np.append(True, differs))


def _runs(cells: np.ndarray) -> np.ndarray:
    """The first cell of each run. Cells are sorted by series, sign and time."""
    time, key = cells["time"], 2 * cells["series"] + (cells["z"] > 0)
    firsts = _firsts((np.diff(key) != 0) | (np.diff(time) > HOLE + 1))
    while True:
        start, end = time[firsts], time[np.append(firsts[1:], len(time)) - 1] + 1
        shorter = np.minimum((end - start)[1:], (end - start)[:-1])
        apart = (np.diff(key[firsts]) != 0) | (start[1:] - end[:-1] > HOLE_SHARE * shorter)
        if apart.all():
            return firsts
        firsts = firsts[_firsts(apart)]


def _lasting(cells: np.ndarray) -> np.ndarray:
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
    return found[(counts >= LEAST_CELLS) & (counts >= LEAST_DENSITY * length) & (strength > LEAST_SPIKE)]


def _spikes(cells: np.ndarray, ordered: bool) -> np.ndarray:
    """Those that follow one another are one."""
    cells = cells[np.lexsort((cells["time"], cells["series"]))]
    firsts = _firsts((np.diff(cells["series"]) != 0) | (np.diff(cells["time"]) > ordered))
    high, low = (extreme.reduceat(cells["size"], firsts) for extreme in (np.maximum, np.minimum))
    end, size = np.maximum.reduceat(cells["time"], firsts) + 1, np.where(high > -low, high, low)
    severity = np.add.reduceat(cells["z"] ** 2, firsts)
    return records(EVENT, cells["series"][firsts], cells["time"][firsts], end, np.full(len(end), SPIKE), size, severity)


def _stuck(still: np.ndarray, tallies: np.ndarray, entries: int) -> np.ndarray:
    """Runs of equal readings that are twice as long as the series' own share of ties would make any."""
    still = still[np.lexsort((still["start"], still["series"]))]
    apart = (np.diff(still["series"]) != 0) | (np.diff(still["value"]) != 0)
    firsts = _firsts(apart | (still["start"][1:] - still["end"][:-1] > HOLE))
    series, value, start = (still[name][firsts] for name in ("series", "value", "start"))
    counts, severity = (np.add.reduceat(still[name], firsts) for name in ("count", "severity"))
    high, low = (extreme.reduceat(still["size"], firsts) for extreme in (np.maximum, np.minimum))
    runs, ties = (np.bincount(tallies["series"], tallies[name])[series] for name in ("runs", "ties"))
    least = np.maximum(LEAST_STILL, 2 * np.log(FALSE_EVENTS / entries) / np.log(ties / (runs + 1)) - 2)
    order = np.lexsort((counts, value, series))
    groups = _firsts((np.diff(series[order]) != 0) | (np.diff(value[order]) != 0))
    sizes, state = np.diff(groups, append=len(order)), np.empty(len(order), bool)
    usual = np.repeat(np.where(sizes >= RECURRENT, counts[order][groups + sizes - 2], 0), sizes)
    state[order] = counts[order] < LONGER * usual
    end, size = np.maximum.reduceat(still["end"], firsts), np.where(high > -low, high, low)
    found = records(EVENT, series, start, end, np.full(len(end), STUCK), size, np.maximum(severity, counts))
    return found[(counts >= least) & ~state & (runs > ties)]


def _outside(events: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Those whose middle lies in none of the others of their series."""
    if not (len(events) and len(others)):
        return events
    span = int(max(events["end"].max(), others["end"].max())) + 1
    others = others[np.lexsort((others["start"], others["series"]))]
    middle = events["series"] * span + (events["start"] + events["end"] - 1) // 2
    before = np.searchsorted(others["series"] * span + others["start"], middle, side="right") - 1
    reach = np.maximum.accumulate(others["series"] * span + others["end"])
    return events[(before < 0) | (middle >= reach[before])]


def joined(found: list[Signs], entries: int, ordered: bool) -> np.ndarray:
    """Of EVENT, the worst first: by the sum of the squares of their entries' residuals, in spreads."""
    cells, still, tallies = (np.concatenate(parts) for parts in zip(*found, strict=True))
    none = np.empty(0, EVENT)
    stuck = _stuck(still, tallies, entries) if len(still) else none
    lasting = _outside(_lasting(cells), stuck) if ordered and len(cells) else none
    # A drift's early entries cross the limit now and then, before it stays beyond.
    drifts = lasting[lasting["kind"] == DRIFT]
    lasting = np.concatenate([stuck, drifts, _outside(lasting[lasting["kind"] == OFFSET], drifts)])
    far = cells[cells["outlier"] & (np.abs(cells["z"]) > spike_limit(entries))]
    events = np.concatenate([lasting, _outside(_spikes(far, ordered), lasting) if len(far) else none])
    return _worst_first(events)


def _worst_first(events: np.ndarray) -> np.ndarray:
    return events[np.argsort(-events["severity"], kind="stable")]


class Worst(NamedTuple):
    events: np.ndarray  # the worst first
    total: int  # with those that are left out


def by_series(found: list[Signs], groups: int) -> list[Signs]:
    """Dealt out so that all signs of a series are in one group. No event spans two series."""
    signs = [np.concatenate(parts) for parts in zip(*found, strict=True)]
    return [Signs._make(part[part["series"] % groups == group] for part in signs) for group in range(groups)]


def worst(found: list[Signs], entries: int, ordered: bool, most: int) -> Worst:
    events = joined(found, entries, ordered)
    return Worst(events[:most].copy(), len(events))


def worst_of_both(first: Worst, second: Worst, most: int) -> Worst:
    return Worst(_worst_first(np.concatenate([first.events, second.events]))[:most], first.total + second.total)
