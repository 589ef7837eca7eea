"""Dask beyond memory, and under fire. `python benchmarks/soak.py [RUNS]` is the soak."""

import os
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext, suppress
from unittest.mock import patch

import dask
import numpy as np
from common import relative, timed
from launch import cluster
from problems import lazily

from splitspcp import decompose, fit
from splitspcp.apps.synthetic import Synthetic

HANG = 240  # seconds


def beyond_memory() -> None:
    """A lazy 1,000,000×1000 float32 array of 4 GB and rank 5, on two workers of 700 MB."""
    source = Synthetic(range(1_000_000), 1000, 5)
    for method in (fit, decompose):
        method(np.asarray(source[:2000]))
    with cluster(2, memory_limit="700MB") as client:
        X, pids = lazily(source, 8192), client.run(os.getpid)
        total = timed(lambda: X.sum().compute())[0]
        (fitting, fitted), (proving, r) = timed(lambda: fit(X)), timed(lambda: decompose(X))
        assert fitted.rank == r.rank == 5 and r.converged and client.run(os.getpid) == pids
    print(f"  X.sum() {total:.0f} s, fit {fitting:.0f} s, decompose {proving:.0f} s; no worker was killed")


def soak(runs: int = 30) -> None:
    """Kills one of two workers at a seeded random moment between loading X and reading the answer."""
    source, rng = Synthetic(range(40_000), 200, 4), np.random.default_rng(0)
    right = {method: method(np.asarray(source)).low_rank() for method in (fit, decompose)}
    # A local cluster gives a worker up if it is down 15 s after an earlier death, as it often is here.
    patient = dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"})
    with patient, cluster(2) as client, ThreadPoolExecutor(1) as pool:

        def job(method: object, streamed: bool) -> np.ndarray:
            with (
                patch.multiple("splitspcp.runtimes.dask.placement", RESIDENT=0, STASHED_BYTES=1e6)
                if streamed
                else nullcontext()
            ):
                answer = method(lazily(source, 4096), client=client)
            answer.sparse().sum().compute()
            return answer.low_rank().compute()

        def kill(pid: int) -> None:
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)

        for run in range(runs):
            method, streamed = (fit, decompose)[run % 2], run % 3 == 2
            client.wait_for_workers(2, timeout=HANG)
            job(method, streamed)  # a new worker loads its kernels
            length = timed(lambda method=method, streamed=streamed: job(method, streamed))[0]
            moment, pids = rng.random(), sorted(client.run(os.getpid).values())
            killer, began = threading.Timer(moment * length, kill, [pids[rng.integers(2)]]), time.perf_counter()
            killer.start()
            error = relative(pool.submit(job, method, streamed).result(HANG), right[method])
            killer.join()
            print(
                f"  {method.__name__}, killed at {moment:.0%}: {time.perf_counter() - began:.1f} s, off by {error:.0e}",
                flush=True,
            )
            assert error < 1e-3
            while set(pids) <= set(client.run(os.getpid, on_error="ignore").values()):
                time.sleep(0.1)


if __name__ == "__main__":
    soak(*map(int, sys.argv[1:]))
