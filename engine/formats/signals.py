"""Signals while an output is written. Only the main thread can handle them, so elsewhere these do nothing."""

import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

# Their default action ends the process on the spot, with no clean-up.
ENDING = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


class Terminated(BaseException):
    """Unwinds the stack before the signal ends the process."""


@contextmanager
def _handled(numbers: Iterable[int], handler: Callable[[int, Any], None]) -> Iterator[None]:
    with ExitStack() as stack:
        for number in numbers if threading.current_thread() is threading.main_thread() else ():
            stack.callback(signal.signal, number, signal.signal(number, handler))
        yield


@contextmanager
def held_back() -> Iterator[None]:
    """Ctrl-C and the signals that end a process take effect only after this short block."""
    received: list[int] = []
    numbers = [number for number in (signal.SIGINT, *ENDING) if signal.getsignal(number) not in (None, signal.SIG_IGN)]
    try:
        with _handled(numbers, lambda number, _: received.append(number)):
            yield
    finally:
        for number in received[:1]:
            signal.raise_signal(number)


@contextmanager
def unwinding() -> Iterator[None]:
    """A signal that would end the process still does, but only once the block has cleaned up after itself."""
    received: list[int] = []

    def unwind(number: int, _: Any) -> None:
        received.append(number)
        if len(received) == 1:
            raise Terminated

    try:
        with _handled([number for number in ENDING if signal.getsignal(number) == signal.SIG_DFL], unwind):
            yield
    finally:
        for number in received[:1]:
            signal.raise_signal(number)
