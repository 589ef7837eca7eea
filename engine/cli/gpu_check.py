"""`spcp doctor --gpu-check`: each GPU beside the CPU, in a form to send to us. It has never run on a GPU."""

import platform
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..api.convex import decompose
from ..api.fit import fit
from ..apps.synthetic import Synthetic
from ..kernels.devices.cuda import Cuda, count_gpus, why_unusable
from ..kernels.rows import on_host

COLUMNS, RANK = 200, 8
# The planted matrix takes a small share of the GPU's free memory. With fewer rows, `fit` would need only its sample,
# which stays on the CPU.
FEWEST_ROWS, MOST_ROWS, BYTES_A_ROW = 16_000, 200_000, 50_000
AGREEMENT = 2e-3  # relative, between the two L. Each is only within the solver's tolerance of its optimum


def _timed(solve: Callable[[], Any]) -> tuple[float, Any]:
    solve()  # it compiles
    began = time.perf_counter()
    answer = solve()
    return time.perf_counter() - began, answer


def _race(method: Callable[..., Any], X: np.ndarray, device: Cuda) -> dict[str, Any]:
    """X is on the GPU before the clock starts."""
    cpu_seconds, expected = _timed(partial(method, X, device="cpu"))
    try:
        with device.gpu:
            gpu_seconds, found = _timed(partial(method, device.upload(X)))
            difference = np.linalg.norm(on_host(found.low_rank()) - (L := expected.low_rank())) / np.linalg.norm(L)
    except Exception as error:  # a broken driver or compiler is a finding
        return {"ok": False, "detail": f"{type(error).__name__}: {error}"}
    facts = {"difference": float(difference), "cpu_seconds": cpu_seconds, "gpu_seconds": gpu_seconds}
    detail = (
        f"rank {found.rank} against {expected.rank}, L differs by {difference:.0e}; {gpu_seconds:.3g} s against "
        f"the CPU's {cpu_seconds:.3g} s, {cpu_seconds / gpu_seconds:.2g} times as fast"
    )
    return {"ok": bool(difference < AGREEMENT and found.rank == expected.rank), **facts, "detail": detail}


def described(device: Cuda) -> str:
    cupy = device.xp
    name = cupy.cuda.runtime.getDeviceProperties(device.gpu.id)["name"].decode()
    return (
        f"{name}, compute capability {device.gpu.compute_capability}; CuPy {cupy.__version__}, "
        f"CUDA driver {cupy.cuda.runtime.driverGetVersion()} and runtime {cupy.cuda.runtime.runtimeGetVersion()}"
    )


def gpu_check() -> tuple[dict[str, str], dict[str, dict[str, Any]]]:
    """Facts about the machine, which name neither it nor its user, and each race's outcome."""
    count, why = count_gpus()
    if not count:
        raise ValueError(f"--gpu-check needs a GPU, but {why}")
    facts, races = {"system": f"{platform.system()} {platform.machine()}, Python {platform.python_version()}"}, {}
    for index in (index for index in range(count) if not why_unusable(index)):  # the check of its kernels says why
        device = Cuda(index)
        rows = int(np.clip(device.free_memory() // BYTES_A_ROW, FEWEST_ROWS, MOST_ROWS))
        X = np.asarray(Synthetic(range(rows), COLUMNS, RANK))
        with_gaps = X.copy()
        with_gaps[np.random.default_rng(0).random(X.shape, np.float32) < 0.4] = np.nan  # each row has its own Hessian
        facts[f"gpu {index}"] = f"{described(device)}; on a planted {len(X)}×{COLUMNS} matrix"
        with warnings.catch_warnings(action="ignore"):
            races[f"cuda:{index} fit"] = _race(fit, X, device)
            races[f"cuda:{index} fit with gaps"] = _race(fit, with_gaps, device)
            races[f"cuda:{index} decompose"] = _race(decompose, X, device)
    return facts, races
