"""A job whose ranks have unlike devices."""

import os
import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

PROGRAM = Path(__file__).with_name("two_ranks.py")
# For MPICH and for Open MPI: stay on loopback, and run as any user on any number of cores.
LAUNCH = {"HYDRA_IFACE": "lo", "OMPI_MCA_btl_tcp_if_include": "lo", "OMPI_MCA_rmaps_base_oversubscribe": "1"}
LAUNCH |= {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1", "OMP_NUM_THREADS": "1"}


def mpirun():
    """The command that starts two ranks, or None if this machine has no MPI that mpi4py works with."""
    launcher = shutil.which("mpirun", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    command, probe = [launcher, "-n", "2", sys.executable], "from mpi4py import MPI; assert MPI.COMM_WORLD.size == 2"
    with suppress(subprocess.SubprocessError):
        if launcher and subprocess.run([*command, "-c", probe], env=os.environ | LAUNCH, check=True, timeout=30):
            return [*command, "-m", "mpi4py"]
    return None


def test_a_gpu_rank_beside_a_cpu_rank(cupy, record_property):
    launcher = mpirun()
    record_property(
        "two ranks", "under mpirun" if launcher else "through a pipe, as this machine has no working mpirun"
    )
    command = [*launcher, PROGRAM, "mpi"] if launcher else [sys.executable, PROGRAM, "pipe"]
    done = subprocess.run(command, env=os.environ | LAUNCH, capture_output=True, text=True, timeout=110)
    assert not done.returncode, done.stderr[-2000:]
