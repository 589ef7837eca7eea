"""Timing, and the problems and launchers that the benchmarks share with the tests."""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

HERE = Path(__file__).parent
OUT = HERE / "out"
MISSED: list[str] = []
BIN = Path(sys.executable).parent
os.environ.setdefault("SPLITSPCP_KERNELS", "always")  # a job's time must not depend on which ran before
sys.path.insert(0, str(HERE.parent / "tests"))

from problems import DATA, REFERENCES, assert_optimal, matrix, planted, relative  # noqa: E402, F401

import splitspcp  # noqa: E402
from splitspcp.apps.synthetic import Synthetic  # noqa: E402


def timed(action: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The median time, and the last value."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        value = action()
        times.append(time.perf_counter() - began)
    return sorted(times)[len(times) // 2], value


def has(name: str) -> bool:
    """Whether a reference problem, or a file of the shared data, is here."""
    file = REFERENCES[name].file if name in REFERENCES else name
    if file and not (DATA / file).exists():
        print(f"skipped: {file} is not in $SPCP_DATA")
        return False
    return True


def warm_up(X: Any, **options: Any) -> None:
    """Loads or compiles the kernels for this type of data."""
    with patch("splitspcp.runtimes.devices.SMALL_JOB", 0), warnings.catch_warnings(action="ignore"):
        for solver in ("split", "admm"):
            splitspcp.decompose(
                X[:400, :60], solver=solver, tol=1e-7, callback=lambda e: e["iteration"] > 60, **options
            )


def proven(name: str, solver: str, repeats: int = 3, **options: Any) -> float:
    """Seconds to prove a reference problem to 1e-4."""
    X, reference = matrix(name), REFERENCES[name]
    warm_up(X)
    seconds, r = timed(
        lambda: splitspcp.decompose(X, reference.lam_l, reference.lam_s, solver=solver, **options), repeats
    )
    assert_optimal(name, r.objective, r.lower_bound, r.converged)
    return seconds


def verdict(what: str, value: float, least: float | None = None, most: float | None = None) -> None:
    """A miss is printed now, and makes the whole run fail at its end."""
    met = (least is None or value >= least) and (most is None or value <= most)
    target = f"at least {least:g}" if least is not None else f"at most {most:g}"
    print(f"  {what}: {value:.3g} (target: {target}{'' if met else '; MISSED'})", flush=True)
    if not met:
        MISSED.append(what)


def exit_status() -> str | None:
    """For `sys.exit`."""
    return f"{len(MISSED)} target(s) missed: {'; '.join(MISSED)}" if MISSED else None


def released(commit: str) -> list[str]:
    """What to put before a command so that it runs an earlier commit. Empty where the git history lacks that."""
    site = OUT / f"release-{commit}"
    if not site.exists():
        archive = subprocess.run(["git", "archive", commit], cwd=HERE.parent, capture_output=True)
        if archive.returncode:
            print(f"  skipped: {commit} is not in the git history")
            return []
        with tempfile.TemporaryDirectory() as source:
            subprocess.run(["tar", "x", "-C", source], input=archive.stdout, check=True)
            subprocess.check_call([sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target", site, source])
    return ["env", f"PYTHONPATH={site}"]


def watched(*command: Any) -> tuple[str, int]:
    """A command's output, and the peak of its own memory: what is resident, less mapped files."""
    import psutil

    process, peak = subprocess.Popen(list(map(str, command)), stdout=subprocess.PIPE, text=True), 0
    handle = psutil.Process(process.pid)
    while process.poll() is None:
        memory = handle.memory_info()
        peak = max(peak, memory.rss - memory.shared)
        time.sleep(0.02)
    out = process.communicate()[0]
    assert process.returncode == 0, out
    return out, peak


def mpirun(ranks: int, script: str, *args: Any) -> str:
    command = [BIN / "mpirun", "-iface", "lo", "-n", ranks, sys.executable, HERE / script, *args]
    return subprocess.check_output(list(map(str, command)), text=True, env={**os.environ, "OMP_NUM_THREADS": "1"})


def write_synthetic(path: str, m: int, n: int, rank: int) -> None:
    source = Synthetic(range(m), n, rank)
    X = np.lib.format.open_memmap(path, "w+", np.float32, source.shape)
    for lo in range(0, m, 2**15):
        X[lo : lo + 2**15] = source[lo : lo + 2**15]
    X.flush()
