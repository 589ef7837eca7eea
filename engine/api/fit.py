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
    """Estimate the rank, the low-rank part, the noise and the outliers of X. It needs no parameters and no scaling.

    X is never modified. The answer is an estimate with standard errors; `decompose` gives a proved optimum.

    X: a real or complex array, data frame, DataArray, Dataset, AnnData, tensor or sparse matrix. With `comm`,
        this rank's rows.
    rank, max_rank: the rank, if it is known, or a cap on it.
    mask: True where X is observed, matched by label if both have labels. NaN and masked-array entries are missing too.
    sigma: each entry's known error, given like X, or one for each column. The noise is then sigma times a factor for
        each row and column, which is still estimated. An entry whose sigma is NaN counts as missing.
    kinds: what the columns are, where that is not to be detected: "real", "positive", "skewed", "count", "yes/no",
        "mostly zero", "censored", "angle" or "meter". Give one for all, a dict by column name or number, or a list.
    bounds: a pair such as (0, 100) or (0, None) that no prediction leaves, given like `kinds`. An entry of a censored
        column that equals a bound is known only to lie at or beyond it. An angle's bounds are one turn.
    axis: for more than two dimensions, the number or name of the one that holds the samples. By default it is
        time, if X names that, and else the first.
    layout: "series" reads an array of samples × steps × features as many short series of the same features, and not
        as a "cube". The matrix then has a row for each step of each sample.
    every: for a pandas frame with dates, a length of time such as "15min". The parts then come on that regular grid.
        The matrix has a row for each time of the grid, and one for each reading between those.
    unstored: "missing" or "zero": what a sparse matrix means by an entry that it does not store.
    order: whether `expected`, `interval`, `filled` and `events` look for an order in the rows and the columns.
    seed: picks the sample of rows on which the fit starts.
    max_iter, time_limit: caps on sweeps and seconds. A capped fit warns, and is the best that was seen. Every row is
        still read once, so the time may be exceeded by about one pass over X.
    callback: gets each new entry of `history`, one a sweep. A true return value stops the fit, once all rows have
        been read.
    progress, device, threads, comm, client, on_workers: as in `decompose`.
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
