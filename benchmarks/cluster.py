"""MPI against Dask, TSQR against its rivals, and a cost model. Under mpirun, this file is each rank's program."""

import json
import sys
import time
from functools import partial
from typing import Any

import numpy as np
from common import mpirun, timed, verdict

from splitspcp import decompose, fit
from splitspcp.apps.synthetic import Synthetic
from splitspcp.runtimes.layout import share
from splitspcp.tsqr import tsqr

FMRI = Synthetic(range(106496), 462, 20)
METHODS = decompose, fit
SHAPES = [(40000, 200, 4), (40000, 200, 32), (20000, 800, 8), (20000, 800, 64), (160000, 100, 16)]


def _own(source: Synthetic, comm: Any) -> np.ndarray:
    return np.asarray(source[share(source.shape[0], comm.rank, comm.size)])


def _solve(comm: Any) -> Any:
    """Seconds on rank 0 alone, and on all ranks: the medians of five turns, as a shared machine drifts."""
    X, whole, out = _own(FMRI, comm), None if comm.rank else np.asarray(FMRI), []
    for method in METHODS:
        method(X, comm=comm)
        times = []
        for _ in range(5):
            alone = 0.0 if comm.rank else timed(partial(method, whole, threads=1))[0]
            arrived = comm.Ibarrier()
            while not arrived.Test():
                time.sleep(0.02)
            comm.Barrier()
            together, answer = timed(partial(method, X, comm=comm, threads=1))
            assert answer.rank == FMRI.rank and answer.status in ("converged", "settled")
            times.append((alone, together))
        out.append(np.median(times, axis=0).tolist())
    return out


def runtimes() -> None:
    """One thread a rank, with no parameters given, on a float32 matrix of 106496×462 and rank 20."""
    from launch import cluster
    from problems import lazily

    by_mpi = json.loads(mpirun(2, "cluster.py", "_solve"))
    with cluster(2) as client:
        X = client.persist(lazily(FMRI, FMRI.shape[0] // 2))
        for method, (one, two) in zip(METHODS, by_mpi, strict=True):
            assert len(method(X).devices) == 2
            seconds = timed(partial(method, X), 5)[0]
            verdict(f"{method.__name__}: 1 MPI rank {one:.2f} s, 2 ranks {two:.2f} s, times as fast", one / two, 1.75)
            verdict(f"{method.__name__}: 2 Dask workers {seconds:.2f} s, over MPI's", seconds / two, most=1.2)


def qr() -> None:
    """Q and R of 400000×64 in float64, on all cores."""
    import dask
    import dask.array as da

    A = np.random.default_rng(0).standard_normal((400_000, 64))
    ours = timed(lambda: tsqr(A), 3)[0]
    chunked = [da.from_array(A, (rows, -1), name=False) for rows in (2000, 10_000, 50_000)]
    theirs = {
        "dask.array.linalg.tsqr at its best chunking": min(
            timed(lambda a=a: dask.compute(*da.linalg.tsqr(a)))[0] for a in chunked
        ),
        "numpy.linalg.qr": timed(lambda: np.linalg.qr(A))[0],
    }
    for name, seconds in theirs.items():
        verdict(f"{ours:.2f} s against {name} {seconds:.2f} s, times as fast", seconds / ours, 2)


def _iterations(comm: Any) -> Any:
    """Seconds for an L-BFGS iteration at each shape, and for allreduces of two sizes."""
    from splitspcp.runtimes.local import communicator

    times = []
    for m, n, k in SHAPES:
        X = _own(Synthetic(range(m), n, k), comm)
        r = decompose(
            X, lam_s=0.02, solver="split", rank=k, tol=1e-9, comm=comm, callback=lambda e: e["iteration"] > 15
        )
        times.append(float(np.median(np.diff([entry["seconds"] for entry in r.history]))))
    with communicator(comm) as ranks:
        return times, [timed(lambda size=size: ranks.allreduce(np.zeros(size)), 51)[0] for size in (1, 100_000)]


def _terms(m: float, n: int, k: int, ranks: int) -> list[float]:
    """Flops and bytes of one iteration on one rank, and a constant."""
    return [m / ranks * (6 * n * k + 5 * k * k), m / ranks * (4 * n + 60 * k), 1.0]


def cost_model() -> None:
    """Seconds for an iteration, fitted at 1 and 2 ranks. The last lines are a PROJECTION."""
    from scipy.optimize import nnls

    (one, _), (two, (small, large)) = (json.loads(mpirun(ranks, "cluster.py", "_iterations")) for ranks in (1, 2))
    message, byte = small / 2, (large - small) / 2 / 800_000

    def network(n: int, k: int, ranks: int, message: float = message, byte: float = byte) -> float:
        return float(np.ceil(np.log2(ranks))) * (10 * message + 2 * 8 * (n * k + k * k) * byte)

    cases = [(*shape, ranks) for ranks in (1, 2) for shape in SHAPES]
    measured, terms = np.array(one + two), np.array([_terms(*case) for case in cases])
    sending = np.array([network(*case[1:]) for case in cases])
    costs = nnls(terms / measured[:, None], 1 - sending / measured)[0]
    worst = np.abs((terms @ costs + sending) / measured - 1).max()
    print(f"  {costs[0] * 1e12:.1f} ps a flop, {costs[1] * 1e12:.0f} ps a byte, {costs[2] * 1e3:.2f} ms fixed")
    print(f"  {message * 1e6:.0f} µs a message, {byte * 1e9:.2f} ns a byte sent; worst misfit {worst:.0%}")
    for ranks in (16, 128, 1024):
        work = np.dot(_terms(1e9, 500, 10, ranks), costs)
        wire = network(500, 10, ranks, message + 5e-5, byte + 8e-10)
        print(f"  PROJECTION, 1e9×500, k=10, {ranks} ranks, 10 GbE: {work:.2f} s + {wire * 1e3:.1f} ms of messages")


if __name__ == "__main__":
    from mpi4py import MPI

    outcome = globals()[sys.argv[1]](MPI.COMM_WORLD)
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(outcome))
