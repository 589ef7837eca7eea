"""More rows, more than memory, and start-up."""

import json
import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from common import BIN, timed, verdict, warm_up, watched, write_synthetic

from splitspcp import decompose
from splitspcp.apps.synthetic import Synthetic


def rows() -> None:
    """Ten times the rows, at 200 columns and rank 10, with no parameters given."""
    times = []
    for m in (40_000, 400_000):
        X = np.asarray(Synthetic(range(m), 200, 10))
        warm_up(X)
        seconds, r = timed(lambda X=X: decompose(X), 3)
        assert r.converged
        times.append(seconds)
    verdict(f"{times[0]:.2f} s and {times[1]:.2f} s, ratio", times[1] / times[0], most=12)


def disk() -> None:
    """`spcp decompose` on a 4,000,000×500 float32 file of rank 10. Needs 20 GB in $TMPDIR."""
    with tempfile.TemporaryDirectory() as folder:
        write_synthetic(f"{folder}/x.npy", 4_000_000, 500, 10)
        command = BIN / "spcp", "decompose", f"{folder}/x.npy", "-o", f"{folder}/out", "--json", "-q"
        seconds, (out, peak) = timed(lambda: watched(*command))
    facts = json.loads(out)
    assert facts["converged"] and facts["rank"] == 10
    verdict(f"solved in {facts['seconds']:.0f} s, saved after {seconds:.0f} s; own memory in GB", peak / 1e9, most=3)


def startup() -> None:
    """Whole commands, with the kernels cached."""
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder) / "x.npy", np.asarray(Synthetic(range(500), 40, 3)))
        for words, target in (("--help", 0.3), ("decompose x.npy -o out --force", 2)):
            command = [BIN / "spcp", *words.split()]
            seconds = timed(lambda c=command: subprocess.run(c, cwd=folder, check=True, capture_output=True), 7)[0]
            verdict(f"spcp {words.split()[0]}, seconds", seconds, most=target)
        np.savetxt(Path(folder) / "x.csv", np.asarray(Synthetic(range(500), 30, 3)), delimiter=",")
        command, times = [BIN / "spcp", "table", "x.csv", "-o", "table", "--force"], []
        for cache in "warm-up", "a", "a", "b", "b", "c", "c":  # each is empty at first
            env = {**os.environ, "NUMBA_CACHE_DIR": f"{folder}/{cache}"}
            times.append(
                timed(lambda env=env: subprocess.run(command, cwd=folder, check=True, capture_output=True, env=env))[0]
            )
        first, second = np.median(times[1::2]), np.median(times[2::2])
        verdict(f"spcp table on 500×30: first run {first:.2f} s, over the second", first / second, most=1.3)
