"""Our own kernels and solvers against each other."""

import time
import warnings
from typing import Any
from unittest.mock import patch

import numpy as np
import scipy.linalg
from common import REFERENCES, has, matrix, planted, proven, timed, verdict, warm_up

from splitspcp import decompose
from splitspcp.kernels.devices.compiled import CompiledCpu
from splitspcp.kernels.devices.cuda import count_gpus
from splitspcp.kernels.rows import Block, Rows
from splitspcp.model.factors import Factors
from splitspcp.solvers.lagqn import LagQN


def kernel() -> None:
    """The gradient pass on escalator, counted as 6mnk flops, as a share of BLAS's float32 GEMM rate."""
    if not has("escalator"):
        return
    rng, cpu, X = np.random.default_rng(0), CompiledCpu(), matrix("escalator")
    A, C = rng.random((2, 2000, 2000), np.float32)
    rates: dict[int, list[float]] = {0: [], 80: [], 10: []}

    def three_passes(*args: Any) -> None:
        for square in (True, False, False):  # as in the solver; the flops of UᵀU are not counted
            shard.gradient(*args, square)

    with cpu.active():
        shard = cpu.shard(Rows([Block(0, X)]))
        for _ in range(15):  # in turns, as a shared machine drifts
            with cpu.all_cores():
                rates[0].append(16 / timed(lambda: np.matmul(A, A, out=C))[0])
            time.sleep(0.15)  # until BLAS's threads stop spinning
            for k in (80, 10):
                U, V = rng.random((len(X), k), np.float32), rng.random((200, k), np.float32)
                args = U, V, U.copy(), 115, 0.825, 600
                rates[k].append(6e-9 * X.size * k / timed(lambda args=args: three_passes(*args), 3)[0] * 3)
    gemm = np.median(rates[0])
    for k, target in ((80, 0.8), (10, 0.45)):
        verdict(f"k={k}: {np.median(rates[k]):.0f} of {gemm:.0f} GFLOP/s", np.median(rates[k]) / gemm, target)


def auto_against_the_best() -> None:
    """Seconds to prove 1e-4, on the reference problems and on others."""
    others = {"30000×300 rank 40": (30000, 300, 40, 0.3), "5000×500 rank 100": (5000, 500, 100, 0.5)}
    for name in [*filter(has, REFERENCES), *others]:
        if name in others:
            X = planted(*others[name])[0]
            warm_up(X)
            runs = {
                s: timed(lambda X=X, s=s, n=name: decompose(X, lam_s=others[n][3], solver=s))
                for s in ("auto", "split", "admm")
            }
            assert all(r.converged for _, r in runs.values())
            times = {solver: seconds for solver, (seconds, _) in runs.items()}
        else:
            slow = name in ("synthetic", "large_low_rank")
            times = {
                s: proven(name, s, 1 if slow and (name == "synthetic" or s == "admm") else 3)
                for s in ("auto", "split", "admm")
            }
        print(f"  {name}: " + ", ".join(f"{solver} {seconds:.2f}" for solver, seconds in times.items()))
        if min(times.values()) > 0.2:
            verdict("auto over the best", times["auto"] / min(times["split"], times["admm"]), most=1.3)


def lagqn_against_a_full_svd() -> None:
    """Time to come within 1e-3 of the optimum on escalator. NumPy's SVD works in float64, and sgesdd in float32."""

    def replaced(svd: Any, package: str) -> Any:
        def full(self: LagQN, width: int, power: int) -> Factors:
            with self.problem.host.all_cores(package):
                U, s, Vt = svd(self.M, full_matrices=False)
            return Factors(np.ascontiguousarray(U), s.astype(float), Vt.T.astype(float))

        return patch.object(LagQN, "svd", full)

    def run() -> Any:
        near = 1.001 * REFERENCES["escalator"].low
        r = decompose(matrix("escalator"), 115, 0.825, solver="lagqn", callback=lambda entry: entry["objective"] < near)
        assert r.objective < near
        return r.history[-1]["seconds"], r.iterations

    if has("escalator"):
        with warnings.catch_warnings(action="ignore"):
            decompose(matrix("escalator"), 115, 0.825, solver="lagqn", max_iter=1)
        ours = run()
        for name, svd, package in (("numpy.linalg.svd", np.linalg.svd, "numpy"), ("sgesdd", scipy.linalg.svd, "scipy")):
            with replaced(svd, package):
                full = run()
            verdict(f"{ours[0]:.1f} s ({ours[1]} steps), {name} {full[0]:.1f} s ({full[1]})", full[0] / ours[0], 4)


def gpu() -> None:
    """The reference problems on a real GPU."""
    if not count_gpus()[0]:
        return print(f"  skipped: {count_gpus()[1]}")
    for name in filter(has, REFERENCES):
        for solver in ("split", "admm"):
            print(
                f"  {name} {solver}: GPU {proven(name, solver, device='cuda'):.2f} s, CPU {proven(name, solver):.2f} s"
            )
