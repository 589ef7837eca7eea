"""A nanny has its worker's malloc give memory back at once, so that each temporary array faults anew."""

import ctypes
import math
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from . import internals

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3
# Arrays are reused up to this share of a worker's memory, and to glibc's own limit. Each thread may keep twice as much
# for good, as malloc_trim passes over the tops of the threads' arenas, and Zarr has many threads.
REUSED_SHARE, MOST_REUSED = 1 / 160, 1 << 25
_lock, _users = threading.Lock(), [0]


def _reused_bytes() -> int:
    from distributed import get_worker

    with suppress(ValueError):  # this is no worker
        return int(min(REUSED_SHARE * (internals.memory_limit(get_worker()) or math.inf), MOST_REUSED))
    return MOST_REUSED


def keep_freed_memory(on: bool) -> None:
    """Lifts that setting, until each call that did so has been undone."""
    trim = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    with _lock, suppress(OSError, AttributeError, TypeError):  # not glibc
        _users[0] += 1 if on else -1
        if _users[0] == on and trim.isdigit() and not os.environ.get("MALLOC_MMAP_THRESHOLD_"):
            libc = ctypes.CDLL(None)
            libc.mallopt(M_TRIM_THRESHOLD, 2 * _reused_bytes() if on else int(trim))
            libc.mallopt(M_MMAP_THRESHOLD, _reused_bytes() if on else 1 << 17)
            libc.malloc_trim(0)


@contextmanager
def freed_memory_kept() -> Iterator[None]:
    keep_freed_memory(True)
    try:
        yield
    finally:
        keep_freed_memory(False)
