"""`make test-hosts`: 16 MPI ranks and 8 Dask workers on 8 hosts. It needs root, and some ten minutes on two cores."""

import json
import os
import subprocess
import sys
import time

import costs
import numpy as np
import pandas as pd
import pytest
from launch import BIN, PROGRAMS
from network import DELAY, ip, network
from problems import relative

from splitspcp import decompose, fit, load
from splitspcp.apps.synthetic import Synthetic

HOSTS, CUT = 8, 5
SILENCE = 20  # seconds after which a silent host counts as lost, for MPI and for Dask
PATIENCE = 600  # seconds for any one command
X = np.asarray(Synthetic(range(48_000), 100, 4))
SLOW = "--solver", "split", "--no-precondition", "--lam-l", 30, "--lam-s", 0.1, "--tol", 1e-7
PIPES = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
OVER_TCP = {"MPIR_CVAR_CH4_NETMOD": "ofi", "FI_PROVIDER": "tcp", "FI_TCP_IFACE": "wire", "SPCP_SILENCE": str(SILENCE)}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("hosts")
    np.save(path / "x.npy", X)
    np.save(path / "new.npy", X[:4000])
    fit(X).events(), decompose(X), fit(X).apply(X).abnormality()  # so that no rank has to compile
    return path


@pytest.fixture
def hosts(folder):
    with network(HOSTS, folder) as found:
        yield found
    assert found.prefix not in ip("netns", "list").stdout and all(each.poll() is not None for each in found.started)


def mpirun(hosts, folder, ranks, *command):
    names = ",".join(f"{hosts.address(host)}:{-(-ranks // HOSTS)}" for host in hosts.hosts)
    launcher = BIN / "mpirun", "-launcher", "ssh", "-launcher-exec", hosts.enter, "-iface", "wire", "-hosts", names
    return hosts.start(1, *launcher, "-n", ranks, *command, cwd=folder, env=os.environ | OVER_TCP, **PIPES)


def facts_of(process):
    out, err = process.communicate(timeout=PATIENCE)
    assert process.returncode == 0, out + err
    return json.loads(out)


def every_command(hosts, folder, start, ranks):
    """`start` launches spcp with some arguments."""

    def run(*words):
        before, began = hosts.sent(), time.monotonic()
        facts = facts_of(start(*words, "--force", "--json", "-q"))
        print(
            f"\n  {words[0]}: {time.monotonic() - began:.0f} s, {(hosts.sent() - before) / 1e6:.1f} MB on the wires",
            end="",
        )
        return facts

    assert len(run("fit", "x.npy", "-o", "fit")["devices"]) == ranks
    assert relative(load(folder / "fit").low_rank(), fit(X).low_rank()) < 1e-4
    assert run("decompose", "x.npy", "-o", "result")["converged"]
    assert load(folder / "result").objective == pytest.approx(decompose(X).objective, rel=1e-3)
    run("apply", "fit", "new.npy", "-o", "new")
    np.testing.assert_allclose(
        load(folder / "new").abnormality(), load(folder / "fit").apply(X[:4000]).abnormality(), 1e-3
    )
    race = run("compare", "x.npy", "-o", "race", "--solvers", "fit,split,admm", "--time-limit", 5)
    assert race["ranks"] == ranks and all(
        row["rounds"] and row["bytes_sent"] for row in (race["fit"], *race["solvers"])
    )


def wait_for(condition, process):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline and process.poll() is None, process.communicate()
        time.sleep(0.05)


def test_sixteen_ranks(hosts, folder):
    every_command(hosts, folder, lambda *words: mpirun(hosts, folder, 16, BIN / "spcp", *words), 16)


def test_mpi_ends_when_a_host_is_cut_off_and_then_resumes(hosts, folder):
    command = BIN / "spcp", "decompose", "x.npy", "-o", "cut", *SLOW, "--checkpoint", "state", "--json", "-q"
    job = mpirun(hosts, folder, 16, *command, "--checkpoint-interval", 0.5)
    wait_for((folder / "state" / "checkpoint.json").exists, job)
    hosts.cut(CUT)
    began = time.monotonic()
    err = job.communicate(timeout=5 * SILENCE)[1]
    print(f"\n  ended {time.monotonic() - began:.0f} s after the cut", end="")
    assert job.returncode and "the job ends" in err and not (folder / "cut").exists(), err
    while any("spcp" in " ".join(each.cmdline()) for each in hosts.processes()):
        assert time.monotonic() < began + 5 * SILENCE
        time.sleep(0.5)
    hosts.mend(CUT)
    facts = facts_of(mpirun(hosts, folder, 16, *command))
    assert facts["converged"] and facts["resumed_from"] > 0


@pytest.mark.parametrize("ranks", [2, 8, 32])
def test_the_cost_model(hosts, folder, ranks):
    (m, n, k), before = (320_000, 200, 8), hosts.sent()
    found = facts_of(mpirun(hosts, folder, ranks, sys.executable, PROGRAMS / "ranks.py", "fit_traffic", m, n, k))
    misfits, hop = costs.misfits(ranks, n, k, found), found["allreduce"] / 2 / costs.levels(ranks)
    on_wires = (hosts.sent() - before) / 2  # it fits twice
    print(f"\n  {found}\n  model over measure: {misfits}")
    print(f"  {on_wires / 1e6:.1f} MB on the wires, {1e3 * hop:.1f} ms a round", end="")
    assert all(abs(ratio - 1) < 0.1 for ratio in misfits.values())
    if ranks <= HOSTS:  # or some messages stay on their host
        assert hop > DELAY / 1e3 and 1 < on_wires / found["bytes"] < 1.3


@pytest.fixture
def on_dask(hosts, folder, request):
    """Its parameter is the workers' time to live. Dask's default spares those that a busy machine holds up."""
    scheduler = f"tcp://{hosts.address(1)}:8786"
    environment = os.environ | {"DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL": f"{getattr(request, 'param', 300)}s"}
    with (folder / "dask.log").open("a") as log:
        quiet = {"env": environment, "stdout": log, "stderr": log}
        hosts.start(1, BIN / "dask", "scheduler", "--host", hosts.address(1), "--no-dashboard", **quiet)
        for host in hosts.hosts:
            own = "--host", hosts.address(host), "--nthreads", 1, "--local-directory", folder / f"worker{host}"
            hosts.start(host, BIN / "dask", "worker", scheduler, *own, "--no-nanny", "--no-dashboard", **quiet)
        yield lambda *words: hosts.start(
            1, BIN / "spcp", *words, "--scheduler", scheduler, "--workers", HOSTS, cwd=folder, **PIPES
        )


def test_eight_workers(hosts, folder, on_dask):
    every_command(hosts, folder, on_dask, HOSTS)


@pytest.mark.parametrize("on_dask", [SILENCE], indirect=True)
def test_dask_goes_on_without_a_host_that_is_cut_off(hosts, folder, on_dask):
    progress = "--checkpoint", "progress", "--checkpoint-interval", 0.5
    job = on_dask("decompose", "x.npy", "-o", "survived", *SLOW, *progress, "--json", "-q")
    wait_for((folder / "progress" / "checkpoint.json").exists, job)
    hosts.cut(CUT)
    began = time.monotonic()
    facts = facts_of(job)
    print(f"\n  answered {time.monotonic() - began:.0f} s after the cut", end="")
    assert facts["converged"] and len(facts["devices"]) == HOSTS - 1 and facts["resumed_from"] > 0
    assert load(folder / "survived").objective == pytest.approx(decompose(X, 30, 0.1).objective, rel=2e-4)


def test_a_study_on_2_to_16_ranks(hosts, folder):
    names = ",".join(map(hosts.address, hosts.hosts))
    plan = {
        "problems": [{"rows": 48_000, "columns": 100, "rank": 4, "noise": 0.1}],
        "solvers": ["split", "lagqn"],
        "ranks": [2, 4, 8, 16],
        "repeats": 2,
        "time_limit": 60,
        "tolerances": [1e-2, 1e-4],
        "launcher": f"{BIN}/mpirun -launcher ssh -launcher-exec {hosts.enter} -iface wire -hosts {names} -n {{ranks}}",
    }
    (folder / "plan.yaml").write_text(json.dumps(plan))
    command = BIN / "spcp", "study", "plan.yaml", "-o", "study", "--json", "-q"
    assert facts_of(hosts.start(1, *command, cwd=folder, env=os.environ | OVER_TCP, **PIPES))["outcomes"] == {
        "reached": 16
    }
    rows = pd.read_csv(folder / "study" / "runs.csv")
    tight = rows[rows.tolerance == 1e-4].groupby(["solver", "ranks"])
    print("\n", tight[["seconds", "bytes", "rounds", "latency", "oversubscribed"]].median(), end="")
    assert (tight[["bytes", "rounds"]].nunique() == 1).all(axis=None) and (
        rows.hosts == rows.ranks.clip(upper=HOSTS)
    ).all()
    assert (rows.oversubscribed == (rows.ranks > len(os.sched_getaffinity(0)))).all()
    assert ("More ranks than cores" in (folder / "study" / "table.tex").read_text()) == rows.oversubscribed.any()


@pytest.mark.parametrize("ranks", [2, 8, 32])
def test_the_tree_is_taken_on_a_slow_network(hosts, folder, ranks):
    found = facts_of(mpirun(hosts, folder, ranks, sys.executable, PROGRAMS / "ranks.py", "sum_times"))
    print(f"\n  {found}", end="")
    assert found["chosen"] == "tree"
