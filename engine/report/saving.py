"""A fit saved with its page and its list of events, as `spcp fit` and a detached job leave it."""

import math
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..api.answers.base import contents_of
from ..api.answers.fit import Fit
from ..api.event_tables import EventLabels
from ..api.stored import load_in_place
from ..data.places import Place
from ..data.sharded import ShardedTable
from ..formats.output import EVENTS
from ..formats.remote_output import written
from ..formats.tables.output import write_named
from ..kernels.rows import View
from ..predictive.faults.events import Worst
from ..runtimes.events import worst_events
from ..runtimes.saving import Annex

SPARSEST, DENSE_ENTRIES = 20, 10_000_000  # the second stage is dense, so a large and sparser matrix goes without
MOST_EVENTS = 100_000  # in events.csv. A large cube has millions of spikes, which only Parquet holds well


def can_have_events(answer: Fit) -> bool:
    """False where the second stage cannot run, or would take far longer than the fit."""
    too_sparse = contents_of(answer).X.sparse and math.prod(answer.shape) > max(
        SPARSEST * answer.observed, DENSE_ENTRIES
    )
    return not (answer.status == "interrupted" or answer.Vt.dtype.kind == "c" or too_sparse)


def _write_piece(labels: EventLabels, folder: Place, events: np.ndarray, name: str) -> None:
    """The first is written even without events, so that the folder can be read."""
    import pyarrow.parquet as pq

    if len(events) or not name.strip("0-"):
        options = {"use_dictionary": ["variable", "column", "kind"], "write_statistics": ["cell", "start"]}
        with written(folder / f"part-{name}.parquet") as path:
            path.parent.mkdir(exist_ok=True)  # but never a stage that has been discarded
            pq.write_table(labels.table(events), path, **options)


def _for_one_process(answer: Fit, store: Any) -> Fit:
    """Where the rows are spread, the fit from its new store, of which only the rows that the page shows are read."""
    contents = contents_of(answer)
    if contents.comm is None and contents.X.rows is not None and not isinstance(contents.X.rows.blocks[0].x, View):
        return answer
    saved: Any = load_in_place(store)[0]
    if isinstance(contents.form, ShardedTable):
        contents_of(saved).form = contents.form
    return saved


def save_with_report(answer: Fit, output: Place, force: bool, name: str, with_events: bool = True) -> int | None:
    """`name` is X's, for the page's title. Returns the number of events, if they were looked for."""
    from .fit import fit_page

    contents, found = contents_of(answer), list[Worst]()
    located = contents.located_events() if with_events and can_have_events(answer) else None

    def write_events(place: Place) -> None:
        write = partial(_write_piece, EventLabels(contents.sides, contents.form), place / EVENTS)
        found.append(worst_events(located, MOST_EVENTS, write))

    def write_page(store: Any, folder: Path) -> None:
        saved = _for_one_process(answer, store)
        sides, form = contents_of(saved).sides, contents_of(saved).form
        for worst in found:
            write_named(folder / "events.csv", EventLabels(sides, form).columns(worst.events, form))
        (folder / "report.html").write_text(fit_page(name, saved, *found), encoding="utf-8")

    if located:
        answer.order()  # so that it is stored
    contents.save(output, force, Annex(write_page, write_events if located else None))  # type: ignore[arg-type]
    return found[0].total if found else None
