"""New samples laid beside a monitor, and what it says of one block of them."""

from typing import Any, NamedTuple

import numpy as np

from ...kernels.rows import on_gpu
from ...legacy.monitors import parts_of
from ...predictive.entries import LEVEL
from ...predictive.faults import events
from ...predictive.faults.habits import Habits
from ...predictive.faults.sifting import Sifted, sifted
from ...predictive.faults.signs import Residuals, signs
from ...predictive.monitor import Monitor
from ...predictive.on_gpu import can_score
from ...predictive.on_gpu import scores as gpu_scores
from ...predictive.parts import Parts
from .base import IN_UNITS


class Alignment(NamedTuple):
    """The monitor, and how new features lie beside its own. A method takes a block of new samples and its place, as
    `runtimes.shards` gives them."""

    monitor: Monitor
    take: np.ndarray  # as in `Matched`
    gain: np.ndarray

    def aligned(self, x: np.ndarray) -> np.ndarray:
        x = x.astype(np.result_type(x.dtype, np.float32), copy=False)
        x = x if np.array_equal(self.take, np.arange(len(self.take))) else x[:, self.take]
        x = self.monitor.schema.with_gaps(x)
        return x if (self.gain == 1).all() else x * self.gain

    def parts(self, x: np.ndarray, level: float = LEVEL) -> Parts:
        return parts_of(self.monitor, self.aligned(x), level)

    @property
    def scores_on_a_gpu(self) -> bool:
        as_it_is = np.array_equal(self.take, np.arange(len(self.take))) and (self.gain == 1).all()
        return bool(as_it_is and not self.monitor.schema.codes and can_score(self.monitor))

    def gaps(self, x: np.ndarray, _: slice) -> np.ndarray:
        return self.parts(x).gaps[:, np.argsort(self.take)]

    def gap_runs(self, steps: np.ndarray, habits: Habits, in_turn: bool, x: np.ndarray, at: slice) -> np.ndarray:
        order = np.argsort(steps[at])
        return events.gap_runs(self.gaps(x[order], at).T, steps[at][order], habits, in_turn)

    def part_of_lines(self, name: str, arrays: tuple[np.ndarray, ...]) -> np.ndarray:
        return self.part(name, LEVEL, arrays[0])

    def scores(self, compiled: bool, x: np.ndarray, _: slice) -> np.ndarray:
        return gpu_scores(self.monitor, x) if on_gpu(x) else self.monitor.scores(self.aligned(x), compiled)

    def part(self, name: str, level: float, x: np.ndarray) -> np.ndarray:
        out = np.empty(x.shape)
        out[:, self.take] = getattr(self.parts(x, level), name) / (self.gain if name in IN_UNITS else 1)
        return out

    def fault_signs(self, times: np.ndarray, search: events.Search, in_turn: bool, x: np.ndarray, at: slice) -> Sifted:
        """`in_turn` says that the blocks follow one another in time."""
        times = np.asarray(times[at])
        order = np.argsort(times)
        parts = self.parts(x[order])
        readings, z = parts.readings, parts.standardised / self.monitor.optimism**0.5
        if self.monitor.stops is not None:
            z = np.where(readings == self.monitor.stops, 0, z)
        with np.errstate(over="ignore", invalid="ignore"):
            modelled = parts.model.widened(parts.entries.Z - parts.entries.mean)
            arrays = readings, (readings - parts.expected) / self.gain, modelled, z, parts.outlier_probability > 0.5
            found = Residuals(*(array.T for array in arrays))
            seen = signs(found, self.take, times[order], slice(None), search.spike_limit, search.ordered)
        return sifted(seen, (times.min(), times.max()) if in_turn else None, search)


class AlignedPart(NamedTuple):
    """One part of new samples, as a `Formula` takes it."""

    alignment: Alignment
    name: str
    level: float

    @property
    def width(self) -> int:
        return len(self.alignment.take)

    def dtype(self, *_: Any) -> np.dtype:
        return np.dtype(float)

    def values(self, x: np.ndarray) -> np.ndarray:
        return self.alignment.part(self.name, self.level, x)
