"""An answer whose table has angles or meters. Its model sees their features, and its parts are decoded from those.

A meter's steps and fills reach across rows, so such a table is held whole in one process, and on every rank.
"""

from collections.abc import Callable
from functools import cached_property
from operator import itemgetter
from typing import Any, cast

import numpy as np

from ...data.calendars import nanoseconds
from ...data.forms import ALL
from ...predictive.field.lattice import sequence
from ...predictive.recoding.columns import Readings, Recoding
from ...predictive.recoding.decoding import Decoded
from ...predictive.tile_parts import blanks_in_long_gaps
from ...runtimes.parts import picked
from ...runtimes.shards import Shards
from ..ordering import Sides
from .base import Contents

MOST_ENTRIES = 20_000_000  # of a table in which angles and meters are looked for
BAND = "below", "above", "expected"


def gathered(shards: Shards, lines: np.ndarray) -> np.ndarray:
    """These rows in this order, on every rank."""
    rising = np.sort(lines)
    return shards.on_lines(itemgetter(0), rising).astype(float)[np.searchsorted(rising, lines)]


class Recoded:
    """x has all the rows of the `shards`, in the order of time. `model` gives the contents of the features, whose rows
    are in that order too, from the decoded table and their sides. `places` has x's column for each of the user's, if
    those lie in another order, and `before` the readings of earlier samples."""

    def __init__(
        self,
        recoding: Recoding,
        x: np.ndarray,
        shards: Shards,
        sides: Sides,
        model: Callable[..., Contents],
        places: np.ndarray | None = None,
        before: Readings | None = None,
    ) -> None:
        self.places = np.arange(recoding.width) if places is None else places
        self.recoding, self.shards, self._model = recoding, shards, model
        self.times = sides.lattices[0].listed()
        self._of_features: dict[str, np.ndarray] = {}
        self._parts: dict[str, np.ndarray] = {}
        before, stamps = before or Readings.none(recoding.width), nanoseconds(sides.labels[0])
        dated = stamps is not None and recoding.step
        clock = cast(Any, stamps)[self.times.lines] / recoding.step if dated else self.times.times + before.latest + 1
        self.decoded = Decoded(recoding, recoding.without_codes(x), clock, before, self._features)

    @cached_property
    def inner(self) -> Any:
        lattices = self.times._replace(lines=np.arange(len(self.times.lines))), sequence(len(self.recoding.owners))
        return self._model(self.decoded, Sides((None, None), lattices, 0, False))

    def _features(self, name: str) -> np.ndarray:
        kept = self._of_features
        if name not in kept and name in BAND[:2] and hasattr(self.inner, "band"):  # a fit's come in one pass
            kept |= zip(BAND, self.inner.band(slice(0, len(self.times.lines))), strict=True)
        if name not in kept:
            fills = name in ("filled", "without_outliers")
            found = self.inner.filled(name != "filled", None, ALL) if fills else self.inner.matrix(name, ALL)
            kept[name] = np.asarray(found, float)
        return kept[name]

    def whole(self, values: np.ndarray) -> np.ndarray:
        """From the order of time to the user's."""
        return values if self.times.in_turn else values[np.argsort(self.times.lines)]

    def _own(self, values: np.ndarray, rows: Any) -> Any:
        """These of this rank's rows, of values in the user's order. Only they are copied."""
        values = values[self.shards.own]
        if self.shards.lazy:
            import dask.array as da

            values = da.from_array(values, (cast(Any, self.shards.read(ALL)).chunks[0], *values.shape[1:]))
        return picked(lambda span: values[span].astype(self.shards.dtype), len(values), rows)

    def part(self, name: str) -> np.ndarray:
        """Whole, and in the user's order. It is kept, since a file is written a few rows at a time."""
        if name not in self._parts:
            self._parts[name] = self.whole(getattr(self.decoded, name)[:, self.places])
        return self._parts[name]

    def matrix(self, part: str, rows: Any) -> Any:
        return self._own(self.part(part), rows)

    def interval(self, level: float, rows: Any) -> Any:
        below, above = np.moveaxis(self.inner.interval(level, ALL), -1, 0)
        ends = np.moveaxis(self.decoded.band(below, above)[:2, :, self.places], 0, -1)
        return self._own(self.whole(ends), rows)

    def filled(self, outliers: bool, max_gap: int | None, rows: Any) -> Any:
        values, positions = self.part("without_outliers" if outliers else "filled"), self.times.positions
        if max_gap is not None:
            # With the codes that only the model knows.
            missing = self.part("filled")[self.times.lines] != self.decoded.x[:, self.places]
            blanks = blanks_in_long_gaps(missing.T, positions, (positions[0], positions[-1]), max_gap)
            values = values + self.whole(blanks.T)
        return self._own(values, rows)

    def events(self) -> np.ndarray:
        found = self.decoded.events(self.inner.events(), self.times.positions)
        found["series"] = np.argsort(self.places)[found["series"]]
        return found
