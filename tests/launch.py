"""Real processes: spcp, mpirun and Dask workers, all on loopback."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

from splitspcp.runtimes.dask.client import unchanged_environment

BIN, PROGRAMS = Path(sys.executable).parent, Path(__file__).parent / "programs"


def start(*command, ranks=None, **options):
    launcher = [BIN / "mpirun", "-iface", "lo", "-n", ranks] if ranks else []
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, "stdin": subprocess.DEVNULL}
    return subprocess.Popen([*map(str, [*launcher, *command])], start_new_session=True, **pipes, **options)


def finish(process, status=0, timeout=300):
    """(stdout, stderr), once the process has ended with `status`; None means any failure."""
    try:
        out, err = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, signal.SIGTERM)
        raise
    assert process.returncode != 0 if status is None else process.returncode == status, out + err
    return out, err


def spcp(*args, ranks=None, status=0, **options):
    return finish(start(BIN / "spcp", *args, ranks=ranks, **options), status)


def run(*args, input=""):
    """`spcp` in one process, whatever its exit status."""
    return subprocess.run([BIN / "spcp", *map(str, args)], input=input, capture_output=True, text=True, timeout=300)


def spcp_json(*args, **options):
    return json.loads(spcp(*args, "--json", **options)[0])


def program(name, *args, ranks):
    """Run a function of programs/ranks.py under mpirun. It passes if every rank ends without an error."""
    return finish(start(sys.executable, "-m", "mpi4py", PROGRAMS / "ranks.py", name, *args, ranks=ranks))[0]


def until(condition, seconds=120):
    """Its first true value."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "it did not happen in time"
        time.sleep(0.05)
    return value


@contextlib.contextmanager
def cluster(workers, **options):
    from distributed import Client, LocalCluster

    with unchanged_environment():
        local = LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            silence_logs=50,
            **options,
        )
    with local, Client(local) as client:
        client.wait_for_workers(workers, timeout=120)
        yield client
