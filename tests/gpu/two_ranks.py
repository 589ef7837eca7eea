"""One rank on a GPU beside one on a CPU. Under mpirun they talk through MPI, and else through a pipe."""

import multiprocessing
import sys

import numpy as np
from problems import planted, relative
from truths import truth

from splitspcp import decompose, fit, tsqr


class Pipe:
    size = 2

    def __init__(self, rank, end):
        self.rank, self.end = rank, end

    def send(self, array, to):
        self.end.send(np.array(array))

    def receive(self, source):
        return self.end.recv()


def check(comm, rank):
    X, own = planted(900, 24, 3, noise=0.1, missing=0.1)[0], slice(600, None) if rank else slice(600)
    best = decompose(X, 3, 0.3, tol=1e-8).objective
    for solver in ("split", "admm", "lagqn"):
        r = decompose(X[own], 3, 0.3, solver=solver, device="cuda,cpu", comm=comm)
        assert r.devices == ["cuda", "cpu"] and r.converged and r.lower_bound <= best <= r.objective * (1 + 1e-7)

    A = np.nan_to_num(X)
    R = tsqr.tsqr(A[own] if rank else sys.modules["cupy"].asarray(A[own]), comm)[1]
    assert relative(R.T @ R, A.T @ A) < 1e-12

    t, own = truth(0, 8400, 50, 3), slice(5000, None) if rank else slice(5000)
    fitted = fit(t.X[own], device="cuda,cpu", comm=comm)
    assert fitted.rank == 3 and relative(fitted.low_rank(), fit(t.X).low_rank()[own]) < 2e-3


if __name__ == "__main__" and sys.argv[1] == "mpi":
    from mpi4py import MPI

    check(MPI.COMM_WORLD, MPI.COMM_WORLD.rank)
elif __name__ == "__main__":
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    (other := context.Process(target=check, args=(Pipe(1, theirs), 1), daemon=True)).start()
    theirs.close()
    check(Pipe(0, ours), 0)
    other.join()
    sys.exit(other.exitcode)
