"""`--detach`, and `spcp jobs`."""

import sys
import time
from argparse import Namespace
from concurrent.futures import CancelledError
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

from ..api.handle import attach, described, outcome_of
from ..data.places import Files, Url
from ..runtimes.dask import board
from ..runtimes.dask.detached import detach
from ..runtimes.listening import progress_line
from .context import read_files, report, standing_cluster


def _run_command(args: Namespace, client: Any) -> dict[str, Any]:
    """As the job's leader runs it."""
    args.leader, args.outcome, args.quiet = client, {"said": []}, True
    module, name = args.run.split(".")
    getattr(import_module(f".{module}", __package__), name)(args)
    return dict(args.outcome)


def hand_over(args: Namespace) -> None:
    """The command goes to the cluster, with its flags checked already. The workers may stand in another folder."""
    for place in read_files(args):
        if isinstance(place, Path) and not place.exists():
            raise FileNotFoundError(f"{place} does not exist")
    places = {name: value.resolve() for name, value in vars(args).items() if isinstance(value, Path | Url | Files)}
    command = Namespace(**{**vars(args), **places, "detach": False})
    name = f"{args.run.split('.')[1]} {args.input.name}"
    with standing_cluster(args) as client:
        job_id = detach(client, partial(_run_command, command), name, str(command.output), [])
        facts = attach(job_id, client).summary()
    report(args, facts, [f"job {job_id} is on the cluster; `spcp jobs wait {job_id}` waits for it there"])


def _line(job: dict[str, Any]) -> str:
    if job["state"] in board.ACTIVE:
        progress = progress_line(job["progress"]) if job["progress"] else ""
        note = f"waiting for {job['waiting_for']}" if job["waiting_for"] else progress
    else:
        note = job["error"] or (job["output"] if job["state"] == board.DONE else None) or ""
    submitted = time.strftime("%m-%d %H:%M:%S", time.localtime(job["submitted"]))
    return f"{job['id']}  {job['state']:9}  {submitted}  {job['name']:20}  {note}".rstrip()


def listing(args: Namespace) -> None:
    with standing_cluster(args) as client:
        jobs = [described(record) for record in board.ask(client, board.listed, None)]
    report(args, {"jobs": jobs}, [_line(job) for job in jobs] or ["this cluster has no jobs"])


def wait(args: Namespace) -> None:
    with standing_cluster(args) as client:
        handle = attach(args.id, client, progress=not args.quiet)
        try:
            outcome = outcome_of(handle)
        except CancelledError as error:
            raise RuntimeError(str(error)) from None
        job = handle.summary()
    warnings = [f"spcp: warning: {warning}" for warning in outcome["facts"].get("warnings", [])]
    for line in [*outcome.get("said", []), *warnings]:
        print(line, file=sys.stderr)
    report(args, {**outcome["facts"], **{name: job[name] for name in ("id", "state", "output")}}, outcome["lines"])


def cancel(args: Namespace) -> None:
    with standing_cluster(args) as client:
        handle = attach(args.id, client)
        cancelled, job = handle.cancel(), handle.summary()
    report(args, job, [f"job {args.id} is cancelled" if cancelled else f"job {args.id} had ended: {job['state']}"])
