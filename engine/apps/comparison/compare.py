"""`compare`: convex and non-convex solvers on the user's own data and cluster."""

import json
import os
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ...data.door import Held, admit
from ...kernels.rows import Rows
from ...model.comm import Communicator, Meter
from ...model.factors import Factors
from ...runtimes.dask.client import current_client, on_cluster
from ...runtimes.dask.coordinator import Coordinator
from ...runtimes.fitting import fit_rows
from ...runtimes.job import Job, describe, one_of
from ...runtimes.local import aligned, communicator, own_rows
from ...runtimes.program import open_problem
from ...runtimes.watching import Listener, listening
from ...solvers.course import SOLVERS
from ..synthetic import Synthetic
from .contest import contest
from .rivals import RIVALS

TIME_LIMIT = 10.0
RIVAL_BYTES = 12 * 8  # for each entry of X: they hold many dense arrays


class Comparison:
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

    def __str__(self) -> str:
        from .page import text

        return text(self._facts)


def _truth_error(truth: Synthetic, rows: Rows, comm: Communicator, U: np.ndarray, right: np.ndarray) -> float:
    """Of L = U·right against the planted one, relative. U has this rank's rows."""
    own = [truth[block.start : block.start + block.x.shape[0]].factors() for block in rows.blocks]
    A, B = np.hstack([np.vstack([left for left, _ in own]), -U]), np.vstack([own[0][1], right])
    products = comm.allreduce(A.T @ A) * (B @ B.T)
    return float(np.sqrt(max(products.sum(), 0) / products[: truth.rank, : truth.rank].sum()))


def _fit(job: Job, rows: Rows, comm: Communicator, truth: Synthetic | None) -> dict[str, Any]:
    for _ in range(2):  # the first run loads its kernels
        comm.meter = Meter()
        U, _, s, Vt, _, facts, *_ = fit_rows(rows, comm, job, lambda _: None)
    rounds, sent = zip(*comm.gather((comm.meter.rounds, comm.meter.bytes_sent)), strict=True)
    error = truth and _truth_error(truth, rows, comm, U, s[:, None] * Vt)
    return {
        **{name: facts[name] for name in ("seconds", "passes", "outlier_share")},
        "rank": len(s),
        "truth_error": error,
        "rounds": max(rounds),
        "bytes_sent": sum(sent),
    }


def _run(
    job: Job, names: list[str] | None, truth: Synthetic | None, rows: Rows, comm: Communicator, listen: Listener
) -> dict[str, Any]:
    alone, with_fit = [name for name in names or [] if name in RIVALS], names is None or "fit" in names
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

        def truth_error(L: Factors) -> float | None:
            U, V = layout.to_user(problem.device.download(L.U), L.V * L.s)
            return _truth_error(truth, rows, comm, U, V.T) if truth else None

        facts = contest(problem, job.settings, [name for name in names if name != "fit"], listen, truth_error)
    about = {"shape": layout.shape, "observed": problem.data.observed, "true_rank": truth and truth.rank}
    return {**about, **facts, "fit": _fit(job, rows, comm, truth) if with_fit else None}


def _on_worker(
    job: Job, names: list[str] | None, truth: Synthetic | None, rows: Rows, comm: Communicator, reporter: Any
) -> Any:
    return {}, _run(reporter.localised(job), names, truth, rows, comm, reporter.listen)


def compare(
    X: Any,
    lam_l: float | None = None,
    lam_s: float | None = None,
    *,
    solvers: Sequence[str] | str | None = None,
    time_limit: float = TIME_LIMIT,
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
    return race(admit(X, mask, comm=comm, client=client), job, solvers, progress, comm, client)


def race(
    held: Held,
    job: Job,
    solvers: Sequence[str] | str | None,
    progress: bool,
    comm: Any,
    client: Any,
    truth: Synthetic | None = None,
) -> Comparison:
    names = solvers.split(",") if isinstance(solvers, str) else solvers
    names = None if names is None else list(dict.fromkeys(name.strip().lower() for name in names))
    for name in names or []:
        one_of("solver", name, ["fit", *SOLVERS, *RIVALS])
    if on_cluster(held.matrix, comm, client):
        with listening(None, progress) as listen:
            coordinator = Coordinator(current_client(client), listen, job, "compare")
            program = partial(_on_worker, job, names, truth)
            return Comparison(coordinator.run(lambda _: program, held.matrix, held.mask).summary)
    with communicator(comm) as ranks, listening(None, progress and ranks.rank == 0) as listen:
        rows = own_rows(aligned(held, ranks), ranks, job, "compare", solvers=names)
        return Comparison(_run(job, names, truth, rows, ranks, listen))
