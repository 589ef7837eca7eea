"""What runs on a Dask worker: a mailbox a job, filled through the worker's own server and connections."""

import asyncio
import queue
import time
import traceback
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import closing, suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...data.arrays import as_block
from ...kernels.rows import Rows
from ...model.comm import Communicator
from ...model.problem import Problem
from ...solvers.base import Step
from ...solvers.driver import Run
from ...tsqr.links import RankFailure
from ..checkpoint import State
from ..job import Job, Worker
from . import internals
from .allocator import keep_freed_memory
from .stashes import remove, scratch_folder

HANDLER = "splitspcp_deliver"
USABLE = 0.85  # of its memory limit: at 0.95 a worker is killed
INLINE_BYTES = 1 << 20  # up to here, plain bytes in a message cost less than Dask's serialisation of an array


class PeerLost(RankFailure):
    """Another worker of the job cannot be reached."""


class Order(NamedTuple):
    program: Callable[..., Any]  # of the rows, the communicator, a Reporter and the other arrays
    job: str
    scratch: str  # names the folder for the ranks' own files
    sparse: bool


class News(NamedTuple):
    history: list[dict[str, Any]]
    state: State | None
    error: BaseException | None


class Inventory(NamedTuple):
    summary: Any
    metas: dict[str, np.ndarray]  # no rows of each array
    sizes: dict[str, int]  # of each piece


class Mailbox:
    def __init__(self) -> None:
        self.queues: dict[int, queue.SimpleQueue[np.ndarray]] = defaultdict(queue.SimpleQueue)
        self.closed = False
        self.stop: str | None = None  # the client's wish, as a status
        self.history: list[dict[str, Any]] = []  # for the client to fetch, like the state
        self.state: State | None = None
        self.error: BaseException | None = None
        self.pieces: dict[str, np.ndarray] = {}  # of the answer, until the client takes them over
        self.inventory = Inventory(None, {}, {})


def _boxes(worker: Any) -> dict[str, Mailbox]:
    """Empty while no job runs."""
    return getattr(internals.handlers(worker).get(HANDLER), "boxes", {})


def _focus(worker: Any, on: bool) -> None:
    """While a job runs, lift two things that slow it: the worker's profiler, which takes
    the GIL a hundred times a second, and the nanny's malloc setting."""
    internals.run_profiler(worker, not on)
    keep_freed_memory(on)


def open_mailbox(job: str, size: int, dask_worker: Any) -> None:
    if not _boxes(dask_worker):
        boxes: dict[str, Mailbox] = {}

        def deliver(job: str, source: int, data: Any, dtype: str, shape: tuple[int, ...]) -> None:
            if job in boxes:
                boxes[job].queues[source].put(np.frombuffer(data, dtype).reshape(shape))

        deliver.boxes = boxes  # type: ignore[attr-defined]
        internals.handlers(dask_worker)[HANDLER] = deliver
        _focus(dask_worker, True)
    box = _boxes(dask_worker)[job] = Mailbox()
    box.queues.update({source: queue.SimpleQueue() for source in range(size)})


def close_mailbox(job: str, dask_worker: Any) -> None:
    """Ends the job's task on this worker, if it still runs, and leaves nothing behind."""
    if _boxes(dask_worker):
        _boxes(dask_worker).pop(job, Mailbox()).closed = True
        if not _boxes(dask_worker):
            del internals.handlers(dask_worker)[HANDLER]
            _focus(dask_worker, False)


def poll(job: str, stop: str | None, dask_worker: Any) -> News:
    box = _boxes(dask_worker)[job]
    box.stop, state, box.state = stop, box.state, None
    return News([box.history.pop(0) for _ in range(len(box.history))], state, box.error)


def inventory(job: str, dask_worker: Any) -> Inventory:
    return _boxes(dask_worker)[job].inventory


def hand_over(job: str, dask_worker: Any) -> dict[str, np.ndarray]:
    return _boxes(dask_worker)[job].pieces


def publish(job: str, dask_worker: Any) -> None:
    """Turn the answer's pieces into plain data on this worker, as a scatter does."""
    internals.hold(dask_worker, _boxes(dask_worker)[job].pieces)


def piece_key(name: str, job: str, start: int) -> str:
    return f"splitspcp{name}-{job}-{start}"


class WorkerLink:
    """Messages go one way, unanswered, on one of the worker's pooled connections for each peer."""

    buffered = True

    def __init__(self, job: str, addresses: list[str]) -> None:
        from distributed import get_worker

        self.worker: Any = get_worker()
        self.job, self.addresses = job, addresses
        self.rank, self.size = addresses.index(self.worker.address), len(addresses)
        if job not in _boxes(self.worker):
            raise RankFailure("the job was ended")
        self.box, self.key = _boxes(self.worker)[job], self.worker.get_current_task()
        self.outboxes: dict[int, asyncio.Queue] = {}
        self.carriers: list[Future] = []
        self.failure: Exception | None = None
        self.abandoned = False
        self.loop = internals.event_loop(self.worker)

    def check(self) -> None:
        if internals.is_abandoned(self.worker, self.key):
            self.loop.call_soon_threadsafe(close_mailbox, self.job, self.worker)  # the client may be gone
            self.abandoned = True
            raise PeerLost("the job's task was cancelled, or its worker is closing")
        if self.box.closed:
            raise RankFailure("the job was ended")
        if self.failure:
            raise self.failure

    async def _carry(self, outbox: asyncio.Queue, address: str) -> None:
        try:
            async with internals.connection(self.worker, address) as write:
                while message := await outbox.get():
                    await write(message)
        except internals.DaskChanged as error:
            self.failure = error
        except Exception as error:
            self.failure = PeerLost(f"cannot reach {address}: {error}")

    def send(self, array: np.ndarray, to: int) -> None:
        if to not in self.outboxes:
            self.outboxes[to] = asyncio.Queue()
            carrier = self._carry(self.outboxes[to], self.addresses[to])
            self.carriers.append(internals.on_event_loop(self.worker, carrier))
        data = array.tobytes() if array.nbytes <= INLINE_BYTES else internals.serialized(array.flatten())
        message = {"op": HANDLER, "reply": False, "job": self.job, "source": self.rank, "data": data}
        self.loop.call_soon_threadsafe(
            self.outboxes[to].put_nowait, {**message, "dtype": array.dtype.str, "shape": array.shape}
        )

    def _wait(self, get: Callable[..., Any]) -> Any:
        while True:
            self.check()
            with suppress(queue.Empty, TimeoutError):
                return get(timeout=0.05)

    def receive(self, source: int) -> np.ndarray:
        return np.require(self._wait(self.box.queues[source].get), requirements=["A", "W"])

    def close(self) -> None:
        """Sends what is left. A message that cannot leave is an error, or its receiver would wait for ever."""
        for outbox in self.outboxes.values():
            self.loop.call_soon_threadsafe(outbox.put_nowait, None)
        try:
            for carrier in self.carriers:
                self._wait(carrier.result)
            self.check()
        finally:
            for carrier in self.carriers:
                carrier.cancel()


class Reporter:
    """The watcher of a Dask rank. Rank 0 leaves progress for the client, and now and then the state."""

    def __init__(self, link: WorkerLink, comm: Communicator, token: str) -> None:
        self.link, self.comm, self.token, self.due = link, comm, token, 0
        self.last = 0, time.monotonic()

    def localised(self, job: Job) -> Job:
        """The job within this worker's threads and memory."""
        worker = self.link.worker
        limit = internals.memory_limit(worker)
        allowed = Worker(int(USABLE * limit) if limit else None, scratch_folder(worker, self.token))
        return replace(job, threads=job.threads or internals.threads(worker), worker=allowed)

    def __call__(self, run: Run, problem: Problem, step: Step) -> str | None:
        done, began = len(run.history), time.monotonic()
        self.due = self.due or done + 10
        if done >= self.due:
            _, s, V = step.factors()
            # The next one falls due after a second, or after fifty times as long as this one took.
            pace = (began - self.last[1]) / (done - self.last[0])
            self.last = done, time.monotonic()
            self.due = done + self.comm.broadcast(1 + int(max(1.0, 50 * (self.last[1] - began)) / pace))
            if self.comm.rank == 0:
                self.link.box.state = State(None, s, V, problem.lam, replace(problem.tuner), list(run.history))
        return self.listen(run.history[-1])

    def listen(self, entry: dict[str, Any] | None) -> str | None:
        self.link.check()
        if entry and self.comm.rank == 0:
            self.link.box.history.append(entry)
        return self.link.box.stop


def _run(order: Order, link: WorkerLink, starts: list[int], values: list[Any], masks: list[Any], *others: Any) -> None:
    with closing(link):
        comm, blocks = Communicator(link), zip(values, masks, starts, strict=True)
        rows = Rows(comm.together(lambda: [as_block(*block, keep_sparse=order.sparse) for block in blocks]))
        arrays, summary = order.program(rows, comm, Reporter(link, comm, order.scratch), *others)
    for name, array in arrays.items():
        for start, lo, hi in zip(starts, rows.edges, rows.edges[1:], strict=False):
            link.box.pieces[piece_key(name, order.job, start)] = array[lo:hi]
    metas, sizes = {name: a[:0] for name, a in arrays.items()}, {key: a.nbytes for key, a in link.box.pieces.items()}
    link.box.inventory = Inventory(summary if comm.rank == 0 else None, metas, sizes)


def run_rank(order: Order, addresses: list[str], *parts: list[Any]) -> None:
    """The one long task. `parts` are this rank's blocks: first row, X, mask, and what else the program needs.

    Its answer or its error waits in the mailbox. It leaves the worker's pool of threads, so that tasks which Dask has
    sent to this worker, such as those that load another job's X, need not wait for the job's end.
    """
    from distributed import secede

    with suppress(RankFailure):  # the job was ended before this began
        link = WorkerLink(order.job, addresses)
        secede()
        try:
            _run(order, link, *parts)
        except Exception as error:
            error.add_note("on a Dask worker:\n" + "".join(traceback.format_tb(error.__traceback__)))
            link.box.error = error.with_traceback(None)
        if link.abandoned:
            remove(order.scratch, link.worker)
