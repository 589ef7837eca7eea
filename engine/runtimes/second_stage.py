"""The parts that may use an order, a tile at a time and on any runtime. Each step waits until a part needs it."""

import math
import tempfile
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial, reduce
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from ..predictive import tile_parts
from ..predictive.choice import Choice
from ..predictive.entries import LEVEL
from ..predictive.faults import events
from ..predictive.faults.events import Worst
from ..predictive.faults.peers import MOST_SENSORS, Peers, learn_peers
from ..predictive.field import survey, tiling
from ..predictive.field.lattice import ABSENT, Lattice, bridged, sequence
from ..predictive.field.learning import Neighbours, learn, without_field
from ..predictive.field.prediction import Widths, calibrated
from ..predictive.field.tile import Run, Tile, tile_of
from ..predictive.sample import Patch
from .dask.waiting import computed
from .devices import SMALL_JOB
from .tiles import Lazy, Resident, Work

T = TypeVar("T")
KEPT_IN_MEMORY = 1 << 25  # entries of a whole part. A larger one is kept in a temporary file
WASTE = 4  # times the rows that were asked for may be solved, before the whole part is made once and kept
GROUP_ENTRIES, MOST_GROUPS = 1 << 22, 128  # whose events one task joins; each batch has a task for each group


class Geometry(NamedTuple):
    """What is known of the tiles' lines and columns, before their entries are looked at."""

    rows: Lattice
    columns: Lattice
    ordered: bool  # whether an order may be used at all
    time_down: bool  # whether time runs down the tiles' columns
    features_down: bool  # whether each of those columns is a feature, and not each line


class Learnt(NamedTuple):
    """Each is None until it is needed."""

    choice: Choice | None = None
    orders: survey.Orders | None = None
    neighbours: Neighbours | None = None


def _of_run(function: Callable[[Tile, slice], T], choice: Choice, down: bool, run: Run, own: slice) -> T:
    return function(tile_of(run, choice, down), own)


class SecondStage:
    def __init__(self, tiles: Resident | Lazy, geometry: Geometry, dtype: np.dtype, learnt: Learnt) -> None:
        assert learnt.choice is not None
        self.tiles, self.geometry, self.dtype, self.learnt, self.choice = tiles, geometry, dtype, learnt, learnt.choice
        self.width = len(geometry.columns.lines)
        self.compiled = self.width * len(geometry.rows.lines) >= SMALL_JOB
        self._kept: tuple[Any, Any] = None, None

    def _on_sites(self, function: Callable[[Tile], T], sites: Lattice, choice: Choice | None = None) -> T:
        lines = sites.lines[sites.lines != ABSENT]
        rising = np.sort(lines)

        def of_patch(patch: Patch) -> T:
            run = Run(self.tiles.linear, patch.take(np.searchsorted(rising, lines)), sites, self.compiled)
            return function(tile_of(run, choice or self.choice, self.geometry.features_down))

        return self.tiles.on_sample(of_patch, rising)

    def _work(self, function: Callable[..., Any], *arguments: Any) -> Work:
        """`function` takes these arguments, and then a tile and its own rows."""
        return partial(_of_run, partial(function, *arguments), self.choice, self.geometry.features_down)

    @property
    def _without_regimes(self) -> Choice:
        """An order shows as well under one Gaussian, at a small part of the cost."""
        return self.choice._replace(model=self.choice.model and replace(self.choice.model, regimes=None))

    @property
    def orders(self) -> survey.Orders:
        if (orders := self.learnt.orders) is None:
            orders = survey.Orders()
            if self.geometry.ordered:
                sites, stretch = tiling.for_survey(bridged(self.geometry.rows, self.tiles.live, ()), self.width)
                search = partial(survey.orders, columns=self.geometry.columns, stretch=stretch)
                orders = self._on_sites(search, sites, self._without_regimes)
            self.learnt = self.learnt._replace(orders=orders)
        return orders

    @property
    def _sample(self) -> Lattice:
        lags = self.orders.rows.lags
        return tiling.for_sample(bridged(self.geometry.rows, self.tiles.live, lags), self.width, lags)

    @property
    def _has_field(self) -> bool:
        """Without an order, it serves only to find weaker directions where no model has looked for them."""
        return bool(self.orders.rows.lags or self.orders.columns.lags or not self.choice.tried)

    @property
    def neighbours(self) -> Neighbours:
        if (found := self.learnt.neighbours) is None:
            learning = partial(learn, orders=self.orders) if self._has_field else without_field
            found = self._on_sites(partial(learning, columns=self.geometry.columns), self._sample)
            self.learnt = self.learnt._replace(neighbours=found)
        return found

    @property
    def _field(self) -> Neighbours | None:
        return self.neighbours if self._has_field else None

    @property
    def in_time_order(self) -> bool:
        """Whether one sample was found to resemble those before it."""
        return bool(self.orders[not self.geometry.time_down].lags)

    @cached_property
    def _widths(self) -> Widths:
        return self._on_sites(partial(calibrated, self.neighbours), self._sample)

    @cached_property
    def _peers(self) -> Peers | None:
        if not (self.geometry.time_down and self.geometry.ordered) or self.width > MOST_SENSORS:
            return None
        return self._on_sites(learn_peers, self._sample)

    def by_peers(self, span: slice) -> np.ndarray | None:
        """What the other sensors say that these rows should read, where the lines are rows in time."""
        if self.tiles.turned or (peers := self._peers) is None:
            return None
        rows = sequence(span.stop).part(span)
        return self._on_sites(lambda tile: tile.in_units(peers.predicted(tile.x)[0]), rows)

    @cached_property
    def _solved(self) -> Lattice:
        return bridged(self.geometry.rows, self.tiles.live, self.orders.rows.lags)

    @cached_property
    def _unsolved(self) -> np.ndarray:
        lines = np.ones(len(self.tiles.live), bool)
        lines[self._solved.lines[self._solved.lines != ABSENT]] = False
        return np.flatnonzero(lines)

    def _tiled(self, halo: int) -> list[tiling.Batch]:
        return tiling.batches(self.geometry.rows, self._solved, self.width, halo, self.compiled)

    @cached_property
    def _batches(self) -> list[tiling.Batch]:
        return self._tiled(tiling.halo(self.orders.rows.lags))

    def _part(self, name: Any, work: Work, span: slice, layers: int = 1, batches: Any = None) -> Any:
        """Layers × these of the user's rows × columns."""
        tiles, batches = self.tiles, batches or self._batches
        if isinstance(tiles, Lazy):
            return tiles.part(work, batches, layers, self.dtype)[:, span]
        (m, n), count = tiles.rows.shape, span.stop - span.start
        touched = sum(
            len(batch.lines) for batch in batches if tiles.turned or batch.touching([(span.start, span.stop)])
        )
        # Where each run of rows needs most tiles, as in a wide or an unsorted X, reading run by run would be quadratic.
        if tiles.comm is None and touched * self.width > WASTE * max(count * n, tiling.BATCH_ENTRIES):
            if self._kept[0] != name:
                whole = room((layers, m, n), self.dtype)
                tiles.fill(whole, slice(0, m), work, batches, self._unsolved)
                self._kept = name, whole
            return np.array(self._kept[1][:, span])
        out = np.empty((layers, count, n), self.dtype)
        tiles.fill(out, span, work, batches, self._unsolved)
        return out

    def expected(self, span: slice) -> Any:
        return self._part("expected", self._work(tile_parts.expected, self._field), span)[0]

    def band(self, span: slice, level: float = LEVEL, layers: int = 3) -> Any:
        """Below, above and, with a third layer, the expected value."""
        work = self._work(tile_parts.band, self.neighbours, self._widths, level, layers)
        return self._part(("band", level, layers), work, span, layers)

    def filled(self, outliers: bool, max_gap: int | None, span: slice) -> Any:
        geometry = self.geometry
        whole = self._part(("filled", outliers), self._work(tile_parts.filled, self._field, outliers), span)
        if max_gap is not None:
            times = (geometry.rows if geometry.time_down else geometry.columns).positions
            ends, batches = (int(times[0]), int(times[-1])), self._tiled((max_gap + 1) * geometry.time_down)
            work = self._work(tile_parts.long_gaps, geometry.columns, geometry.time_down, max_gap, ends)
            whole += self._part(("gaps", max_gap), work, span, batches=batches)
        return whole[0]

    def _signs(self, entries: int) -> Work:
        geometry, limit = self.geometry, events.spike_limit(entries)
        return self._work(
            tile_parts.fault_signs, self._peers, geometry.columns, geometry.time_down, limit, geometry.ordered
        )

    def events(self, entries: int) -> np.ndarray:
        """Of `events.EVENT`, with positions for times. X has so many observed entries."""
        return events.joined(self.tiles.collected(self._signs(entries), self._tiled(1)), entries, self.geometry.ordered)

    def worst_events(self, entries: int, most: int) -> Worst:
        """On Dask, the workers join the signs of some series each, and the client gets only the `most` worst."""
        import dask

        assert isinstance(self.tiles, Lazy)
        groups = min(1 + entries // GROUP_ENTRIES, MOST_GROUPS)
        join = partial(events.worst, entries=entries, ordered=self.geometry.ordered, most=most)
        found = self.tiles.regrouped(self._signs(entries), self._tiled(1), groups, events.by_series, join)
        whole = reduce(dask.delayed(partial(events.worst_of_both, most=most)), found)
        # The graph holds each row's place in time, so it is large by design.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "100 GB"}):
            return cast(Worst, computed(whole, self.tiles.client))


def room(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    if math.prod(shape) <= KEPT_IN_MEMORY:
        return np.empty(shape, dtype)
    with tempfile.TemporaryFile() as file:  # the map outlives it
        return np.memmap(file, dtype, "w+", shape=shape)
