"""`study`: a plan's sweeps, run to the end however often they are stopped, and drawn."""

import os
import sys
import time
import warnings
from collections import Counter
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from ...api.shown import Shown
from ...formats.signals import unwinding
from ...kernels.devices.cuda import count_gpus
from ...runtimes.job import whole
from ..comparison.stopwatch import LEAST_GRACE
from . import slurm
from .launcher import mpi_launcher
from .plan import Plan, Run, read_plan
from .program import reference_seconds
from .records import FAILED, OVERRAN, Records, write_whole
from .rows import csv_text, curve_rows, run_rows, status_of
from .supervisor import Supervisor

LATEST = 1.5  # of its time limit, by which any run has ended
WRITING_SHARE = 0.02  # of the study's time may go into rewriting runs.csv


def _longest(runs: list[Run], records: Records) -> float:
    """The seconds that these runs and their references may take."""
    references = {run.reference_id: reference_seconds(run) for run in runs if run.needs_reference}
    unsolved = [seconds for name, seconds in references.items() if not records.reference(name)]
    return sum(max(LATEST * run.time_limit, run.time_limit + LEAST_GRACE) for run in runs) + sum(unsolved)


def _failed(runs: list[Run], records: Records) -> list[Run]:
    return [run for run in runs if records.runs.get(run.id, {}).get("ended") in (FAILED, OVERRAN)]


def _duration(seconds: float) -> str:
    return (
        f"{seconds:.0f} s"
        if seconds < 120
        else f"{seconds / 60:.0f} min"
        if seconds < 7200
        else f"{seconds / 3600:.1f} h"
    )


class Study(Shown):
    """Where a study stands and what it has measured, as :func:`study` returns it.

    Attributes
    ----------
    rows : list of dict
        The rows of ``runs.csv``, which ``pandas.DataFrame`` takes. The guide's page "Studies" lists the keys.
    folder : pathlib.Path
        Where its records, its figures and its report lie.
    runs, left, failed : int
        How many runs the plan has, how many are still to do, and how many failed or overran.
    seconds_at_most : float
        How long the solvers of the remaining runs may take.

    Examples
    --------
    >>> import splitspcp
    >>> plan = {"problems": [{"rows": 2000, "columns": 50, "rank": [2, 5]}], "solvers": ["split", "admm"]}
    >>> splitspcp.study(plan, "planned", dry_run=True).left
    4
    """

    def __init__(self, plan: Plan, records: Records) -> None:
        left = [run for run in plan.runs if run.id not in records.runs]
        self.folder: Path = records.folder
        self.rows: list[dict[str, Any]] = run_rows(plan.runs, records.runs)
        self.runs: int = len(plan.runs)
        self.left: int = len(left)
        self.seconds_at_most: float = _longest(left, records)
        self._outcomes = Counter(status_of(records.runs[run.id]) for run in plan.runs if run.id in records.runs)
        self.failed: int = len(_failed(plan.runs, records))
        self._launches, self._notes = len({run.launch for run in left}), plan.notes
        self._curves = {name: record.get("curve") for name, record in records.runs.items()}

    @property
    def plot(self) -> Any:
        """Its plot, ``plot.convergence()``, which takes ``ax=`` and returns the axes."""
        from .notebook import StudyPlots

        return StudyPlots(self.rows, self._curves)

    def _page(self, path: Path) -> str:
        from .notebook import moved_page

        if self.left or not (self.folder / "report.html").is_file():
            raise ValueError(f"{self.left} of {self.runs} runs are still to do; call study again to finish the report")
        return moved_page(self.folder, path)

    def _repr_html_(self) -> str:
        from .notebook import view

        return view(str(self), self.rows)

    def to_dict(self) -> dict[str, Any]:
        """Return the counts of the runs and of their outcomes.

        Returns
        -------
        dict
            What ``spcp study --json`` prints.
        """
        facts = {"runs": self.runs, "left": self.left, "seconds_at_most": self.seconds_at_most}
        return {"folder": str(self.folder), **facts, "outcomes": dict(self._outcomes), "notes": self._notes}

    def __repr__(self) -> str:
        return f"<Study of {self.runs} runs, {self.left} to do>"

    def __str__(self) -> str:
        outcomes = [f"{count} {status}" for status, count in self._outcomes.most_common()]
        lines = [f"{self.runs} runs: {', '.join(outcomes + [f'{self.left} to do'] * bool(self.left))}.", *self._notes]
        if self.left:
            lines.append(
                f"Their solvers and reference solves take {_duration(self.seconds_at_most)} at most, in "
                f"{self._launches} launch(es). Starting those, loading the matrices and scoring come on top."
            )
        return "\n".join(lines)


def _check_runtimes(plan: Plan, runs: list[Run], cluster: dict[str, Any]) -> None:
    """That this machine can start what the plan asks for."""
    place = plan.places.get("runtimes", plan.places["ranks"])
    if not plan.launcher and any(run.launch.runtime == "mpi" for run in runs):
        place._replace(value=None).checked(lambda _: mpi_launcher())
    elsewhere = plan.launcher or cluster or "SLURM_JOB_ID" in os.environ
    if not elsewhere and any(run.launch.device == "cuda" for run in runs) and not count_gpus()[0]:
        plan.places["device"].refuse(f"device cuda was asked for, but {count_gpus()[1]}")
    most = max((run.launch.ranks for run in runs if run.launch.runtime == "dask"), default=0)
    if cluster and not any(run.launch.runtime == "dask" for run in plan.runs):
        place.refuse("a Dask cluster was given, but runtimes does not list dask")
    if most and cluster.get("kind") == "existing":
        from ...runtimes.dask.config import connect

        with ExitStack() as stack:
            workers = len(connect(cluster, stack, wait=cluster.get("workers") is not None).nthreads())
        if workers < most:
            plan.places["ranks"].refuse(f"{most} ranks need as many workers, but the Dask cluster has {workers}")


class _Progress:
    """Keeps runs.csv up with the records, and says how each run has ended."""

    def __init__(self, plan: Plan, records: Records, shown: bool) -> None:
        self.plan, self.records, self.shown, self.due = plan, records, shown, 0.0

    def write_rows(self) -> None:
        began = time.monotonic()
        self.records.load(run.id for run in self.plan.runs)
        write_whole(self.records.folder / "runs.csv", csv_text(run_rows(self.plan.runs, self.records.runs)))
        self.due = began + (time.monotonic() - began) / WRITING_SHARE

    def __call__(self, run: Run) -> None:
        if time.monotonic() >= self.due:
            self.write_rows()
        if self.shown:
            record, matrix = self.records.runs[run.id], run.matrix
            name = matrix.file or f"{matrix.rows}×{matrix.columns} of rank {matrix.rank}"
            outcome = record.get("message") or f"{record['seconds']:.3g} s"
            print(
                f"[{len(self.records.runs)}/{len(self.plan.runs)}] {run.solver} on {name}, {run.launch.runtime} "
                f"with {run.launch.ranks} rank(s): {status_of(record)}, {outcome}",
                file=sys.stderr,
                flush=True,
            )


def _write_report(plan: Plan, records: Records) -> None:
    from .page import write_report

    write_whole(records.folder / "curves.csv", csv_text(curve_rows(plan.runs, records.runs)))
    write_report(plan, records)
    failed = [records.runs[run.id] for run in _failed(plan.runs, records)]
    if failed:
        warnings.warn(
            f"{len(failed)} of {len(plan.runs)} runs failed or overran, such as {failed[0]['keys']['solver']}: "
            f"{failed[0]['message']}. runs.csv has each cause, and --retry (retry=True) runs them again",
            stacklevel=4,
        )


def opened(
    plan: str | os.PathLike[str] | Mapping[str, Any], output: str | os.PathLike[str], retry: bool, afresh: bool = False
) -> tuple[Plan, Records]:
    """Nothing is written. What is to be run again is only set aside, until the records are created."""
    checked, records = read_plan(plan), Records(Path(output), afresh)
    records.load(run.id for run in checked.runs)
    records.set_aside([run.id for run in _failed(checked.runs, records)] if retry else [])
    return checked, records


def write_array(plan: Plan, records: Records, flags: list[str]) -> Path:
    assert plan.path
    tasks, folder = slurm.tasks_of(plan.runs), records.folder.resolve()
    records.create()
    (folder / "logs").mkdir(exist_ok=True)
    longest = max(_longest(task, records) for task in tasks)
    write_whole(folder / "array.sbatch", slurm.script(tasks, longest, plan.path, folder, flags))
    return records.folder / "array.sbatch"


def carry_out(plan: Plan, records: Records, cluster: dict[str, Any], progress: bool, task: int | None = None) -> Study:
    """Of an array's tasks, the last to end draws the figures."""
    runs = plan.runs
    if task is not None:
        tasks = slurm.tasks_of(plan.runs)
        if whole("--task", task, 0) >= len(tasks):
            raise ValueError(f"--task is {task}, but this plan has the tasks 0 to {len(tasks) - 1}")
        runs = tasks[task]
    _check_runtimes(plan, [run for run in runs if run.id not in records.runs], cluster)
    records.create()
    told = _Progress(plan, records, progress)
    with unwinding():
        try:
            Supervisor(plan, records, cluster, told).run(runs)
        finally:
            told.write_rows()
    if len(records.runs) == len(plan.runs):
        _write_report(plan, records)
        told.write_rows()  # after any that another task wrote from fewer records
    return Study(plan, records)


def study(
    plan: str | os.PathLike[str] | Mapping[str, Any],
    output: str | os.PathLike[str],
    *,
    dry_run: bool = False,
    retry: bool = False,
    progress: bool = False,
    client: Any = None,
) -> Study:
    """Run solvers over every combination of a plan's problems, runtimes and ranks, and draw the figures.

    Each run is recorded as it ends, so the same call goes on after any interruption.

    Parameters
    ----------
    plan : str, path or dict
        A YAML file, or a dict with the same keys. In a dict, a solver may also be a generator function.
    output : str or path
        The folder for ``runs.csv``, the figures, ``table.tex`` and ``report.html``.
    dry_run : bool, default False
        Whether to count the runs only, and write nothing.
    retry : bool, default False
        Whether to run again what has failed.
    progress : bool, default False
        Whether to say on stderr how each run has ended.
    client : distributed.Client, optional
        The cluster whose workers the Dask runs take. By default one is started on this machine.

    Returns
    -------
    Study
        The measurements, and what is left to do.

    Examples
    --------
    >>> import splitspcp
    >>> plan = {"problems": [{"rows": 2000, "columns": 50, "rank": 3}], "solvers": ["split", "admm"]}
    >>> splitspcp.study(plan, "planned", dry_run=True).runs
    2
    """
    checked, records = opened(plan, output, retry)
    cluster: dict[str, Any] = {}
    if client is not None:
        from ...runtimes.dask.client import standing_client

        client = standing_client(client)
        if client.scheduler.address.startswith("inproc"):
            raise ValueError("a study's own processes cannot reach a cluster inside this one; use processes=True")
        cluster = {"kind": "existing", "options": {"address": client.scheduler.address, "security": client.security}}
    return Study(checked, records) if dry_run else carry_out(checked, records, cluster, progress)
