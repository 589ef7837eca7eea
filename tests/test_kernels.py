import os
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from problems import planted

from splitspcp import decompose
from splitspcp.cli.doctor import disagreement, passes
from splitspcp.kernels.cpu import Cpu
from splitspcp.kernels.gemm import matmul
from splitspcp.model.penalty import PenaltyLoss
from splitspcp.penalties import L1


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_products_match_blas_and_stay_in_bounds(dtype):
    rng = np.random.default_rng(0)
    for _ in range(300):
        m, n, k = rng.integers(0, rng.choice([9, 100, 290], 3))
        A, B = rng.standard_normal((k, m), dtype).T, rng.standard_normal((k, n + 3), dtype)[:, 1 : n + 1]
        A = np.ascontiguousarray(A) if rng.random() < 0.5 else A
        frame = np.full((m + 2, n + 2), 7, dtype)
        np.testing.assert_allclose(matmul(A, B, frame[1:-1, 1:-1]), A @ B, atol=2000 * np.finfo(dtype).eps)
        frame[1:-1, 1:-1] = 7
        assert (frame == 7).all()
        np.testing.assert_allclose(matmul(B.T, B, symmetric=True), B.T @ B, atol=5000 * np.finfo(dtype).eps)


@pytest.mark.parametrize("shape", [(1, 1), (77, 13), (9001, 65)])
@pytest.mark.parametrize("dtype", ["uint8", "float64"])
def test_fused_threaded_passes_match_plain_numpy(shape, dtype):
    rng = np.random.default_rng(0)
    X = (5 * rng.random(shape)).astype(dtype)
    for mask in (None, rng.random(shape) > 0.2):
        plain = passes(Cpu(1), X, mask, "f8", PenaltyLoss(L1(), np))
        assert disagreement(passes(Cpu(3), X, mask, "f8"), plain) < 1e-12
        assert disagreement(passes(Cpu(3), X, mask, "f4"), plain) < 1e-4


def test_threads_do_not_change_the_answer():
    X = planted(6000, 120, 12, noise=0.1)[0]
    for solver in ("split", "admm"):
        one, three = (decompose(X, 8, 0.1, threads=t, solver=solver).objective for t in (1, 3))
        assert one == pytest.approx(three, rel=1e-6)


def test_split_never_holds_a_matrix_like_x():
    X = (20 * planted(20000, 500, 2, noise=0.1)[0]).astype(np.int16)
    decompose(X[:600], lam_s=3)  # loads the kernels
    tracemalloc.start()
    converged = decompose(X, lam_s=3, solver="split").converged
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert converged and peak < 4 * X.size * 0.75


@pytest.mark.parametrize(("cpu", "features"), [("haswell", "+avx,+avx2,+fma"), ("generic", "+sse2")])
@pytest.mark.skipif(os.uname().machine != "x86_64", reason="names x86 processors")
def test_other_processors(cpu, features, tmp_path):
    """Two processes fill one empty cache at once, and a third reads it."""
    code = "import test_kernels as t, numpy as np; t.test_products_match_blas_and_stay_in_bounds(np.float32)"
    env = {**os.environ, "NUMBA_CPU_NAME": cpu, "NUMBA_CPU_FEATURES": features, "NUMBA_CACHE_DIR": str(tmp_path)}
    for count in (2, 1) if cpu == "haswell" else (1,):
        running = [subprocess.Popen([sys.executable, "-c", code], env=env) for _ in range(count)]
        assert [process.wait() for process in running] == [0] * count
