"""Noticing an MPI launcher, and refusing one that does not match the MPI library."""

import os
from typing import Any

_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")


def launched_size() -> int:
    """The number of processes that a launcher says it started; 1 if there is none."""
    return next((int(os.environ[name]) for name in _SIZES if os.environ.get(name, "").isdigit()), 1)


def check_launcher() -> None:
    from mpi4py import MPI

    if launched_size() > 1 and MPI.COMM_WORLD.Get_size() == 1:
        raise ValueError(
            f"the launcher started {launched_size()} processes, but {MPI.get_vendor()[0]} sees each as a "
            "job of one: the launcher does not match mpi4py's library. Use that library's own mpirun, "
            "or uninstall the `mpich` package so that mpi4py finds the cluster's MPI"
        )


def world() -> Any:
    """COMM_WORLD if a launcher started several of us, and otherwise None."""
    if launched_size() == 1 and "PMIX_RANK" not in os.environ:
        return None
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise ImportError(
            "started by an MPI launcher, but mpi4py cannot be loaded: install splitspcp[mpi] for the "
            f"cluster's own MPI, or splitspcp[mpich] to get one too ({error})"
        ) from error
    check_launcher()
    return MPI.COMM_WORLD if MPI.COMM_WORLD.Get_size() > 1 else None
