"""`spcp table`: what it finds, what it leaves alone, and how fast."""

import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from common import BIN, has, timed, verdict
from real import NAMES, real_matrix
from scores import fill_errors, listing_scores, log_normal, table_facts


def table() -> None:
    """The water table, five draws: filling a tenth of the known cells (in spreads), and listing 1% spoiled ones."""
    if has("water-treatment.data"):
        with tempfile.TemporaryDirectory() as folder:
            ours, medians = np.mean([fill_errors(Path(folder), seed) for seed in range(5)], axis=0)
            found, others, column, replaced = np.transpose([listing_scores(Path(folder), seed) for seed in range(5)])
        print(f"  mean absolute error {ours:.3f}; column medians {medians:.3f}: {1 - ours / medians:.0%} lower")
        verdict("spoiled cells listed, at least", found.min(), 0.9)
        verdict("spoiled cells replaced, at least", replaced.min(), 0.8)
        verdict("others listed, at most", others.max(), most=0.02)
        verdict("one column's share of the list, at most", column.max(), most=0.1)


def untouched_tables() -> None:
    """The share of each real matrix, saved as CSV, that `cleaned` replaces."""
    import pandas

    with tempfile.TemporaryDirectory() as folder:
        for name in NAMES if has("matrices") else ():
            frame = pandas.DataFrame(real_matrix(name)).add_prefix("c")
            facts, count = table_facts(Path(folder), frame), frame.count().sum()
            verdict(
                f"{name}: {facts['outliers'] / count:.2%} listed; replaced, %",
                100 * facts["replaced"] / count,
                most=0.3,
            )


def table_speed() -> None:
    """From launch to exit, on log-normal columns with 3% gaps, beside pandas reading and writing the same file."""
    import pandas

    with tempfile.TemporaryDirectory() as folder:
        command = [BIN / "spcp", "table", f"{folder}/x.csv", "-o", f"{folder}/out", "--force"]
        for shape in ((5000, 30), (200, 3000), (50_000, 30)):
            log_normal(*shape).to_csv(f"{folder}/x.csv", index=False, float_format="%.6g")
            ours = timed(partial(subprocess.run, command, check=True, capture_output=True), 3)[0]
            print(f"  {shape}: {ours:.1f} s", flush=True)
        theirs = timed(lambda: pandas.read_csv(f"{folder}/x.csv").to_csv(f"{folder}/y.csv", index=False), 3)[0]
    verdict(f"pandas takes {theirs:.1f} s for the last; ratio", ours / theirs, most=5)
