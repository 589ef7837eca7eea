"""Where a race ran: the versions, the processors and the network."""

import platform
import socket
import time
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from ... import __version__
from ...kernels.limits import cpu_allowance, cpu_set
from ...model.comm import Communicator
from ...model.problem import Problem
from ...tsqr.links import MpiLink

PINGS, LONG_MESSAGE = 5, 1 << 12  # sums of each length that time the network, and the float64 in a long one


def _processor() -> str:
    with suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


def _kernel_id() -> str:
    """Containers and network namespaces have host names of their own, but share a machine's cores."""
    with suppress(OSError):
        return Path("/proc/sys/kernel/random/boot_id").read_text()
    return socket.gethostname()


def _versions(comm: Communicator, runtime: str, on_gpu: bool) -> dict[str, str]:
    from threadpoolctl import threadpool_info

    names = ["numpy", "scipy", "numba", *{"mpi": ["mpi4py"], "dask": ["distributed"]}.get(runtime, [])]
    versions = {"splitspcp": __version__, "python": platform.python_version()}
    versions |= {name: metadata.version(name) for name in names}
    libraries = {
        f"{each['internal_api']} {each['version']}" for each in threadpool_info() if each["user_api"] == "blas"
    }
    versions["blas"] = ", ".join(sorted(libraries))
    if isinstance(comm.link, MpiLink):
        name, release = comm.link.mpi.get_vendor()
        versions["mpi"] = f"{name} {'.'.join(map(str, release))}"
    if on_gpu:
        versions["cupy"] = getattr(__import__("cupy"), "__version__", "")
    return versions


def _is_oversubscribed(comm: Communicator, threads: int) -> bool:
    """Whether some machine runs more of the job's threads than the job has cores there."""
    ranks = comm.gather((_kernel_id(), set(cpu_set()), cpu_allowance(), threads))
    for machine in {rank[0] for rank in ranks}:
        _, cores, allowed, wanted = zip(*(rank for rank in ranks if rank[0] == machine), strict=True)
        under_a_quota = any(count < len(own) for count, own in zip(allowed, cores, strict=True))
        if sum(wanted) > (max(allowed) if under_a_quota else len(set().union(*cores))):
            return True
    return False


def setting(problem: Problem, runtime: str) -> dict[str, Any]:
    comm = problem.comm
    facts = {
        "runtime": runtime,
        "ranks": comm.size,
        "threads": problem.host.threads,
        "oversubscribed": _is_oversubscribed(comm, problem.host.threads),
        "hosts": len(set(comm.gather(socket.gethostname()))),
        "processor": ", ".join(dict.fromkeys(comm.gather(_processor()))),
        "devices": ", ".join(dict.fromkeys(comm.gather(problem.device.name))),
        "versions": _versions(comm, runtime, problem.device is not problem.host),
    }
    return comm.broadcast(facts)


def describe_setting(facts: dict[str, Any]) -> str:
    versions = ", ".join(f"{name} {version}" for name, version in facts["versions"].items())
    crowded = ", which is more than it has cores" if facts["oversubscribed"] else ""
    where = f"{facts['ranks']} rank(s) of {facts['threads']} thread(s) on {facts['processor']}{crowded}"
    return f"Runtime {facts['runtime']}: {where}; {versions}."


def network(comm: Communicator) -> dict[str, float | None]:
    """A message's latency, and the bytes a second, from a few sums. Each goes up the tree and down."""
    if comm.size == 1:
        return {"latency": None, "bandwidth": None}

    def hop(length: int) -> float:
        times = []
        for _ in range(PINGS):
            began = time.perf_counter()
            comm.allreduce(np.zeros(length))
            times.append(time.perf_counter() - began)
        return float(np.median(times)) / (2 * (comm.size - 1).bit_length())

    short, long = hop(1), hop(LONG_MESSAGE)
    return comm.broadcast({"latency": short, "bandwidth": 8 * LONG_MESSAGE / max(long - short, 0.1 * short)})
