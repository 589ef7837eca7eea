"""`fit`: check the arguments, pick the runtime, and wrap the answer."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from ..data.input import Held, admit, with_errors
from ..data.regular import with_grid
from ..data.sharded import ShardedTable
from ..data.short_series import LAYOUTS, as_series
from ..predictive.kinds import Given
from ..runtimes.dask.client import current_client, on_cluster
from ..runtimes.dask.coordinator import Coordinator
from ..runtimes.fitting import Fitted, fit_rows
from ..runtimes.job import Job, describe, one_of
from ..runtimes.listening import Callback, listening
from ..runtimes.local import aligned, communicator, own_rows
from .answers.base import contents_of
from .answers.fit import Fit, warn_of_fit
from .answers.fit_contents import FitContents
from .answers.fit_store import Entries
from .kinds import given_of

OPTIONS = ("rank", "max_rank", "seed", "device", "threads", "unstored", "order", "max_iter", "time_limit", "on_workers")


def known(held: Held, job: Job, sigma: Any) -> tuple[Held, Job]:
    """With X's errors, if they are given."""
    return (held, job) if sigma is None else (with_errors(held, sigma), replace(job, known_errors=True))


def _on_worker(job: Job, rows: Any, comm: Any, reporter: Any) -> tuple[Any, Any]:
    fitted = fit_rows(rows, comm, reporter.localised(job), reporter.listen)
    return {"U": fitted.U, "parameters": fitted.parameters}, fitted[2:]


def with_model(fit: Fit, given: Given | None) -> Fit:
    """The linear fit as `fit` returns it, with a richer model for its outliers if X calls for one.

    That model is learnt when it is first needed. Where the rows are spread, it is learnt now, while all take part."""
    contents = contents_of(fit)
    contents.fitted = contents.fitted._replace(given=given, judged_by_model=fit.status != "interrupted")
    if (contents.comm is not None or contents.client is not None) and contents.fitted.judged_by_model:
        contents.to_keep()
    return fit


def fit_on_cluster(held: Held, job: Job, coordinator: Coordinator) -> Fit:
    """After a worker's death it starts again: that costs only a few passes."""
    coordinator.stays_small = isinstance(held.form, ShardedTable) or held.form.reading is not None
    done = coordinator.run(lambda _: partial(_on_worker, job), held.matrix, held.mask, sparse=job.sparse)
    fitted = Fitted(done.arrays["U"], done.arrays["parameters"], *done.summary)
    X = Entries(None, done.X, done.mask, job.sparse)
    return Fit(FitContents(fitted, X, held.form, client=coordinator.client))


def run_fit(held: Held, job: Job, callback: Callback | None, progress: bool, comm: Any, client: Any) -> Fit:
    """The linear fit alone."""
    if on_cluster(held.matrix, comm, client):
        with listening(callback, progress) as listen:
            return fit_on_cluster(held, job, Coordinator(current_client(client), listen, job, "fit"))
    with communicator(comm) as ranks, listening(callback, progress and ranks.rank == 0) as listen:
        held = aligned(held, ranks)
        rows = own_rows(held, ranks, job, "fit")
        return Fit(FitContents(fit_rows(rows, ranks, job, listen), Entries(rows, sparse=rows.sparse), held.form, comm))


def fit(
    X: Any,
    *,
    rank: int | None = None,
    max_rank: int | None = None,
    mask: Any = None,
    sigma: Any = None,
    kinds: Any = None,
    bounds: Any = None,
    axis: int | str | None = None,
    layout: str | None = None,
    every: Any = None,
    unstored: str | None = None,
    order: bool = True,
    seed: int | None = 0,
    max_iter: int = 5000,
    time_limit: float | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    device: str | None = None,
    threads: int | None = None,
    comm: Any = None,
    client: Any = None,
    on_workers: int | Sequence[str] | None = None,
) -> Fit:
    """Estimate the rank, the low-rank part L, the noise and the outliers of X.

    It needs no parameters, and columns in unlike units need no scaling. The answer is an estimate with standard errors.
    For the proved optimum of the convex problem, use :func:`decompose`.

    Parameters
    ----------
    X : array-like
        A real or complex array, data frame, DataArray, Dataset, AnnData, tensor or sparse matrix. NaN marks a missing
        entry. X is never modified. With ``comm``, it is this rank's rows.
    rank : int, optional
        The rank of L, if it is known. By default it is found.
    max_rank : int, optional
        The highest rank that may be found.
    mask : array-like of bool, optional
        True where X is observed. It is matched by label if both have labels.
    sigma : array-like, optional
        Each entry's known error, given like X, or one for each column. The noise is then ``sigma`` times a factor for
        each row and column, which is still estimated. An entry whose ``sigma`` is NaN counts as missing.
    kinds : str, dict or list, optional
        What the columns are: "real", "positive", "skewed", "count", "yes/no", "mostly zero", "censored", "angle" or
        "meter". Give one for all, a dict by column name or number, or a list. By default they are detected.
    bounds : tuple, dict or list, optional
        A range such as ``(0, 100)`` or ``(0, None)`` that no prediction leaves, given like ``kinds``. In a censored
        column, an entry at a bound is known only to lie at or beyond it. An angle's bounds are one turn.
    axis : int or str, optional
        For more than two dimensions, the one that holds the samples. By default it is time, or else the first.
    layout : {"cube", "series"}, optional
        With "series", an array of samples × steps × features is many short series of the same features. The matrix then
        has a row for each step of each sample.
    every : str or timedelta, optional
        For a pandas frame with dates, a length of time such as "15min". The parts then come on that regular grid. The
        matrix has a row for each time of the grid, and one for each reading between those.
    unstored : {"missing", "zero"}, optional
        What a sparse matrix means by an entry that it does not store.
    order : bool, default True
        Whether fills, intervals and events may use an order of the rows and the columns, such as time.
    seed : int or None, default 0
        Picks the sample of rows on which the fit starts.
    max_iter : int, default 5000
        The most sweeps over the rows. A fit that reaches a limit warns, and is the best that was seen.
    time_limit : float, optional
        The most seconds. Every row is still read once, so they may be exceeded by about one pass over X.
    callback : callable, optional
        Gets each new entry of ``history``. A true return value stops the fit, once all rows have been read.
    progress : bool, default False
        Whether to show the progress on stderr.
    device, threads, comm, client, on_workers : optional
        Where it runs, as in :func:`decompose`.

    Returns
    -------
    Fit
        The factors of L, and methods for the other parts.

    Examples
    --------
    >>> import numpy as np, splitspcp
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(500, 3)) @ rng.normal(size=(3, 20)) + 0.1 * rng.normal(size=(500, 20))
    >>> X[7, 2] += 30
    >>> f = splitspcp.fit(X)
    >>> f.rank
    3
    >>> f.outliers()[["row", "column"]].head(1)
       row  column
    0    7       2
    """
    limits = {"rank": rank, "max_rank": max_rank, "max_iter": max_iter, "time_limit": time_limit}
    where = {"device": device, "threads": threads, "on_workers": on_workers}
    job = describe(**limits, **where, seed=seed, unstored=unstored, order=order)
    if every is not None and not (mask is None and sigma is None and comm is None):
        raise ValueError("every adds rows to X, so it does not go with mask, sigma or comm")
    held, job = known(
        admit(X if every is None else with_grid(X, every), mask, axis, unstored, comm, client), job, sigma
    )
    one_of("layout", layout or "cube", LAYOUTS)
    if layout == "series":
        held = as_series(held)
    given = given_of(kinds, bounds, held, job)
    return warn_of_fit(with_model(run_fit(held, job, callback, progress, comm, client), given), stacklevel=3)
