"""The rows in tiles with a halo. Tiles lie at the same sites on every runtime, so all give the same answer."""

from typing import NamedTuple

import numpy as np

from .lattice import ABSENT, SHORT_OUTAGE, Lattice

TILE_ENTRIES = 1 << 18  # smaller tiles spend their time in Python, and larger ones leave the cache
HALOS = 6  # a tile is at least so many halos long, which bounds the work that is done twice
BATCH_ENTRIES = 1 << 22  # read at once, and given to one rank or one task
WHOLE_ENTRIES = 1 << 18  # a matrix up to this size is one tile, and its own sample
SAMPLE_ENTRIES, MOST_SAMPLE_ENTRIES = 1 << 17, 1 << 22
ROWS_A_COLUMN = 8  # in the sample, for its covariance, as far as MOST_SAMPLE_ENTRIES allows
SURVEY_ENTRIES, SURVEY_STRETCHES = 1 << 20, 2  # are searched for periods, up to a third of a stretch long
SHORTEST_STRETCH, LAGS_A_STRETCH = 160, 5  # of the sample; a stretch's first rows serve only as neighbours


class Span(NamedTuple):
    """A tile's sites: all that it is solved on, and those of them that it answers for."""

    number: int
    sites: slice
    own: slice


class Batch(NamedTuple):
    """Some tiles that follow one another, with all that is needed to solve them but their entries."""

    rows: Lattice
    spans: list[Span]  # on `rows`
    lines: np.ndarray  # those that it answers for in the order of time, with the empty ones that have no site
    compiled: bool  # as in `Tile`

    @property
    def read(self) -> np.ndarray:
        """The lines that it needs, rising."""
        lines = np.asarray(self.rows.lines[self.spans[0].sites.start : self.spans[-1].sites.stop])
        return np.sort(lines[lines != ABSENT], kind="stable")

    def touching(self, runs: list[tuple[int, int]]) -> "Batch | None":
        """With just the tiles that answer for a line in one of these runs."""
        low, high = self.lines.min(), self.lines.max()
        runs = [(lo, hi) for lo, hi in runs if lo <= high and hi > low]
        owned = ((span, np.asarray(self.rows.lines[span.sites][span.own])) for span in self.spans if runs)
        spans = [span for span, lines in owned if any(((lines >= lo) & (lines < hi)).any() for lo, hi in runs)]
        return self._replace(spans=spans) if spans else None


def halo(lags: tuple[int, ...]) -> int:
    """In steps: across any outage that is bridged, and a few lags on."""
    return max(SHORT_OUTAGE, *lags) + 2 * max(8, *lags) if lags else 0


def batches(every: Lattice, solved: Lattice, width: int, margin: int, compiled: bool) -> list[Batch]:
    """`every` has all the lines, and `solved` the sites. `margin` is the halo."""
    count, positions = len(solved.lines), solved.positions
    height = count if count * width <= WHOLE_ENTRIES else max(TILE_ENTRIES // width, HALOS * margin, 16)
    edges = np.linspace(0, count, max(1, round(count / height)) + 1).astype(int)
    lows = np.searchsorted(positions, positions[edges[:-1]] - margin).tolist()
    highs = np.searchsorted(positions, positions[edges[1:] - 1] + margin, side="right").tolist()
    ranks = [0, *np.searchsorted(every.positions, positions[edges[1:-1]]).tolist(), len(every.lines)]
    found, size = [], max(1, BATCH_ENTRIES // (height * width))
    for first in range(0, len(lows), size):
        numbers, base = range(first, min(first + size, len(lows))), lows[first]
        spans = [
            Span(i, slice(lows[i] - base, highs[i] - base), slice(int(edges[i]) - lows[i], int(edges[i + 1]) - lows[i]))
            for i in numbers
        ]
        lines = every.lines[ranks[first] : ranks[numbers.stop]]
        found.append(Batch(solved.part(slice(base, highs[numbers[-1]])), spans, lines, compiled))
    return found


def stretches(lattice: Lattice, count: int, length: int) -> Lattice:
    total = len(lattice.lines)
    if count * length >= total:
        return lattice
    starts = ((np.arange(count) + 0.5) * total / count - length / 2).astype(int)
    return lattice.part((starts[:, None] + np.arange(length)).ravel())


def for_survey(lattice: Lattice, width: int) -> tuple[Lattice, int]:
    """The sites on which an order is looked for, and the length of their stretches."""
    across = lattice.strides[-2] * 2 * LAGS_A_STRETCH if lattice.strides else 0
    length = max(
        SURVEY_ENTRIES // SURVEY_STRETCHES // width, SHORTEST_STRETCH, min(across, MOST_SAMPLE_ENTRIES // width)
    )
    one_is_plenty = across > SHORTEST_STRETCH and SURVEY_STRETCHES * length * width > MOST_SAMPLE_ENTRIES
    part = stretches(lattice, 1 if one_is_plenty else SURVEY_STRETCHES, length)
    return part, len(lattice.lines) if part is lattice else length


def for_sample(lattice: Lattice, width: int, lags: tuple[int, ...]) -> Lattice:
    """The sites from which the field is learnt: stretches spread evenly over all."""
    if len(lattice.lines) * width <= WHOLE_ENTRIES:
        return lattice
    rows = max(SAMPLE_ENTRIES // width, min(ROWS_A_COLUMN * width, MOST_SAMPLE_ENTRIES // width))
    length = max(SHORTEST_STRETCH, LAGS_A_STRETCH * max(lags, default=0))
    return stretches(lattice, max(rows // length, SURVEY_STRETCHES), length)
