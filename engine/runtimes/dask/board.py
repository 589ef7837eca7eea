"""The list of a cluster's jobs, and which workers each holds.

It is kept in the scheduler's metadata. The functions that take a `scheduler` run there, through `ask`, one at a time,
so they need no lock. A job holds its workers only while its client is connected, so a killed one frees them at once.
"""

import pickle
import time
from collections.abc import Callable
from typing import Any, NamedTuple
from weakref import WeakSet

from . import internals
from .internals import WorkerView

METADATA, HANDLER = "splitspcp-jobs", "splitspcp_board"
WAITING, RUNNING, DONE, FAILED, CANCELLED = "waiting", "running", "done", "failed", "cancelled"
ACTIVE = WAITING, RUNNING
KEPT = {True: 1000, False: 20}  # ended jobs that stay on the list, by whether they were detached
EVERY = "all"  # stands for the workers of a job that takes them all, with any that join later

_opened: WeakSet[Any] = WeakSet()  # the clients whose scheduler has the HANDLER

Record = dict[str, Any]
Wanted = int | tuple[str, ...] | None  # how many workers, or their names, addresses or hosts, or all


def _open(dask_scheduler: Any) -> None:
    def answer(request: bytes) -> bytes:
        function, args = pickle.loads(request)  # as the scheduler does with any task
        try:
            return pickle.dumps(function(*args, dask_scheduler))
        except (ValueError, internals.DaskChanged) as error:  # the client's to raise, and not the scheduler's to log
            return pickle.dumps(error)

    internals.handlers(dask_scheduler)[HANDLER] = answer


def ask(client: Any, function: Callable[..., Any], *args: Any) -> Any:
    """As `Client.run_on_scheduler`, which would add a line to the scheduler's log several times a second."""
    if client not in _opened:
        client.run_on_scheduler(_open)
        _opened.add(client)
    reply = pickle.loads(internals.ask_scheduler(client, HANDLER, pickle.dumps((function, args))))
    if isinstance(reply, Exception):
        raise reply
    return reply


def new_record(job_id: str, name: str, client: str, output: str | None = None) -> Record:
    """`client` is the id of the one that leads the job. Only a job with an `output` can be detached."""
    public = {"id": job_id, "name": name, "state": WAITING, "detached": False, "output": output}
    public |= dict.fromkeys(("submitted", "ended", "waiting_for", "workers", "progress", "error", "outcome"))
    return {**public, "client": client, "cancel": False, "queued": None, "wanted": None, "held": None}


def leader_key(job_id: str) -> str:
    """Of the task that leads a detached job, and of the published dataset that keeps that task."""
    return f"splitspcp-job-{job_id}"


def _end(record: Record, state: str, **fields: Any) -> None:
    record.update(fields, state=state, ended=time.time(), waiting_for=None, queued=None, held=None)


def _records(scheduler: Any) -> dict[str, Record]:
    """By id, oldest first, and up to date with the clients and the tasks that have gone."""
    if scheduler.get_metadata([METADATA], None) is None:
        scheduler.set_metadata([METADATA], {})
    records: dict[str, Record] = scheduler.get_metadata([METADATA])
    for record in records.values():
        if record["state"] not in ACTIVE:
            continue
        left = record["client"] and not internals.is_connected(scheduler, record["client"])
        if left and (record["cancel"] or not record["detached"]):
            _end(record, CANCELLED, error=None if record["cancel"] else ["CancelledError", "its client has left"])
        elif record["detached"] and internals.task_state(scheduler, leader_key(record["id"])) in (None, "erred"):
            cause = "the task that led it is gone; its workers died under it, or the cluster was restarted"
            _end(record, FAILED, error=["RuntimeError", cause])
        elif left:  # Dask starts its leader again on another worker
            record.update(state=WAITING, client=None, queued=None, held=None)
    return records


def enter(record: Record, scheduler: Any) -> None:
    records = _records(scheduler)
    for detached, count in KEPT.items():
        ended = [each for each in records.values() if each["ended"] and each["detached"] == detached]
        for old in ended[:-count]:
            del records[old["id"]]
    records[record["id"]] = {**record, "submitted": time.time()}


def hand_over(job_id: str, scheduler: Any) -> None:
    """From the client that has submitted a job to its leading task."""
    update(job_id, {"detached": True, "client": None}, scheduler)


def take_over(job_id: str, client: str, scheduler: Any) -> bool:
    """For the leading task. False if it must wait for `hand_over`."""
    record = _records(scheduler)[job_id]
    if record["state"] not in ACTIVE:
        record["cancel"] = True
    elif record["detached"]:
        record.update(client=client, queued=None, held=None)
    return bool(record["cancel"] or record["detached"])


def update(job_id: str, fields: dict[str, Any], scheduler: Any) -> bool:
    """Returns whether the job is to be cancelled."""
    record = _records(scheduler).get(job_id)
    if record and record["state"] in ACTIVE:
        record.update(fields)
    return bool(record and record["cancel"])


def end(job_id: str, state: str, fields: dict[str, Any], scheduler: Any) -> None:
    record = _records(scheduler).get(job_id)
    if record and record["state"] in ACTIVE:
        _end(record, state, **fields)


def ask_to_cancel(job_id: str, scheduler: Any) -> None:
    record = _records(scheduler).get(job_id)
    if record and record["state"] in ACTIVE:
        record["cancel"] = True
        if record["client"] is None:  # nothing runs that could hear of it
            _end(record, CANCELLED)


def listed(job_id: str | None, scheduler: Any) -> list[Record]:
    """Copies of all records, or of the one with this id."""
    found = [dict(each) for each in _records(scheduler).values() if job_id in (None, each["id"])]
    for record in found:
        if record["state"] == WAITING and record["client"] is None:
            blocked = obstacle([leader_key(record["id"])], None, scheduler)
            record["waiting_for"] = blocked.words if blocked else "a worker"
    return found


def _taken(record: Record, workers: list[WorkerView], free: list[str]) -> list[str]:
    """The workers that a job holds, or else those that it is next in line for."""
    held, wanted = record["held"], record["wanted"]
    if held is not None and held != EVERY:
        return list(held)
    if isinstance(wanted, int):
        return free[:wanted]
    return [worker.address for worker in workers if wanted is None or set(wanted) & worker.names]


class Claim(NamedTuple):
    workers: list[str] | str | None  # their addresses, or EVERY; None if the job must wait
    behind: str | None = None  # the id of a job that it waits for


def claim(job_id: str, wanted: Wanted, scheduler: Any) -> Claim:
    """Jobs get their workers in the order in which they first asked, all at once: two jobs that each held some would
    wait for each other for ever. A job that has lost workers keeps the others, and takes any free replacement."""
    records = _records(scheduler)
    own = records[job_id]
    own.update(wanted=wanted, queued=own["queued"] or time.time())
    workers = sorted(internals.workers_of(scheduler), key=lambda worker: (worker.paused, len(worker.running)))
    known = {name for worker in workers for name in worker.names}
    if isinstance(wanted, tuple) and workers and own["held"] is None and (unknown := set(wanted) - known):
        addresses = ", ".join(sorted(worker.address for worker in workers))
        raise ValueError(f"the cluster has no worker named {min(unknown)!r}; its workers are {addresses}")

    # One that has lost all its workers stands in no one's way.
    others = [each for each in records.values() if each is not own and each["queued"] and each["held"] != []]
    ahead = [each for each in others if each["held"] or each["queued"] < own["queued"]]
    free, holders = [worker.address for worker in workers], dict[str, str]()
    for other in sorted(ahead, key=lambda each: (not each["held"], each["queued"])):
        holders = {**dict.fromkeys(_taken(other, workers, free), str(other["id"])), **holders}
        free = [address for address in free if address not in holders]

    if wanted is None:
        own["held"] = None if ahead else EVERY
        return Claim(own["held"], ahead[0]["id"] if ahead else None)
    asked = _taken({"held": None, "wanted": wanted}, workers, [worker.address for worker in workers])
    if isinstance(wanted, int):
        chosen = sorted(free, key=lambda address: address not in (own["held"] or ()))[:wanted]
        asked = [*chosen, *holders][: len(asked)]
    blocked = [holders[address] for address in asked if address in holders]
    if blocked and own["held"] is None:
        return Claim(None, blocked[0])
    granted = [address for address in asked if address not in holders]
    own["held"] = granted if granted or own["held"] is not None else None
    return Claim(granted, blocked[0] if blocked else None)


def release(job_id: str, scheduler: Any) -> None:
    update(job_id, {"queued": None, "held": None}, scheduler)


class Obstacle(NamedTuple):
    words: str  # as in "waiting for ..."
    stuck: bool  # whether the worker is paused with no task at work that could free its memory


def obstacle(keys: list[Any], addresses: list[str] | None, scheduler: Any) -> Obstacle | None:
    """Why the tasks that lead to these keys do not run, on these workers or on any. None if some do."""
    pending, sent_to = internals.unfinished(scheduler, keys)
    workers = internals.workers_of(scheduler)
    if not pending or any(pending & worker.running for worker in workers):
        return None
    workers = [worker for worker in workers if worker.address in (sent_to or addresses or [worker.address])]
    for worker in workers:
        if worker.paused:
            return Obstacle(f"the paused worker {worker.address}, which is short of memory", not worker.running)
    busy = [worker.address for worker in workers if len(worker.running) >= worker.threads]
    return Obstacle(f"the busy worker {busy[0]}, whose threads all run other tasks", False) if busy else None
