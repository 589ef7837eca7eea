"""The process that a study launches: alone, as each rank under MPI, or as the client of Dask workers.

Its arguments are the runtime and the file with its order. Events go to stdout, and it ends when stdin closes.
"""

import json
import os
import pickle
import sys
import threading
import traceback
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...runtimes.job import describe
from ...runtimes.local import communicator
from .program import Event, Order, cause_of, on_worker, run_order

PREFIX = "splitspcp-event "  # a launcher may print lines of its own
# The scheduler and the nannies of our own cluster share the workers' cores, and no one reads their monitors.
QUIET_CLUSTER = {
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.tick.cycle": "10s",
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.scheduler.work-stealing": False,
    "distributed.worker.profile.enabled": False,
}
BLOCKS_A_WORKER = 64  # of the stand-in for X, so that the weakest worker gets some, and with it a rank


def _private_stdout() -> Callable[[Event], None]:
    """Whatever else is printed goes to stderr from now on."""
    stream, lock = os.fdopen(os.dup(1), "w"), threading.Lock()
    os.dup2(2, 1)

    def report(event: Event) -> None:
        with lock:
            print(PREFIX + json.dumps(event), file=stream, flush=True)

    return report


def _end_with_the_study() -> None:
    """The study holds the other end of stdin, which closes even if it is killed."""

    def wait() -> None:
        while os.read(0, 1):
            pass
        os._exit(1)

    threading.Thread(target=wait, daemon=True).start()


def _read(path: str) -> Order:
    return pickle.loads(Path(path).read_bytes())  # the study has just written it


def _under_mpi(path: str, report: Callable[[Event], None]) -> None:
    from ...runtimes.mpi import check_launcher

    check_launcher()
    from mpi4py import MPI

    world = MPI.COMM_WORLD
    if world.Get_rank() == 0:  # launchers give stdin to this rank, and end the others with it
        _end_with_the_study()
    try:
        with communicator(world) as comm:
            run_order(comm.decide(partial(_read, path)), comm, report)
    except Exception as error:
        traceback.print_exc()
        if world.Get_rank() == 0:
            report({"failed": cause_of(error), "fatal": True})
        # The study ends this launch once rank 0 has heard of the error, or has overrun for not listening.
        threading.Event().wait()


def _on_dask(order: Order, report: Callable[[Event], None]) -> None:
    import dask
    import dask.array as da

    from ...runtimes.dask.config import connect
    from ...runtimes.dask.coordinator import Coordinator

    launch, attempts = order.launch, list[Any]()
    options = {"threads_per_worker": launch.threads, "memory_limit": None}
    cluster = order.cluster or {"kind": "local", "options": options}

    def program(_: Any) -> Any:
        if attempts:  # a worker was lost. The study decides what is run again
            raise SystemExit("a Dask worker was lost")
        attempts.append(order)
        return partial(on_worker, order)

    with ExitStack() as stack:
        if not order.cluster:
            stack.enter_context(dask.config.set(QUIET_CLUSTER))
        client = connect({**cluster, "workers": launch.ranks}, stack)
        job, count = describe(on_workers=launch.ranks), BLOCKS_A_WORKER * launch.ranks
        coordinator = Coordinator(client, lambda entry: report(entry["event"]) if entry else None, job, "study")
        coordinator.run(program, da.zeros((count, 1), chunks=(1, 1), dtype=np.float32), None)


def main(runtime: str, path: str) -> None:
    report = _private_stdout()
    try:
        if runtime == "mpi":
            return _under_mpi(path, report)
        _end_with_the_study()
        if runtime == "dask":
            return _on_dask(_read(path), report)
        with communicator(None) as comm:
            run_order(_read(path), comm, report)
    except Exception as error:
        traceback.print_exc()
        report({"failed": cause_of(error), "fatal": True})


if __name__ == "__main__":
    main(*sys.argv[1:])
