"""`compare`: convex and non-convex solvers on the user's own data and cluster."""

import json
import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from ...api.convex import on_cluster
from ...api.handle import cluster_input
from ...kernels.rows import Rows
from ...model.comm import Communicator
from ...runtimes.dask.client import current_client
from ...runtimes.dask.coordinator import Coordinator
from ...runtimes.job import Job, describe, one_of
from ...runtimes.local import communicator, own_rows
from ...runtimes.program import open_problem
from ...runtimes.watching import Listener, listening
from ...solvers import SOLVERS
from .contest import contest
from .rivals import RIVALS

RIVAL_BYTES = 12 * 8  # for each entry of X: they hold many dense arrays


class Comparison:
    """`solvers` has a dict for each solver; docs/choosing.md lists the keys."""

    def __init__(self, facts: dict[str, Any]) -> None:
        self._facts = facts
        self.solvers: list[dict[str, Any]] = facts["solvers"]
        self.lower_bound: float = facts["lower_bound"]

    def to_dict(self) -> dict[str, Any]:
        return self._facts

    def save(self, folder: str | os.PathLike[str], *, force: bool = False) -> None:
        """Write compare.json and report.html. Under MPI, call this on one rank."""
        from ...formats.output import staged
        from .page import page

        with staged(Path(folder), force) as stage:
            (stage / "compare.json").write_text(json.dumps(self._facts, indent=1))
            (stage / "report.html").write_text(page(self._facts), encoding="utf-8")

    def __str__(self) -> str:
        from .page import text

        return text(self._facts)


def _run(job: Job, names: list[str] | None, rows: Rows, comm: Communicator, listen: Listener) -> dict[str, Any]:
    alone = [name for name in names or [] if name in RIVALS]
    if alone and comm.size > 1:
        raise ValueError(f"{alone[0]} runs in one process only; on several, choose from {', '.join(SOLVERS)}")
    with open_problem(rows, comm, job) as (problem, layout):
        dense_fits = problem.has_room(0, RIVAL_BYTES * problem.m * problem.n)
        if names is None:
            names = (
                list(SOLVERS)
                if problem.has_room(24.0 * problem.shard.m * problem.n)
                else ["auto", "split", "frank-wolfe"]
            )
            names += list(RIVALS) if comm.size == 1 and dense_fits else []
        elif alone and not dense_fits:
            raise MemoryError(f"{alone[0]} needs about {RIVAL_BYTES * problem.m * problem.n / 1e9:.1f} GB of memory")
        return {"shape": layout.shape, **contest(problem, job.settings, names, listen)}


def _on_worker(job: Job, names: list[str] | None, rows: Rows, comm: Communicator, reporter: Any, threads: int) -> Any:
    return {}, _run(replace(job, threads=job.threads or threads, on_dask=True), names, rows, comm, reporter.listen)


def compare(
    X: Any,
    lam_l: float | None = None,
    lam_s: float | None = None,
    *,
    solvers: Sequence[str] | str | None = None,
    time_limit: float = 10.0,
    mask: Any = None,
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
    By default every solver that can run here does. The other arguments are those of `decompose`.
    """
    job = describe(lam_l=lam_l, lam_s=lam_s, time_limit=time_limit, seed=seed, qr=qr, device=device, threads=threads)
    names = solvers.split(",") if isinstance(solvers, str) else solvers
    names = None if names is None else list(dict.fromkeys(name.strip().lower() for name in names))
    for name in names or []:
        one_of("solver", name, [*SOLVERS, *RIVALS])
    if on_cluster(X, comm, client):
        client = current_client(client)
        with listening(None, progress) as listen:
            program = partial(_on_worker, job, names)
            return Comparison(
                Coordinator(client, listen, device).run(lambda _: program, *cluster_input(X, mask, client))[0]
            )
    with communicator(comm) as ranks, listening(None, progress and ranks.rank == 0) as listen:
        return Comparison(_run(job, names, own_rows(X, mask, ranks), ranks, listen))
