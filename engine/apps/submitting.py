"""`submit`: start a job on a Dask cluster, attached to this client or detached from it."""

import os
from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any

from ..api.answers.fit import Fit
from ..api.convex import describe_pcp, solve_on_cluster
from ..api.fit import OPTIONS, fit_on_cluster, known, with_model
from ..api.handle import Attached, Handle
from ..api.kinds import given_of
from ..data.input import Held, admit
from ..data.places import Place, place_of
from ..formats.remote_output import check_target
from ..predictive.kinds import Given
from ..runtimes.dask.chunks import as_dask
from ..runtimes.dask.client import current_client, standing_client
from ..runtimes.dask.coordinator import Coordinator
from ..runtimes.dask.detached import detach
from ..runtimes.job import Job, describe, one_of
from ..runtimes.listening import Callback

METHODS = "decompose", "pcp", "fit"


def _described(method: str, options: dict[str, Any]) -> Job:
    """`options` are those of the method's own function that were given."""
    if method == "pcp":
        return describe_pcp(**options)
    if method != "fit" and "order" in options:
        raise TypeError("decompose does not take order")
    job = describe(**options)
    for name in sorted(name for name in set(options) - set(OPTIONS) if method == "fit" and options[name] is not None):
        raise TypeError(f"fit does not take {name}")
    return job


def _fit(held: Held, job: Job, given: Given | None, coordinator: Coordinator) -> Fit:
    return with_model(fit_on_cluster(held, job, coordinator), given)


def _task(method: str, held: Held, job: Job, warm_start: Any, given: Given | None) -> Callable[[Coordinator], Any]:
    return partial(_fit, held, job, given) if method == "fit" else partial(solve_on_cluster, held, job, warm_start)


def _solve_and_save(
    method: str, held: Held, job: Job, warm_start: Any, given: Given | None, output: Place, force: bool, client: Any
) -> dict[str, Any]:
    """All of a detached job, as its leader runs it."""
    answer = _task(method, held, job, warm_start, given)(Coordinator(client, lambda _: None, job, method))
    if isinstance(answer, Fit):
        from ..report.saving import save_with_report

        save_with_report(answer, output, force, held.form.name or "X")
    else:
        answer.save(output, force=force)
    return {"facts": answer.summary(), "lines": [answer.message, f"  saved to     {output}"]}


def _factors_alone(guess: Any) -> Any:
    """A warm start without its X and its client, which need not travel."""
    names = "U", "s", "Vt", "shape", "lam_s"
    return SimpleNamespace(**{name: getattr(guess, name, None) for name in names}) if hasattr(guess, "Vt") else guess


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
    output: str | os.PathLike[str] | None = None,
    force: bool = False,
    **options: Any,
) -> Handle:
    """Start a job on a Dask cluster, and return at once.

    Without an ``output``, the job is cancelled when its client leaves.

    Parameters
    ----------
    X : array-like
        The data, usually a Dask array or data frame.
    lam_l, lam_s : float, optional
        The weights of :func:`decompose`.
    method : {"decompose", "pcp", "fit"}, default "decompose"
        The function to run.
    client : distributed.Client, optional
        The cluster. By default it is the current client's.
    mask, axis, warm_start, callback, progress : optional
        As in that function.
    output : str or path, optional
        A path that the workers share, or a URL. The job is then detached: the cluster runs it to its end and saves the
        answer there, a fit with its report, whether or not this client stays. :func:`attach` finds it by its ``id``.
    force : bool, default False
        Whether to replace an earlier output.
    **options
        That function's other options, but for ``comm``.

    Returns
    -------
    Handle
        The job's state and, in the end, its answer.

    Examples
    --------
    >>> import numpy as np, splitspcp
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(500, 3)) @ rng.normal(size=(3, 20)) + 0.1 * rng.normal(size=(500, 20))
    >>> from distributed import Client
    >>> with Client(n_workers=1, dashboard_address=None):
    ...     print(splitspcp.submit(X, method="fit").result().rank)
    3
    """
    one_of("method", method, METHODS)
    sigma, kinds, bounds = (
        options.pop(name, None) if method == "fit" else None for name in ("sigma", "kinds", "bounds")
    )
    options |= {name: value for name, value in (("lam_l", lam_l), ("lam_s", lam_s)) if value is not None}
    job = _described(method, options)
    if method == "fit" and warm_start is not None:
        raise TypeError("fit does not take warm_start")
    if output is not None and callback is not None:
        raise TypeError("a detached job takes no callback, as it outlives this process; read its handle's `progress`")
    held, job = known(admit(X, mask, axis, job.unstored, client=client), job, sigma)
    given = given_of(kinds, bounds, held, job)
    if output is None:
        coordinator = Coordinator(current_client(client), lambda _: None, job, method)
        return Attached(_task(method, held, job, warm_start, given), coordinator, callback, progress)

    client, place = standing_client(client), place_of(output).resolve()
    check_target(place, force, [place_of(origin.path) for origin in held.form.origins])
    mask = None if held.mask is None else as_dask(held.mask, client, "mask")
    held, warm_start = Held(as_dask(held.matrix, client), held.form, mask), _factors_alone(warm_start)
    work = partial(_solve_and_save, method, held, job, warm_start, given, place, force)
    needs = [held.matrix, held.mask, getattr(held.form, "frame", None), getattr(warm_start, "U", warm_start)]
    return Handle(client, detach(client, work, method, str(place), needs), progress)
