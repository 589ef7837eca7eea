"""`spcp fit` from launch to exit, with its default flags: on one process, on ranks and on workers."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from common import BIN, OUT, timed, verdict

import splitspcp

RANK, NOISE, OUTLIER_SHARE = 10, 0.1, 0.05
SHAPES = (200_000, 200), (2_000_000, 100)
BYTECODE = {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": str(OUT / "bytecode")}  # as after an install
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
        env = {
            **os.environ,
            **BYTECODE,
            **{name: str(value() if callable(value) else value) for name, value in variables.items()},
        }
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


def cliffs() -> None:
    """Hard cases beside easy ones, in time for each entry: many columns, and half of the new entries missing."""

    def with_gaps(m: int, n: int, share: float, seed: int = 0) -> np.ndarray:
        return np.where(np.random.default_rng(seed).random((m, n)) < share, np.nan, planted_rows(m, n, seed))

    def filling(X: np.ndarray) -> float:
        return float(np.median([timed(splitspcp.fit(X).filled)[0] for _ in range(3)]))

    easy, hard = filling(with_gaps(50_000, 100, 0.1)), filling(with_gaps(2000, 2500, 0.1))
    verdict(f"filled() of 2000×2500, {hard:.2f} s, over that of 50000×100", hard / easy, most=3)
    fitted, new = splitspcp.fit(planted_rows(20_000, 100)), [with_gaps(50_000, 100, share, 1) for share in (0.05, 0.5)]
    for part in ("abnormality", "cleaned"):
        easy, hard = (timed(lambda X=X, part=part: getattr(fitted.apply(X), part)(), 3)[0] for X in new)
        verdict(f"apply's {part} with half missing, {hard:.2f} s, over that with 5%", hard / easy, most=3)


def generic_processor() -> None:
    """`fit` with its kernels compiled for a processor that has only 16-byte vectors, beside this one's."""
    script = "import numpy, splitspcp; X = numpy.load('x.npy'); print(min(splitspcp.fit(X).seconds for _ in 'abc'))"
    for m, n in SHAPES:
        with tempfile.TemporaryDirectory() as name:
            write_planted(Path(name, "x.npy"), m, n)
            tuned, generic = (
                float(subprocess.check_output([sys.executable, "-c", script], cwd=name, env=os.environ | variables))
                for variables in ({}, {"NUMBA_CPU_NAME": "generic"})
            )
        verdict(f"{m}×{n}: {generic:.1f} s, over {tuned:.1f} s", generic / tuned, most=2)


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
