"""`compare`: convex and non-convex solvers on the user's own data and cluster."""

import json
import os
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from ...api.shown import Shown
from ...data.input import Held, admit
from ...runtimes.dask.client import current_client, on_cluster
from ...runtimes.dask.coordinator import Coordinator
from ...runtimes.job import Job, describe, one_of
from ...runtimes.listening import listening
from ...runtimes.local import aligned, communicator, own_rows
from ..synthetic import Synthetic
from .contest import Contest, on_worker, run_contest
from .entrants import ENTRANTS

TIME_LIMIT = 10.0


class Comparison(Shown):
    """The outcome of a race between solvers, which :func:`compare` returns.

    Attributes
    ----------
    solvers : list of dict
        Each solver's times, errors and costs. The guide's page "Choosing a solver" lists the keys.
    fit : dict or None
        The same for :func:`fit`, which runs beside them.
    lower_bound : float
        The proved bound from which the errors are measured.

    Examples
    --------
    >>> import numpy as np, splitspcp
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(500, 3)) @ rng.normal(size=(3, 20)) + 0.1 * rng.normal(size=(500, 20))
    >>> race = splitspcp.compare(X, solvers="admm", time_limit=0.5)
    >>> race.solvers[0]["objective"] >= race.lower_bound
    True
    """

    def __init__(self, facts: dict[str, Any]) -> None:
        self._facts = facts
        self.solvers: list[dict[str, Any]] = facts["solvers"]
        self.fit: dict[str, Any] | None = facts["fit"]
        self.lower_bound: float = facts["lower_bound"]

    def to_dict(self) -> dict[str, Any]:
        """Return all figures, with the machine and the versions.

        Returns
        -------
        dict
            What ``compare.json`` holds.
        """
        return self._facts

    def save(self, folder: str | os.PathLike[str], *, force: bool = False) -> None:
        """Write ``compare.json`` and ``report.html``. Under MPI, call this on one rank.

        Parameters
        ----------
        folder : str or path
            The folder to write.
        force : bool, default False
            Whether to replace an earlier output.
        """
        from ...formats.output import staged
        from .page import page

        with staged(folder, force) as stage:
            (stage / "compare.json").write_text(json.dumps(self._facts, indent=1))
            (stage / "report.html").write_text(page(self._facts), encoding="utf-8")

    @property
    def plot(self) -> Any:
        """Its plot, ``plot.convergence()``, which takes ``ax=`` and returns the axes."""
        from .page import ComparisonPlots

        return ComparisonPlots(self.solvers)

    def _page(self, path: Path) -> str:
        from .page import page

        return page(self._facts)

    def _repr_html_(self) -> str:
        from .page import view

        return view(self._facts)

    def __repr__(self) -> str:
        return f"<Comparison of {', '.join(row['solver'] for row in self.solvers)}>"

    def __str__(self) -> str:
        from .page import text

        return text(self._facts)


def compare(
    X: Any,
    lam_l: float | None = None,
    lam_s: float | None = None,
    *,
    solvers: Sequence[str] | str | None = None,
    time_limit: float = TIME_LIMIT,
    mask: Any = None,
    truth: Any = None,
    seed: int | None = 0,
    progress: bool = False,
    qr: str = "tsqr",
    device: str | None = None,
    threads: int | None = None,
    comm: Any = None,
    client: Any = None,
) -> Comparison:
    """Race convex and non-convex solvers on your own data, and score them all against one proved bound.

    A reference solve of up to twice the time limit first chooses any weight that is left out, and proves the bound.

    Parameters
    ----------
    X : array-like
        The data, as in :func:`decompose`.
    lam_l, lam_s : float, optional
        The weights of the convex problem. By default they are chosen from the data.
    solvers : str or list of str, optional
        Their names, such as ``["split", "admm", "scaledgd"]``. By default every solver that can run here does.
    time_limit : float, default 10
        The seconds for each solver.
    mask : array-like of bool, optional
        True where X is observed.
    truth : array-like, optional
        The true L, shaped like X. Each answer is then scored against it too.
    seed, progress, qr, device, threads, comm, client : optional
        As in :func:`decompose`.

    Returns
    -------
    Comparison
        Each solver's time to each error, and its costs.

    Examples
    --------
    >>> import numpy as np, splitspcp
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(500, 3)) @ rng.normal(size=(3, 20)) + 0.1 * rng.normal(size=(500, 20))
    >>> race = splitspcp.compare(X, solvers=["split", "admm"], time_limit=0.5)
    >>> [row["solver"] for row in race.solvers]
    ['split', 'admm']
    """
    job = describe(lam_l=lam_l, lam_s=lam_s, time_limit=time_limit, seed=seed, qr=qr, device=device, threads=threads)
    held = admit(X, mask, comm=comm, client=client)
    known = None if truth is None else admit(truth, comm=comm, client=client)
    return hold_contest(held, job, solvers, progress, comm, client, known)


def hold_contest(
    held: Held,
    job: Job,
    solvers: Sequence[str] | str | None,
    progress: bool,
    comm: Any,
    client: Any,
    truth: Held | Synthetic | None = None,
    earlier: dict[str, Any] | None = None,
    keep: Callable[[dict[str, Any]], None] | None = None,
) -> Comparison:
    """`keep` gets the facts so far after each solver, and `earlier` are such facts to go on from."""
    names = solvers.split(",") if isinstance(solvers, str) else solvers
    names = None if names is None else list(dict.fromkeys(name.strip().lower() for name in names))
    for name in names or []:
        one_of("solver", name, [name for name in ENTRANTS if name != "tsqr"])
    planted, given = (truth, None) if isinstance(truth, Synthetic) else (None, truth)

    def hear(entry: dict[str, Any]) -> None:
        if keep and "so_far" in entry:
            keep(entry["so_far"])

    if on_cluster(held.matrix, comm, client):
        if given and given.matrix.shape != held.matrix.shape:
            raise ValueError(f"the truth has shape {given.matrix.shape}, but that of X is {held.matrix.shape}")
        with listening(hear, progress) as listen:
            coordinator = Coordinator(current_client(client), listen, job, "compare")
            program = partial(on_worker, Contest(job, names, "dask", planted, earlier))
            others = [given.matrix] if given else []
            return Comparison(coordinator.run(lambda _: program, held.matrix, held.mask, *others).summary)
    with communicator(comm) as ranks, listening(hear, progress and ranks.rank == 0) as listen:
        rows = own_rows(aligned(held, ranks), ranks, job, "compare", solvers=names, truth=truth is not None)
        truth_rows = given and own_rows(aligned(given, ranks), ranks, job, "compare")
        contest = Contest(job, names, "local" if comm is None else "mpi", planted, earlier)
        return Comparison(run_contest(contest, rows, ranks, listen, truth_rows))
