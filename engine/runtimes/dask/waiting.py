"""Saying what a job waits for, and giving up on a worker that stays paused."""

import logging
import time
from contextlib import suppress
from typing import Any

from . import board
from .client import off_the_pool

GLANCE = 0.2  # seconds between two looks at the cluster, at most
BRIEF_WAIT = 1.0  # seconds for another job, or for a busy or a paused worker, before we say so
PAUSED_WAIT = 30.0  # seconds for an idle worker that is paused. Spilling has long had its chance by then
log = logging.getLogger("splitspcp")


class Waiting:
    def __init__(self, client: Any) -> None:
        self.client = client
        self.held: list[str] | str | None = None  # the job's workers, during its turn
        self.news: dict[str, Any] = {}  # for its next post on the board
        self.reason: str | None = None  # what it waits for
        self.since, self.looked, self.said = 0.0, time.monotonic(), set[str]()

    def waits_for(self, reason: str | None, patience: float = BRIEF_WAIT) -> float:
        """Note it on the board, and say it once after `patience`. Returns for how long this has been the reason."""
        if reason != self.reason:
            self.reason, self.since, self.news["waiting_for"] = reason, time.monotonic(), reason
        waited = time.monotonic() - self.since
        if reason and waited >= patience and reason not in self.said:
            log.warning("splitspcp is waiting for %s", reason)
            self.said.add(reason)
        return waited

    def watch_for_obstacles(self, futures: list[Any]) -> None:
        """Now and then, while these are not done."""
        if time.monotonic() < self.looked + BRIEF_WAIT:
            return
        keys, among = [future.key for future in futures], self.held if isinstance(self.held, list) else None
        found, self.looked = board.ask(self.client, board.obstacle, keys, among), time.monotonic()
        if self.waits_for(found and found.words) > PAUSED_WAIT and found and found.stuck:
            raise MemoryError(
                f"gave up waiting for {found.words}; give the workers more memory, load X in smaller chunks, "
                "or hold the job to other workers with on_workers (--on-workers)"
            )


def computed(collection: Any, client: Any) -> Any:
    """`collection.compute()`. Given a client, its wait is never both silent and endless."""
    if client is None:
        return collection.compute()
    future, waiting = client.compute(collection), Waiting(client)
    with off_the_pool():
        while not future.done():
            with suppress(TimeoutError):
                future.exception(BRIEF_WAIT)
            if not future.done():
                waiting.watch_for_obstacles([future])
        return future.result()
