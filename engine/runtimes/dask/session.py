"""Waiting on a cluster whose workers may die at any moment. No wait here is both silent and endless."""

import threading
import time
from collections.abc import Iterator
from concurrent.futures import CancelledError, Future
from contextlib import contextmanager, suppress
from typing import Any

from ..listening import Listener
from . import board, internals
from .ticket import Ticket
from .waiting import GLANCE, Waiting

WORKER_WAIT = 60.0  # seconds for a lost worker's replacement, when it was the last
QUIET_WAIT = 5.0  # seconds without a worker before we say so
POSTING = 0.25  # seconds between two posts on the board, each of which also asks whether the job is cancelled


class WorkerLost(RuntimeError):
    pass


class Session(Waiting):
    ticket: Ticket  # while a job runs

    def __init__(self, client: Any, listen: Listener, wanted: board.Wanted = None) -> None:
        super().__init__(client)
        self.listen, self.wanted = listen, wanted
        self.cancelled, self.woken, self.had_workers = False, threading.Event(), False
        self.stop: str | None = None
        self.behind: str | None = None  # a job that holds the workers which would replace lost ones
        self.posted = time.monotonic()

    def pause(self, seconds: float, running: bool = False) -> None:
        self.stop = self.stop or self.listen(None)
        self.woken.wait(seconds)
        self.woken.clear()
        if self.cancelled:
            raise CancelledError("the job was cancelled")
        if self.stop in ("interrupted", "terminated") and not running:
            raise KeyboardInterrupt
        if self.client.status != "running":
            raise RuntimeError("the Dask client was closed, or lost its scheduler")
        if time.monotonic() >= self.posted + POSTING:
            news, self.news, self.posted = self.news, {}, time.monotonic()
            self.ticket.post(**news)

    def pinned(self, strictly: bool) -> dict[str, Any]:
        """The arguments of `Client.persist` that keep its tasks on this job's workers."""
        return {} if self.wanted is None else {"workers": list(self.workers()), "allow_other_workers": not strictly}

    def _allowed(self) -> dict[str, int]:
        threads: dict[str, int] = self.client.nthreads()
        if not isinstance(self.held, list):
            return threads
        if not self.held or not set(self.held) <= set(threads):
            claim = self.ticket.ask(board.claim, self.wanted)
            self.held, self.behind = claim.workers or [], claim.behind
        return {address: count for address, count in threads.items() if address in self.held}

    def adapts(self) -> bool:
        return internals.may_adapt(self.client.cluster)

    def workers(self) -> dict[str, int]:
        """Each one's threads. The first may take hours in a batch queue; a replacement gets WORKER_WAIT."""
        while not (threads := self._allowed()):
            if self.behind:
                self.waits_for(f"another job, {self.behind}, to free its workers")
                self.pause(GLANCE)
                continue
            named = f" among {', '.join(self.wanted)}" if isinstance(self.wanted, tuple) else ""
            waited = self.waits_for(f"a Dask worker{named}", QUIET_WAIT)
            if internals.is_scaled_to_zero(self.client.cluster) and not self.adapts():
                raise RuntimeError("the Dask cluster has no workers; scale it up")
            if self.had_workers and waited > WORKER_WAIT:
                raise RuntimeError(f"the Dask cluster lost all its workers{named}, and none came in {WORKER_WAIT:g} s")
            self.pause(GLANCE)
        self.had_workers = True
        return threads

    def holders(self, futures: list[Any], pinned_to: list[str] | None = None) -> list[list[str]]:
        """Who holds each, once all are in memory. Dask computes a lost chunk anew if it knows how, and if the chunk is
        not `pinned_to` some workers."""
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
            if pinned_to:
                self.check_alive(pinned_to)
            if all(future.status == "finished" for future in futures):
                holders = self.client.who_has(futures)
                if all(holders.get(future.key) for future in futures):
                    self.waits_for(None)
                    return [list(holders[future.key]) for future in futures]
            self.watch_for_obstacles(futures)
            self.pause(min(GLANCE, 0.005 + 0.1 * (time.monotonic() - began)))

    @contextmanager
    def turn(self) -> Iterator[None]:
        """The job's workers are its own for the block. A turn within a turn is the same one."""
        if self.held is not None:
            yield
            return
        try:
            while (claim := self.ticket.ask(board.claim, self.wanted)).workers is None:
                self.waits_for(f"another job, {claim.behind}, to free its workers")
                self.pause(GLANCE)
            self.held, self.behind = claim.workers, None
            self.waits_for(None)
            yield
        finally:
            self.held = None
            with suppress(Exception):  # the scheduler may be gone
                self.ticket.ask(board.release)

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
