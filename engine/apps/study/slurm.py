"""A study as a job array. A task has all runs of its matrices, so that they share their nodes and their reference."""

import shlex
import sys
from pathlib import Path

from .plan import Run

MOST_TASKS = 1000  # Slurm's default limit on an array is 1001
SPARE, SPARE_MINUTES = 2, 10  # times the solvers' seconds, and minutes more, for launching, generating and scoring


def tasks_of(runs: list[Run]) -> list[list[Run]]:
    """The sizes of one weak-scaling series stay together."""
    series = {matrix: number for number, matrix in enumerate(dict.fromkeys(run.matrix.on(1) for run in runs))}
    tasks: list[list[Run]] = [[] for _ in range(min(len(series), MOST_TASKS))]
    for run in runs:
        tasks[series[run.matrix.on(1)] % MOST_TASKS].append(run)
    return tasks


def script(tasks: list[list[Run]], longest: float, plan: Path, folder: Path, flags: list[str]) -> str:
    """`longest` is the most seconds that the solvers of one task may take, and `flags` name a Dask cluster."""
    launches = {run.launch for task in tasks for run in task}
    ranks, threads = max(launch.ranks for launch in launches), max(launch.threads for launch in launches)
    # Workers that the study starts itself are on the task's first node.
    one_node = not flags and any(launch.runtime == "dask" for launch in launches)
    study = shlex.join([sys.executable, "-m", "splitspcp.cli", "study", str(plan), "-o", str(folder), *flags])
    lines = [
        "#!/bin/bash",
        "# sbatch [--partition=... --exclusive] this-file      Give it to sbatch again to go on after a time limit.",
        f"#SBATCH --job-name=spcp-study --array=0-{len(tasks) - 1}",
        f"#SBATCH --ntasks={ranks} --cpus-per-task={threads}" + " --nodes=1" * one_node,
        *["#SBATCH --gpus-per-task=1"] * any(launch.device == "cuda" for launch in launches),
        f"#SBATCH --time={SPARE_MINUTES + round(SPARE * longest / 60)}",
        '#SBATCH --output="{}"'.format(str(folder).replace("%", "%%") + "/logs/slurm-%A-%a.log"),
        "set -euo pipefail",
        "# Load the cluster's MPI here.",
        f'exec {study} --task "$SLURM_ARRAY_TASK_ID"',
    ]
    return "\n".join(lines) + "\n"
