"""The answer of `apply`."""

import os
import warnings
from functools import cached_property, partial
from typing import Any

import numpy as np

from ...data.calendars import nanoseconds
from ...data.forms import ALL, Form, PandasForm, XarrayForm
from ...formats.stores import monitors
from ...formats.stores.attributes import APPLIED
from ...kernels.rows import Block, Rows, cut
from ...predictive.alarms import remembered
from ...predictive.entries import LEVEL
from ...predictive.faults import events
from ...predictive.faults.incidents import Incident, incidents_of
from ...predictive.faults.signs import concatenated
from ...predictive.field import lattice
from ...predictive.monitor import Monitor
from ...predictive.parts import PARTS
from ...predictive.recoding.columns import Readings
from ...predictive.recoding.decoding import Decoded
from ...predictive.tile_parts import blanks_in_long_gaps
from ...predictive.units import other_units
from ...runtimes import saving
from ...runtimes.devices import SMALL_JOB
from ...runtimes.events import every_event, located
from ...runtimes.job import one_of, share_of
from ...runtimes.local import communicator
from ...runtimes.parts import Formula, picked
from ...runtimes.second_stage import KEPT_IN_MEMORY, room
from ...runtimes.shards import Local, Shards
from .. import pickling
from ..event_tables import incidents_frame
from ..matching import NAMED
from ..ordering import Sides, row_labels
from ..result import DataWarning
from .alignment import AlignedPart, Alignment
from .base import Answer, Contents
from .recoded import Recoded, gathered

FALSE_ALARMS = 0.01
ZERO_IF_UNKNOWN = ("blame", "outlier_probability", "sparse")  # an unknown column's numbers would read as findings there
BLOCK_ENTRIES = 1 << 17  # a block's arrays stay in cache
EVENT_ENTRIES = 1 << 20  # in a block that is searched for events
BLAMED_SAMPLES, BLAMED_ENTRIES = 100, 1 << 22  # of one incident and of all, from which the features to blame are found
GLANCED_SAMPLES, GLANCED_ENTRIES = 200, 20_000  # from which other units show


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
        before: Readings | None = None,
    ) -> None:
        self.monitor, self.alignment, self.samples = monitor, Alignment(monitor, take, gain), samples
        self.form, self.state, self.stored, self.cube = form, state, stored, form.axis is not None
        self.shape = (samples.count, len(take))[:: -1 if self.cube else 1]
        self.facts = facts or {"findings": []}
        self._kept: tuple[Any, Any] = None, None
        self._incidents: dict[float, list[Incident]] = {}
        if scored:
            self.scored = scored
        self.recoded: Recoded | None = None
        if monitor.recoding:  # now, while all ranks take part
            x = self.alignment.aligned(gathered(samples, np.asarray(self.sides.lattices[0].lines)))
            self.recoded = Recoded(
                monitor.recoding, x, samples, self.sides, self._of_features, np.argsort(take), before
            )

    def _of_features(self, decoded: Decoded, sides: Sides) -> "AppliedContents":
        """Impossible readings stay, so that they raise alarms."""
        features = decoded.recoding.encoded(decoded.x, decoded.times, decoded.before)
        samples, places = Local(Rows([Block(0, features)])), np.arange(features.shape[1])
        inner = AppliedContents(
            self.monitor.of_features, places, np.ones(len(places)), samples, Form(features.shape), self.state
        )
        inner.sides = sides
        return inner

    @property
    def last_readings(self) -> Readings | None:
        """From which the meters of the next samples go on."""
        decoded = self.recoded and self.recoded.decoded
        return decoded.before.after(decoded.x, decoded.times) if decoded else None

    @property
    def own_shape(self) -> tuple[int, int]:
        count, features = self.samples.own.stop - self.samples.own.start, len(self.alignment.take)
        return (features, count) if self.cube else (count, features)

    @property
    def on_ranks(self) -> bool:
        return self.samples.comm is not None

    @property
    def modelled(self) -> "AppliedContents":
        """Those whose samples the model sees."""
        return self.recoded.inner if self.recoded else self

    def check_units(self) -> None:
        modelled = self.modelled
        own, features = modelled.samples.own, len(self.alignment.take)
        count = min(own.stop - own.start, GLANCED_SAMPLES, max(GLANCED_ENTRIES // features, 8)) * (not self.cube)
        recoding = self.monitor.recoding
        for x in modelled.samples.runs(slice(0, count), count) if count > 1 else ():
            found = other_units(modelled.alignment.parts(x))
            as_they_came = [each for each in found if not (recoding and recoding.recoded[each[0]])]
            for j, relation in as_they_came[:NAMED]:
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
        if form.steps:
            times = lattice.short_series(count // form.steps, form.steps)
        if self.cube:
            return Sides((None, labels), (features, times), 1, True)
        return Sides((labels, form.axes()[1].labels), (times, features), 0, False)

    def _of_each_block(self, work: Any, on_device: bool = False) -> list[Any]:
        pieces = self.samples.pieces(work, BLOCK_ENTRIES, on_device)
        return [answer for answers in pieces.gathered() for answer in answers]

    @cached_property
    def scored(self) -> tuple[np.ndarray, float]:
        """All ranks' abnormality, and the state after the last sample."""
        if self.recoded:
            return self.recoded.whole(self.modelled.scored[0]), self.modelled.scored[1]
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
        if self.recoded:
            return self.recoded.matrix(part, rows)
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
        if self.recoded:
            return self.recoded.interval(level, rows)
        return np.stack([self.matrix(side, rows, level) for side in ("below", "above")], axis=-1)

    def filled(self, outliers: bool, max_gap: int | None, rows: Any) -> Any:
        if self.recoded:
            return self.recoded.filled(outliers, max_gap, rows)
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
        if self.recoded:
            return self.recoded.events()
        times, entries = self.sides.lattices[self.cube].listed(), self.shape[0] * self.shape[1]
        positions = times.positions[np.argsort(times.lines)]
        monitor, habits = self.monitor, self.monitor.usual_habits
        habits = habits and habits.take(np.argsort(self.alignment.take))
        search = events.Search(entries, monitor.schema.ordered, monitor.model.outliers.expected_share, habits)
        work = partial(self.alignment.fault_signs, positions, search, times.in_turn)
        found = every_event(located(self.samples.pieces(work, EVENT_ENTRIES), search))
        if habits is None:
            return found
        runs = self._of_each_block(partial(self.alignment.gap_runs, np.argsort(times.lines), habits, times.in_turn))
        return events.worst_first(concatenated([found, events.dead(concatenated(runs), times.positions, habits)]))

    def events(self) -> np.ndarray:
        return self._events

    def of_samples(self, part: str, samples: np.ndarray) -> np.ndarray:
        """A part of these rising samples, wherever they lie: samples × features."""
        if self.recoded:
            return self.recoded.part(part)[samples]
        return self.samples.on_lines(partial(self.alignment.part_of_lines, part), samples)

    def incidents(self, false_alarms: float) -> list[Incident]:
        """With the features to blame for their alarms, before those that have only events."""
        if false_alarms not in self._incidents:
            times, level = self.sides.lattices[self.cube].listed(), self.monitor.level(false_alarms)
            excess = level.excess(self.scored[0][times.lines])
            found = incidents_of(excess, self.events(), times.positions)
            self._blame([each for each in found if each.kind == "departure"], excess > 0, times.lines)
            self._incidents[false_alarms] = found
        return self._incidents[false_alarms]

    def listed(self, incidents: list[Incident], limit: float) -> Any:
        """As `Applied.incidents` gives them."""
        return incidents_frame(incidents, self.scored[0] / limit, self.sides, self.form)

    def _blame(self, incidents: list[Incident], alarms: np.ndarray, lines: np.ndarray) -> None:
        """In place. `alarms` and `lines` are in the order of time."""
        room = BLAMED_ENTRIES // len(self.alignment.take) // max(len(incidents), 1)
        spans = [slice(each.start, each.end) for each in incidents]
        chosen = [lines[span][alarms[span]] for span in spans]
        chosen = [own[:: 1 + len(own) // int(np.clip(room, 1, BLAMED_SAMPLES))] for own in chosen]
        if not len(every := np.unique(np.concatenate([lines[:0], *chosen]))):
            return
        blame = self.of_samples("blame", every)
        for incident, own in zip(incidents, chosen, strict=True):
            if len(own):
                incident.blame(blame[np.searchsorted(every, own)].mean(axis=0))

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
    """New samples as a fit judges them, which :meth:`Fit.apply` and :func:`load` return.

    The parts mean what those of a :class:`Fit` do, but each sample's are predicted from its own entries alone. They
    come as the kind of object that the new data was, and are lazy on Dask. They read that data, so leave it as it is.

    Attributes
    ----------
    shape : tuple of int
        The shape of the new samples' matrix.

    Examples
    --------
    >>> import numpy as np, splitspcp
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(500, 3)) @ rng.normal(size=(3, 20)) + 0.1 * rng.normal(size=(500, 20))
    >>> new = X[400:].copy()
    >>> new[50, 4] += 5
    >>> applied = splitspcp.fit(X[:400]).apply(new)
    >>> int(applied.abnormality().argmax()), int(applied.blame()[50].argmax())
    (50, 4)
    """

    def __init__(self, contents: AppliedContents) -> None:
        self._contents, self.shape = contents, contents.shape

    @property
    def rank(self) -> int:
        """The rank of the model that judges the samples."""
        return len(self._contents.monitor.subspace.s)

    @property
    def findings(self) -> list[str]:
        """The columns that seem to be in other units than the history had."""
        return list(self._contents.facts["findings"])

    def abnormality(self) -> Any:
        """Return how unlike the history each sample is.

        Returns
        -------
        array-like
            One number for each sample. It is about 1 for an ordinary one and larger for a worse one, and is never lazy.
        """
        return self._contents.by_sample(self._contents.scored[0], "abnormality")

    def limit(self, false_alarms: float = FALSE_ALARMS) -> float:
        """Return the abnormality above which a sample raises an alarm, as held-out stretches of the history show it.

        Parameters
        ----------
        false_alarms : float, default 0.01
            The share of ordinary samples that may raise an alarm.

        Returns
        -------
        float
        """
        monitor = self._contents.monitor
        if caution := monitor.usual.caution(share_of("false_alarms", false_alarms)):
            warnings.warn(caution, DataWarning, stacklevel=2)
        return monitor.limit(false_alarms)

    def alarm(self, false_alarms: float = FALSE_ALARMS) -> Any:
        """Return whether each sample's abnormality exceeds the ``limit``.

        Parameters
        ----------
        false_alarms : float, default 0.01
            The share of ordinary samples that may raise an alarm.

        Returns
        -------
        array-like of bool
            One for each sample.
        """
        return self._contents.by_sample(self._contents.scored[0] > self.limit(false_alarms), "alarm")

    def incidents(self, false_alarms: float = FALSE_ALARMS) -> Any:
        """List what an operator should look at, in the order of time. Under MPI every rank must call this.

        An incident is a spell of alarms that chance does not explain, or a lasting event, with all that belongs to it.

        Parameters
        ----------
        false_alarms : float, default 0.01
            The share of ordinary samples that may raise an alarm.

        Returns
        -------
        pandas.DataFrame
            Each incident's ``start``, ``end`` (exclusive), whether it is ``ongoing``, its ``kind`` ("departure",
            "stuck" or "dead"), its counts of ``samples`` and ``alarms``, its ``severity`` (the highest abnormality over
            the limit), and a list of the ``columns`` to blame.
        """
        limit = self.limit(false_alarms)
        return self._contents.listed(self._contents.incidents(false_alarms), limit)

    def blame(self, rows: Any = ALL) -> Any:
        """Return each entry's share in its sample's abnormality. A sample's shares add up to 1.

        Parameters
        ----------
        rows : slice, int, list or labels, optional
            The rows of the matrix to return. An integer is a position. A slice of labels or dates includes its end.

        Returns
        -------
        array-like
            The same kind of object as the data, with its labels.
        """
        return self._part("blame", rows)

    def matrix(self, part: str, rows: Any = ALL) -> Any:
        """Return a part as a bare matrix, whatever the new data was.

        Parameters
        ----------
        part : str
            The name of a part's method, such as "blame".
        rows : slice, int, list or labels, optional
            The rows of the matrix to return. An integer is a position. A slice of labels or dates includes its end.

        Returns
        -------
        array
            That of a cube is cells × samples.
        """
        one_of("part", part, PARTS)
        return self._contents.matrix(part, self._contents.positions(rows))

    def summary(self, false_alarms: float = FALSE_ALARMS) -> dict[str, Any]:
        """Return the scalar fields, with the count of alarms.

        Parameters
        ----------
        false_alarms : float, default 0.01
            The share of ordinary samples that may raise an alarm.

        Returns
        -------
        dict
            What ``spcp apply --json`` prints beside its counts of events and incidents.
        """
        monitor, count = self._contents.monitor, self._contents.samples.count
        limit = monitor.limit(share_of("false_alarms", false_alarms))
        alarms = int(np.count_nonzero(self._contents.scored[0] > limit))
        message = f"{alarms:,} of {count:,} samples raise an alarm; chance alone would give {false_alarms * count:,.3g}"
        facts = {"shape": self.shape, "rank": self.rank, "samples": count, "alarms": alarms, "limit": limit}
        facts["warnings"] = list(filter(None, [monitor.usual.caution(false_alarms)]))
        return {**self._contents.facts, **facts, "false_alarms": false_alarms, "message": message}

    def save(self, path: str | os.PathLike[str], *, force: bool = False) -> None:
        """Write a Zarr store that :func:`load` opens. It holds the model and a copy of the new data.

        Parameters
        ----------
        path : str or path
            The folder or the URL to write.
        force : bool, default False
            Whether to replace an earlier output.
        """
        self._contents.save(path, force)

    def __reduce__(self) -> tuple[Any, ...]:
        contents = self._contents
        state = {name: vars(contents).get(name) for name in ("samples", "form", "state", "stored", "facts", "scored")}
        return pickling.reduced(self, state | contents.alignment._asdict())

    def __setstate__(self, state: dict[str, Any]) -> None:
        Applied.__init__(self, AppliedContents(**pickling.current(state, "Applied")))

    def __repr__(self) -> str:
        return f"<Applied {self.shape[0]}×{self.shape[1]}>"
