"""`submit`, and the handle of a job on a Dask cluster."""

import threading
import traceback
from collections.abc import Callable
from concurrent.futures import CancelledError, Future, wait
from functools import partial
from typing import Any

from ..data.door import admit
from ..runtimes.dask.client import current_client, off_the_pool
from ..runtimes.dask.coordinator import Coordinator
from ..runtimes.job import describe, one_of
from ..runtimes.watching import Callback, listening
from .convex import solve_on_cluster
from .fit import OPTIONS, fit_on_cluster, known
from .fitted import Fit, warn_of_fit
from .result import warn_of_result


class Handle:
    """A job that `submit` started. Jobs on one cluster run one after another."""

    def __init__(
        self, task: Callable[[Coordinator], Any], coordinator: Coordinator, callback: Callback | None, progress: bool
    ) -> None:
        self._outcome: Future[Any] = Future()
        self._coordinator = coordinator

        def work() -> None:
            try:
                with listening(callback, progress) as coordinator.listen:
                    result = task(coordinator)
                self._outcome.set_result(result)
            except BaseException as error:
                self._outcome.set_exception(_without_frames(error))

        threading.Thread(target=work, name="splitspcp-job", daemon=True).start()

    def result(self, timeout: float | None = None) -> Any:
        """Wait for the answer. Raises the job's error, TimeoutError, or concurrent.futures.CancelledError."""
        with off_the_pool():
            answer = self._outcome.result(timeout)
        return warn_of_fit(answer, stacklevel=3) if isinstance(answer, Fit) else warn_of_result(answer, stacklevel=3)

    def done(self) -> bool:
        return self._outcome.done()

    def cancel(self) -> bool:
        """End the job and free its workers. False if it had finished already."""
        self._coordinator.cancelled = True
        wait([self._outcome])
        return isinstance(self._outcome.exception(), CancelledError)


def _without_frames(error: BaseException) -> BaseException:
    """The frames of a kept traceback would hold futures, and through them X on the workers."""
    cause: BaseException | None = error
    while cause is not None:
        traceback.clear_frames(cause.__traceback__)
        cause = cause.__context__
    return error


def submit(
    X: Any,
    lam_l: float | None = None,
    lam_s: float | None = None,
    *,
    method: str = "decompose",
    client: Any = None,
    mask: Any = None,
    axis: int | str | None = None,
    warm_start: Any = None,
    callback: Callback | None = None,
    progress: bool = False,
    **options: Any,
) -> Handle:
    """Start `decompose`, or with method="fit" `fit`, on a Dask cluster and return at once.

    It takes that function's options, but for `comm`.
    """
    one_of("method", method, ("decompose", "fit"))
    sigma = options.pop("sigma", None) if method == "fit" else None
    job, held = describe(lam_l=lam_l, lam_s=lam_s, **options), admit(X, mask, axis, options.get("unstored"))
    if method != "fit" and "order" in options:
        raise TypeError("decompose does not take order")
    task: Any = partial(solve_on_cluster, held, job, warm_start)
    if method == "fit":
        given = {"lam_l": lam_l, "lam_s": lam_s, "warm_start": warm_start, **options}
        for name in sorted(name for name in set(given) - set(OPTIONS) if given[name] is not None):
            raise TypeError(f"fit does not take {name}")
        task = partial(fit_on_cluster, *known(held, job, sigma))
    return Handle(task, Coordinator(current_client(client), lambda _: None, job.device), callback, progress)
