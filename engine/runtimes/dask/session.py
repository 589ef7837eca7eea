"""Waiting on a cluster whose workers may die at any moment. No wait here is both silent and endless."""

import logging
import threading
import time
from collections.abc import Iterator
from concurrent.futures import CancelledError, Future
from contextlib import contextmanager, suppress
from typing import Any

from ..watching import Listener
from . import internals

WORKER_WAIT = 60.0  # seconds for a lost worker's replacement, when it was the last
QUIET_WAIT = 5.0  # seconds without a worker before we say so
GLANCE = 0.2  # seconds between two looks at the cluster, at most
log = logging.getLogger("splitspcp")


class WorkerLost(RuntimeError):
    pass


class Session:
    def __init__(self, client: Any, listen: Listener) -> None:
        self.client, self.listen = client, listen
        self.cancelled, self.woken, self.had_workers = False, threading.Event(), False
        self.stop: str | None = None

    def pause(self, seconds: float, running: bool = False) -> None:
        self.stop = self.stop or self.listen(None)
        self.woken.wait(seconds)
        self.woken.clear()
        if self.cancelled:
            raise CancelledError("the job was cancelled")
        if self.stop == "interrupted" and not running:
            raise KeyboardInterrupt
        if self.client.status != "running":
            raise RuntimeError("the Dask client was closed, or lost its scheduler")

    def adapts(self) -> bool:
        return internals.may_adapt(self.client.cluster)

    def workers(self) -> dict[str, int]:
        """Each one's threads. The first may take hours in a batch queue; a replacement gets WORKER_WAIT."""
        began, said = time.monotonic(), False
        while not (threads := self.client.nthreads()):
            waited = time.monotonic() - began
            if internals.is_scaled_to_zero(self.client.cluster) and not self.adapts():
                raise RuntimeError("the Dask cluster has no workers; scale it up")
            if self.had_workers and waited > WORKER_WAIT:
                raise RuntimeError(f"the Dask cluster lost all its workers, and none came in {WORKER_WAIT:g} s")
            if waited > QUIET_WAIT and not said:
                log.warning("splitspcp is waiting for a Dask worker")
                said = True
            self.pause(GLANCE)
        self.had_workers = True
        return threads

    def holders(self, futures: list[Any]) -> list[list[str]]:
        """Who holds each, once all are in memory. Dask computes a lost chunk anew if it knows how."""
        began = time.monotonic()
        while True:
            for future in futures:
                if future.status == "error" and "KilledWorker" not in type(future.exception()).__name__:
                    future.result()
            if any(future.status in ("cancelled", "error") for future in futures):
                raise RuntimeError(
                    "part of X was lost with a Dask worker and cannot be recomputed, as happens to scattered data "
                    "and to chunks too large for a worker; load X from files, in smaller chunks"
                )
            self.workers()
            if all(future.status == "finished" for future in futures):
                holders = self.client.who_has(futures)
                if all(holders.get(future.key) for future in futures):
                    return [list(holders[future.key]) for future in futures]
            self.pause(min(GLANCE, 0.005 + 0.1 * (time.monotonic() - began)))

    @contextmanager
    def turn(self) -> Iterator[None]:
        """Jobs queue: two that each held some of the workers would wait for each other for ever."""
        lock = internals.lock(self.client, "splitspcp")
        while not lock.acquire(timeout=GLANCE):
            self.pause(0)
        try:
            yield
        finally:
            with suppress(Exception):  # the scheduler may be gone
                lock.release()

    def check_alive(self, addresses: list[str]) -> None:
        if not set(addresses) <= set(self.client.nthreads()):
            raise WorkerLost("a worker is gone")

    def call(self, addresses: list[str], function: Any, *args: Any) -> dict[str, Any]:
        """`function` on these workers, without waiting for one that has died meanwhile."""
        outcome: Future[dict[str, Any]] = Future()

        def ask() -> None:
            try:
                outcome.set_result(self.client.run(function, *args, workers=addresses))
            except BaseException as error:
                outcome.set_exception(error)

        threading.Thread(target=ask, daemon=True).start()
        while True:
            try:
                return outcome.result(timeout=GLANCE)
            except (OSError, KeyError) as error:
                if outcome.done() and outcome.exception():
                    raise WorkerLost(str(error) or "a worker is gone") from error
                self.check_alive(addresses)
