"""Threads that take numbered jobs as they come free, since no two cores of a shared machine are equally fast.

A pass can take a few milliseconds, of which an executor's futures would cost a twentieth.
"""

import threading
from collections.abc import Callable, Iterator
from functools import lru_cache
from queue import SimpleQueue

Job = Callable[[int], None]
THREADED_WORK, LEAST_DEPTH = 4e6, 8  # entries × operations on each, below which waking a thread costs more
TAPER = (0.6, 0.25, 0.1, 0.05)  # of a thread's share of the rows


def worth_threads(m: int, n: int, depth: int) -> bool:
    return m * n * max(depth, LEAST_DEPTH) > THREADED_WORK


@lru_cache(64)
def tapered(m: int, threads: int, least: int, unit: int) -> tuple[slice, ...]:
    """Runs of whole units that get shorter, so that threads finish together. None is much under `least` rows."""
    share = -(-m // threads)
    parts = [part for part in TAPER if threads > 1 and part * share >= least] or [1.0]
    runs, lo = [], 0
    for part in parts:
        size = -int(-share * part / sum(parts) // unit) * unit
        for _ in range(threads):
            runs.append(slice(lo, min(m, lo + size)))
            lo = runs[-1].stop
    return tuple(run for run in runs if run.stop > run.start) or (slice(0, 0),)


def _take(job: Job, numbers: Iterator[int]) -> BaseException | None:
    try:
        for number in numbers:
            job(number)
    except BaseException as error:
        for _ in numbers:  # leave nothing for the others
            pass
        return error
    return None


class Crew:
    """The calling thread, and helpers that start when they are first needed."""

    def __init__(self, threads: int) -> None:
        self.threads = threads
        self.helpers: list[threading.Thread] = []
        self.orders: SimpleQueue = SimpleQueue()

    def _serve(self) -> None:
        while order := self.orders.get():
            job, numbers, reports = order
            reports.put(_take(job, numbers))
            del order, job  # or its arrays would live until the next one

    def do(self, job: Job, count: int) -> None:
        """job(0) to job(count − 1). All have ended when this returns or raises."""
        wanted, numbers = min(self.threads, count) - 1, iter(range(count))
        while len(self.helpers) < wanted:
            self.helpers.append(threading.Thread(target=self._serve, daemon=True))
            self.helpers[-1].start()
        reports: SimpleQueue = SimpleQueue()
        for _ in range(wanted):
            self.orders.put((job, numbers, reports))
        errors = [_take(job, numbers), *(reports.get() for _ in range(wanted))]
        for error in filter(None, errors):
            raise error

    def close(self) -> None:
        for _ in self.helpers:
            self.orders.put(None)
        for helper in self.helpers:
            helper.join()
