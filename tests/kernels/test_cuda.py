"""The GPU path: compiled by NVRTC, run on the stand-in, and run on a real GPU where there is one."""

import ast
import inspect
import itertools
import re
import sys
from functools import reduce
from pathlib import Path

import numpy as np
import pytest
from launch import program, spcp, spcp_json
from problems import REFERENCES, assert_optimal, matrix, planted, relative
from truths import truth

import splitspcp
from splitspcp import decompose, penalties
from splitspcp.cli import gpu_check, main
from splitspcp.cli.doctor import disagreement, passes
from splitspcp.kernels.convex.cuda_huber import C_TYPES, source
from splitspcp.kernels.devices import cuda
from splitspcp.kernels.devices.cpu import Cpu
from splitspcp.kernels.devices.cuda import Cuda, count_gpus
from splitspcp.kernels.fitting import cuda as cuda_rows
from splitspcp.refit import driver
from splitspcp.refit.parts import PARTS
from splitspcp.refit.sweep import Source
from splitspcp.runtimes.devices import Neighbour, assigned
from splitspcp.solvers import epochs

SPECIALISATIONS = list(itertools.product(C_TYPES, ("float32", "float64"), (False, True)))
STANDIN = Path(__file__).parents[1] / "standin" / "cupy"
X = planted(300, 24, 3, noise=0.1, missing=0.1)[0]


@pytest.fixture(params=["stand-in", pytest.param("real", marks=pytest.mark.gpu)])
def cupy(request):
    if request.param == "stand-in":
        return request.getfixturevalue("standin")
    if not count_gpus()[0]:
        pytest.skip(count_gpus()[1])
    return sys.modules["cupy"]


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
    for arch, real, exact in ((oldest, "float32", True), (90, "float64", False)):  # each takes seconds
        unit = nvrtc.createProgram(cuda_rows.source(real, 8 if exact else 128, exact), "rows.cu", [], [])
        nvrtc.compileProgram(unit, [f"--gpu-architecture=sm_{arch}"])
        assert b"update_rows" in nvrtc.getCUBIN(unit)
    for kind in (("float32", "uint8", False), ("float64", "float32", True)):
        unit = nvrtc.createProgram(cuda_rows.tile_source(*kind), "tiles.cu", [], [])
        nvrtc.compileProgram(unit, [f"--gpu-architecture=sm_{oldest}"])
        assert all(name in nvrtc.getCUBIN(unit) for name in (b"prepare_rows", b"summands"))


@pytest.mark.parametrize("data", C_TYPES)
def test_kernels_match_the_cpu(cupy, data):
    rng = np.random.default_rng(0)
    for shape, real, masked in itertools.product([(1, 1), (17, 15), (1031, 13)], ("f4", "f8"), (False, True)):
        x = rng.integers(-4 * (data[0] != "u"), 6, shape).astype(data)
        if data[0] == "f":
            x[rng.random(shape) < 0.1] = np.nan
        mask = rng.random(shape) > 0.2 if masked else None
        expected = passes(Cpu(), x.astype(float), mask, real)
        assert disagreement(passes(Cuda(), x, mask, real), expected) < (1e-4 if real == "f4" else 1e-12)


@pytest.mark.parametrize("solver", ["split", "admm", "lagqn"])
@pytest.mark.parametrize("name", ["verySmall_l1", "nitime", "water"])
def test_reference_optima(cupy, name, solver):
    reference = REFERENCES[name]
    r = decompose(matrix(name), reference.lam_l, reference.lam_s, solver=solver, device="cuda")
    assert r.devices == ["cuda"]
    assert_optimal(name, r.objective, r.lower_bound, r.converged)


@pytest.mark.parametrize(
    "options",
    [{"penalty": name} for name in ("nonnegative", "elastic-net", "group-rows", "group-columns", "owl", "owl-matrix")]
    + [{"penalty": penalties.Groups(np.arange(300)[:, None] // 7)}, {"solver": "lagqn", "qr": "tsqr-cpu"}]
    + [{"solver": "frank-wolfe"}, {"init": "random"}, {"lam_l": None, "lam_s": None}],
)
@pytest.mark.filterwarnings("ignore::splitspcp.ConvergenceWarning")
def test_cupy_input_agrees_with_the_cpu(cupy, options):
    options = {"lam_l": 3, "lam_s": 0.3, "max_iter": 25, **options}
    gpu, cpu = decompose(cupy.asarray(X), **options), decompose(X, **options)
    assert gpu.devices == ["cuda"] and gpu.objective == pytest.approx(cpu.objective, rel=1e-4)
    assert relative(gpu.sparse(), cpu.sparse()) < 1e-2


def test_masks_wide_input_pcp_and_checkpoints(cupy, tmp_path):
    data, seen = cupy.asarray(np.nan_to_num(X.T)), cupy.asarray(~np.isnan(X.T))
    r = splitspcp.pcp(data, epsilon=5, mask=seen, checkpoint=tmp_path)
    resumed = splitspcp.pcp(X.T, epsilon=5, checkpoint=tmp_path)
    assert resumed.resumed_from and r.objective == pytest.approx(resumed.objective, rel=1e-4)


def test_an_iteration_moves_nothing_of_size_m(standin):
    data, marks = planted(5000, 20, 3, noise=0.1)[0], []
    note = lambda _: marks.append(len(standin.transfers))  # noqa: E731
    decompose(data, 3, 0.05, device="cuda", solver="split", callback=note)
    assert max(size for _, size in standin.transfers[marks[0] : marks[-1]]) < 2000
    waits = [sum(kind != "upload" for kind, _ in standin.transfers[a:b]) for a, b in itertools.pairwise(marks)]
    assert np.median(waits) <= 3  # the others end an epoch, or evaluate twice


def test_a_shard_too_large_for_the_gpu_streams(standin, monkeypatch):
    data = planted(500, 60, 2, noise=0.1)[0]
    standin.memory["free"] = 400_000
    monkeypatch.setattr(cuda, "SCRATCH_BYTES", 80)  # fewer tiles, as the stand-in is slow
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
        cupy.cuda.Device: "attributes mem_info id pci_bus_id compute_capability __enter__",
        cupy.cuda.MemoryPool: "free_bytes",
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


@pytest.mark.parametrize("kind", ["gaps", "wide", "sampled", "yes/no", "complex"])
def test_fit_agrees_with_the_cpu(cupy, kind):
    data = {"gaps": X, "wide": X.T, "sampled": truth(0, 8200, 50, 4).X, "complex": X * (1 + 2j)}.get(kind)
    data = np.column_stack([X, np.arange(300) % 9 == 0]) if data is None else data
    gpu, cpu = splitspcp.fit(cupy.asarray(data)), splitspcp.fit(data)
    assert gpu.devices == ["cuda"] and gpu.rank == cpu.rank and relative(gpu.cleaned().get(), cpu.cleaned()) < 2e-3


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
    for name in (*PARTS, "standardised"):
        moved = len(standin.transfers)
        part = getattr(fitted, name)()
        assert all(size <= 1 for kind, size in standin.transfers[moved:] if kind == "download")
        np.testing.assert_allclose(part.get(), fitted._form.folded(fitted.matrix(name)), rtol=1e-5, atol=1e-9)
    assert fitted.cleaned(slice(3, 9)).shape == (6, fitted.shape[1]) and fitted.filled().get().shape == data.shape


def test_the_gpu_check_reports_agreement_and_speed(standin, capsys, monkeypatch):
    for name, value in {"COLUMNS": 24, "RANK": 2, "FEWEST_ROWS": 0, "MOST_ROWS": 2000}.items():
        monkeypatch.setattr(gpu_check, name, value)
    monkeypatch.setattr(driver, "MOST_ROWS", 300)
    assert main(["doctor", "--gpu-check"]) == 0
    out = capsys.readouterr().out
    assert out.count("times as fast") == 3 and "never run on a GPU" in out and "a stand-in" in out
    monkeypatch.setattr(cuda_rows, "tile_source", lambda *_: 1 / 0)
    assert main(["doctor", "--gpu-check"]) == 1 and "fit FAILED: ZeroDivisionError" in capsys.readouterr().out


def test_host_and_device_arguments_mix(cupy):
    seen, labels = ~np.isnan(X), np.arange(300)[:, None] // 7
    assert decompose(np.nan_to_num(X), 3, 0.3, mask=cupy.asarray(seen)).objective == pytest.approx(
        decompose(X, 3, 0.3).objective
    )
    np.testing.assert_array_equal(penalties.Groups(cupy.asarray(labels)).labels, labels)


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
