"""The client's side of a Dask job: deal out the rows, start one task a worker, and watch over them."""

import threading
import time
import uuid
from collections.abc import Callable
from concurrent.futures import CancelledError
from contextlib import ExitStack, closing, suppress
from typing import Any, NamedTuple

import numpy as np

from ..checkpoint import State
from ..job import Job
from ..listening import Listener
from . import board, ticket
from . import worker as remote
from .answer import collected
from .chunks import as_dask
from .client import off_the_pool
from .placement import Placed, placement
from .session import Session, WorkerLost
from .ticket import Ticket

ATTEMPTS = 6
LONGEST_SILENCE = 1.0  # seconds between two polls for progress


class Done(NamedTuple):
    summary: Any  # rank 0's
    arrays: dict[str, Any]  # Dask arrays, in the blocks of X
    X: Any
    mask: Any


def _wake_after_each(tasks: list[Any], woken: threading.Event) -> None:
    """Dask's own callbacks run in a pool, which logs a traceback for each one that falls due while Python exits."""
    with suppress(Exception, CancelledError):
        for task in tasks:
            task.exception()
            woken.set()


class Coordinator(Session):
    """Runs one program on the cluster, again from its last state whenever a worker is lost."""

    def __init__(self, client: Any, listen: Listener, job: Job, name: str) -> None:
        """`name` says what the job does, in the list of the cluster's jobs."""
        super().__init__(client, listen, job.on_workers)
        self.device, self.name = job.device, name
        self.state: State | None = None
        self.stays_small = False  # whether the client is to hold no large answer, as when a command saves it at once

    def adopt(self, X: Any, name: str = "X") -> Any:
        return as_dask(X, self.client, name)

    def run(
        self, program: Callable[[State | None], Any], X: Any, mask: Any, *others: Any, sparse: bool = False
    ) -> Done:
        """`others` are arrays with a row for each of X's."""
        X, mask = self.adopt(X), mask if mask is None else self.adopt(mask, "mask")
        if mask is not None and mask.shape != X.shape:
            raise ValueError(f"mask has shape {mask.shape}, but X has shape {X.shape}")
        arrays = [X, mask, *map(self.adopt, others)]
        with off_the_pool(), ExitStack() as stack:
            self.ticket = ticket.current.get() or stack.enter_context(Ticket.attached(self.client, self.name).in_use())
            if self.wanted is not None:  # X is to be loaded by the job's own workers
                stack.enter_context(self.turn())
            data = stack.enter_context(closing(placement(self, arrays, self.device, sparse)))
            with suppress(WorkerLost):  # each attempt loads what is still missing
                data.load()
            with self.turn():
                for attempt in range(ATTEMPTS):
                    try:
                        order = remote.Order(program(self.state), uuid.uuid4().hex, data.scratch, sparse)
                        return Done(*self._attempt(order, data.place(), data.arrays[0].chunks[0]), *data.for_parts())
                    except WorkerLost as error:
                        cause, self.news["state"] = str(error), board.WAITING
                        self.pause(0.2 * (attempt + 1))
        raise RuntimeError(f"gave up after losing a Dask worker {ATTEMPTS} times; are they out of memory? ({cause})")

    def _attempt(self, order: remote.Order, placed: Placed, sizes: tuple[int, ...]) -> tuple[Any, dict[str, Any]]:
        client, job, addresses = self.client, order.job, list(placed.plan)
        starts, tasks = np.cumsum([0, *sizes]).tolist(), []
        try:
            self.call(addresses, remote.open_mailbox, job, len(addresses))
            for rank, (worker, blocks) in enumerate(placed.plan.items()):
                parts = [[column[i] for i in blocks] for column in (starts, *placed.columns)]
                where = {"workers": [worker], "key": f"splitspcp-{job}-{rank}", "priority": 1000}
                tasks.append(client.submit(remote.run_rank, order, addresses, *parts, **where))
            self.news |= {"state": board.RUNNING, "workers": addresses}
            self._watch(job, addresses, tasks)
            self.ticket.post(**self.news)
            return collected(self, job, addresses, sizes, self.stays_small)
        finally:
            self._wind_up(job, addresses, tasks)

    def _wind_up(self, job: str, addresses: list[str], tasks: list[Any]) -> None:
        """The tasks end once their mailboxes close. They return nothing, so that Dask has no error to log."""
        with suppress(Exception):  # the cluster may be gone
            for address in set(addresses) & set(self.client.nthreads()):
                with suppress(WorkerLost):
                    self.call([address], remote.close_mailbox, job)
        for task in tasks:
            task.release()

    def _watch(self, job: str, addresses: list[str], tasks: list[Any]) -> None:
        """Sleeps as much as it can: on one machine, the client's time is taken from the workers."""
        began, due = time.monotonic(), 0.0
        threading.Thread(target=_wake_after_each, args=(tasks, self.woken), daemon=True).start()
        while True:
            ended = [task.status for task in tasks if task.status != "pending"]
            if ended or time.monotonic() > due:
                self.check_alive(addresses)  # a task that is pinned to a lost worker would wait for ever
                news = self.call(addresses if ended else addresses[:1], remote.poll, job, self.stop)
                self.state = news[addresses[0]].state or self.state
                due = time.monotonic() + min(LONGEST_SILENCE, 0.1 + 0.3 * (time.monotonic() - began))
                for entry in news[addresses[0]].history:
                    self.stop, self.news["progress"] = self.stop or self.listen(entry), entry
                if news[addresses[0]].history:
                    self.waits_for(None)
                elif not ended:
                    self.watch_for_obstacles(tasks)
                errors = [each.error for each in news.values() if each.error]
                for error in errors:
                    if not isinstance(error, remote.PeerLost):
                        raise error
                for task in tasks:
                    if task.status == "error" and type(task.exception()).__name__ != "KilledWorker":
                        raise task.exception()
                if errors or set(ended) - {"finished"}:
                    raise WorkerLost(str(errors[0]) if errors else "a task was lost")
                if len(ended) == len(tasks):
                    return
            self.pause(0.1, running=True)
