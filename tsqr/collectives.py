"""Whether MPI's own sums or our tree are the quicker on a communicator. docs/performance.md has the measurements.

MPI's own spare the tree's Python, but take more messages. So they win where a message takes next to no time.
"""

import os
import time
from functools import cache
from typing import Any

CHOICES = ("auto", "mpi", "tree")
FAST_HOP = 25e-6  # seconds. At this latency the further messages cost what the tree's Python does
PINGS = 8


@cache
def _keyval() -> int:
    from mpi4py import MPI

    return MPI.Comm.Create_keyval()


def _hop_seconds(comm: Any) -> float:
    """The quickest of a few barriers, for each level of a binary tree."""
    times = []
    for _ in range(PINGS):
        began = time.perf_counter()
        comm.Barrier()
        times.append(time.perf_counter() - began)
    return comm.allreduce(min(times), max) / max(1, (comm.Get_size() - 1).bit_length())


def _choose(comm: Any) -> bool:
    from mpi4py import MPI

    # Rank 0's, since Open MPI does not pass the variable to other hosts.
    wanted = comm.bcast(os.environ.get("SPCP_COLLECTIVES", "auto"))
    if wanted not in CHOICES:
        raise ValueError(f"SPCP_COLLECTIVES must be one of {', '.join(CHOICES)}, not {wanted!r}")
    if wanted != "auto":
        return wanted == "mpi"
    machines = set(comm.allgather(MPI.Get_processor_name()))
    return len(machines) == 1 or _hop_seconds(comm) < FAST_HOP


def prefers_mpi_sums(comm: Any) -> bool:
    """All ranks call this and get one answer, which the communicator keeps."""
    if comm.Get_attr(_keyval()) is None:
        comm.Set_attr(_keyval(), _choose(comm))
    return comm.Get_attr(_keyval())
