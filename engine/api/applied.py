"""The answer of `Fit.apply`."""

import os
import warnings
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ..data.calendars import nanoseconds
from ..data.forms import ALL, Form, PandasForm, XarrayForm
from ..data.kinds import warped
from ..formats.stores import monitors, store
from ..formats.stores.attributes import APPLIED
from ..monitor.parts import PARTS, Parts
from ..monitor.schema import Watch
from ..monitor.scores import remembered
from ..monitor.units import other_units
from ..neighbours import events, lattice
from ..neighbours.signs import Signs, signs
from ..runtimes.devices import SMALL_JOB
from ..runtimes.job import one_of, share_of, whole
from ..runtimes.local import communicator
from ..runtimes.parts import picked
from ..runtimes.samples import Local, OnDask
from ..runtimes.second_stage import LEVEL, room
from .matching import NAMED
from .ordering import Sides, events_frame, row_labels
from .result import DataWarning

FALSE_ALARMS = 0.01
IN_UNITS = (
    "low_rank",
    "sparse",
    "cleaned",
    "residual",
    "noise",
    "standard_error",
    "expected",
    "filled",
    "below",
    "above",
)
ZERO_IF_UNKNOWN = ("blame", "outlier_probability", "sparse")  # an unknown column's numbers would read as findings there
EVENT_ENTRIES = 1 << 20  # in a block that is searched for events
GLANCED_SAMPLES, GLANCED_ENTRIES = 200, 20_000  # from which other units show


class Lens(NamedTuple):
    """What a block of new samples needs. A method takes it and its place, as `runtimes.samples` gives them."""

    watch: Watch
    take: np.ndarray
    gain: np.ndarray

    def aligned(self, x: np.ndarray) -> np.ndarray:
        x = x if np.array_equal(self.take, np.arange(len(self.take))) else x[:, self.take]
        x = self.watch.schema.with_gaps(x)
        return x if (self.gain == 1).all() else x * self.gain

    def gaps(self, x: np.ndarray, _: slice) -> np.ndarray:
        return np.isnan(self.aligned(x))[:, np.argsort(self.take)]

    def modelled(self, x: np.ndarray) -> np.ndarray:
        kinds = self.watch.schema.kinds
        return warped(self.aligned(x), kinds) if kinds else self.aligned(x)

    def parts(self, x: np.ndarray, level: float = LEVEL) -> Parts:
        return Parts(self.watch.monitor, self.watch.schema.kinds, self.aligned(x), level)

    def scores(self, compiled: bool, x: np.ndarray, _: slice) -> np.ndarray:
        return self.watch.monitor.scores(self.modelled(x), compiled)

    def part(self, name: str, level: float, x: np.ndarray, _: slice) -> np.ndarray:
        out = np.empty(x.shape)
        out[:, self.take] = getattr(self.parts(x, level), name) / (
            self.gain if name in (*IN_UNITS, "without_outliers") else 1
        )
        return out

    def fault_signs(self, times: np.ndarray, limit: float, x: np.ndarray, at: slice) -> Signs:
        order = np.argsort(times[at])
        parts = self.parts(x[order])
        residual, z = (parts.x - parts.expected) / self.gain, parts.standardised / self.watch.monitor.optimism**0.5
        with np.errstate(over="ignore", invalid="ignore"):
            arrays = parts.x.T, residual.T, z.T
            return signs(*arrays, self.take, times[at][order], slice(None), limit, self.watch.schema.ordered)


class Applied:
    """New samples as a fit judges them. It comes from `Fit.apply` and `load`.

    The parts mean what those of a `Fit` do, but each sample is judged alone: no neighbour has a say in them. They come
    as the kind of object that the new data was, and are lazy on Dask. They read that data, so leave it as it is.
    """

    def __init__(self, lens: Lens, samples: Local | OnDask, form: Form, state: float, stored: bool = False) -> None:
        self._lens, self._samples, self._form, self._state, self._stored = lens, samples, form, state, stored
        self._monitor, self._cube = lens.watch.monitor, form.axis is not None
        self.shape = (samples.count, len(lens.take))[:: -1 if self._cube else 1]
        self._kept: tuple[Any, Any] = None, None
        self._facts: dict[str, Any] = {"findings": []}

    @property
    def rank(self) -> int:
        return len(self._monitor.subspace.s)

    @property
    def findings(self) -> list[str]:
        """The columns that seem to be in other units than the history had."""
        return self._facts["findings"]

    def _check_units(self) -> None:
        own, features = self._samples.own, len(self._lens.take)
        count = min(own.stop - own.start, GLANCED_SAMPLES, max(GLANCED_ENTRIES // features, 8)) * (not self._cube)
        for _, x in self._samples.runs(slice(0, count)) if count > 1 else ():
            for j, relation in list(other_units(self._lens.parts(x)))[:NAMED]:
                name = repr(names[j]) if (names := self._lens.watch.schema.names) else j
                self.findings.append(f"column {name} seems to be in other units: it is about {relation}")
                warnings.warn(self.findings[-1], DataWarning, stacklevel=5)

    @cached_property
    def _sides(self) -> Sides:
        form, count = self._form.resolved(), self._samples.count
        labels = row_labels(form) if form.axis is None else form.axes()[form.axis].labels
        with communicator(self._samples.comm) as ranks:
            if not all(ranks.gather(labels is None or len(labels) == count)):  # each rank has its own
                parts = ranks.gather(labels)
                labels = parts[0].append(parts[1:]) if hasattr(labels, "append") else np.concatenate(parts)
        stamps = nanoseconds(labels) if self._lens.watch.schema.ordered and count > 1 else None
        times, features = (
            lattice.sequence(count) if stamps is None else lattice.dates(stamps),
            lattice.sequence(len(self._lens.take)),
        )
        if self._cube:
            return Sides((None, labels), (features, times), 1, True)
        return Sides((labels, form.axes()[1].labels), (times, features), 0, False)

    @cached_property
    def _scored(self) -> tuple[np.ndarray, float]:
        """All ranks' abnormality, and the state after the last sample."""
        compiled = self.shape[0] * self.shape[1] >= SMALL_JOB
        scores = np.concatenate([[], *self._samples.collected(partial(self._lens.scores, compiled))])
        if not self._monitor.memory:
            return np.exp(scores), self._state
        lines = self._sides.lattices[self._cube].lines
        scores[lines], state = remembered(scores[lines], self._monitor.memory, self._state)
        return np.exp(scores), state

    def _by_sample(self, values: np.ndarray, name: str) -> Any:
        form, values = self._form, values[self._samples.own].copy()
        if isinstance(form, PandasForm):
            import pandas

            return pandas.Series(values, form.index, name=name)
        if isinstance(form, XarrayForm):
            along = form.template.dims[form.axis or 0]
            template = form.template.isel({dim: 0 for dim in form.template.dims if dim != along}, drop=True)
            return type(template)(values, template.coords, template.dims, name)
        return values

    def abnormality(self) -> Any:
        """One number for each sample, larger for worse. It is about 1 for an ordinary one, and is never lazy."""
        return self._by_sample(self._scored[0], "abnormality")

    def limit(self, false_alarms: float = FALSE_ALARMS) -> float:
        """The abnormality that this share of ordinary samples exceed, as held-out stretches of the history show."""
        return self._monitor.limit(share_of("false_alarms", false_alarms))

    def alarm(self, false_alarms: float = FALSE_ALARMS) -> Any:
        """Whether each sample's abnormality exceeds the `limit`."""
        return self._by_sample(self._scored[0] > self.limit(false_alarms), "alarm")

    def _matrix(self, part: str, rows: Any, level: float = LEVEL) -> Any:
        samples, work, features = self._samples, partial(self._lens.part, part, level), len(self._lens.take)
        count = samples.own.stop - samples.own.start

        def read(span: slice) -> Any:
            return samples.part(work, span, None if samples.lazy else np.empty((span.stop - span.start, features)))

        if not self._cube:
            return picked(read, count, rows)
        if samples.lazy or rows == ALL:
            return read(slice(0, count)).T[rows]
        if self._kept[0] != (part, level):  # some cells need all of every sample
            self._kept = (part, level), samples.part(work, slice(0, count), room((count, features), np.dtype(float)))
        return np.array(self._kept[1].T[rows])

    def matrix(self, part: str, rows: Any = ALL) -> Any:
        """The part of this name as a bare matrix. That of a cube is cells × samples."""
        one_of("part", part, PARTS)
        return self._matrix(part, rows)

    def _shaped(self, matrix: Any, rows: Any, units: bool = True) -> Any:
        return (self._form.folded if self._stored else self._form.dressed)(matrix, rows, units)

    def _part(self, part: str, rows: Any) -> Any:
        shaped, form = self._shaped(self._matrix(part, rows), rows, part in IN_UNITS), self._form.resolved()
        if part in ZERO_IF_UNKNOWN and type(form) is PandasForm and getattr(shaped, "columns", None) is not None:
            for place in form.others:
                if shaped.dtypes.iloc[place].kind in "iuf":
                    shaped.isetitem(place, 0.0)
        return shaped

    def blame(self, rows: slice | int = ALL) -> Any:
        """Each entry's share in its sample's abnormality. A sample's shares add up to 1."""
        return self._part("blame", rows)

    def low_rank(self, rows: slice | int = ALL) -> Any:
        return self._part("low_rank", rows)

    def sparse(self, rows: slice | int = ALL) -> Any:
        return self._part("sparse", rows)

    def cleaned(self, rows: slice | int = ALL) -> Any:
        return self._part("cleaned", rows)

    def residual(self, rows: slice | int = ALL) -> Any:
        return self._part("residual", rows)

    def outlier_probability(self, rows: slice | int = ALL) -> Any:
        return self._part("outlier_probability", rows)

    def noise(self, rows: slice | int = ALL) -> Any:
        return self._part("noise", rows)

    def standard_error(self, rows: slice | int = ALL) -> Any:
        return self._part("standard_error", rows)

    def standardised(self, rows: slice | int = ALL) -> Any:
        return self._part("standardised", rows)

    def expected(self, rows: slice | int = ALL) -> Any:
        return self._part("expected", rows)

    def _interval(self, level: float, rows: Any) -> Any:
        return np.stack([self._matrix(side, rows, share_of("level", level)) for side in ("below", "above")], axis=-1)

    def interval(self, level: float = LEVEL, rows: slice | int = ALL) -> tuple[Any, Any]:
        both = self._interval(level, rows)
        return self._shaped(both[..., 0], rows), self._shaped(both[..., 1], rows)

    def _long_gaps(self, longest: int) -> np.ndarray:
        """NaN in a run of more missing samples than this and zero elsewhere, as this rank's matrix."""
        times = self._sides.lattices[self._cube]
        missing = np.concatenate(self._samples.collected(self._lens.gaps))[times.lines]
        steps = times.positions[:, None]
        before = np.maximum.accumulate(np.where(missing, steps[0] - 1, steps))
        after = np.minimum.accumulate(np.where(missing, steps[-1] + 1, steps)[::-1])[::-1]
        blanks = np.where(after - before - 1 > longest, np.nan, 0)[np.argsort(times.lines)][self._samples.own]
        return blanks.T if self._cube else blanks

    def _filled(self, outliers: bool, max_gap: int | None, rows: Any) -> Any:
        values = self._matrix("without_outliers" if outliers else "filled", rows)
        return values if max_gap is None else values + self._long_gaps(whole("max_gap", max_gap, 0))[rows]

    def filled(self, outliers: bool = False, max_gap: int | None = None, rows: slice | int = ALL) -> Any:
        return self._shaped(self._filled(outliers, max_gap, rows), rows)

    @cached_property
    def _events(self) -> np.ndarray:
        times, entries = self._sides.lattices[self._cube], self.shape[0] * self.shape[1]
        work = partial(self._lens.fault_signs, times.positions[np.argsort(times.lines)], events.spike_limit(entries))
        return events.joined(self._samples.collected(work, EVENT_ENTRIES), entries, self._lens.watch.schema.ordered)

    def events(self) -> Any:
        """As `Fit.events`."""
        return events_frame(self._events, self._sides, self._form)

    def like_input(self, part: Any) -> Any:
        return self._form.dressed(part)

    def summary(self, false_alarms: float = FALSE_ALARMS) -> dict[str, Any]:
        """The scalar fields, as `--json` prints them."""
        limit, count = self.limit(false_alarms), self._samples.count
        alarms = int(np.count_nonzero(self._scored[0] > limit))
        message = f"{alarms:,} of {count:,} samples raise an alarm; chance alone would give {false_alarms * count:,.3g}"
        facts = {"shape": self.shape, "rank": self.rank, "samples": count, "alarms": alarms, "limit": limit}
        return {**self._facts, **facts, "false_alarms": false_alarms, "message": message}

    def save(self, path: str | os.PathLike[str], *, force: bool = False) -> None:
        """Write a Zarr store that `load` opens. It holds the model and a copy of the new data."""
        self._save(path, force)

    def _save(self, path: str | os.PathLike[str], force: bool, annex: store.Annex | None = None) -> None:
        samples, (attributes, arrays), (abnormality, last) = (
            self._samples,
            monitors.packed(self._lens.watch),
            self._scored,
        )
        attributes["applied"] = {**self._facts, "shape": self.shape, "states": [self._state, last]}
        held = samples.own.stop - samples.own.start
        arrays["X"] = store.ByRows((samples.count, len(self._lens.take)), samples.dtype, samples.read, held, True)
        arrays |= {"take": self._lens.take, "gain": self._lens.gain, "abnormality": abnormality}
        store.save(
            path, force, APPLIED, attributes, arrays, self._form, samples.comm, samples.client, annex, self.shape
        )

    def __repr__(self) -> str:
        return f"<Applied {self.shape[0]}×{self.shape[1]}>"
