"""More rows, more than memory, and start-up."""

import json
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from common import BIN, timed, verdict, warm_up, watched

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
    source = Synthetic(range(4_000_000), 500, 10)
    with tempfile.TemporaryDirectory() as folder:
        X = np.lib.format.open_memmap(f"{folder}/x.npy", "w+", np.float32, source.shape)
        for lo in range(0, len(X), 2**15):
            X[lo : lo + 2**15] = source[lo : lo + 2**15]
        del X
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
