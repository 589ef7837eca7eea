"""A fit saved with its page and its list of events, as `spcp fit` and a detached job leave it."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from ..api.answers.base import contents_of
from ..api.answers.fit import Fit
from ..api.ordering import events_frame
from ..api.stored import load, load_with_store
from ..data.forms import Form
from ..data.places import Place
from ..data.sharded import ShardedTable
from ..formats.stores.shards import InPlace
from ..formats.tables.output import write_frame
from ..predictive.faults.events import Worst

SPARSEST, DENSE_ENTRIES = 20, 10_000_000  # the second stage is dense, so a large and sparser matrix goes without
MOST_EVENTS = 100_000  # in events.csv. A large cube has millions of spikes, which the sparse part holds far better


def events_of(answer: Fit) -> Worst | None:
    """None where the second stage cannot run, or would take far longer than the fit."""
    entries, contents = math.prod(answer.shape), contents_of(answer)
    too_sparse = contents.X.sparse and entries > max(SPARSEST * answer.observed, DENSE_ENTRIES)
    if answer.status == "interrupted" or answer.Vt.dtype.kind == "c" or too_sparse:
        return None
    if isinstance(contents.form, ShardedTable):
        return contents.stage.worst_events(answer.observed, MOST_EVENTS)
    events = contents.events()
    return Worst(events, len(events))


def write_events(folder: Path, fitted: Fit, events: np.ndarray) -> None:
    contents = contents_of(fitted)
    write_frame(folder / "events.csv", events_frame(events[:MOST_EVENTS], contents.sides, contents.form))


def _saved(store: Any, form: Form) -> Any:
    """The fit from its new store. Of a sharded table, only the rows and the labels that the page shows are read."""
    if not isinstance(form, ShardedTable) or form.shape[0] < form.shape[1]:
        return load(store)
    saved: Any = load_with_store(store, lambda found, _: InPlace(found))[0]
    contents_of(saved).form = form
    return saved


def save_with_report(answer: Fit, output: Place, force: bool, name: str, events: Worst | None) -> None:
    """`name` is X's, for the page's title."""
    from .fit import fit_page

    def write_page(store: Any, folder: Path) -> None:
        saved = _saved(store, contents_of(answer).form)
        if events is not None:
            write_events(folder, saved, events.events)
        (folder / "report.html").write_text(fit_page(name, saved, events), encoding="utf-8")

    contents_of(answer).save(output, force, write_page)  # type: ignore[arg-type]
