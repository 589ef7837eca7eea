"""What every rank of a launch runs, on any runtime: get its rows of each problem, and race each run on them.

Rank 0 reports events, which are dicts with one of these keys:

    working_on   the ids of the runs that an error or a death would now be the fault of
    reference    its id, with its `facts`
    run          its id, with its `record`
    so_far       the id of a run, with a `record` of the tolerances that it has reached
    overran      the id of a run that cannot be stopped, with its `seconds`
    failed       why those in hand have failed, with `fatal` if the launch cannot go on
"""

import traceback
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np

from ...data.arrays import as_block, require_memory
from ...kernels.rows import Rows, is_sparse
from ...model.comm import Communicator
from ...runtimes.job import Job, describe
from ...runtimes.layout import share
from ...runtimes.program import open_problem
from ...tsqr.links import RankFailure
from ..comparison.entrants import ENTRANTS, own_entrant
from ..comparison.race import Track, race
from ..comparison.reference import Reference, solve_reference
from ..comparison.scores import GivenTruth, PlantedTruth, Truth
from ..comparison.setting import network, setting
from .plan import Launch, Run
from .problems import Matrix

REFERENCE_LIMITS = 4  # time limits that a reference solve may take
LEAST_REFERENCE = 10.0  # seconds, so that a short limit does not cut off the choice of λ
Event = dict[str, Any]


class RunFailure(RuntimeError):
    """Its message is what `cause_of` gave."""


@dataclass
class Order:
    launch: Launch
    runs: list[Run]
    references: dict[str, dict[str, Any]]  # those that are known
    cluster: dict[str, Any] = field(default_factory=dict)  # for Dask, as a file of cluster_configs/ describes it


def reference_seconds(run: Run) -> float:
    return max(REFERENCE_LIMITS * run.time_limit, LEAST_REFERENCE)


def cause_of(error: BaseException) -> str:
    """With the place, if that lies in a researcher's own solver."""
    if isinstance(error, RankFailure | RunFailure):
        return str(error)
    frames = traceback.walk_tb(error.__traceback__)
    own = [(frame, line) for frame, line in frames if "splitspcp_solver" in frame.f_globals.get("__name__", "")]
    place = f" ({own[-1][0].f_code.co_filename}, line {own[-1][1]})" if own else ""
    return f"{type(error).__name__}: {error}{place}"


def _in_memory(matrix: Any, own: slice) -> Rows:
    """No solver is to wait for a disk."""
    part = matrix[own]
    size = part.shape[0] * part.shape[1] * np.dtype(part.dtype).itemsize
    require_memory(size, f"holding {part.shape[0]}×{part.shape[1]} entries", advice="; use more ranks or machines")
    if is_sparse(part) or isinstance(part, np.ndarray):
        return Rows([as_block(part.toarray() if is_sparse(part) else np.array(part, order="C"), start=own.start)])
    return Rows([as_block(np.ascontiguousarray(part), start=own.start)])


def _own_rows(matrix: Matrix, comm: Communicator) -> tuple[Rows, Truth | None]:
    own = share(matrix.rows, comm.rank, comm.size)
    if not matrix.file:
        rows = comm.together(lambda: _in_memory(matrix.planted(), own))
        return rows, PlantedTruth(matrix.planted(), rows, comm)
    held, truth = comm.together(matrix.opened)
    rows = comm.together(lambda: _in_memory(held.matrix, own))
    return rows, GivenTruth(comm.together(lambda: _in_memory(truth.matrix, own)), rows, comm) if truth else None


class _Program:
    def __init__(
        self, order: Order, comm: Communicator, report: Callable[[Event], Any], localised: Callable[[Job], Job]
    ) -> None:
        self.order, self.comm, self.localised = order, comm, localised
        self.report = report if comm.rank == 0 else lambda _: None
        self.references, self.network = dict(order.references), network(comm)

    def _reference(self, run: Run, track: Track) -> Reference:
        """What the plan states of the rank and the outliers stands, in place of what the reference found."""
        found = track.reference
        if run.needs_reference:
            if run.reference_id not in self.references:
                seconds = reference_seconds(run)
                solved = solve_reference(track.problem, track.job, run.tolerances[-1], seconds, lambda _: None)
                self.references[run.reference_id] = solved._asdict()
                self.report({"reference": run.reference_id, "facts": solved._asdict()})
            found = Reference(**self.references[run.reference_id])
        stated = {"rank": run.matrix.rank, "outlier_share": run.matrix.outliers}
        return found._replace(**{name: value for name, value in stated.items() if value is not None})  # type: ignore[arg-type]

    def _run(self, run: Run, track: Track, facts: dict[str, Any]) -> None:
        self.report({"working_on": [run.id]})
        reference, settings = self._reference(run, track), replace(track.job.settings, qr=run.qr)
        about = {"setting": facts, "told": {"rank": reference.rank, "outliers": reference.outlier_share}}
        about |= {"reference": reference._asdict()} if run.needs_reference else {}
        track = replace(
            track,
            job=replace(track.job, settings=replace(settings, time_limit=run.time_limit)),
            reference=reference,
            overran=lambda seconds: self.report({"overran": run.id, "seconds": seconds}),
            keep=lambda record: self.report({"so_far": run.id, "record": {**record, **about}}),
        )
        entrant = own_entrant(self.comm.together(run.own.load)) if run.own else ENTRANTS[run.solver]
        self.report({"run": run.id, "record": {**race(track, entrant), **about}})

    def _on_matrix(self, matrix: Matrix, runs: list[Run]) -> None:
        self.report({"working_on": [run.id for run in runs]})
        launch, (rows, truth) = self.order.launch, _own_rows(matrix, self.comm)
        options = {name: getattr(matrix, name) for name in ("lam_l", "lam_s", "seed")}
        job = self.localised(replace(describe(threads=launch.threads, device=launch.device, **options), compiled=True))
        with open_problem(rows, self.comm, job) as (problem, layout):
            facts, unsolved = setting(problem, launch.runtime) | self.network, Reference(*problem.lam, 0, 1, 0, 0, 0, 0)
            track = Track(problem, layout, rows, job, unsolved, truth, runs[0].tolerances)
            for run in runs:
                self._guarded(partial(self._run, run, track, facts))

    def _guarded(self, action: Callable[[], None]) -> None:
        """A lone rank goes on after an error. Several may have fallen out of step, so their launch ends."""
        try:
            action()
        except Exception as error:
            if self.comm.size > 1 and isinstance(error, RankFailure | RunFailure):
                raise
            if self.comm.size > 1:
                raise RunFailure(cause_of(error)) from error
            traceback.print_exc()
            self.report({"failed": cause_of(error)})

    def run(self) -> None:
        if self.comm.size != self.order.launch.ranks:
            raise RuntimeError(f"{self.order.launch.ranks} ranks were asked for, but the job has {self.comm.size}")
        for matrix, runs in groupby(self.order.runs, lambda run: run.matrix):
            self._guarded(partial(self._on_matrix, matrix, list(runs)))


def run_order(
    order: Order, comm: Communicator, report: Callable[[Event], Any], localised: Callable[[Job], Job] = lambda job: job
) -> None:
    _Program(order, comm, report, localised).run()


def on_worker(order: Order, _: Rows, comm: Communicator, reporter: Any) -> tuple[dict[str, Any], None]:
    """Events reach the client as entries of the job's progress."""

    def report(event: Event) -> None:
        reporter.listen({"iteration": 0, "rank": 0, "gap": None, "solver": "study", "event": event})

    run_order(order, comm, report, reporter.localised)
    return {}, None
