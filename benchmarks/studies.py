"""The published study at a million rows, the time limit, and MPI's own sums."""

import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
from common import BIN, HERE, OUT, Synthetic, timed, verdict

import splitspcp


def million() -> None:
    """cluster_configs/studies/million.yaml, from launch to exit. Its figures stay in benchmarks/out/million."""
    plan, folder = HERE.parent / "cluster_configs" / "studies" / "million.yaml", OUT / "million"
    seconds = timed(lambda: subprocess.run([BIN / "spcp", "study", plan, "-o", folder, "--force", "-q"], check=True))[0]
    rows = pd.read_csv(folder / "runs.csv")
    own = rows.drop_duplicates("run").final_seconds.sum()
    verdict(f"{seconds:.0f} s for {own:.0f} s of solving", seconds / own, most=2)
    times = rows[rows.tolerance.fillna(1e-4) == 1e-4].groupby(["solver", "runtime", "ranks"]).seconds.median().unstack()
    for (solver, runtime), (one, two) in times.iterrows():
        verdict(f"{solver} under {runtime}: {one:.1f} s on one rank and {two:.1f} s on two", one / two, 1.8)


def time_limit() -> None:
    """Every solver of `compare` at 400,000×200, where one step of some takes longer than the limit."""
    outcome = splitspcp.compare(np.asarray(Synthetic(range(400_000), 200, 10)), time_limit=5)
    slowest = max([*outcome.solvers, {"solver": "fit", **outcome.fit}], key=lambda row: row["seconds"])
    verdict(f"the longest run is {slowest['solver']}'s, over the limit", slowest["seconds"] / 5, most=1.5)


def collectives() -> None:
    """A sum by MPI's own collectives and by the tree. Beyond the machine's cores, the ranks share them."""
    tests = HERE.parent / "tests"
    for ranks in (2, 4, 8, 16, 32):
        command = [
            BIN / "mpirun",
            "-iface",
            "lo",
            "-n",
            str(ranks),
            sys.executable,
            tests / "programs" / "ranks.py",
            "sum_times",
        ]
        found = json.loads(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(tests)}))
        chosen = found.pop("chosen")
        for length, times in found.items():
            verdict(
                f"{ranks} ranks, {length} numbers, µs {times}: {chosen} over the quicker",
                times[chosen] / min(times.values()),
                most=1.15,
            )
