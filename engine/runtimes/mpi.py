"""Noticing an MPI launcher, and refusing one that does not match the MPI library."""

import os
import re
import subprocess
import warnings
from contextlib import suppress
from typing import Any, cast

_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE")
_OF_MPIRUN = ("OMPI_COMM_WORLD_SIZE", "MPI_LOCALNRANKS", "MV2_COMM_WORLD_SIZE")  # srun sets none of these
_OPEN_MPI = ("mpirun", "mpiexec", "orterun", "orted", "prterun", "prted")  # the parents of its ranks
SRUN_ADVICE = "start srun with --mpi=pmix (Open MPI) or --mpi=pmi2 (MPICH, Intel MPI); `srun --mpi=list` shows yours"


def _count(*names: str) -> int:
    return next((int(os.environ[name]) for name in names if os.environ.get(name, "").isdigit()), 1)


def _in_slurm_shell() -> bool:
    """The shell of `srun --pty` hands its step's variables to every command, though no other task runs that.

    A step that is started from such a shell inherits the variables too, but not the terminal.
    """
    if "SLURM_PTY_PORT" not in os.environ or any(name in os.environ for name in _OF_MPIRUN):
        return False
    try:
        os.close(os.open("/dev/tty", os.O_RDONLY))
    except OSError:
        return False
    return True


def launched_size() -> int:
    """The number of processes that a launcher has set up for MPI; 1 if there is none."""
    if _in_slurm_shell():
        return 1
    return _count(*_SIZES, *["SLURM_STEP_NUM_TASKS"] * ("PMIX_RANK" in os.environ))


def is_launched() -> bool:
    of_unknown_size = "PMIX_RANK" in os.environ and "SLURM_STEP_NUM_TASKS" not in os.environ
    return launched_size() > 1 or (of_unknown_size and not _in_slurm_shell())


def tasks_without_mpi() -> int:
    """How many tasks srun has started, if it has given them no way to find each other; else 0."""
    tasks = _count("SLURM_STEP_NUM_TASKS")
    return tasks if tasks > 1 and not is_launched() and not _in_slurm_shell() else 0


def launchers_cores() -> set[int]:
    """Under Open MPI's mpirun, the cores that it may use on this machine. Otherwise none."""
    import psutil

    cores: set[int] = set()
    with suppress(psutil.Error, OSError, AttributeError):  # it has gone, or this system does not say
        for parent in psutil.Process().parents() if "OMPI_COMM_WORLD_SIZE" in os.environ else ():
            cores |= set(cast(Any, parent).cpu_affinity())
            if parent.name().split(".")[0] in _OPEN_MPI:
                break
    return cores


def library() -> str:
    """The name and version of the MPI that mpi4py loads."""
    import mpi4py

    mpi4py.rc.initialize = False  # outside a launch, starting MPI can hang or abort
    from mpi4py import MPI

    name, release = MPI.get_vendor()
    return f"{name} {'.'.join(map(str, release))}"


def _output(*command: str) -> str:
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=10, check=False)
    except (OSError, subprocess.TimeoutExpired):
        return ""
    return done.stdout + done.stderr


def srun_plugin(library: str) -> tuple[list[str], str, str]:
    """What srun offers, what it uses unasked, and what this MPI library needs. A site's own choice stands."""
    offered = list(dict.fromkeys(re.findall(r"\b(pmix|pmi2|cray_shasta)\b", _output("srun", "--mpi=list"))))
    stated = re.search(r"MpiDefault\s*=\s*(\w+)", _output("scontrol", "show", "config"))
    default = os.environ.get("SLURM_MPI_TYPE") or (stated[1] if stated else "none")
    suited = [name for name in (("pmix", "pmi2") if "Open MPI" in library else ("pmi2", "pmix")) if name in offered]
    return offered, default, default if default != "none" or not suited else suited[0]


def check_launcher() -> None:
    from mpi4py import MPI

    if launched_size() > 1 and MPI.COMM_WORLD.Get_size() == 1:
        advice = SRUN_ADVICE if "SLURM_STEP_NUM_TASKS" in os.environ else "use that library's own mpirun"
        raise ValueError(
            f"the launcher started {launched_size()} processes, but {MPI.get_vendor()[0]} sees each as a job of one: "
            f"the launcher does not match mpi4py's library. Either {advice}, or uninstall the `mpich` package so "
            "that mpi4py finds the cluster's MPI. For separate jobs, pass --no-mpi"
        )


def world(wanted: bool | None = None) -> Any:
    """COMM_WORLD if a launcher started several of us, and otherwise None. `wanted` overrides the detection."""
    if wanted is None and tasks_without_mpi():
        warnings.warn(
            f"srun started {tasks_without_mpi()} tasks without MPI, so each works alone. To share one job, "
            f"{SRUN_ADVICE}. --no-mpi confirms separate jobs",
            stacklevel=2,
        )
    if not (is_launched() if wanted is None else wanted):
        return None
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise ImportError(
            "started by an MPI launcher, but mpi4py cannot be loaded: install splitspcp[mpi] for the "
            f"cluster's own MPI, or splitspcp[mpich] to get one too; or pass --no-mpi ({error})"
        ) from error
    check_launcher()
    return MPI.COMM_WORLD if MPI.COMM_WORLD.Get_size() > 1 else None
