"""The events of sharded rows. Each piece keeps its own, and only the signs of lasting faults travel."""

from functools import partial
from typing import Any

import numpy as np

from ..predictive import tile_parts
from ..predictive.faults import events, plain, sifting
from ..predictive.faults.events import Search, Worst
from ..predictive.faults.signs import concatenated
from ..predictive.field.tiling import TILE_ENTRIES
from ..refit.linear import LinearModel
from .pieces import OnRanks, Pieces
from .second_stage import SecondStage
from .shards import Shards
from .spilling import Spill

GROUP_SIGNS, MOST_GROUPS = 1 << 20, 64  # that are still open, and that one of Dask's tasks joins


def _outside(spill: Spill | None, lasting: np.ndarray | None, found: sifting.Sifted) -> np.ndarray:
    left = found.events if lasting is None else events.outside(found.events, lasting)
    return spill.kept(left) if spill and left is not found.events else left


def _spilled(spill: Spill | None, work: Any, *arguments: Any) -> sifting.Sifted:
    """A matrix on disk may have more spikes than memory holds. Dask needs no `spill`, as its workers have their own."""
    found = work(*arguments)
    return found._replace(events=spill.kept(found.events)) if spill else found


def _open_signs(found: sifting.Sifted) -> int:
    return len(found.open.cells) + len(found.open.still)


def located(tiles: Any, search: Search, whole_series: bool = False) -> Pieces:
    """Arrays of `EVENT`, from pieces that each have some tiles' `Sifted`."""
    spill = Spill() if isinstance(tiles, OnRanks) else None
    found = tiles.map(partial(_spilled, spill, partial(sifting.merged, search=search)))
    if whole_series:
        return found.map(partial(_outside, spill, None))
    found = found.kept()
    count = found.map(_open_signs).reduced(sum)
    groups = found.regrouped(sifting.by_series, min(1 + count // GROUP_SIGNS, MOST_GROUPS))
    joined = groups.map(partial(events.joined, search=search)).kept()
    return found.map(partial(_outside, spill, joined.map(sifting.lasting).reduced(concatenated))).beside(joined)


def located_in(stage: SecondStage, search: Search, shards: Shards | None, linear: LinearModel) -> Pieces:
    """Of a fit. It has its `shards`, which are not turned, if its rank is clear enough to leave plain noise."""
    geometry, spill = stage.geometry, None if stage.tiles.shards.lazy else Spill()
    times, lines = geometry.rows if geometry.time_down else geometry.columns, len(geometry.rows.lines)
    simple = stage.choice.model is None and not len(stage.choice.kinds.codes) and times.in_turn
    if shards and simple and stage.on_sample(partial(plain.is_plain, geometry.time_down, lines)):
        down = geometry.time_down != stage.tiles.turned
        work = partial(_spilled, spill, plain.of_block, linear, down, times.positions, search)
        return located(shards.pieces(work, TILE_ENTRIES, on_device=True), search, not down)
    work = partial(_spilled, spill, tile_parts.fault_signs)
    tiles = stage.pieces(1, work, stage.peers, geometry.columns, geometry.time_down, search)
    return located(tiles, search, not geometry.time_down)


def every_event(found: Any) -> np.ndarray:
    """The worst first, on every rank."""
    return events.worst_first(concatenated(found.gathered()))


def _worst(most: int | None, write: Any, found: np.ndarray, name: str) -> Worst:
    write(found, name)
    return Worst(found if most is None else events.most_severe(found, most), len(found))


def worst_events(found: Any, most: int, write: Any) -> Worst:
    """So many of them, the worst first. Meanwhile each piece gives all its own to `write`, with a name for them."""
    travelling = None if isinstance(found, OnRanks) else most  # a rank cuts its own as it merges them, with no copy
    worst = found.map(partial(_worst, travelling, write), named=True).reduced(partial(events.worst_of, most=most))
    return Worst(events.worst_first(worst.events)[:most], worst.total)
