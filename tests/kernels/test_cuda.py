"""What NVRTC and the stand-in can show of the GPU path. tests/gpu has those tests that also run on a GPU."""

import ast
import gc
import inspect
import itertools
import re
import shutil
import sys
from functools import reduce
from pathlib import Path

import numpy as np
import pytest
from launch import finish, program, spcp, spcp_json, start
from problems import REFERENCES, assert_optimal, matrix, planted, relative
from truths import truth

import splitspcp
from splitspcp import decompose
from splitspcp.cli import gpu_check, main
from splitspcp.kernels.convex.cuda_huber import C_TYPES, source
from splitspcp.kernels.devices import cuda
from splitspcp.kernels.devices.cuda import Cuda
from splitspcp.kernels.fitting import cuda as cuda_rows
from splitspcp.refit import driver
from splitspcp.refit.linear import PARTS
from splitspcp.refit.sweep import Source
from splitspcp.runtimes.devices import Neighbour, assigned
from splitspcp.solvers import epochs

SPECIALISATIONS = list(itertools.product(C_TYPES, ("float32", "float64"), (False, True)))
STANDIN = Path(__file__).parents[1] / "standin" / "cupy"
X = planted(300, 24, 3, noise=0.1, missing=0.1)[0]


def test_nvrtc_compiles_every_specialisation():
    nvrtc = pytest.importorskip("cupy_backends.cuda.libs.nvrtc", reason="needs CuPy, which is for Linux")

    oldest = min(arch for arch in nvrtc.getSupportedArchs() if arch >= 70)
    for arch, kind in [
        *itertools.product([oldest], SPECIALISATIONS),
        *zip((80, 90), SPECIALISATIONS[::-7], strict=False),
    ]:
        unit = nvrtc.createProgram(source(*kind), "huber.cu", [], [])
        nvrtc.compileProgram(unit, [f"--gpu-architecture=sm_{arch}"])
        cubin = nvrtc.getCUBIN(unit)
        nvrtc.destroyProgram(unit)
        assert all(name in cubin for name in (b"residual", b"multiplier", b"admm", b"audit"))
    for arch, real, exact in ((oldest, "float32", False), (90, "float64", True)):  # each takes seconds
        unit = nvrtc.createProgram(cuda_rows.source(real, exact), "rows.cu", [], [])
        nvrtc.compileProgram(unit, [f"--gpu-architecture=sm_{arch}", "--ptxas-options=-v"])
        # CUDA reserves 1 kB of stack for each thread anyway.
        assert max(map(int, re.findall(r"(\d+) bytes stack frame", nvrtc.getProgramLog(unit)))) <= 1024
        assert b"update_rows" in nvrtc.getCUBIN(unit)
    for kind in (("float32", "uint8", False), ("float64", "float32", True)):
        unit = nvrtc.createProgram(cuda_rows.tile_source(*kind), "tiles.cu", [], [])
        nvrtc.compileProgram(unit, [f"--gpu-architecture=sm_{oldest}"])
        assert all(name in nvrtc.getCUBIN(unit) for name in (b"prepare_rows", b"summands"))


@pytest.mark.parametrize("solver", ["split", "admm", "lagqn"])
@pytest.mark.parametrize("name", ["verySmall_l1", "nitime", "water"])
def test_reference_optima(standin, name, solver):
    reference = REFERENCES[name]
    r = decompose(matrix(name), reference.lam_l, reference.lam_s, solver=solver, device="cuda")
    assert r.devices == ["cuda"]
    assert_optimal(name, r.objective, r.lower_bound, r.converged)


def test_an_iteration_moves_nothing_of_size_m(standin):
    data, marks = planted(5000, 20, 3, noise=0.1)[0], []
    note = lambda _: marks.append(len(standin.transfers))  # noqa: E731
    decompose(data, 3, 0.05, device="cuda", solver="split", callback=note)
    assert max(size for _, size in standin.transfers[marks[0] : marks[-1]]) < 2000
    waits = [sum(kind != "upload" for kind, _ in standin.transfers[a:b]) for a, b in itertools.pairwise(marks)]
    assert np.median(waits) <= 3  # the others end an epoch, or evaluate twice


def test_a_shard_too_large_for_the_gpu_streams(standin, monkeypatch):
    data = planted(900, 60, 2, noise=0.1)[0]
    monkeypatch.setattr(cuda, "TILE_ENTRIES", 3000)
    standin.memory["size"] = standin.memory["used"] + 900_000
    r = decompose(data, 4, 0.15, mask=np.abs(data) < 12, device="cuda", rank=3)
    assert r.objective == pytest.approx(decompose(data, 4, 0.15, mask=np.abs(data) < 12).objective, rel=1e-4)
    assert sum(size for kind, size in standin.transfers if kind == "upload") > 5 * data.size


def test_the_standin_is_strict(standin):
    a = standin.zeros(3)
    for mistake in (lambda: a + np.ones(3), lambda: np.ones(3) @ a, lambda: np.asarray(a)):
        with pytest.raises(TypeError):
            mistake()
    kernel = standin.RawModule(code=source("float32", "float64", False)).get_function("multiplier")
    with pytest.raises(TypeError, match="wants float32"):
        kernel((1,), (256,), (a, a, np.int64(3), a, a, 1.0, 1.0, 1.0, 1.0))


@pytest.mark.slow
def test_a_cpu_rank_and_a_gpu_rank(standin, tmp_path):
    np.save(tmp_path / "x.npy", matrix("water"))
    program("hybrid", ranks=2)
    program("one_gpu_each", ranks=3)
    args = "--lam-l", 8, "--lam-s", 0.5, "--device", "cpu,cuda"
    facts = spcp_json("decompose", tmp_path / "x.npy", "-o", tmp_path / "out", *args, ranks=2)
    assert facts["devices"] == ["cpu", "cuda"]
    assert_optimal("water", facts["objective"], facts["lower_bound"], facts["converged"])


def test_dask_chunks_on_the_gpu(standin):
    import dask.array as da
    from launch import cluster

    def upload(block):
        return __import__("cupy").asarray(block)

    with cluster(2) as client:
        assert splitspcp.fit(standin.asarray(X), client=client).rank == 3
        r = decompose(da.from_array(X, (150, -1)).map_blocks(upload, meta=np.empty((0, 0))), 3, 0.3)
        assert r.devices == ["cuda", "cuda"] and relative(r.sparse().compute(), decompose(X, 3, 0.3).sparse()) < 1e-3


def test_no_gpu_is_an_error_unless_auto(standin, monkeypatch):
    assert decompose(X, device="auto").devices == ["cuda"]
    monkeypatch.setenv("STANDIN_GPUS", "0")
    assert decompose(X, device="auto").devices == ["cpu"]
    with pytest.raises(ValueError, match="install the NVIDIA driver"):
        decompose(X, device="cuda")
    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(ValueError, match=r"install splitspcp\[cuda12\]"):
        decompose(X, device="cuda")


def test_doctor_checks_each_device(standin):
    out = spcp("doctor")[0]
    assert out.count("kernels ok") == 2 and all(word in out for word in ("blas", "threads", "mpi", "dask", "cuda:0"))


def accepts(function, keyword):
    try:
        parameters = inspect.signature(function).parameters
    except (TypeError, ValueError):
        parameters = {}
    # Compiled functions have no signature, but their documentation gives it.
    doc = function.__doc__ or ""
    return keyword in parameters or f"{keyword}=" in doc or f"{keyword} (" in doc


def test_every_name_and_keyword_exists_in_real_cupy():
    cupy, cupyx = (pytest.importorskip(name, reason="needs CuPy, which is for Linux") for name in ("cupy", "cupyx"))
    roots, checked = {"xp": cupy, "cupy": cupy, "cupyx": cupyx}, set()
    for path in Path(splitspcp.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            target = node.func if isinstance(node, ast.Call) else node
            names = ast.unparse(target).split(".") if isinstance(target, ast.Attribute) else []
            names = ["xp" if name.startswith(("library(", "library_of(")) else name for name in names]
            start = next((i for i, name in enumerate(names[:-1]) if name in roots), None)
            if start is not None and all(map(str.isidentifier, names[start:])):
                found = reduce(getattr, names[start + 1 :], roots[names[start]])
                checked.add(names[-1])
                for keyword in getattr(node, "keywords", []):
                    assert accepts(found, keyword.arg) or (keyword.arg == "out" and callable(found)), (path, names)
    assert {"RawModule", "empty_pinned", "qr", "getDeviceCount", "bincount"} <= checked
    standin_names = re.search('_FUNCTIONS = """(.*?)"""', (STANDIN / "__init__.py").read_text(), re.S)[1].split()
    assert all(hasattr(cupy, name) for name in standin_names)  # NumPy hands these over
    methods = {
        cupy.ndarray: "astype view ravel reshape sum min max all any copy get set flags device nbytes T",
        cupy.cuda.Stream: "record wait_event synchronize",
        cupy.cuda.Event: "synchronize",
        cupy.cuda.Device: "attributes mem_info use id pci_bus_id compute_capability __enter__",
        cupy.cuda.MemoryPool: "free_bytes used_bytes",
        cupy.cuda.MemoryHook: "malloc_postprocess __enter__",
        cupy.RawModule: "get_function",
    }
    assert all(hasattr(kind, name) for kind, names in methods.items() for name in names.split())
    for method, keyword in (
        ("set", "stream"),
        ("sum", "keepdims"),
        ("sum", "axis"),
        ("astype", "copy"),
        ("astype", "order"),
    ):
        assert accepts(getattr(cupy.ndarray, method), keyword)


@pytest.mark.parametrize("kind", ["plain", "gaps", "masked bytes"])
def test_a_pass_of_fit_takes_few_launches_and_waits(standin, kind, monkeypatch):
    data, mask, passes, sweep = truth(0, 8200, 50, 4).X, None, [], Source.sweep
    if kind == "gaps":
        data[np.random.default_rng(0).random(data.shape) < 0.4] = np.nan
    elif kind == "masked bytes":
        data, mask = np.nan_to_num(128 + 8 * data).clip(0, 255).astype("u1"), np.abs(data) < 9

    def counted(source, *args):
        launched, moved = len(standin.launches), len(standin.transfers)
        state = sweep(source, *args)
        if source.device.name == "cuda":
            passes.append((standin.launches[launched:], [kind for kind, _ in standin.transfers[moved:]]))
        return state

    monkeypatch.setattr(Source, "sweep", counted)
    monkeypatch.setattr(driver, "ON_ALL_ROWS", 1e-4)  # for some passes that start from the last
    for entries in (cuda.TILE_ENTRIES, data.size // 2):
        monkeypatch.setattr(cuda, "TILE_ENTRIES", entries)
        splitspcp.fit(data, mask=mask, device="cuda")
    tiles = [launches.count("update_rows") for launches, _ in passes]
    assert tiles.count(1) > 1 and max(tiles) > 2
    assert all(len(launches) <= 30 * count for (launches, _), count in zip(passes, tiles, strict=True))
    assert max(len(moves) - moves.count("upload") for _, moves in passes) <= 3


def test_errstate_makes_a_factorisation_wait(standin):
    with Cuda().active():
        standin.linalg.qr(standin.ones((3, 2)))
    standin.linalg.qr(standin.ones((3, 2)))
    assert standin.transfers.count(("wait", 0)) == 1


@pytest.mark.parametrize("kind", ["tall", "wide", "cube", "sigma"])
def test_the_parts_of_a_cupy_array_stay_on_the_gpu(standin, kind):
    data = {"wide": X.T, "cube": X.T.reshape(24, 20, 15)}.get(kind, X)
    fitted = splitspcp.fit(standin.asarray(data), **({"sigma": 0.1} if kind == "sigma" else {}))
    assert fitted.kinds  # the model is chosen on the host, once, from a sample
    for name in (*PARTS, "standardised"):
        moved = len(standin.transfers)
        part = getattr(fitted, name)()
        assert all(size <= 1 for kind, size in standin.transfers[moved:] if kind == "download")
        np.testing.assert_allclose(part.get(), fitted._contents.form.folded(fitted.matrix(name)), rtol=1e-5, atol=1e-9)
    assert fitted.cleaned(slice(3, 9)).shape == (6, fitted.shape[1]) and fitted.filled().get().shape == data.shape


def test_the_gpu_check_reports_agreement_and_speed(standin, capsys, monkeypatch):
    for name, value in {"COLUMNS": 24, "RANK": 2, "FEWEST_ROWS": 0, "MOST_ROWS": 2000}.items():
        monkeypatch.setattr(gpu_check, name, value)
    monkeypatch.setattr(driver, "MOST_ROWS", 300)
    monkeypatch.setattr(gpu_check, "_timed", lambda solve: (1.0, solve()))
    assert main(["doctor", "--gpu-check"]) == 0
    out = capsys.readouterr().out
    assert out.count("times as fast") == 3 and "never run on a GPU" in out and "a stand-in" in out
    monkeypatch.setattr(cuda_rows, "tile_source", lambda *_: 1 / 0)
    assert main(["doctor", "--gpu-check"]) == 1 and "fit FAILED: ZeroDivisionError" in capsys.readouterr().out


def test_gpus_are_told_apart_by_identity():
    def ranks(kind, *seen):
        return assigned([Neighbour("host", set(), kind, list(gpus)) for gpus in seen])

    assert ranks("auto", "a", "b", "c") == [0, 0, 0] and ranks("auto", "ab", "ab", "ab") == [0, 1, None]
    assert ranks("auto", "a", "a", "") == [0, None, None] and ranks("cuda", "ab", "ab", "ab") == [0, 1, 0]


def test_a_driver_without_a_toolkit_is_no_gpu(standin, monkeypatch):
    monkeypatch.setattr(standin, "matmul", lambda *_: __import__("libcublas_is_missing"))
    assert decompose(X, device="auto").devices == ["cpu"]
    with pytest.raises(ValueError, match="CUDA toolkit"):
        decompose(X, device="cuda")


def test_a_proof_does_not_rest_on_float32_products(standin, monkeypatch):
    """CUPY_TF32=1 rounds them to 10 bits. Here a float32 Gram matrix comes out far too small."""
    plain, prove, ratios, data = Cuda.matmul, epochs.prove, [], planted(330, 310, 1, noise=0.1)[0]

    def rounded(*args, **options):
        C = plain(*args, **options)
        return C.__imul__(0.5) if C.dtype == np.float32 and C.shape == (310, 310) else C

    def checking(problem, L):
        proof = prove(problem, L)
        ratios.append(proof.norm / np.linalg.norm(np.clip(data - L.U.get() * L.s @ L.V.T, -0.15, 0.15), 2))
        return proof

    monkeypatch.setattr(Cuda, "matmul", rounded)
    monkeypatch.setattr(epochs, "prove", checking)
    with pytest.warns(splitspcp.ConvergenceWarning):  # the noise exceeds this λ_L, which a wrong Gram matrix would hide
        decompose(data, 2.9, 0.15, device="cuda", solver="split", max_rank=1)
    assert min(ratios) >= 1


def test_gpu_aware_mpi_asks_the_library_and_blocks(standin):
    program("gpu_aware", ranks=2)


def test_each_rank_opens_only_its_own_gpu(standin, monkeypatch, tmp_path):
    (tmp_path / "opened").mkdir()
    monkeypatch.setenv("STANDIN_GPUS", "2")
    monkeypatch.setenv("STANDIN_EXCLUSIVE", str(tmp_path / "opened"))
    np.save(tmp_path / "x.npy", X)
    command = "decompose", tmp_path / "x.npy", "-o", tmp_path / "out", "--force", "--device"
    assert spcp_json(*command, "cuda", ranks=2)["devices"] == ["cuda", "cuda"]
    assert "no other process holds it" in spcp(*command, "cuda", status=2)[1]


@pytest.mark.parametrize("kind", ["host", pytest.param("transposed", marks=pytest.mark.slow), "masked integers"])
@pytest.mark.parametrize("method", ["split", "admm", "fit"])
@pytest.mark.slow
def test_a_job_fits_the_gpu_or_is_refused_at_once(standin, kind, method, monkeypatch):
    """The stand-in raises once its memory is used up, which must never be how a job ends."""
    monkeypatch.setattr(driver, "MOST_ROWS", 300)
    data, outcomes = (10 * planted(2500, 100, 2, noise=0.1)[0]).astype("i4" if "integers" in kind else "f8"), set()
    given = {"host": data, "transposed": standin.asarray(data.T.copy()).T}.get(kind, standin.asarray(data))
    options = {"device": "cuda", "mask": data < 90 if "masked" in kind else None}
    for room in (0.1, 1.1, 1.9, 2.4):
        standin.memory["size"] = standin.memory["used"] + int(room * 8 * data.size)
        try:
            if method == "fit":
                splitspcp.fit(given, **options)
            else:
                decompose(given, 90, 2, solver=method, rank=3, callback=lambda entry: entry["iteration"] > 2, **options)
            outcomes.add("ran")
        except MemoryError as error:
            assert "is free" in str(error)
            outcomes.add("refused")
        gc.collect()
    assert outcomes == {"ran", "refused"}


def test_make_test_gpu_needs_a_gpu_and_goes_on_past_failures(standin, tmp_path, monkeypatch):
    gpu_tests = STANDIN.parents[1] / "gpu"
    shutil.copy(gpu_tests / "conftest.py", tmp_path)
    bodies = {"fails": "assert 1 == 2", "crashes": "os._exit(9)", "passes": "record_property('speed', 3)"}
    tests = (f"@pytest.mark.gpu\ndef test_{name}(record_property):\n    {body}\n" for name, body in bodies.items())
    (tmp_path / "test_these.py").write_text("import os, pytest\n" + "".join(tests))
    command = sys.executable, gpu_tests / "run.py", tmp_path / "out", "--stand-in", "--tests", tmp_path
    finish(start(*command), 1)
    summary = (tmp_path / "out" / "summary.txt").read_text()
    assert all(text in summary for text in ("assert 1 == 2", "with status 9", "speed: 3", "1 of 3 tests passed"))
    monkeypatch.setenv("STANDIN_GPUS", "0")
    assert "needs a GPU" in finish(start(*command), 1)[1]
