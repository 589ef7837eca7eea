"""The command that starts a launch's ranks."""

import os
import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path

from ...runtimes.mpi import library, srun_plugin
from .plan import Launch

_SRUN = ("--kill-on-bad-exit", "--input=0", "--overlap")  # a shell's own step may hold the job's cores


@cache
def _library() -> str:
    """Asked of another process, so that this one never loads MPI."""
    code = f"from {library.__module__} import library; print(library())"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, stdin=subprocess.DEVNULL)
    if done.returncode:
        raise ImportError("mpi4py cannot be loaded: install splitspcp[mpi] for a cluster's MPI, or splitspcp[mpich]")
    return done.stdout.strip()


def _mpirun() -> str:
    """The one that belongs to mpi4py's library: an environment and the system may each have their own."""
    folders = [str(Path(sys.executable).parent), *os.get_exec_path()]
    found = [path for folder in folders for name in ("mpirun", "mpiexec") if (path := shutil.which(name, path=folder))]
    if not found:
        raise FileNotFoundError("neither mpirun nor mpiexec was found; load your MPI, or install splitspcp[mpich]")
    for path in dict.fromkeys(found):
        said = subprocess.run([path, "--version"], capture_output=True, text=True, stdin=subprocess.DEVNULL).stdout
        if ("Open MPI" in said or "OpenRTE" in said) == ("Open MPI" in _library()):
            return path
    return found[0]


@cache
def mpi_launcher() -> list[str]:
    """With {ranks} and {threads} to be filled in. Inside a Slurm job it is srun."""
    if "SLURM_JOB_ID" in os.environ and shutil.which("srun"):
        return ["srun", f"--mpi={srun_plugin(_library())[2]}", "--ntasks={ranks}", "--cpus-per-task={threads}", *_SRUN]
    # Open MPI would refuse more ranks than cores, and bind the threads of a rank to one core.
    flags = ["--oversubscribe", "--bind-to", "none"] if "Open MPI" in _library() else []
    return [_mpirun(), *flags, "-n", "{ranks}"]


def command(launch: Launch, own: list[str] | None, order: Path) -> list[str]:
    words = (own or mpi_launcher()) if launch.runtime == "mpi" else []
    words = [word.replace("{ranks}", str(launch.ranks)).replace("{threads}", str(launch.threads)) for word in words]
    return [*words, sys.executable, "-m", f"{__package__}.child", launch.runtime, str(order)]


def environment(launch: Launch) -> dict[str, str]:
    """BLAS is held to the launch's threads. The ranks can import whatever this process can."""
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), str(launch.threads))
    return {**os.environ, **threads, "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
