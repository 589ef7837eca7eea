"""Events in the user's terms: with their columns' names and their times' labels, as a data frame or an Arrow table."""

from functools import cached_property
from typing import Any

import numpy as np

from ..data.datasets import DatasetForm
from ..data.forms import Form
from ..data.margins import as_arrow, from_numpy
from ..predictive.faults.events import KINDS
from ..predictive.faults.incidents import Incident
from ..predictive.field.lattice import Lattice
from .ordering import Sides


def _with_one_more(labels: Any, times: Lattice) -> Any:
    """In the order of time, and then what follows the last: a step on for numbers and dates, else nothing."""
    import pandas

    index = pandas.Index(labels, tupleize_cols=False)[np.asarray(times.lines)]
    index = index.to_flat_index() if index.nlevels > 1 else index
    try:
        step = (
            (index[-1] - index[-2]) // int(times.positions[-1] - times.positions[-2])
            if index.dtype.kind in "iuMm"
            else index[-1] - index[-2]
        )
        return index.append(pandas.Index([index[-1] + step]))
    except (TypeError, IndexError, OverflowError, ValueError):
        return index.astype(object).append(pandas.Index([None], dtype=object))


def _flat(labels: Any) -> Any:
    import pandas

    return pandas.Index(labels).to_flat_index()


class EventLabels:
    """All that is needed to name any event of an answer. It holds no form, so it can travel to the workers."""

    def __init__(self, sides: Sides, form: Form) -> None:
        times, (time_labels, names) = sides.lattices[sides.time], sides.labels[:: -1 if sides.time else 1]
        self.positions, self.times = (
            times.positions,
            None if time_labels is None else _with_one_more(time_labels, times),
        )
        self.cells = sides.cube and form.matrix_shape[0] == len(sides.lattices[0].lines)
        self.names = None if self.cells or names is None else _flat(names)
        several = form.resolved() if form.several else None
        self.variables, self.edges, self.scales = list[str](), np.zeros(1, int), np.ones(1)
        if isinstance(several, DatasetForm):
            self.variables = list(map(str, several.members))
            self.edges = np.array([span.start for span in several.spans().values()])
            self.scales = np.array([member.scale for member in several.members.values()])

    def _steps(self, events: np.ndarray) -> list[np.ndarray]:
        return [np.searchsorted(self.positions, np.ascontiguousarray(events[name])) for name in ("start", "end")]

    def _variable(self, events: np.ndarray) -> Any:
        return np.searchsorted(self.edges, events["series"], "right") - 1 if self.variables else 0

    def named(self, series: np.ndarray, form: Form) -> Any:
        if not self.cells:
            return series if self.names is None else self.names[series]
        cells, which = np.unique(series, return_inverse=True)
        return np.array(form.names(0, cells.tolist()), object)[which]

    def columns(self, events: np.ndarray, form: Form) -> dict[str, Any]:
        """Those of `events()`. Each is an array or a pandas index."""
        column, (start, end) = self.named(events["series"], form), self._steps(events)
        if self.times is not None:
            start, end = self.times[start], self.times[end]
        kind, size = np.array(KINDS, object)[events["kind"]], events["size"] * self.scales[self._variable(events)]
        return {"column": column, "start": start, "end": end, "kind": kind, "size": size}

    @cached_property
    def _in_arrow(self) -> list[Any]:
        """Converted whole, so that every piece has the same types."""
        return [None if labels is None else as_arrow(labels) for labels in (self.names, self.times)]

    def table(self, events: np.ndarray) -> Any:
        """With their severity too. A cube's cell goes by its flat number within its variable."""
        import pyarrow as pa

        def picked(labels: Any, numbers: np.ndarray) -> Any:
            return from_numpy(numbers) if labels is None else labels.take(from_numpy(numbers))

        def coded(texts: Any, numbers: np.ndarray) -> Any:
            return pa.DictionaryArray.from_arrays(from_numpy(numbers), from_numpy(np.array(texts)), safe=False)

        (names, times), variable, (start, end) = self._in_arrow, self._variable(events), self._steps(events)
        columns = {"variable": coded(self.variables, variable)} if self.variables else {}
        columns["cell" if self.cells else "column"] = picked(names, events["series"] - self.edges[variable])
        columns |= {"start": picked(times, start), "end": picked(times, end), "kind": coded(KINDS, events["kind"])}
        columns["size"] = from_numpy(events["size"] * self.scales[variable])
        columns["severity"] = from_numpy(events["severity"])
        return pa.Table.from_arrays(list(columns.values()), list(columns))


def incidents_frame(incidents: list[Incident], severity: np.ndarray, sides: Sides, form: Form) -> Any:
    """`severity` is each sample's abnormality over the limit."""
    import pandas

    times, labels = sides.lattices[sides.time].listed(), EventLabels(sides, form)
    start, end = (np.array([getattr(each, name) for each in incidents], int) for name in ("start", "end"))
    spans = [severity[times.lines[each.start : each.end]] for each in incidents]
    found = {
        "start": start if labels.times is None else labels.times[start],
        "end": end if labels.times is None else labels.times[end],
        "ongoing": np.array([each.goes_on(len(severity)) for each in incidents], bool),
        "kind": np.array([each.kind for each in incidents], object),
        "samples": end - start,
        "alarms": np.array([np.count_nonzero(span > 1) for span in spans], int),
        "severity": np.array([span.max() for span in spans], float),
        "columns": pandas.Series(
            [labels.named(np.array(each.series, int), form).tolist() for each in incidents], dtype=object
        ),
    }
    return pandas.DataFrame(found)


def events_frame(events: np.ndarray, sides: Sides, form: Form) -> Any:
    import pandas

    return pandas.DataFrame(EventLabels(sides, form).columns(events, form))
