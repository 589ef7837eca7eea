"""Which cores and which GPU a rank gets, and how fast they are."""

import socket
import time
from typing import Any

import numpy as np

from ..kernels.cpu import Cpu, default_threads
from ..kernels.cpu_shard import CpuShard
from ..kernels.cuda import Cuda, count_gpus
from ..kernels.limits import cpu_set
from ..kernels.protocols import Device, Loss
from ..kernels.rows import Block, Rows, on_gpu
from ..kernels.shard import Shard
from ..model.comm import Communicator

DEVICES = ("cpu", "cuda", "auto")


def choose(
    name: str | None, threads: int | None, comm: Communicator, x: Any = None, on_dask: bool = False
) -> tuple[Cpu, Device]:
    """This rank's host and its device. `name` may list a device for each rank in turn; `x` is some of its data."""
    names = (name or ("cuda" if on_gpu(x) else "cpu")).split(",")
    kind, machine, cores = names[comm.rank % len(names)], socket.gethostname(), set(cpu_set())
    neighbours = [other for other in comm.gather((machine, cores, kind, comm.rank)) if other[0] == machine]
    host = Cpu(threads or default_threads(sum(bool(cores & other[1]) for other in neighbours)), len(neighbours))

    def device() -> Device:
        count, why = (0, "") if kind == "cpu" else count_gpus()
        if kind == "cuda" and not count:
            raise ValueError(f"device='cuda' was asked for, but {why}")
        # dask-cuda shows each worker its own GPU as number 0.
        local_rank = 0 if on_dask else sum(other[2] != "cpu" and other[3] < comm.rank for other in neighbours)
        if count and on_gpu(x):
            return Cuda(x.device.id)
        return Cuda(local_rank % count) if kind == "cuda" or local_rank < count else host

    return host, comm.together(device)


def make_shard(rows: Rows, device: Device, loss: Loss | None = None) -> Shard:
    return (CpuShard if device.name == "cpu" else Shard)(rows, device, loss)


def speed(device: Device, n: int) -> float:
    """Rows of n entries a second, in the gradient pass."""
    rng, k = np.random.default_rng(0), min(n, 16)
    m = max(16, (2**21 if device.name == "cpu" else min(2**24, device.free_memory() // 200)) // n)
    with device.active():
        shard = make_shard(Rows([Block(0, rng.random((m, n), np.float32))]), device)
        U, V = device.upload(rng.random((m, k), np.float32)), rng.random((n, k), np.float32)
        G, times = device.xp.empty_like(U), []
        for _ in range(4):
            began = time.perf_counter()
            device.download(shard.gradient(U, V, G, 1.0, 1.0, 1.0)[0])
            times.append(time.perf_counter() - began)
    return m / min(times)


def own_share(m: int, n: int, name: str | None, threads: int | None, comm: Communicator) -> slice:
    """The rows that this rank should load: equal shares on like devices, else in proportion to speed."""
    device = choose(name, threads, comm)[1]
    mixed = len(set(comm.gather(device.name))) > 1
    edges = np.cumsum([0.0, *comm.gather(speed(device, n) if mixed else 1.0)])
    return slice(*(round(m * edges[comm.rank + i] / edges[-1]) for i in (0, 1)))


def has_gpu() -> bool:
    return count_gpus()[0] > 0


def worker_speed(n: int, dask_worker: Any) -> float:
    return speed(choose("auto", dask_worker.state.nthreads, Communicator(), on_dask=True)[1], n)
