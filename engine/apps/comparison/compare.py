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
    """`solvers` has a dict for each solver, and `fit` one for `fit`; docs/choosing.md lists the keys."""

    def __init__(self, facts: dict[str, Any]) -> None:
        self._facts = facts
        self.solvers: list[dict[str, Any]] = facts["solvers"]
        self.fit: dict[str, Any] | None = facts["fit"]
        self.lower_bound: float = facts["lower_bound"]

    def to_dict(self) -> dict[str, Any]:
        return self._facts

    def save(self, folder: str | os.PathLike[str], *, force: bool = False) -> None:
        """Write compare.json and report.html. Under MPI, call this on one rank."""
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
    """Race the solvers, each for `time_limit` seconds, and score all against the best proven bound.

    A reference solve of up to twice that time first chooses any λ that is left out and proves the bound.
    By default every solver that can run here does. `truth` is the true L, shaped like X, against which each answer is
    scored too. The other arguments are those of `decompose`.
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
