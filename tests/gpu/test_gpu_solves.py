"""Whole jobs on a GPU, against the CPU and LAPACK."""

import numpy as np
import pytest
from problems import objective, planted, relative
from truths import truth

import splitspcp
from splitspcp import decompose, penalties, tsqr
from splitspcp.kernels.fitting.cuda import CudaRowUpdate
from splitspcp.tsqr import leaves

X = planted(300, 24, 3, noise=0.1, missing=0.1)[0]


@pytest.mark.parametrize("solver", ["auto", "split", "admm", "lagqn"])
def test_each_solver_proves_the_optimum(cupy, solver):
    gpu, cpu = decompose(X, 3, 0.3, solver=solver, device="cuda"), decompose(X, 3, 0.3, tol=1e-8)
    assert gpu.devices == ["cuda"] and gpu.converged and gpu.lower_bound <= cpu.objective
    assert objective(X, gpu.low_rank(), 3, 0.3) <= cpu.objective * (1 + 1e-4)


@pytest.mark.parametrize(
    "options",
    [{"penalty": name} for name in ("nonnegative", "elastic-net", "owl", "owl-matrix")]
    + [{"penalty": "group-rows", "lam_s": 0.75}, {"penalty": "group-columns", "lam_s": 2.5}]
    + [{"penalty": penalties.Groups(np.arange(300)[:, None] // 7), "lam_s": 1.9}, {"solver": "lagqn", "qr": "tsqr-cpu"}]
    + [{"solver": "frank-wolfe"}, {"init": "random"}, {"lam_l": None, "lam_s": None}],
)
@pytest.mark.filterwarnings("ignore::splitspcp.ConvergenceWarning")
def test_cupy_input_agrees_with_the_cpu(cupy, options):
    options = {"lam_l": 3, "lam_s": 0.3, "max_iter": 15, **options}
    gpu, cpu = decompose(cupy.asarray(X), **options), decompose(X, **options)
    assert gpu.devices == ["cuda"] and gpu.objective == pytest.approx(cpu.objective, rel=1e-4)
    assert gpu.rank and relative(gpu.sparse(), cpu.sparse()) < 1e-2


def test_masks_wide_input_pcp_and_checkpoints(cupy, tmp_path):
    data, seen = cupy.asarray(np.nan_to_num(X.T)), cupy.asarray(~np.isnan(X.T))
    r = splitspcp.pcp(data, epsilon=5, mask=seen, checkpoint=tmp_path)
    resumed = splitspcp.pcp(X.T, epsilon=5, checkpoint=tmp_path)
    assert resumed.resumed_from and r.objective == pytest.approx(resumed.objective, rel=1e-4)


@pytest.mark.parametrize("kind", ["gaps", "wide", "sampled", "yes/no", "complex"])
def test_fit_agrees_with_the_cpu(cupy, kind):
    data = {"gaps": X, "wide": X.T, "sampled": truth(0, 8200, 50, 4).X, "complex": X * (1 + 2j)}.get(kind)
    data = np.column_stack([X, np.arange(300) % 9 == 0]) if data is None else data
    gpu, cpu = splitspcp.fit(cupy.asarray(data)), splitspcp.fit(data)
    assert gpu.devices == ["cuda"] and gpu.rank == cpu.rank and relative(gpu.cleaned().get(), cpu.cleaned()) < 2e-3


@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
def test_many_outliers_are_screened_on_the_gpu(cupy, turn, monkeypatch):
    monkeypatch.setattr("splitspcp.refit.driver.SAMPLE_ENTRIES", 12_000)
    data = turn(truth(0, 900, 40, 2, share=0.25, signs=(1,)).X)
    gpu, cpu = splitspcp.fit(cupy.asarray(data)), splitspcp.fit(data)
    assert gpu._contents.fitted.linear.widths and gpu.rank == cpu.rank == 2
    assert relative(gpu.cleaned().get(), cpu.cleaned()) < 2e-3


def test_host_and_device_arguments_mix(cupy):
    seen, labels = ~np.isnan(X), np.arange(300)[:, None] // 7
    assert decompose(np.nan_to_num(X), 3, 0.3, mask=cupy.asarray(seen)).objective == pytest.approx(
        decompose(X, 3, 0.3).objective
    )
    np.testing.assert_array_equal(penalties.Groups(cupy.asarray(labels)).labels, labels)


@pytest.mark.parametrize("gaps", [0, 0.4])
def test_a_fit_beyond_its_sample_launches_the_update(cupy, gaps, monkeypatch):
    """With many gaps, each row has a Hessian of its own."""
    t, launched, launch = truth(0, 17000, 50, 3), set(), CudaRowUpdate._launch
    data = np.where(np.random.default_rng(0).random(t.X.shape) < gaps, np.nan, t.X)

    def noted(update, module, name, *args):
        launched.add((name, bool(update.model.exact)))
        launch(update, module, name, *args)

    monkeypatch.setattr(CudaRowUpdate, "_launch", noted)
    gpu, cpu = splitspcp.fit(data, device="cuda"), splitspcp.fit(data)
    assert launched == {(name, gaps > 0) for name in ("prepare_rows", "update_rows", "summands")}
    assert gpu.rank == cpu.rank == 3 and relative(gpu.low_rank(), cpu.low_rank()) < 2e-3


@pytest.mark.parametrize("on_gpu", [False, True])
def test_rows_with_no_room_for_a_copy(cupy, on_gpu, monkeypatch):
    """Those on the host stream through pinned buffers, and those on the GPU are converted a tile at a time."""
    data = np.asfortranarray(planted(500, 60, 2, noise=0.1)[0])
    monkeypatch.setattr("splitspcp.kernels.devices.cuda.RESIDENT", 0)
    monkeypatch.setattr("splitspcp.kernels.devices.cuda.TILE_ENTRIES", 9000)
    r = decompose(cupy.asarray(data.T).T if on_gpu else data, 4, 0.15, mask=np.abs(data) < 12, device="cuda", rank=3)
    assert r.objective == pytest.approx(decompose(data, 4, 0.15, mask=np.abs(data) < 12).objective, rel=1e-4)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("leaf", [leaves.DEVICE_LEAF_ROWS, 100])
def test_tsqr_and_the_randomized_svd(cupy, dtype, leaf, monkeypatch):
    A, heights, qr = planted(1001, 12, 3, noise=0.1)[0].astype(dtype), [], cupy.linalg.qr
    monkeypatch.setattr(leaves, "DEVICE_LEAF_ROWS", leaf)
    monkeypatch.setattr(cupy.linalg, "qr", lambda rows, **mode: heights.append(len(rows)) or qr(rows, **mode))
    (Q, R), expected, close = tsqr.tsqr(cupy.asarray(A)), np.linalg.qr(A, mode="r"), 100 * np.finfo(dtype).eps
    assert relative(R, expected * np.sign(np.diagonal(expected))[:, None]) < close and max(heights) <= leaf
    assert relative(Q.get() @ R, A) < close and relative(Q.get().T @ Q.get(), np.eye(12)) < close
    assert relative(tsqr.tsqr(cupy.asarray(A), compute_q=False)[1], R) < close
    assert relative(tsqr.rsvd(cupy.asarray(A), 3)[1], np.linalg.svd(A, compute_uv=False)[:3]) < close


def test_tsqr_of_more_rows_than_one_call_can_take(cupy):
    rows = 3 * leaves.DEVICE_LEAF_ROWS if cupy.__version__ == "stand-in" else 20_000_000
    A = np.random.default_rng(0).random((rows, 2), np.float32)
    R = tsqr.tsqr(cupy.asarray(A), compute_q=False)[1]
    assert relative(R.T @ R, A.T.astype(float) @ A.astype(float)) < 1e-3


@pytest.mark.parametrize("shape", [(), X.shape[1:], X.shape])
def test_sigma_on_the_gpu(cupy, shape):
    sigma = np.random.default_rng(0).uniform(0.1, 0.2, shape)
    expected = splitspcp.fit(X, sigma=sigma).matrix("low_rank")
    for data in (X, cupy.asarray(X)):
        assert relative(splitspcp.fit(data, sigma=cupy.asarray(sigma)).matrix("low_rank"), expected) < 2e-3


def test_another_librarys_gpu_array(cupy):
    class Foreign:
        def __init__(self, array):
            self.owner = cupy.asarray(array)
            self.__cuda_array_interface__ = self.owner.__cuda_array_interface__

    data, seen, labels = np.nan_to_num(X), ~np.isnan(X), np.arange(300)[:, None] // 7
    r = decompose(Foreign(data), 3, 0.3, mask=Foreign(seen))
    assert r.devices == ["cuda"] and r.objective == pytest.approx(decompose(X, 3, 0.3).objective, rel=1e-4)
    assert splitspcp.fit(Foreign(X), sigma=Foreign(np.full(24, 0.1))).rank == 3
    assert relative(tsqr.tsqr(Foreign(data))[1], tsqr.tsqr(data)[1]) < 1e-12
    np.testing.assert_array_equal(penalties.Groups(Foreign(labels)).labels, labels)


def test_a_race_counts_the_gpus_memory_and_not_its_compiler(cupy, monkeypatch):
    from splitspcp.apps.comparison.race import _Race

    races, run = [], _Race.run
    monkeypatch.setattr(_Race, "run", lambda self: races.append(run(self)) or races[-1])
    (row,) = splitspcp.compare(X, 3, 0.3, solvers="admm", time_limit=0.3, device="cuda").solvers
    assert len(races) == 2 and row["seconds"] == races[1]["seconds"]
    assert row["peak_memory"] >= row["peak_gpu_memory"] > 4 * X.size  # ADMM's state has the size of X


def test_the_rivals_on_the_shard(cupy):
    data, low = planted(150, 24, 2, noise=0.1, missing=0.1)
    options = {"solvers": "scaledgd,accaltproj", "truth": low, "time_limit": 30}
    gpu, cpu = (splitspcp.compare(data, 3, 0.15, device=device, **options).solvers for device in ("cuda", "cpu"))
    assert [row["truth_error"] for row in gpu] == pytest.approx([row["truth_error"] for row in cpu], rel=0.1)
