"""The handle of a job on a Dask cluster, for the client that submitted it or for any other."""

import atexit
import builtins
import threading
import time
import traceback
from collections.abc import Callable
from concurrent.futures import CancelledError, Future, wait
from contextlib import suppress
from typing import Any

from ..runtimes.dask import board
from ..runtimes.dask.client import off_the_pool, standing_client
from ..runtimes.dask.coordinator import Coordinator
from ..runtimes.dask.detached import forget
from ..runtimes.dask.ticket import Ticket
from ..runtimes.dask.waiting import BRIEF_WAIT, GLANCE, log
from ..runtimes.listening import Callback, listening
from .answers.fit import Fit, warn_of_fit
from .result import warn_of_result
from .stored import load

LAST_WAIT = 5.0  # seconds for a job to wind up when Python exits
_PRIVATE = "client", "cancel", "queued", "wanted", "held", "outcome"  # in a record of the board
_ERRORS = ValueError, TypeError, OSError, MemoryError, ImportError, ArithmeticError  # raised again as what they were


def described(record: board.Record) -> dict[str, Any]:
    facts = {name: value for name, value in record.items() if name not in _PRIVATE}
    return {**facts, "error": record["error"] and record["error"][1]}


def _error_of(record: board.Record) -> BaseException:
    name, message = record["error"] or ("", "")
    if record["state"] == board.CANCELLED:
        return CancelledError(f"the job {record['id']} was cancelled" + f", as {message}" * bool(message))
    kind = getattr(builtins, name, None)
    with suppress(TypeError):  # it is no built-in class, or it takes other arguments
        if issubclass(kind, _ERRORS):  # type: ignore[arg-type]
            return kind(message)  # type: ignore[misc]
    return RuntimeError(message if name == "RuntimeError" else f"{name}: {message}")


class Handle:
    """A job on a Dask cluster, which :func:`submit` and :func:`attach` return.

    Attributes
    ----------
    id : str
        The name by which any client of that cluster can find the job.

    Examples
    --------
    >>> import numpy as np, splitspcp
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(500, 3)) @ rng.normal(size=(3, 20)) + 0.1 * rng.normal(size=(500, 20))
    >>> from distributed import Client
    >>> with Client(n_workers=1, dashboard_address=None):
    ...     job = splitspcp.submit(X)
    ...     print(job.result().converged, job.state)
    True done
    """

    def __init__(self, client: Any, job_id: str, progress: bool = False) -> None:
        self.id, self._client, self._shows_progress = job_id, client, progress
        self._ended: board.Record | None = None

    def _record(self) -> board.Record:
        if self._ended:
            return self._ended
        found = board.ask(self._client, board.listed, self.id)
        if not found:
            raise ValueError(f"this cluster has no job {self.id!r}; `spcp jobs` lists those that it has")
        if found[0]["state"] not in board.ACTIVE:
            self._ended = found[0]
            if self._ended["detached"]:
                forget(self._client, self.id)  # if its leader could not
        return dict(found[0])

    @property
    def state(self) -> str:
        """One of "waiting", "running", "done", "failed" and "cancelled"."""
        return str(self._record()["state"])

    @property
    def progress(self) -> dict[str, Any] | None:
        """The latest entry of the job's `history`, or None before its first."""
        return self._record()["progress"]

    def summary(self) -> dict[str, Any]:
        """Return the job as ``spcp jobs --json`` lists it.

        Returns
        -------
        dict
            Among its keys are ``state``, ``progress``, ``waiting_for`` and ``error``.
        """
        return described(self._record())

    def done(self) -> bool:
        """Return whether the job has ended, in whatever way.

        Returns
        -------
        bool
        """
        return self.state not in board.ACTIVE

    def _wait(self, timeout: float | None, progress: bool) -> board.Record:
        began, shown, said = time.monotonic(), None, None
        with off_the_pool(), listening(None, progress) as listen:
            while (record := self._record())["state"] in board.ACTIVE:
                waited = time.monotonic() - began
                if timeout is not None and waited >= timeout:
                    raise TimeoutError(f"the job {self.id} is still {record['state']}")
                if waited > BRIEF_WAIT and record["waiting_for"] not in (None, said):
                    log.warning("splitspcp's job %s is waiting for %s", self.id, said := record["waiting_for"])
                if listen(None if record["progress"] == shown else record["progress"]):
                    raise KeyboardInterrupt  # the job goes on
                shown = record["progress"]
                time.sleep(GLANCE)
        return record

    def _outcome(self, timeout: float | None = None) -> dict[str, Any]:
        record = self._wait(timeout, self._shows_progress)
        if record["state"] != board.DONE:
            raise _error_of(record)
        return dict(record["outcome"] or {"facts": {}, "lines": [f"the job {self.id} is done"]})

    def _answer(self, timeout: float | None) -> Any:
        self._outcome(timeout)
        if (output := self._record()["output"]) is None:
            raise ValueError(f"the job {self.id} is done, but only its own client has the answer, as it had no output")
        return load(output)

    def result(self, timeout: float | None = None) -> Any:
        """Wait for the answer. That of a detached job is loaded from its output.

        If the job failed, its error is raised. If it was cancelled, ``concurrent.futures.CancelledError`` is.

        Parameters
        ----------
        timeout : float, optional
            The seconds after which ``TimeoutError`` is raised. The job goes on.

        Returns
        -------
        Fit or Result
        """
        answer = self._answer(timeout)
        if not hasattr(answer, "history"):  # a model alone
            return answer
        return warn_of_fit(answer, stacklevel=3) if isinstance(answer, Fit) else warn_of_result(answer, stacklevel=3)

    def cancel(self) -> bool:
        """End the job and free its workers.

        Returns
        -------
        bool
            False if it had finished already, or was saving its answer.
        """
        if not self._ended:
            board.ask(self._client, board.ask_to_cancel, self.id)
        return bool(self._wait(None, False)["state"] == board.CANCELLED)

    def __repr__(self) -> str:
        return f"<Handle of the job {self.id}>"


def outcome_of(handle: Handle) -> dict[str, Any]:
    """Wait as `result` does, and return the answer's summary as `facts` and in words as `lines`, not the answer."""
    return handle._outcome()  # noqa: SLF001


class Attached(Handle):
    """A job that a thread of this process leads. It is cancelled when its client closes, or Python exits."""

    def __init__(
        self, task: Callable[[Coordinator], Any], coordinator: Coordinator, callback: Callback | None, progress: bool
    ) -> None:
        ticket = Ticket.attached(coordinator.client, coordinator.name)
        super().__init__(coordinator.client, ticket.id)
        self._future: Future[Any] = Future()
        self._coordinator = coordinator

        def work() -> None:
            try:
                with ticket.in_use(), listening(callback, progress) as coordinator.listen:
                    answer = task(coordinator)
                self._future.set_result(answer)
            except BaseException as error:
                self._future.set_exception(_without_frames(error))
            finally:
                atexit.unregister(self._at_exit)

        atexit.register(self._at_exit)  # it runs before Dask's own handlers, which cut the connections
        threading.Thread(target=work, name="splitspcp-job", daemon=True).start()

    def _at_exit(self) -> None:
        log.warning("splitspcp cancels the job %s, as its client is leaving; submit(output=...) detaches one", self.id)
        self._coordinator.cancelled = True
        wait([self._future], LAST_WAIT)

    def _answer(self, timeout: float | None) -> Any:
        with off_the_pool():
            return self._future.result(timeout)

    @property
    def state(self) -> str:
        if not self._future.done():
            return board.WAITING if super().state == board.WAITING else board.RUNNING
        error = self._future.exception()
        return board.DONE if error is None else board.CANCELLED if isinstance(error, CancelledError) else board.FAILED

    def done(self) -> bool:
        return self._future.done()

    def cancel(self) -> bool:
        self._coordinator.cancelled = True
        wait([self._future])
        return self.state == board.CANCELLED


def _without_frames(error: BaseException) -> BaseException:
    """The frames of a kept traceback would hold futures, and through them X on the workers."""
    cause: BaseException | None = error
    while cause is not None:
        traceback.clear_frames(cause.__traceback__)
        cause = cause.__context__
    return error


def attach(id: str, client: Any = None, *, progress: bool = False) -> Handle:
    """Find a job that any client has submitted to a Dask cluster.

    Parameters
    ----------
    id : str
        The ``id`` of the job's handle, which ``spcp jobs`` lists too.
    client : distributed.Client, optional
        A client of that cluster. By default it is the current one.
    progress : bool, default False
        Whether to show the job's progress on stderr while ``result`` waits.

    Returns
    -------
    Handle

    Examples
    --------
    >>> import numpy as np, splitspcp
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(500, 3)) @ rng.normal(size=(3, 20)) + 0.1 * rng.normal(size=(500, 20))
    >>> from distributed import Client
    >>> with Client(n_workers=1, dashboard_address=None):
    ...     job_id = splitspcp.submit(X, output="result", force=True).id
    ...     print(splitspcp.attach(job_id).result().converged)
    True
    """
    handle = Handle(standing_client(client), str(id), progress)
    handle.summary()  # an unknown id is an error now
    return handle
