"""The answer of `apply`."""

import os
import warnings
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ...data.calendars import nanoseconds
from ...data.forms import ALL, Form, PandasForm, XarrayForm
from ...formats.stores import monitors
from ...formats.stores.attributes import APPLIED
from ...kernels.rows import cut, on_gpu
from ...legacy.monitors import parts_of
from ...predictive.alarms import remembered
from ...predictive.entries import LEVEL
from ...predictive.faults import events
from ...predictive.faults.sifting import Sifted, sifted
from ...predictive.faults.signs import Residuals, signs
from ...predictive.field import lattice
from ...predictive.monitor import Monitor
from ...predictive.on_gpu import can_score
from ...predictive.on_gpu import scores as gpu_scores
from ...predictive.parts import PARTS, Parts
from ...predictive.tile_parts import blanks_in_long_gaps
from ...predictive.units import other_units
from ...runtimes import saving
from ...runtimes.devices import SMALL_JOB
from ...runtimes.events import every_event, located
from ...runtimes.job import one_of, share_of
from ...runtimes.local import communicator
from ...runtimes.parts import Formula, picked
from ...runtimes.second_stage import KEPT_IN_MEMORY, room
from ...runtimes.shards import Shards
from .. import pickling
from ..matching import NAMED
from ..ordering import Sides, row_labels
from ..result import DataWarning
from .base import IN_UNITS, Answer, Contents

FALSE_ALARMS = 0.01
ZERO_IF_UNKNOWN = ("blame", "outlier_probability", "sparse")  # an unknown column's numbers would read as findings there
BLOCK_ENTRIES = 1 << 17  # a block's arrays stay in cache
EVENT_ENTRIES = 1 << 20  # in a block that is searched for events
GLANCED_SAMPLES, GLANCED_ENTRIES = 200, 20_000  # from which other units show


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
        readings, z = np.where(parts.gaps, np.nan, parts.x), parts.standardised / self.monitor.optimism**0.5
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


class AppliedContents(Contents):
    """`state` is that of the running abnormality before the first sample."""

    def __init__(
        self,
        monitor: Monitor,
        take: np.ndarray,
        gain: np.ndarray,
        samples: Shards,
        form: Form,
        state: float,
        stored: bool = False,
        facts: dict[str, Any] | None = None,
        scored: tuple[np.ndarray, float] | None = None,
    ) -> None:
        self.monitor, self.alignment, self.samples = monitor, Alignment(monitor, take, gain), samples
        self.form, self.state, self.stored, self.cube = form, state, stored, form.axis is not None
        self.shape = (samples.count, len(take))[:: -1 if self.cube else 1]
        self.facts = facts or {"findings": []}
        self._kept: tuple[Any, Any] = None, None
        if scored:
            self.scored = scored

    def check_units(self) -> None:
        own, features = self.samples.own, len(self.alignment.take)
        count = min(own.stop - own.start, GLANCED_SAMPLES, max(GLANCED_ENTRIES // features, 8)) * (not self.cube)
        for x in self.samples.runs(slice(0, count), count) if count > 1 else ():
            for j, relation in list(other_units(self.alignment.parts(x)))[:NAMED]:
                name = repr(names[j]) if (names := self.monitor.schema.names) else j
                self.facts["findings"].append(f"column {name} seems to be in other units: it is about {relation}")
                warnings.warn(self.facts["findings"][-1], DataWarning, stacklevel=5)

    @cached_property
    def sides(self) -> Sides:
        form, count = self.form.resolved(), self.samples.count
        labels = row_labels(form) if form.axis is None else form.axes()[form.axis].labels
        with communicator(self.samples.comm) as ranks:
            if not all(ranks.gather(labels is None or len(labels) == count)):  # each rank has its own
                parts = ranks.gather(labels)
                labels = parts[0].append(parts[1:]) if hasattr(labels, "append") else np.concatenate(parts)
        stamps = nanoseconds(labels) if self.monitor.schema.ordered and count > 1 else None
        times, features = (
            lattice.sequence(count) if stamps is None else lattice.dates(stamps),
            lattice.sequence(len(self.alignment.take)),
        )
        if self.cube:
            return Sides((None, labels), (features, times), 1, True)
        return Sides((labels, form.axes()[1].labels), (times, features), 0, False)

    def _of_each_block(self, work: Any, on_device: bool = False) -> list[Any]:
        pieces = self.samples.pieces(work, BLOCK_ENTRIES, on_device)
        return [answer for answers in pieces.gathered() for answer in answers]

    @cached_property
    def scored(self) -> tuple[np.ndarray, float]:
        """All ranks' abnormality, and the state after the last sample."""
        compiled = self.shape[0] * self.shape[1] >= SMALL_JOB
        work = partial(self.alignment.scores, compiled)
        scores = np.concatenate([[], *self._of_each_block(work, self.alignment.scores_on_a_gpu)])
        if not self.monitor.memory:
            return np.exp(scores), self.state
        lines = np.asarray(self.sides.lattices[self.cube].lines)
        scores[lines], state = remembered(scores[lines], self.monitor.memory, self.state)
        return np.exp(scores), state

    def by_sample(self, values: np.ndarray, name: str) -> Any:
        form, values = self.form, values[self.samples.own].copy()
        if isinstance(form, PandasForm):
            import pandas

            return pandas.Series(values, form.index, name=name)
        if isinstance(form, XarrayForm):
            along = form.template.dims[form.axis or 0]
            template = form.template.isel({dim: 0 for dim in form.template.dims if dim != along}, drop=True)
            return type(template)(values, template.coords, template.dims, name)
        return values

    def matrix(self, part: str, rows: Any, level: float = LEVEL) -> Any:
        samples, features = self.samples, len(self.alignment.take)
        count = samples.own.stop - samples.own.start
        read = samples.part(Formula(AlignedPart(self.alignment, part, level), "values"))
        if not self.cube:
            return picked(read, count, rows)
        if samples.lazy or rows == ALL:
            return read(slice(0, count)).T[rows]
        if self._kept[0] != (part, level):  # some cells need all of every sample
            whole = room((count, features), np.dtype(float))
            for span in cut(count, 1 + KEPT_IN_MEMORY // 8 // features):
                whole[span] = read(span)
            self._kept = (part, level), whole
        return np.array(self._kept[1].T[rows])

    def shaped(self, matrix: Any, rows: Any, units: bool = True) -> Any:
        return (self.form.folded if self.stored else self.form.dressed)(matrix, rows, units)

    def part(self, name: str, rows: Any) -> Any:
        shaped, form = super().part(name, rows), self.form.resolved()
        if name in ZERO_IF_UNKNOWN and type(form) is PandasForm and getattr(shaped, "columns", None) is not None:
            for place in form.others:
                if shaped.dtypes.iloc[place].kind in "iuf":
                    shaped.isetitem(place, 0.0)
        return shaped

    def interval(self, level: float, rows: Any) -> Any:
        return np.stack([self.matrix(side, rows, level) for side in ("below", "above")], axis=-1)

    def filled(self, outliers: bool, max_gap: int | None, rows: Any) -> Any:
        values = self.matrix("without_outliers" if outliers else "filled", rows)
        if max_gap is None:
            return values
        times = self.sides.lattices[self.cube].listed()
        missing = np.concatenate(self._of_each_block(self.alignment.gaps))[times.lines]
        blanks = blanks_in_long_gaps(missing.T, times.positions, (times.positions[0], times.positions[-1]), max_gap)
        blanks = blanks[:, np.argsort(times.lines)][:, self.samples.own]
        return values + (blanks if self.cube else blanks.T)[rows]

    @cached_property
    def _events(self) -> np.ndarray:
        times, entries = self.sides.lattices[self.cube].listed(), self.shape[0] * self.shape[1]
        positions = times.positions[np.argsort(times.lines)]
        search = events.Search(entries, self.monitor.schema.ordered, self.monitor.model.outliers.expected_share)
        work = partial(self.alignment.fault_signs, positions, search, times.in_turn)
        return every_event(located(self.samples.pieces(work, EVENT_ENTRIES), search))

    def events(self) -> np.ndarray:
        return self._events

    def save(self, path: str | os.PathLike[str], force: bool, annex: saving.Annex | None = None) -> None:
        samples, (_, take, gain), (abnormality, last) = self.samples, self.alignment, self.scored
        attributes, arrays = monitors.packed(self.monitor)
        attributes["applied"] = {**self.facts, "shape": self.shape, "states": [self.state, last]}
        held = samples.own.stop - samples.own.start
        arrays["X"] = saving.ByRows((samples.count, len(take)), samples.dtype, samples.read, held, True)
        arrays |= {"take": take, "gain": gain, "abnormality": abnormality}
        saving.save(
            path, force, APPLIED, attributes, arrays, self.form, samples.comm, samples.client, annex, self.shape
        )


class Applied(Answer[AppliedContents]):
    """New samples as a fit judges them. It comes from `Fit.apply` and `load`.

    The parts mean what those of a `Fit` do, but each sample is judged alone: no neighbour has a say in them. They come
    as the kind of object that the new data was, and are lazy on Dask. They read that data, so leave it as it is.
    """

    def __init__(self, contents: AppliedContents) -> None:
        self._contents, self.shape = contents, contents.shape

    @property
    def rank(self) -> int:
        return len(self._contents.monitor.subspace.s)

    @property
    def findings(self) -> list[str]:
        """The columns that seem to be in other units than the history had."""
        return list(self._contents.facts["findings"])

    def abnormality(self) -> Any:
        """One number for each sample, larger for worse. It is about 1 for an ordinary one, and is never lazy."""
        return self._contents.by_sample(self._contents.scored[0], "abnormality")

    def limit(self, false_alarms: float = FALSE_ALARMS) -> float:
        """The abnormality that this share of ordinary samples exceed, as held-out stretches of the history show."""
        return self._contents.monitor.limit(share_of("false_alarms", false_alarms))

    def alarm(self, false_alarms: float = FALSE_ALARMS) -> Any:
        """Whether each sample's abnormality exceeds the `limit`."""
        return self._contents.by_sample(self._contents.scored[0] > self.limit(false_alarms), "alarm")

    def blame(self, rows: slice | int = ALL) -> Any:
        """Each entry's share in its sample's abnormality. A sample's shares add up to 1."""
        return self._contents.part("blame", rows)

    def matrix(self, part: str, rows: Any = ALL) -> Any:
        """The part of this name as a bare matrix. That of a cube is cells × samples."""
        one_of("part", part, PARTS)
        return self._contents.matrix(part, rows)

    def summary(self, false_alarms: float = FALSE_ALARMS) -> dict[str, Any]:
        """The scalar fields, as `--json` prints them."""
        limit, count = self.limit(false_alarms), self._contents.samples.count
        alarms = int(np.count_nonzero(self._contents.scored[0] > limit))
        message = f"{alarms:,} of {count:,} samples raise an alarm; chance alone would give {false_alarms * count:,.3g}"
        facts = {"shape": self.shape, "rank": self.rank, "samples": count, "alarms": alarms, "limit": limit}
        return {**self._contents.facts, **facts, "false_alarms": false_alarms, "message": message}

    def save(self, path: str | os.PathLike[str], *, force: bool = False) -> None:
        """Write a Zarr store that `load` opens. It holds the model and a copy of the new data."""
        self._contents.save(path, force)

    def __reduce__(self) -> tuple[Any, ...]:
        contents = self._contents
        state = {name: vars(contents).get(name) for name in ("samples", "form", "state", "stored", "facts", "scored")}
        return pickling.reduced(self, state | contents.alignment._asdict())

    def __setstate__(self, state: dict[str, Any]) -> None:
        Applied.__init__(self, AppliedContents(**pickling.current(state, "Applied")))

    def __repr__(self) -> str:
        return f"<Applied {self.shape[0]}×{self.shape[1]}>"
