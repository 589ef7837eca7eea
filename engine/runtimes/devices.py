"""Which cores and which GPU a rank gets, and how fast they are."""

import math
import os
import socket
import time
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..kernels.compiler import ledger
from ..kernels.devices.cpu import Cpu, default_threads
from ..kernels.devices.cuda import Cuda, count_gpus, identities, why_unusable
from ..kernels.limits import cpu_set
from ..kernels.protocols import Device
from ..kernels.rows import Block, Rows, View, kernel_type, on_gpu, on_host
from ..model.comm import Communicator
from ..tsqr.links import MpiLink
from .decoding import PLENTY
from .job import Job
from .layout import Layout
from .mpi import launchers_cores

SMALL_JOB = 500_000  # entries. Below it NumPy is done before Numba has loaded, let alone compiled


class Neighbour(NamedTuple):
    machine: str
    cores: set[int]
    kind: str
    gpus: list[str]


def assigned(neighbours: list[Neighbour]) -> list[int | None]:
    """Each rank's GPU, by its own numbering: the least used that it sees. With "auto", only one that is unused."""
    users, out = Counter[tuple[str, str]](), list[int | None]()
    for rank in neighbours:
        loads = [users[rank.machine, gpu] for gpu in rank.gpus]
        out.append(loads.index(min(loads)) if loads and (rank.kind == "cuda" or not min(loads)) else None)
        users.update((rank.machine, gpu) for index, gpu in enumerate(rank.gpus) if index == out[-1])
    return out


def _cpu(compiled: bool) -> type[Cpu]:
    if not compiled:
        return Cpu
    from ..kernels.devices.compiled import CompiledCpu

    return CompiledCpu


def _warn_if_bound(near: list[Neighbour]) -> None:
    """Open MPI binds each rank to one core when there are one or two. It is told when half of the cores then idle."""
    used, allowed = {core for rank in near for core in rank.cores}, launchers_cores()
    if len(allowed) >= 2 * len(used) and os.environ.get("OMP_NUM_THREADS") != "1":
        warnings.warn(
            f"Open MPI has bound this job to {len(used)} of the machine's {len(allowed)} cores, so the others idle; "
            "start it with `mpirun --bind-to none`, or pass threads=1 (--threads 1) if that is meant",
            stacklevel=2,
        )


def choose(job: Job, comm: Communicator, entries: float, x: Any = None, method: str = "") -> tuple[Cpu, Device]:
    """This rank's host and its device, for a job of so many entries. `x` is some of its data. Given the job's `method`,
    it goes without compiled kernels if it would end before the compiler does."""
    names = (job.device or ("cuda" if on_gpu(x) else "cpu")).split(",")
    kind = names[comm.rank % len(names)]
    count, why = (0, "") if kind == "cpu" else count_gpus()
    # dask-cuda shows each worker its own GPU as number 0.
    everyone = comm.gather(
        own := Neighbour(socket.gethostname(), set(cpu_set()), kind, identities(min(count, 1) if job.worker else count))
    )
    near = [other for other in everyone if other.machine == own.machine]
    threads = job.threads or default_threads(sum(bool(own.cores & other.cores) for other in near))
    if not (job.threads or comm.rank) and kind == "cpu" and "OMPI_COMM_WORLD_SIZE" in os.environ:
        _warn_if_bound(near)
    compiled = job.compiled or entries >= SMALL_JOB
    if compiled and method and not job.compiled:
        first = everyone[comm.rank] is near[0]
        pays = partial(ledger.pays, method, kernel_type(x.dtype).name, entries / threads / comm.size, first)
        compiled = any(comm.gather(comm.together(pays)))
    host = _cpu(compiled)(threads, len(near), job.worker and job.worker.memory)

    def device() -> Device:
        index = x.device.id if count and on_gpu(x) else assigned(everyone)[comm.rank]
        fault = why if index is None else why_unusable(index)
        if kind == "cuda" and fault:
            raise ValueError(f"device='cuda' was asked for, but {fault}")
        return host if index is None or fault else Cuda(index)

    return host, comm.together(device)


def _gpu_aware(job: Job, comm: Communicator, device: Device) -> bool:
    if not job.gpu_aware_mpi or not isinstance(comm.link, MpiLink):
        return False
    if all(comm.gather(device.name == "cpu" or comm.link.reads_gpu_memory() is not False)):
        return True
    warnings.warn("this MPI says that it cannot read GPU memory, so sums go through the host", stacklevel=2)
    return False


def _loaded(rows: Rows, host: Cpu) -> Rows:
    """A dataset on disk is decoded once, if memory is plentiful."""
    if (
        not any(isinstance(b.x, View) for b in rows.blocks)
        or PLENTY * math.prod(rows.shape) * rows.dtype.itemsize > host.free_memory()
    ):
        return rows
    return Rows([b._replace(x=np.ascontiguousarray(b.x)) for b in rows.blocks])


@contextmanager
def on_devices(
    rows: Rows, comm: Communicator, job: Job, layout: Layout, method: str = "decompose"
) -> Iterator[tuple[Rows, Cpu, Device]]:
    """This rank's rows as they are solved, with its host and its device, both active."""
    if job.sparse and "cuda" in (job.device or ""):
        raise ValueError("unstored='missing' runs on the CPU only")
    entries = comm.allreduce([rows.shape[0] * rows.stored])[0]
    host, device = choose(replace(job, device="cpu") if job.sparse else job, comm, entries, rows.blocks[0].x, method)
    comm.gpu_aware = _gpu_aware(job, comm, device)
    if device is host:
        rows = Rows([Block(b.start, *(on_host(a) if on_gpu(a) else a for a in b[1:])) for b in rows.blocks])
    rows = comm.together(lambda: _loaded(rows, host))
    with ExitStack() as stack:
        for used in dict.fromkeys((host, device)):
            stack.enter_context(used.active())
        yield layout.solved_rows(rows, host.free_memory(), job.worker and job.worker.scratch), host, device
    comm.meter.seconds["kernels"] += sum(used.seconds for used in {host, device})


def speed(device: Device, n: int) -> float:
    """Rows of n entries a second, in the gradient pass."""
    rng, k = np.random.default_rng(0), min(n, 16)
    m = max(16, (2**21 if device.name == "cpu" else min(2**24, device.free_memory() // 200)) // n)
    with device.active():
        shard = device.shard(Rows([Block(0, rng.random((m, n), np.float32))]))
        U, V = device.upload(rng.random((m, k), np.float32)), rng.random((n, k), np.float32)
        G, times = device.xp.empty_like(U), []
        for _ in range(4):
            began = time.perf_counter()
            device.download(shard.gradient(U, V, G, 1.0, 1.0, 1.0)[0])
            times.append(time.perf_counter() - began)
    return m / min(times)


def own_share(m: int, n: int, name: str | None, threads: int | None, comm: Communicator) -> slice:
    """The rows that this rank should load: equal shares on like devices, else in proportion to speed."""
    device = choose(Job(device=name, threads=threads), comm, m * n)[1]
    mixed = len(set(comm.gather(device.name))) > 1
    edges = np.cumsum([0.0, *comm.gather(speed(device, n) if mixed else 1.0)])
    return slice(*(round(m * edges[comm.rank + i] / edges[-1]) for i in (0, 1)))


def rank_kind() -> str:
    return "cuda" if count_gpus()[0] and not why_unusable(0) else "cpu"


def own_speed(n: int, threads: int) -> float:
    return speed(choose(Job(device="auto", threads=threads), Communicator(), math.inf)[1], n)
