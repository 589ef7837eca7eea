"""The parts that may use an order, a tile at a time and on any runtime. Each step waits until a part needs it."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..predictive import tile_parts
from ..predictive.choice import Choice
from ..predictive.entries import LEVEL
from ..predictive.faults.peers import MOST_SENSORS, Peers, learn_peers
from ..predictive.field import survey, tiling
from ..predictive.field.lattice import ABSENT, Lattice, bridged, sequence
from ..predictive.field.learning import Neighbours, learn, without_field
from ..predictive.field.prediction import Widths, calibrated
from ..predictive.field.tile import Run, Tile, tile_of
from ..predictive.recoding.columns import Recoding
from ..predictive.sample import Patch
from .devices import SMALL_JOB
from .pieces import Pieces
from .spilling import on_disk
from .tiles import Tiles, Work

T = TypeVar("T")
KEPT_IN_MEMORY = 1 << 25  # entries of a whole part. A larger one is kept in a temporary file
WASTE = 4  # times the rows that were asked for may be solved, before the whole part is made once and kept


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
    recoding: Recoding | None = None  # if it has columns, the others are the features', and are not kept


def _of_run(function: Callable[[Tile, slice], T], choice: Choice, down: bool, run: Run, own: slice) -> T:
    return function(tile_of(run, choice, down), own)


def _without_lines(answers: list[tuple[np.ndarray, Any]]) -> list[Any]:
    return [answer for _, answer in answers]


class SecondStage:
    def __init__(self, tiles: Tiles, geometry: Geometry, dtype: np.dtype, learnt: Learnt) -> None:
        assert learnt.choice is not None
        self.tiles, self.dtype, self.learnt, self.choice = tiles, dtype, learnt, learnt.choice
        self.geometry = geometry = geometry._replace(columns=geometry.columns.listed())
        self.width = len(geometry.columns.lines)
        self.compiled = self.width * len(geometry.rows.lines) >= SMALL_JOB
        self._kept: tuple[Any, Any] = None, None

    def _on_sites(self, function: Callable[[Tile], T], sites: Lattice, choice: Choice | None = None) -> T:
        sites = sites.listed()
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

    def on_sample(self, function: Callable[[Tile], T]) -> T:
        lags = self.orders.rows.lags
        sites = tiling.for_sample(bridged(self.geometry.rows, self.tiles.live, lags), self.width, lags)
        return self._on_sites(function, sites)

    @property
    def _has_field(self) -> bool:
        """Without an order, it serves only to find weaker directions where no model has looked for them."""
        return bool(self.orders.rows.lags or self.orders.columns.lags or not self.choice.tried)

    @property
    def neighbours(self) -> Neighbours:
        if (found := self.learnt.neighbours) is None:
            learning = partial(learn, orders=self.orders) if self._has_field else without_field
            found = self.on_sample(partial(learning, columns=self.geometry.columns))
            self.learnt = self.learnt._replace(neighbours=found)
        return found

    @property
    def _field(self) -> Neighbours | None:
        return self.neighbours if self._has_field else None

    @property
    def fills_from_low_rank(self) -> bool:
        return not (self.choice.model or len(self.choice.kinds.codes) or self._has_field)

    @property
    def in_time_order(self) -> bool:
        """Whether one sample was found to resemble those before it."""
        return bool(self.orders[not self.geometry.time_down].lags)

    @cached_property
    def _widths(self) -> Widths:
        return self.on_sample(partial(calibrated, self.neighbours))

    @cached_property
    def peers(self) -> Peers | None:
        if not (self.geometry.time_down and self.geometry.ordered) or self.width > MOST_SENSORS:
            return None
        return self.on_sample(learn_peers)

    def by_peers(self, span: slice) -> np.ndarray | None:
        """What the other sensors say that these rows should read, where the lines are rows in time."""
        if self.tiles.turned or (peers := self.peers) is None:
            return None
        rows = sequence(span.stop).part(span)
        return self._on_sites(lambda tile: tile.in_units(peers.predicted(tile.x)[0]), rows)

    @cached_property
    def _solved(self) -> Lattice:
        return bridged(self.geometry.rows, self.tiles.live, self.orders.rows.lags)

    def _tiled(self, halo: int) -> list[tiling.Batch]:
        return tiling.batches(self.geometry.rows, self._solved, self.width, halo, self.compiled)

    @cached_property
    def _batches(self) -> list[tiling.Batch]:
        return self._tiled(tiling.halo(self.orders.rows.lags))

    def _part(self, name: Any, work: Work, span: slice, layers: int = 1, batches: Any = None) -> Any:
        """Layers × these of the user's rows × columns."""
        shards, batches, solve = self.tiles.shards, batches or self._batches, self.tiles.solver(work)
        if shards.lazy:
            return shards.assembled(solve, batches, span, np.empty((layers, 0, 0), self.dtype))
        m, count = shards.own.stop - shards.own.start, span.stop - span.start
        n = len(self.geometry.rows.lines) if shards.turned else self.width

        def assembled(span: slice, out: np.ndarray) -> np.ndarray:
            if not self.tiles.live.all():  # some lines may go unsolved
                out[...] = np.nan
            return shards.assembled(solve, batches, span, out)

        touched = (batch for batch in batches if shards.turned or batch.touching([(span.start, span.stop)]))
        wanted = max(count * n, tiling.BATCH_ENTRIES)
        # Where each run of rows needs most tiles, as in a wide or an unsorted X, reading run by run would be quadratic.
        if shards.comm is None and sum(len(batch.lines) for batch in touched) * self.width > WASTE * wanted:
            if self._kept[0] != name:
                self._kept = name, assembled(slice(0, m), room((layers, m, n), self.dtype))
            return np.array(self._kept[1][:, span])
        return assembled(span, np.empty((layers, count, n), self.dtype))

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

    def pieces(self, halo: int, function: Callable[..., Any], *arguments: Any) -> Pieces:
        """Each has the answers of some tiles. `function` takes these arguments, and then a tile and its own rows."""
        solve = self.tiles.solver(self._work(function, *arguments))
        return self.tiles.shards.batched(solve, self._tiled(halo)).map(_without_lines)


def room(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    return np.empty(shape, dtype) if math.prod(shape) <= KEPT_IN_MEMORY else on_disk(shape, dtype)
