"""The events that one stretch of time settles alone, and the few signs that it must pass on.

Most signs are lone spikes. Only a run that could last, or that could go on in the next stretch, stays open.
"""

from typing import NamedTuple

import numpy as np

from .events import EVENT, HOLE, HOLE_SHARE, LEAST_CELLS, SPIKE, Search, firsts_of, joined, outside, spikes_among
from .signs import Signs, concatenated, together

Ends = tuple[int, int]  # a stretch's first and last time
JOINING = (HOLE + 1) / HOLE_SHARE  # the least length of a run that may be joined to another across a longer hole


class Sifted(NamedTuple):
    events: np.ndarray  # of EVENT. A spike among them still goes if it proves to lie within a lasting fault
    open: Signs
    ends: Ends | None


def _open(cells: np.ndarray, ends: Ends) -> np.ndarray:
    """Which of the cells, sorted by series and time, may be part of more than a spike within these ends."""
    series, time, upper = np.ascontiguousarray(cells["series"]), np.ascontiguousarray(cells["time"]), cells["z"] > 0
    found = np.zeros(len(cells), bool)
    for own in filter(len, map(np.flatnonzero, (upper, ~upper))):
        times = time[own]
        firsts = firsts_of((np.diff(series[own]) != 0) | (np.diff(times) > HOLE + 1))
        counts = np.diff(firsts, append=len(own))
        start, last = times[firsts], times[firsts + counts - 1]
        at_an_end = (start <= ends[0] + HOLE) | (last >= ends[1] - HOLE)
        found[own] = np.repeat((counts >= LEAST_CELLS) | (last + 1 - start >= JOINING) | at_an_end, counts)
    # Neighbours are one spike whatever their signs, so they stay together.
    spike = np.cumsum(np.append(0, (np.diff(series) != 0) | (np.diff(time) > 1)))
    open_spikes = np.zeros(len(cells), bool)
    open_spikes[spike[found]] = True
    return open_spikes[spike]


def sifted(signs: Signs, ends: Ends | None, search: Search) -> Sifted:
    """Each series' cells follow one another in time. Without `ends`, other stretches lie among these times."""
    cells = signs.cells
    if not len(cells) or ends is None:
        return Sifted(np.empty(0, EVENT), signs, ends)
    stay = _open(cells, ends) if search.ordered else np.zeros(len(cells), bool)
    return Sifted(spikes_among(cells.compress(~stay), search), signs._replace(cells=cells.compress(stay)), ends)


def of_whole_series(signs: Signs, search: Search) -> Sifted:
    """Nothing stays open."""
    spikes, rest, _ = sifted(signs, (-(1 << 60), 1 << 60), search)
    others = joined([rest], search)
    return Sifted(
        concatenated([outside(spikes, lasting(others)), others]), Signs._make(p[:0].copy() for p in rest), None
    )


def lasting(events: np.ndarray) -> np.ndarray:
    return events.compress(events["kind"] != SPIKE)


def merged(found: list[Sifted], search: Search) -> Sifted:
    """Of stretches that follow one another."""
    known = [each.ends for each in found if each.ends]
    ends = (known[0][0], known[-1][1]) if len(known) == len(found) else None
    more = sifted(together([each.open for each in found]), ends, search)
    return more._replace(events=concatenated([*(each.events for each in found), more.events]))


def by_series(found: Sifted, groups: int) -> list[Signs]:
    """The open signs, dealt out so that all those of a series are in one group. No event spans two series."""
    return [Signs._make(part[part["series"] % groups == group] for part in found.open) for group in range(groups)]
