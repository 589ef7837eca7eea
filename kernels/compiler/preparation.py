"""The time that this process spends compiling or loading kernels, which a benchmark takes off its clock.

Nothing here imports Numba.
"""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager


class Preparation:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._state: tuple[float, float | None] = 0.0, None  # the seconds so far, and when the present turn began

    @contextmanager
    def turn(self) -> Iterator[None]:
        """One thread at a time prepares a kernel."""
        with self._lock:
            self._state = self.seconds(), time.perf_counter()
            try:
                yield
            finally:
                self._state = self.seconds(), None

    def seconds(self) -> float:
        done, began = self._state
        return done if began is None else done + time.perf_counter() - began


preparation = Preparation()


def working_clock() -> float:
    """Seconds on a clock that stands still while a kernel is prepared."""
    return time.perf_counter() - preparation.seconds()
