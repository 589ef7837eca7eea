import os
import shutil
import subprocess
import sys
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from problems import planted

from splitspcp import decompose, kernels
from splitspcp.cli.doctor import disagreement, passes
from splitspcp.kernels.compiler.gemm import matmul
from splitspcp.kernels.devices.compiled import CompiledCpu
from splitspcp.kernels.devices.cpu import Cpu
from splitspcp.kernels.rows import Block, Rows
from splitspcp.kernels.threads import Crew, tapered
from splitspcp.model.loss import PenaltyLoss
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
        for device in (Cpu(3), CompiledCpu(3)):
            assert disagreement(passes(device, X, mask, "f8"), plain) < 1e-12
            assert disagreement(passes(device, X, mask, "f4"), plain) < 1e-4


@pytest.mark.parametrize("k", [1, 5, 10, 20])
def test_rows_are_fitted_in_one_pass_as_in_several(k):
    X, clips = planted(3001, 45, 3, missing=0.1)[0], np.array([3.0, 1.0, 0.3])
    V = np.linalg.qr(np.random.default_rng(k).standard_normal((45, k)))[0]
    ours, plain = np.zeros((2, len(X), k))
    with (cpu := CompiledCpu(2)).active():
        cpu.shard(Rows([Block(0, X)])).fit_rows(ours, V, 1.1 * V, clips)
    for clip in clips:
        plain += np.nan_to_num(np.clip(X - plain @ V.T, -clip, clip)) @ (1.1 * V)
    np.testing.assert_allclose(ours, plain, atol=1e-12)


def test_threads_do_not_change_the_answer():
    X = planted(6000, 120, 12, noise=0.1)[0]
    for solver in ("split", "admm"):
        one, three = (decompose(X, 8, 0.1, threads=t, solver=solver).objective for t in (1, 3))
        assert one == pytest.approx(three, rel=1e-6)


def test_threads_that_race_for_rows_give_the_same_bits():
    X = planted(40000, 100, 6, noise=0.1)[0]
    first, *others = (decompose(X, 20, 0.1, threads=3) for _ in range(3))
    assert all(np.array_equal(r.U, first.U) and r.objective == first.objective for r in others)


@pytest.mark.parametrize("threads", [1, 2, 7])
def test_tapered_runs_cover_every_row_once(threads):
    for m, least, unit in np.random.default_rng(0).integers([0, 1, 1], [3000, 200, 100], (200, 3)).tolist():
        assert [i for run in tapered(m, threads, least, unit) for i in range(run.start, run.stop)] == list(range(m))


def test_a_failed_job_is_raised_once_all_threads_are_idle():
    crew, started, ended = Crew(3), [], []

    def job(i):
        started.append(i)
        time.sleep(0.01)
        ended.append(1 / (i - 4))

    with pytest.raises(ZeroDivisionError):
        crew.do(job, 1000)
    assert len(ended) == len(started) - 1 < 999
    crew.close()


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
        running = [
            subprocess.Popen([sys.executable, "-c", code], env=env, cwd=Path(__file__).parent) for _ in range(count)
        ]
        assert [process.wait() for process in running] == [0] * count


def test_a_read_only_install_shares_a_private_cache(tmp_path):
    """Files stand where the cache folders would go, which stops root too."""
    shutil.copytree(Path(kernels.__file__).parent, tmp_path / "kernels", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("kernels/convex/__pycache__", "home"):
        (tmp_path / name).touch()
    env = {name: value for name, value in os.environ.items() if name not in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")}
    env.update(HOME=str(tmp_path / "home"), TMPDIR=str(tmp_path))
    code = (
        "import sys, numpy as np; from kernels.convex.huber import CpuHuber, Tile\n"
        "from kernels.compiler.jit import compilations\n"
        "for t in sys.argv[1:]:\n"
        "    assert CpuHuber().residual(Tile(np.arange(4, dtype=t), None, None), np.zeros(4), 2, 9)[0] == 9\n"
        "sys.exit(10 + compilations())"
    )

    def at_once(*jobs):
        running = [subprocess.Popen([sys.executable, "-c", code, *job], env=env, cwd=tmp_path) for job in jobs]
        return sorted(process.wait() - 10 for process in running)

    assert at_once(["u1"], ["f4"], ["f4"]) == [0, 1, 1]  # of the two that want the same, one compiles
    assert at_once(["f4", "u1"]) == [0] and len(list(tmp_path.glob("splitspcp-kernels-*/*/*.nbc"))) == 2
