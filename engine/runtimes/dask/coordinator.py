"""The client's side of a Dask job: deal out the rows, start one task a worker, and watch over them."""

import threading
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from ..checkpoint import State
from ..devices import has_gpu, worker_speed
from ..watching import Listener
from . import worker as remote
from .chunks import deal, futures_of_blocks, in_row_blocks

ATTEMPTS = 6
WORKER_WAIT = 60.0  # seconds for a lost worker's replacement, when it was the last


class WorkerLost(RuntimeError):
    pass


class Coordinator:
    """Runs one program on the cluster, again from its last state whenever a worker is lost."""

    def __init__(self, client: Any, listen: Listener, device: str | None = None) -> None:
        self.client, self.listen, self.device = client, listen, device
        self.cancelled, self.woken = False, threading.Event()
        self.stop: str | None = None
        self.state: State | None = None

    def _pause(self, seconds: float, running: bool = False) -> None:
        self.stop = self.stop or self.listen(None)
        self.woken.wait(seconds)
        self.woken.clear()
        if self.cancelled:
            raise CancelledError("the job was cancelled")
        if self.stop == "interrupted" and not running:
            raise KeyboardInterrupt
        if self.client.status != "running":
            raise RuntimeError("the Dask client was closed, or lost its scheduler")

    def _workers(self, patience: float = np.inf) -> dict[str, int]:
        """Waits for the first: a batch queue may take hours to start it."""
        deadline = time.monotonic() + patience
        while not (threads := self.client.nthreads()):
            if time.monotonic() > deadline or (
                getattr(self.client.cluster, "worker_spec", None) == {} and not self._adapts()
            ):
                raise RuntimeError("the Dask cluster has no workers; scale it up")
            self._pause(0.1)
        return threads

    def _adapts(self) -> bool:
        return getattr(self.client.cluster, "_adaptive", None) is not None

    def _await_data(self, futures: list[Any]) -> list[list[str]]:
        """Who holds each, once all are in memory. Dask computes a lost chunk anew if it knows how."""
        began = time.monotonic()
        while True:
            for future in futures:
                if future.status == "error" and "KilledWorker" not in type(future.exception()).__name__:
                    future.result()
            if any(future.status in ("cancelled", "error") for future in futures):
                raise RuntimeError(
                    "part of X was lost with a Dask worker and cannot be recomputed, as happens to scattered "
                    "data; load X from files or replicate it"
                )
            if all(future.status == "finished" for future in futures):
                holders = self.client.who_has(futures)
                if all(holders.get(future.key) for future in futures):
                    return [list(holders[future.key]) for future in futures]
            elif not self.client.nthreads() and self.state:
                self._workers(WORKER_WAIT)
            self._pause(min(0.2, 0.005 + 0.1 * (time.monotonic() - began)))

    @contextmanager
    def _turn(self) -> Iterator[None]:
        """Jobs queue: two that each held some of the workers would wait for each other for ever."""
        from distributed import Lock

        lock = Lock("splitspcp", scheduler_rpc=self.client.scheduler, loop=self.client.loop)
        while not lock.acquire(timeout=0.2):
            self._pause(0)
        try:
            yield
        finally:
            with suppress(Exception):  # the scheduler may be gone
                lock.release()

    def run(self, program: Callable[[State | None], Any], X: Any, *others: Any) -> tuple[Any, Any, list[Any]]:
        """`others` are arrays with a row for each of X's, or None.

        Returns rank 0's summary, the futures of the answer's blocks by name, and all the arrays as they are persisted.
        """
        X = in_row_blocks(X, len(self._workers()) if not self._adapts() else max(1, len(self.client.nthreads())))
        arrays = [X, *(a if a is None else a.rechunk((X.chunks[0], -1)) for a in others)]
        arrays = [a if a is None else self.client.persist(a) for a in arrays]
        columns = [[None] * X.numblocks[0] if array is None else futures_of_blocks(array) for array in arrays]
        needed = [future for column in columns for future in column if future]
        self._await_data(needed)
        with self._turn():
            for attempt in range(ATTEMPTS):
                holders = self._await_data(needed)
                try:
                    plan = deal(X.chunks[0], holders, self._strengths(X.shape[1]))
                    return *self._attempt(program(self.state), plan, X.chunks[0], columns), arrays
                except WorkerLost as error:
                    cause = str(error)
                    self._pause(0.2 * (attempt + 1))
        raise RuntimeError(f"gave up after losing a Dask worker {ATTEMPTS} times; are they out of memory? ({cause})")

    def _strengths(self, n: int) -> dict[str, Any]:
        """Each worker's threads or, if only some have a GPU, its measured speed."""
        threads = self._workers(WORKER_WAIT)
        if self.device != "auto" or len(set(self._on(list(threads), has_gpu).values())) == 1:
            return threads
        return self._on(list(threads), worker_speed, n)

    def _attempt(
        self, program: Any, plan: dict[str, list[int]], sizes: Any, columns: list[list[Any]]
    ) -> tuple[Any, Any]:
        client, job, addresses = self.client, uuid.uuid4().hex, list(plan)
        starts, tasks = np.cumsum([0, *sizes]).tolist(), []
        try:
            self._on(addresses, remote.open_mailbox, job, len(plan))
            for rank, (worker, blocks) in enumerate(plan.items()):
                parts = [[column[i] for i in blocks] for column in (starts, *columns)]
                placement = {"workers": [worker], "key": f"splitspcp-{job}-{rank}", "priority": 1000}
                tasks.append(client.submit(remote.run_rank, program, job, addresses, *parts, **placement))
            self._watch(job, addresses, tasks)
            summary = tasks[0].result(timeout=600)
            return summary, self._adopt(job, addresses, starts)
        finally:
            with suppress(Exception):
                alive = [address for address in addresses if address in client.nthreads()]
                client.run(remote.close_mailbox, job, workers=alive, on_error="ignore")
                client.cancel(tasks)

    def _on(self, addresses: list[str], function: Any, *args: Any) -> dict[str, Any]:
        """Call `function` on these workers, without waiting for one that has died meanwhile."""
        import asyncio

        call = asyncio.run_coroutine_threadsafe(
            self.client._run(function, *args, workers=addresses), self.client.loop.asyncio_loop
        )
        while True:
            try:
                return call.result(timeout=0.3)
            except (OSError, KeyError) as error:
                if call.done() or not set(addresses) <= set(self.client.nthreads()):
                    call.cancel()
                    raise WorkerLost(str(error) or "a worker is gone") from error

    def _watch(self, job: str, addresses: list[str], tasks: list[Any]) -> None:
        """Sleeps as much as it can: on one machine, the client's time is taken from the workers."""
        began, due = time.monotonic(), 0.0
        for task in tasks:
            task.add_done_callback(lambda _, woken=self.woken: woken.set())
        while True:
            done = all(task.status == "finished" for task in tasks)
            failed = [task for task in tasks if task.status not in ("pending", "finished")]
            if done or failed or time.monotonic() > due:
                if not set(addresses) <= set(self.client.nthreads()):
                    raise WorkerLost("a worker is gone")  # a task that is pinned to it would wait for ever
                entries, state = self._on(addresses[:1], remote.poll, job, self.stop)[addresses[0]]
                self.state, due = (
                    state or self.state,
                    time.monotonic() + min(1.0, 0.1 + 0.3 * (time.monotonic() - began)),
                )
                for entry in entries:
                    self.stop = self.stop or self.listen(entry)
            for task in failed:
                error = task.exception() if task.status == "error" else remote.PeerLost("a task was lost")
                if not isinstance(error, remote.PeerLost) and type(error).__name__ != "KilledWorker":
                    raise error
            if failed:
                raise WorkerLost(str(error))
            if done:
                return
            self._pause(0.1, running=True)

    def _adopt(self, job: str, addresses: list[str], starts: list[int]) -> dict[str, list[Any]]:
        """Futures for the answer's blocks. They depend on no task, so that Dask never tries to rerun one rank alone."""
        from distributed import Future

        sizes = self._on(addresses, remote.publish, job)
        who_has = {key: [worker] for worker in sizes for key in sizes[worker]}
        nbytes = {key: size for held in sizes.values() for key, size in held.items()}
        futures: dict[str, Any] = {key: Future(key, self.client) for key in who_has}
        self.client.sync(self.client.scheduler.update_data, who_has=who_has, nbytes=nbytes, client=self.client.id)
        names = {key.split("-")[0].removeprefix("splitspcp") for key in futures}
        return {name: [futures[f"splitspcp{name}-{job}-{start}"] for start in starts[:-1]] for name in names}
