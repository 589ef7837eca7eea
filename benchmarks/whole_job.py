"""`spcp fit` from launch to exit, with its default flags: on one process, on ranks and on workers."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from common import BIN, timed, verdict

RANK, NOISE, OUTLIER_SHARE = 10, 0.1, 0.05
SHAPES = (200_000, 200), (2_000_000, 100)
YARDSTICK = f"""
import sys
import numpy as np
from sklearn.utils.extmath import randomized_svd
U, s, Vt = randomized_svd(np.load(sys.argv[1]), {RANK}, random_state=0)
np.save(sys.argv[2], (U * s) @ Vt)
"""


def planted_rows(m: int, n: int, seed: int = 0) -> np.ndarray:
    """In single precision, with outliers of 20 to 100 times the noise and of either sign."""
    right, rng = np.random.default_rng(0).standard_normal((RANK, n), np.float32), np.random.default_rng([1, seed])
    X = rng.standard_normal((m, RANK), np.float32) @ right + NOISE * rng.standard_normal((m, n), np.float32)
    at = np.flatnonzero(rng.random(m * n, np.float32) < OUTLIER_SHARE)
    X.reshape(-1)[at] += rng.choice([-NOISE, NOISE], len(at)) * rng.uniform(20, 100, len(at))
    return X


def write_planted(path: Path, m: int, n: int) -> None:
    X = np.lib.format.open_memmap(path, "w+", np.float32, (m, n))
    for first in range(0, m, 50_000):
        X[first : first + 50_000] = planted_rows(min(50_000, m - first), n, first)
    X.flush()


def launched(folder: Path, *command: Any, repeats: int = 3, **variables: Any) -> float:
    """The median time. What the last run wrote is gone before the next begins."""
    times = []
    for _ in range(repeats):
        shutil.rmtree(folder / "out", ignore_errors=True)
        (folder / "L.npy").unlink(missing_ok=True)
        env = {**os.environ, **{name: str(value() if callable(value) else value) for name, value in variables.items()}}
        words = list(map(str, command))
        times.append(timed(lambda: subprocess.run(words, cwd=folder, env=env, check=True, capture_output=True))[0])  # noqa: B023
    return float(np.median(times))


FIT = BIN / "spcp", "fit", "x.npy", "-o", "out"


def one_process() -> None:
    """`spcp fit` of planted float32 matrices, beside a script that loads X, runs `randomized_svd` and saves L."""
    subprocess.run([BIN / "spcp", "doctor", "--warm"], check=True, capture_output=True)
    for m, n in SHAPES:
        with tempfile.TemporaryDirectory() as name:
            write_planted((folder := Path(name)) / "x.npy", m, n)
            yardstick, warm = (
                launched(folder, sys.executable, "-c", YARDSTICK, "x.npy", "L.npy"),
                launched(folder, *FIT),
            )
            verdict(f"{m}×{n}: {warm:.1f} s, in yardsticks of {yardstick:.1f} s", warm / yardstick, most=2)
            cold = launched(folder, *FIT, SPLITSPCP_KERNELS="auto", NUMBA_CACHE_DIR=lambda: tempfile.mkdtemp(dir=name))  # noqa: B023
            verdict(f"with an empty kernel cache: {cold:.1f} s, over that", cold / warm, most=2)


def two_cores() -> None:
    """The larger of those on one and on two ranks of one thread, and on two such workers of a running cluster."""
    from launch import cluster

    subprocess.run([BIN / "spcp", "doctor", "--warm"], check=True, capture_output=True)
    with tempfile.TemporaryDirectory() as name:
        write_planted((folder := Path(name)) / "x.npy", *SHAPES[1])
        mpirun = BIN / "mpirun", "-iface", "lo", "-n"
        one, two = (launched(folder, *mpirun, ranks, *FIT, OMP_NUM_THREADS=1) for ranks in (1, 2))
        verdict(f"one rank's {one:.1f} s over two ranks' {two:.1f} s", one / two, least=1.7)
        with cluster(2) as client:
            workers = launched(folder, *FIT, "--scheduler", client.scheduler.address)
        verdict(f"two workers' {workers:.1f} s over the ranks'", workers / two, most=1.25)
