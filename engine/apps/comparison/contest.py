"""What every rank runs for `compare`: each solver in turn, with the same λ and time, scored on one objective."""

from dataclasses import dataclass
from typing import Any

from ...kernels.rows import Block, Rows
from ...model.comm import Communicator
from ...model.problem import Problem
from ...runtimes.job import Job
from ...runtimes.listening import Listener
from ...runtimes.program import open_problem
from ...solvers.course import SOLVERS
from ..synthetic import Synthetic
from .entrants import DENSE_BYTES, ENTRANTS
from .race import INTERRUPTED, Track, race
from .reference import Reference, solve_reference
from .rivals import RIVALS, SHARDED_RIVALS
from .scores import GivenTruth, PlantedTruth, Truth
from .setting import setting

TARGETS = ("1e-2", "1e-3", "1e-4", "1e-6")
STATE_BYTES = 24.0  # for each entry of X: the most that one of our solvers holds
_OF_FIT = ("seconds", "passes", "outlier_share", "rank", "truth_error", "rounds", "bytes_sent")


@dataclass
class Contest:
    job: Job
    names: list[str] | None  # None for all that can run here
    runtime: str
    planted: Synthetic | None = None
    earlier: dict[str, Any] | None = None  # the facts of the same contest, as far as it came


def _lineup(problem: Problem, names: list[str] | None) -> list[str]:
    dense_fits = problem.has_room(0, DENSE_BYTES * problem.m * problem.n)
    if names is None:
        roomy = problem.has_room(STATE_BYTES * problem.shard.m * problem.n)
        ours = list(SOLVERS) if roomy else ["auto", "split", "frank-wolfe"]
        return [*ours, *(RIVALS if problem.comm.size == 1 and dense_fits else ()), *SHARDED_RIVALS, "fit"]
    for name in filter(RIVALS.__contains__, names):
        if not dense_fits:
            raise MemoryError(f"{name} needs about {DENSE_BYTES * problem.m * problem.n / 1e9:.1f} GB of memory")
    return sorted(names, key=lambda name: name == "fit")


def _row(name: str, record: dict[str, Any]) -> dict[str, Any]:
    at = {target: record["at"].get(f"{float(target):g}") for target in TARGETS}
    time_to = {target: standing and standing["seconds"] for target, standing in at.items()}
    return {"solver": name, "time_to": time_to, **record, "at": at}


def run_contest(
    contest: Contest, rows: Rows, comm: Communicator, listen: Listener, truth_rows: Rows | None = None
) -> dict[str, Any]:
    """`listen` is told of progress, and under the key `so_far` of the facts after each solver."""
    job, planted, names = contest.job, contest.planted, contest.names
    for name in filter(RIVALS.__contains__, names or [] if comm.size > 1 else []):
        choices = ", ".join([*SOLVERS, *SHARDED_RIVALS, "fit"])
        raise ValueError(f"{name} runs in one process only; on several, choose from {choices}")
    truth: Truth | None = PlantedTruth(planted, rows, comm) if planted else None
    truth = GivenTruth(truth_rows, rows, comm) if truth_rows else truth
    with open_problem(rows, comm, job) as (problem, layout):
        names, tolerances, limit = _lineup(problem, names), list(map(float, TARGETS)), job.settings.time_limit
        facts, found = comm.broadcast(contest.earlier), setting(problem, contest.runtime)
        if not facts or facts["ranks"] != comm.size:
            reference = solve_reference(problem, job, tolerances[-1], limit and 2 * limit, listen)
            facts = {"shape": layout.shape, "observed": problem.data.observed, "true_rank": planted and planted.rank}
            facts |= {name: getattr(reference, name) for name in ("lam_l", "lam_s", "lower_bound", "bound_gap")}
            facts |= {"time_limit": limit, "seed": job.seed, "qr": job.settings.qr, **found}
            facts |= {"reference": reference._asdict(), "finished": False, "solvers": [], "fit": None}
        told = Reference(**facts["reference"])
        told = told._replace(rank=planted.rank, outlier_share=planted.outliers) if planted else told
        track = Track(problem, layout, rows, job, told, truth, tolerances, lambda: bool(listen(None)), in_full=True)
        facts["solvers"] = [row for row in facts["solvers"] if row["ended"] != INTERRUPTED]
        for name in [name for name in names if name not in {row["solver"] for row in facts["solvers"]}]:
            if any(comm.gather(listen(None))):
                return facts
            entry = {"iteration": 0, "rank": 0, "gap": None, "solver": name}
            listen({**entry, "so_far": {**facts, "solvers": list(facts["solvers"])}} if facts["solvers"] else entry)
            record = race(track, ENTRANTS[name])
            if name == "fit":
                facts["fit"] = {key: record[key] for key in _OF_FIT}
            else:
                facts["solvers"].append(_row(name, record))
    return {**facts, "finished": all(row["ended"] != INTERRUPTED for row in facts["solvers"])}


def on_worker(contest: Contest, rows: Rows, comm: Communicator, reporter: Any, truth: Any = None) -> Any:
    """`truth` is this rank's blocks of it."""
    contest = Contest(**{**vars(contest), "job": reporter.localised(contest.job)})
    truth_rows = truth and Rows([Block(own.start, block) for own, block in zip(rows.blocks, truth, strict=True)])
    return {}, run_contest(contest, rows, comm, reporter.listen, truth_rows)
