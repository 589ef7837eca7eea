"""`spcp apply` and `spcp update`."""

import json
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..api.answers import monitoring
from ..api.answers.applied import Applied
from ..api.answers.base import contents_of
from ..api.answers.model import Model, Predictor, monitor_of
from ..api.event_tables import events_frame
from ..api.result import DataWarning
from ..api.stored import load, load_with_store
from ..api.streaming import stream
from ..apps.table.new_rows import by_name, in_its_own_rows, long_shape
from ..data.input import Held
from ..data.unwrapping import origins_of
from ..formats.matrix import open_input, table_file
from ..formats.output import Superseded, is_being_replaced, staged
from ..formats.remote_output import check_target
from ..formats.stores.attributes import FIT
from ..formats.stores.store import Store
from ..formats.tables.output import write_frame
from ..formats.tables.table import read_table
from ..formats.writers import writer
from ..formats.writers.export import Exported
from ..predictive.faults.incidents import Incident
from ..predictive.monitor import Monitor
from ..runtimes.job import describe as job_of
from ..runtimes.job import share_of
from ..runtimes.saving import Annex
from ..runtimes.sharing import shared_out
from .answers import describe
from .context import check_agreement, is_first, options, places_in, report, runtime, together
from .inputs import placed, table_options, tell, what_was_read

OwnRows = Callable[[np.ndarray, float | None], Any]  # as `in_its_own_rows`, given the table
ALARM = 1  # the exit status with --fail-on-alarm and --fail-on-incident
TABLES, TABLE_ENTRIES = ("filled", "cleaned", "blame"), 2_000_000  # the parts that a table up to this size gets as CSV


def _model(args: Namespace) -> tuple[Monitor, Store]:
    """FIT and its store."""
    inner = args.fit / "model"  # in the output of `spcp table`
    found, store = load_with_store(inner if (inner / "zarr.json").exists() or is_being_replaced(inner) else args.fit)
    if not isinstance(found, Predictor):
        raise ValueError(f"{args.fit} is not a fit; give the output of `spcp fit`, `spcp table` or `spcp update`")
    return monitor_of(found), store


def _for_this_input(monitor: Monitor, args: Namespace) -> Monitor:
    """It knows the history's codes for a gap, unless --missing '' says that this input has none."""
    return replace(monitor, schema=monitor.schema._replace(codes=None, words=None)) if args.missing == "" else monitor


def _warn_of_unused_flags(args: Namespace, streaming: bool) -> None:
    if "cuda" in (args.device or ""):
        warnings.warn("spcp apply has no GPU path, so the CPU runs it despite --device", stacklevel=1)
    if streaming and (args.workers or args.scheduler or args.scheduler_file or args.cluster):
        warnings.warn("a stream is answered by this process alone, and uses no Dask cluster", stacklevel=1)


def _new(args: Namespace, monitor: Monitor, client: Any) -> tuple[Held, OwnRows | None]:
    """Whole on every rank, or read by the workers. Of a long table, also the way back to its rows."""
    path, schema, own_rows = args.input.resolve(), monitor.schema, None
    if schema.names and (file := together(args, lambda: table_file(path))):
        table = together(args, lambda: read_table(file, args.variable, **table_options(args)))
        if is_first(args):
            tell(args, table)
        long = long_shape(table, schema.names)
        held, own_rows = (
            by_name(table, schema.names, long),
            long and partial(in_its_own_rows, table, long, schema.names),
        )
        held = held._replace(form=replace(held.form, name=path.name, origins=origins_of(path)))
    else:
        several = ",".join(str(grid.name) for grid in schema.grids or () if grid.name)
        axis = int(args.axis) if args.axis and args.axis.lstrip("-").isdigit() else args.axis
        axis = schema.axis if axis is None and schema.time is None else axis
        reading = {"variable": args.variable or several or None, "axis": axis, **table_options(args)}
        source = partial(open_input, path, unstored="missing" if schema.sparse else None, **reading)
        held = together(args, source) if client is None else placed(args, client, source)
    return held._replace(
        form=replace(held.form, origins=held.form.origins + origins_of(args.fit, role="fit"))
    ), own_rows


def _stream(args: Namespace) -> int:
    if args.output or args.comm is not None:
        raise ValueError("a stream is answered on stdout by one process; leave out -o and mpirun")
    separator = {"tab": "\t", "\\t": "\t", "space": " "}.get(args.sep, args.sep)
    lines = (line.decode(args.encoding or "utf-8", "replace") for line in sys.stdin.buffer)
    missing, failed = filter(None, (args.missing or "").split(",")), False
    kinds = set()
    monitor = _for_this_input(_model(args)[0], args)
    try:
        for answer in stream(monitor, lines, args.false_alarms, missing, separator, args.decimal):
            kinds.add("error" in answer)
            failed |= (args.fail_on_alarm and answer.get("alarm", False)) or (
                args.fail_on_incident and "incident" in answer
            )
            print(json.dumps(answer), flush=True)
    except BrokenPipeError:  # the reader has had enough, as `head` does
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    if kinds == {True}:
        raise ValueError("no line of the stream could be read")
    return ALARM * failed


def _write_files(
    name: str,
    facts: dict[str, Any],
    events: np.ndarray,
    incidents: list[Incident],
    own_rows: OwnRows | None,
    store: Any,
    folder: Path,
) -> None:
    import pandas

    from ..report.applied import applied_page

    applied: Any = load(store)
    saved = contents_of(applied)
    sides, abnormality = saved.sides, saved.scored[0]
    labels = np.arange(len(abnormality)) if sides.labels[sides.time] is None else sides.labels[sides.time]
    alarms = {"sample": labels, "abnormality": abnormality, "alarm": abnormality > facts["limit"]}
    write_frame(folder / "alarms.csv", pandas.DataFrame(alarms))
    write_frame(folder / "events.csv", events_frame(events, sides, saved.form))
    listed = saved.listed(incidents, facts["limit"])
    write_frame(
        folder / "incidents.csv", listed.assign(columns=["; ".join(map(str, own)) for own in listed["columns"]])
    )
    for part in TABLES if not sides.cube and saved.shape[0] * saved.shape[1] <= TABLE_ENTRIES else ():
        if own_rows:
            write_frame(
                folder / f"{part}.csv", own_rows(saved.matrix(part, slice(None)), 0.0 if part == "blame" else None)
            )
            continue
        exported = Exported(part, partial(saved.matrix, part), saved.form, part != "blame")
        writer(folder / f"{part}.csv", exported)(folder / f"{part}.csv", exported)
    (folder / "report.html").write_text(applied_page(name, saved, facts, events, incidents), encoding="utf-8")


def save_with_files(
    applied: Applied, output: Any, force: bool, name: str, false_alarms: float, own_rows: OwnRows | None = None
) -> dict[str, Any]:
    """The store, with its page and its lists. Returns what `--json` prints."""
    from ..report.applied import verdict

    contents, facts = contents_of(applied), applied.summary(false_alarms)
    events, incidents = contents.events(), contents.incidents(false_alarms)
    listed = contents.listed(incidents, facts["limit"])
    facts |= {"events": len(events), "incidents": len(incidents), "ongoing": int(listed.ongoing.sum())}
    facts["verdict"] = verdict(listed)
    contents.save(output, force, Annex(partial(_write_files, name, facts, events, incidents, own_rows)))
    return facts


def apply(args: Namespace) -> int:
    share_of("--false-alarms", args.false_alarms)
    job_of(device=args.device)
    _warn_of_unused_flags(args, streaming=str(args.input) == "-")
    if str(args.input) == "-":
        return _stream(args)
    if not args.output:
        raise ValueError("name a folder for the answer with -o, or give - as NEW to read a stream")
    options(args)
    monitor = together(args, lambda: _for_this_input(_model(args)[0], args))
    with runtime(args) as where:
        held, own_rows = _new(args, monitor, where["client"])
        applied = monitoring.apply(monitor, held, threads=args.threads, whole=True, **where)
        contents_of(applied).facts["read"] = what_was_read(held)
        facts = save_with_files(applied, args.output, args.force, args.input.name, args.false_alarms, own_rows)
    for caution in facts["warnings"] if is_first(args) else ():
        warnings.warn(caution, DataWarning, stacklevel=1)
    lines = [facts["verdict"], f"  alarms       {facts['message']}", f"  events       {facts['events']}"]
    report(args, facts, [*lines, f"  report       {args.output / 'report.html'}"])
    return ALARM * bool((facts["alarms"] and args.fail_on_alarm) or (facts["incidents"] and args.fail_on_incident))


def _saved_update(args: Namespace, model: Model, store: Store, in_place: bool) -> bool:
    """False if another update came first."""
    if not in_place:
        model.save(args.output, force=args.force)
        return True
    with suppress(Superseded):
        with staged(args.output, True, expected=store.is_at) as folder:
            model.save(folder)
        return True
    return False


def _by_the_first(args: Namespace, action: Callable[[], Any]) -> Any:
    return shared_out(lambda _: action(), args.comm, None)


def update(args: Namespace) -> None:
    check_agreement(args)
    monitor, store = _by_the_first(args, partial(_model, args))
    # At a URL the earlier output is removed first, so an update that failed there would lose the model.
    in_place = isinstance(store.path, Path) and store.kind != FIT and args.output.resolve() == store.path
    if not (in_place and args.force):  # else it is ours, and keeps the files that were added to it
        sources = [*places_in(args.input), *[args.fit] * (not in_place)]
        _by_the_first(args, partial(check_target, args.output, args.force, sources))
    with runtime(args) as where:
        batch = _new(args, monitor, where["client"])[0]
        while True:
            grown = monitoring.updated(
                _for_this_input(monitor, args), batch, forget=args.forget, threads=args.threads, whole=True, **where
            )
            schema = grown.schema._replace(codes=monitor.schema.codes, words=monitor.schema.words)
            model = Model(replace(grown, schema=schema))
            if _by_the_first(args, partial(_saved_update, args, model, store, in_place)):
                break
            monitor, store = _by_the_first(args, partial(_model, args))  # this batch goes into the other's model
    report(args, model.summary(), [*describe(model), f"  saved to     {args.output}"])
