"""What a plain model says of rows that are on a GPU, and stay there. It has never run on a GPU, only on a stand-in."""

import sys
from typing import Any, NamedTuple

import numpy as np

from ..kernels.rows import on_host
from ..refit.linear import LinearModel
from ..refit.places import EMPTY, STATE
from .alarms import log_scores
from .density import LARGEST, Mixture
from .kinds import Kinds
from .monitor import Monitor


class Fills(NamedTuple):
    """X with L in its gaps, for a `Formula`. The `kinds` have no codes, and only the fills visit the host."""

    linear: LinearModel
    kinds: Kinds

    def beside(self, x: Any) -> "Fills":
        return self._replace(linear=self.linear.beside(x))

    def dtype(self, part: str, data: Any) -> np.dtype:
        return self.linear.dtype("low_rank")

    def filled(self, x: Any, U: Any, parameters: Any) -> Any:
        judged, gaps = self.linear.judged(x, U, parameters), np.isnan(x)
        ignored = gaps | judged.outlying()
        ends = np.where(ignored, np.inf, x).min(axis=0).get(), np.where(ignored, -np.inf, x).max(axis=0).get()
        out, at = x.astype(self.dtype("filled", x.dtype), order="C"), np.flatnonzero(gaps)
        kinds = self.kinds.admitting(np.where(np.isfinite(ends), ends, np.nan)).take(on_host(at % x.shape[1]))
        empty = (parameters[:, STATE] == EMPTY)[:, None] | (self.linear.parameters[:, STATE] == EMPTY)
        low_rank = on_host(np.where(empty, np.nan, judged.low_rank).reshape(-1)[at])
        out.reshape(-1)[at] = self.linear.upload(kinds.possible(np.clip(low_rank, kinds.low, kinds.high)))
        return out


def can_score(monitor: Monitor) -> bool:
    model, kinds = monitor.model, monitor.model.kinds
    special = kinds.skewed.any() or kinds.censored.any() or len(kinds.copies) or len(kinds.codes)
    one_gaussian = model.regimes is None and isinstance(model.density, Mixture)
    return one_gaussian and len(model.live) == model.features and monitor.stops is None and not special


def scores(monitor: Monitor, x: Any) -> np.ndarray:
    """As `Monitor.scores`, if it `can_score`. Only the rows with a gap go to the host."""
    model, upload = monitor.model, sys.modules["cupy"].asarray
    assert isinstance(model.density, Mixture)
    Z = np.clip((x - upload(model.centre)) / upload(model.spread), -LARGEST, LARGEST) - upload(model.density.means[0])
    found = log_scores(
        ((Z @ upload(model.density.precisions[0])) * Z).sum(axis=1).get(), np.full(len(x), x.shape[1]), x.shape[1]
    )
    if len(gappy := np.flatnonzero(np.isnan(x).any(axis=1))):
        found[on_host(gappy)] = monitor.scores(x[gappy].get(), compiled=True)
    return found
