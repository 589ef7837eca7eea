"""The program of `neighbours/`, on any sheet. Each step is taken when a part first needs it."""

import math
import tempfile
from collections.abc import Callable
from functools import cached_property, partial, reduce
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from ..neighbours import answers, events, survey, tiling
from ..neighbours.events import Worst
from ..neighbours.lattice import ABSENT, Lattice, bridged
from ..neighbours.learning import Model, learn
from ..neighbours.patch import Patch, Tile
from ..neighbours.peers import MOST_SENSORS, Peers, learn_peers
from ..neighbours.prediction import Widths, calibrated
from .dask.waiting import computed
from .devices import SMALL_JOB
from .tiles import Lazy, Resident, Work

T = TypeVar("T")
LEVEL = 0.95  # of an interval, unless another is asked for
KEPT_IN_MEMORY = 1 << 25  # entries of a whole part. A larger one is kept in a temporary file
WASTE = 4  # times the rows that were asked for may be solved, before the whole part is made once and kept


GROUP_ENTRIES, MOST_GROUPS = 1 << 22, 128  # whose events one task joins; each batch has a task for each group


class Geometry(NamedTuple):
    """What is known of a sheet's lines and columns, before its entries are looked at."""

    rows: Lattice
    columns: Lattice
    ordered: bool  # whether an order may be used at all
    time_down: bool  # whether time runs down the sheet's columns
    sign_down: bool  # whether it is each column that may be never negative, and not each line


class SecondStage:
    def __init__(self, sheet: Resident | Lazy, geometry: Geometry, dtype: np.dtype, model: Model | None) -> None:
        self.sheet, self.geometry, self.dtype, self.learnt = sheet, geometry, dtype, model
        self.width = len(geometry.columns.lines)
        self.compiled = self.width * len(geometry.rows.lines) >= SMALL_JOB
        self._kept: tuple[Any, Any] = None, None

    def _on_sites(self, function: Callable[[Tile], T], sites: Lattice) -> T:
        lines = sites.lines[sites.lines != ABSENT]
        rising, compiled = np.sort(lines), self.compiled

        def of_patch(patch: Patch) -> T:
            return function(Tile(self.sheet.linear, patch.take(np.searchsorted(rising, lines)), sites, compiled))

        return self.sheet.on_sample(of_patch, rising)

    @cached_property
    def orders(self) -> survey.Orders:
        if self.learnt:
            return self.learnt.orders
        if not self.geometry.ordered:
            return survey.Orders()
        sites, stretch = tiling.for_survey(bridged(self.geometry.rows, self.sheet.live, ()), self.width)
        return self._on_sites(partial(survey.orders, columns=self.geometry.columns, stretch=stretch), sites)

    def _sample(self, lags: tuple[int, ...]) -> Lattice:
        return tiling.for_sample(bridged(self.geometry.rows, self.sheet.live, lags), self.width, lags)

    @property
    def model(self) -> Model:
        if self.learnt is None:
            orders = self.orders
            learning = partial(learn, columns=self.geometry.columns, orders=orders)
            self.learnt = self._on_sites(learning, self._sample(orders.rows.lags))
        return self.learnt

    @property
    def in_time_order(self) -> bool:
        """Whether one sample was found to resemble those before it."""
        return bool(self.orders[not self.geometry.time_down].lags)

    @cached_property
    def _widths(self) -> Widths:
        return self._on_sites(partial(calibrated, self.model), self._sample(self.model.field.row_lags))

    @cached_property
    def peers(self) -> Peers | None:
        if not (self.geometry.time_down and self.geometry.ordered) or self.width > MOST_SENSORS:
            return None
        return self._on_sites(partial(learn_peers, self.model), self._sample(self.model.field.row_lags))

    @cached_property
    def _solved(self) -> Lattice:
        return bridged(self.geometry.rows, self.sheet.live, self.orders.rows.lags)

    @cached_property
    def _unsolved(self) -> np.ndarray:
        lines = np.ones(len(self.sheet.live), bool)
        lines[self._solved.lines[self._solved.lines != ABSENT]] = False
        return np.flatnonzero(lines)

    def _tiled(self, halo: int) -> list[tiling.Batch]:
        return tiling.batches(self.geometry.rows, self._solved, self.width, halo, self.compiled)

    @cached_property
    def _batches(self) -> list[tiling.Batch]:
        return self._tiled(tiling.halo(self.model.field.row_lags))

    def _part(self, name: Any, work: Work, span: slice, layers: int = 1, batches: Any = None) -> Any:
        """Layers × these of the user's rows × columns."""
        sheet, batches = self.sheet, batches or self._batches
        if isinstance(sheet, Lazy):
            return sheet.part(work, batches, layers, self.dtype)[:, span]
        (m, n), count = sheet.rows.shape, span.stop - span.start
        touched = sum(
            len(batch.lines) for batch in batches if sheet.turned or batch.touching([(span.start, span.stop)])
        )
        # Where each run of rows needs most tiles, as in a wide or an unsorted X, reading run by run would be quadratic.
        if sheet.comm is None and touched * self.width > WASTE * max(count * n, tiling.BATCH_ENTRIES):
            if self._kept[0] != name:
                whole = room((layers, m, n), self.dtype)
                sheet.fill(whole, slice(0, m), work, batches, self._unsolved)
                self._kept = name, whole
            return np.array(self._kept[1][:, span])
        out = np.empty((layers, count, n), self.dtype)
        sheet.fill(out, span, work, batches, self._unsolved)
        return out

    def expected(self, span: slice) -> Any:
        return self._part("expected", partial(answers.expected, self.model, self.geometry.sign_down), span)[0]

    def band(self, span: slice, level: float = LEVEL, layers: int = 3) -> Any:
        """Below, above and, with a third layer, the expected value."""
        work = partial(answers.band, self.model, self.geometry.sign_down, self._widths, level, layers)
        return self._part(("band", level, layers), work, span, layers)

    def filled(self, outliers: bool, max_gap: int | None, span: slice) -> Any:
        geometry = self.geometry
        whole = self._part(
            ("filled", outliers), partial(answers.filled, self.model, geometry.sign_down, outliers), span
        )
        if max_gap is not None:
            times = (geometry.rows if geometry.time_down else geometry.columns).positions
            ends, batches = (int(times[0]), int(times[-1])), self._tiled((max_gap + 1) * geometry.time_down)
            work = partial(answers.long_gaps, geometry.columns, geometry.time_down, max_gap, ends)
            whole += self._part(("gaps", max_gap), work, span, batches=batches)
        return whole[0]

    def _signs(self, entries: int) -> Work:
        geometry, limit = self.geometry, events.spike_limit(entries)
        return partial(answers.fault_signs, self.peers, geometry.columns, geometry.time_down, limit, geometry.ordered)

    def events(self, entries: int) -> np.ndarray:
        """Of `events.EVENT`, with positions for times. X has so many observed entries."""
        return events.joined(self.sheet.collected(self._signs(entries), self._tiled(1)), entries, self.geometry.ordered)

    def worst_events(self, entries: int, most: int) -> Worst:
        """On Dask, the workers join the signs of some series each, and the client gets only the `most` worst."""
        import dask

        assert isinstance(self.sheet, Lazy)
        groups = min(1 + entries // GROUP_ENTRIES, MOST_GROUPS)
        join = partial(events.worst, entries=entries, ordered=self.geometry.ordered, most=most)
        found = self.sheet.regrouped(self._signs(entries), self._tiled(1), groups, events.by_series, join)
        whole = reduce(dask.delayed(partial(events.worst_of_both, most=most)), found)
        # The graph holds each row's place in time, so it is large by design.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "100 GB"}):
            return cast(Worst, computed(whole, self.sheet.client))


def room(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    if math.prod(shape) <= KEPT_IN_MEMORY:
        return np.empty(shape, dtype)
    with tempfile.TemporaryFile() as file:  # the map outlives it
        return np.memmap(file, dtype, "w+", shape=shape)
