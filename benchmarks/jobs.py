"""A shared Dask cluster: how soon a freed worker is used again, and a Parquet folder beyond the workers' memory."""

import json
import os
import signal
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from common import BIN, Synthetic, planted, verdict, watched
from launch import cluster, finish, start, until

from splitspcp import attach, submit

HOLDER = """
import sys, time, splitspcp
from distributed import Client
from splitspcp.apps.synthetic import Synthetic
client = Client(sys.argv[1])
job = splitspcp.submit(Synthetic(range(600), 40, 3)[:], 2.5, 0.1, solver="frank-wolfe", max_iter=10**8)
while job.progress is None:
    time.sleep(0.1)
print(job.id, flush=True)
time.sleep(300)
"""
WORKER_BYTES, COLUMNS, FILE_ROWS = 600e6, 500, 10_000


def next_job() -> None:
    """Seconds from the end of a job to the first iteration of the one that waits behind it, on two workers."""
    X = planted(600, 40, 3, noise=0.1)[0]
    with cluster(2) as client:
        submit(X).result()
        for end in ("it is cancelled", "its client is killed"):
            holder = start(sys.executable, "-c", HOLDER, client.scheduler.address)
            first, steps = attach(holder.stdout.readline().strip()), list[float]()
            second = submit(X, callback=lambda _, steps=steps: steps.append(time.perf_counter()))
            until(lambda second=second: second.summary()["waiting_for"])
            began = time.perf_counter()
            first.cancel() if end == "it is cancelled" else holder.send_signal(signal.SIGKILL)
            assert second.result(60).converged
            verdict(f"after {end}", steps[0] - began, most=2)
            holder.kill()
            finish(holder, status=None)


def _write_folder(folder: Path, files: int) -> int:
    import pandas

    folder.mkdir()
    source = Synthetic(range(files * FILE_ROWS), COLUMNS, 5)
    for number in range(files):
        rows = slice(number * FILE_ROWS, (number + 1) * FILE_ROWS)
        values = np.asarray(source[rows], float)
        values += np.random.default_rng(number).normal(0, 1e-6, values.shape)  # or float32's zeros would compress
        frame = pandas.DataFrame(values).add_prefix("c").assign(key=[f"row {i}" for i in range(rows.start, rows.stop)])
        frame.to_parquet(folder / f"{number}.parquet", index=False, use_dictionary=False)
    return sum(file.stat().st_size for file in folder.iterdir())


def parquet_beyond_memory() -> None:
    """Planted folders of a half and of twice the memory of two workers of 600 MB, and the command's own peak memory."""
    commands = {"decompose": ["decompose"], "fit --no-events": ["fit", "--no-events"], "fit": ["fit"]}
    peaks: dict[str, list[float]] = {name: [] for name in commands}
    sizes = []
    with cluster(2, memory_limit=WORKER_BYTES) as client, tempfile.TemporaryDirectory() as scratch:
        pids = client.run(os.getpid)
        for files in (15, 60):
            sizes.append(_write_folder(folder := Path(scratch) / str(files), files))
            for name, words in commands.items():
                flags = "-o", f"{folder}.out", "--force", "--json", "-q", "--scheduler", client.scheduler.address
                began = time.perf_counter()
                out, peak = watched(BIN / "spcp", *words, folder, *flags)
                assert json.loads(out)["status"] in ("converged", "settled") and json.loads(out)["rank"] == 5
                peaks[name].append(peak)
                print(f"  {name}, {sizes[-1] / 1e9:.1f} GB: {time.perf_counter() - began:.0f} s, {peak / 1e6:.0f} MB")
        assert client.run(os.getpid) == pids, "a worker was killed"
    for name, (small, large) in peaks.items():
        verdict(f"{name}: its growth over the folder's", (large - small) / (sizes[1] - sizes[0]), most=0.05)
