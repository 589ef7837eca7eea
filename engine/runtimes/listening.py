"""The user's side of a running solve: the callback, the progress display and Ctrl-C."""

import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

Callback = Callable[[dict[str, Any]], Any]
Listener = Callable[[dict[str, Any] | None], str | None]


def progress_line(entry: dict[str, Any]) -> str:
    if "gap" not in entry:
        swept = f"sweep {entry['iteration']} ({entry['rows']:,} rows)"
        return f"{swept}  rank {entry['rank']}  objective {entry['objective']:.8g}"
    gap = "not yet proved" if entry["gap"] is None else f"{entry['gap']:.1e}"
    return f"iteration {entry['iteration']}  rank {entry['rank']}  gap {gap}  ({entry['solver']})"


@contextmanager
def _display() -> Iterator[Callback]:
    """A live line on a terminal. A log file gets a line now and then."""
    if not sys.stderr.isatty():
        due = 0.0

        def log(entry: dict[str, Any]) -> None:
            nonlocal due
            if time.monotonic() >= due:
                print(progress_line(entry), file=sys.stderr, flush=True)
                due = time.monotonic() + 5

        yield log
        return
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    columns = SpinnerColumn(), TextColumn("{task.description}"), TimeElapsedColumn()
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("starting (the first run compiles its kernels)")
        yield lambda entry: bar.update(task, description=progress_line(entry))


@contextmanager
def _deferring_sigterm(received: list[int]) -> Iterator[None]:
    """SIGTERM is only noted in `received`, and ends the process once the block has ended."""
    before = signal.signal(signal.SIGTERM, lambda number, _: received.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
        if received:
            signal.raise_signal(signal.SIGTERM)


@contextmanager
def listening(callback: Callback | None, progress: bool, checkpointed: bool = False) -> Iterator[Listener]:
    """Yields a function that takes a history entry, or None, and returns a status to stop with, or None.

    The first Ctrl-C ends the solve after its current iteration. A second one raises as usual.
    If the solve is `checkpointed`, SIGTERM waits until the current iteration is saved.
    """
    interrupted, terminated = False, list[int]()

    def on_interrupt(*_: Any) -> None:
        nonlocal interrupted
        interrupted = True
        signal.signal(signal.SIGINT, signal.default_int_handler)

    with ExitStack() as stack:
        main = threading.current_thread() is threading.main_thread()
        if main and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            stack.callback(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, on_interrupt))
        if main and checkpointed and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL:
            stack.enter_context(_deferring_sigterm(terminated))
        show = stack.enter_context(_display()) if progress else None

        def listen(entry: dict[str, Any] | None) -> str | None:
            try:
                if entry and show:
                    show(entry)
                stop = entry and callback and callback(dict(entry))
            except KeyboardInterrupt:
                return "interrupted"
            if terminated:
                return "terminated"
            return "interrupted" if interrupted else "stopped" if stop else None

        yield listen
