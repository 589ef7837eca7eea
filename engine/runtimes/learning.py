"""The predictive model and the monitor of a fit, learnt from a sample of its rows on any runtime."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import numpy as np

from ..predictive import monitor as monitoring
from ..predictive.choice import Choice, Derived, choose
from ..predictive.field.lattice import Lattice, sequence
from ..predictive.field.tiling import stretches
from ..predictive.kinds import Given, Kinds
from ..predictive.monitor import Monitor
from ..predictive.sample import Patch, Sample
from ..predictive.schema import Schema
from .tiles import Tiles

T = TypeVar("T")
# A model is chosen on so many entries, in at most so many rows. With more features it takes some rows for each.
MODEL_ENTRIES, MOST_MODEL_ENTRIES, MOST_MODEL_ROWS, ROWS_A_FEATURE = 1 << 17, 1 << 21, 6000, 8
MODEL_STRETCHES = 48  # of rows that follow one another, which a file gives far sooner than single ones
# A history is learnt from so many entries. With more features it takes more, for a few hundred samples.
HISTORY_ENTRIES, MOST_HISTORY_ENTRIES, WANTED_SAMPLES, LEAST_SAMPLES = 1 << 19, 1 << 23, 4000, 48
HISTORY_STRETCHES = 12  # each long enough to show an order


def _on_sample(tiles: Tiles, sites: Lattice, function: Callable[[Sample], T]) -> T:
    """The sample has the lines at these sites, in their order."""
    sites = sites.listed()

    def of_patch(patch: Patch) -> T:
        return function(Sample(tiles.linear, patch.take(np.argsort(np.argsort(sites.lines)))))

    return tiles.on_sample(of_patch, np.sort(sites.lines))


def _model_rows(features: int) -> int:
    wanted = max(MODEL_ENTRIES // features, min(ROWS_A_FEATURE * features, MOST_MODEL_ENTRIES // features))
    return max(min(wanted, MOST_MODEL_ROWS), 1)


def _model_sites(tiles: Tiles) -> Lattice:
    live = sequence(len(tiles.live)).among(tiles.live)
    return stretches(live, MODEL_STRETCHES, -(-_model_rows(len(tiles.linear.parameters)) // MODEL_STRETCHES))


def chosen(tiles: Tiles, given: Given, derived: Derived) -> Choice:
    """The tiles' lines are the samples."""
    samples = int(np.count_nonzero(tiles.live))
    return _on_sample(tiles, _model_sites(tiles), partial(choose, samples=samples, given=given, derived=derived))


def admitting_sample(tiles: Tiles, kinds: Kinds) -> Kinds:
    """Without the bounds that a sample of the lines passes."""
    return _on_sample(tiles, _model_sites(tiles), lambda sample: kinds.admitting(sample.patch.x.real))


def monitor(tiles: Tiles, times: Lattice, s: np.ndarray, choice: Choice, schema: Schema, fewest: int) -> Monitor:
    """The tiles' lines are the samples, of which there must be the `fewest`."""
    linear, live = tiles.linear, times.among(tiles.live)
    if len(live.lines) < fewest:
        raise ValueError("a history needs two samples at the very least, and some hundreds for a limit that holds")
    features = len(linear.parameters)
    wanted = max(HISTORY_ENTRIES // features, min(WANTED_SAMPLES, MOST_HISTORY_ENTRIES // features), LEAST_SAMPLES)
    if choice.model and choice.model.regimes:
        wanted = 2 * _model_rows(features)
    sites = stretches(live, HISTORY_STRETCHES, -(-wanted // HISTORY_STRETCHES))
    basis = np.nan_to_num(linear.right if tiles.turned else linear.right / np.maximum(s[:, None], 1e-300))
    learn = partial(monitoring.learn, samples=len(live.lines), choice=choice, basis=basis, s=s, schema=schema)
    found = _on_sample(tiles, sites, learn)
    found.samples = len(times.lines)
    return found
