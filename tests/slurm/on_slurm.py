"""What run.sh checks, once its Slurm is up. `make test` does not collect this file."""

import json
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from launch import finish, start
from problems import planted, relative

from splitspcp import decompose, load

CONFIGS = Path(__file__).parents[2] / "cluster_configs"
X = planted(3000, 60, 4, noise=0.1)[0]


@pytest.fixture
def run(tmp_path):
    np.save(tmp_path / "F0.npy", X)
    np.save(tmp_path / "F1.npy", X[::-1] * 2)
    return lambda *words, status=0: "".join(finish(start(*words, cwd=tmp_path), status))


def assert_right(path, ranks):
    r = load(path)
    assert r.converged and len(r.devices) == ranks and relative(r.low_rank(), decompose(X).low_rank()) < 1e-3


SCRIPTS = {"mpi.sbatch": 2, "dask-mpi.sbatch": 3}  # and their tasks, for two ranks or workers
# Each step of the first run takes so long that only the time limit ends it.
BRAKE = """
import os, sys, time
if "SLURM_RESTART_COUNT" not in os.environ and os.path.basename(sys.orig_argv[1]) in ("spcp", "dask-mpi"):
    from splitspcp.runtimes.checkpoint import Checkpoint
    Checkpoint.watch = lambda *_: time.sleep(5)
"""


def sbatch(script, name, *flags):
    """Only the number of nodes and of tasks is overridden, beside the `flags`."""
    return "sbatch", "--nodes=1", f"--ntasks-per-node={SCRIPTS[script]}", "-o", f"{name}.log", *flags, CONFIGS / script


@pytest.mark.parametrize("script", SCRIPTS)
def test_two_of_a_batch_script_at_once(script, run, tmp_path):
    jobs = [start(*sbatch(script, name, "--wait"), "F0.npy", name, cwd=tmp_path) for name in "ab"]
    for name, job in zip("ab", jobs, strict=True):
        assert job.wait(300) == 0, (tmp_path / f"{name}.log").read_text()
        finish(job)
        assert_right(tmp_path / name, 2)
    assert not list(tmp_path.glob("scheduler*"))


def test_a_job_that_hits_its_time_limit_is_requeued(run, tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text(BRAKE)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=":")
    solve = "--solver", "admm", "--tol", 1e-9
    for script in SCRIPTS:
        run(*sbatch(script, script, "--time=2", "--signal=B:USR1@40"), "F0.npy", f"{script}.out", *solve)
    deadline = time.monotonic() + 400
    while run("squeue", "-h") and time.monotonic() < deadline:
        time.sleep(2)
    whole = decompose(X, solver="admm", tol=1e-9)
    for script in SCRIPTS:
        assert (tmp_path / f"{script}.out").exists(), (tmp_path / f"{script}.log").read_text()
        assert_right(tmp_path / f"{script}.out", 2)
        r = load(tmp_path / f"{script}.out")
        assert r.resumed_from > 0 and r.iterations <= 1.3 * whole.iterations


def test_open_mpis_binding_is_noticed(run):
    command = "-n", 1, "spcp", "fit", "F0.npy", "-o", "out", "--force"
    mpirun = "env", "-u", "OMP_NUM_THREADS", "/usr/bin/mpirun"
    assert "--bind-to none" in run(*mpirun, "--bind-to", "hwthread", *command)
    assert "--bind-to none" not in run(*mpirun, "--bind-to", "none", *command)


def test_dask_workers_as_slurm_jobs(run, tmp_path):
    run("spcp", "decompose", "F0.npy", "-o", "out", "--cluster", CONFIGS / "slurm.yaml", "--workers", 2)
    assert_right(tmp_path / "out", 2)


def test_open_mpis_own_launcher(run):
    assert (
        len(
            json.loads(
                run("/usr/bin/mpirun", "--oversubscribe", "-n", 2, "spcp", "fit", "F0.npy", "-o", "out", "--json", "-q")
            )["devices"]
        )
        == 2
    )


def test_fit_under_srun(run, tmp_path):
    said = run("sh", "-c", 'srun --mpi="$(spcp doctor --srun-plugin)" -n 2 spcp fit F0.npy -o out')
    assert (tmp_path / "out").exists(), said
    fitted = load(tmp_path / "out")
    assert fitted.rank == 4 and len(fitted.devices) == 2


def test_separate_jobs_are_never_joined(run, tmp_path):
    each = "spcp decompose F$SLURM_PROCID.npy -o out$SLURM_PROCID --force"
    assert "not given the same job" in run("srun", "--mpi=pmix", "-n", 2, "sh", "-c", each, status=None)
    assert not list(tmp_path.glob("out*"))
    assert "without MPI" in run("srun", "-n", 2, "sh", "-c", each)
    run("srun", "--mpi=pmix", "-n", 2, "sh", "-c", each + " --no-mpi")
    assert_right(tmp_path / "out0", 1)
    assert load(tmp_path / "out1").lam_s == pytest.approx(2 * load(tmp_path / "out0").lam_s, rel=0.05)


@pytest.mark.parametrize("plugin", ["none", "pmix"])
def test_an_interactive_shell(plugin, run, tmp_path):
    typed = "[ $SLURM_PROCID = 0 ] || exit 0; spcp decompose F0.npy -o out && spcp info out && spcp doctor"
    terminal = sys.executable, "-c", "import os, pty, sys; sys.exit(os.waitstatus_to_exitcode(pty.spawn(sys.argv[1:])))"
    said = run(*terminal, "srun", f"--mpi={plugin}", "-n", 2, "--pty", "bash", "-c", typed)
    assert "Open MPI" in said and "srun offers" in said
    assert_right(tmp_path / "out", 1)


def test_a_studys_job_array(run, tmp_path):
    (tmp_path / "plan.yaml").write_text(
        "problems: [{rows: 3000, columns: 40, rank: [2, 4], noise: 0.1}, {file: F0.npy}]\n"
        "solvers: [split, lagqn]\nruntimes: [mpi, dask]\nranks: [1, 2]\ntolerances: [1e-2, 1e-4]\n"
    )
    assert "sbatch the study/array.sbatch" in run("spcp", "study", "plan.yaml", "-o", "the study", "--slurm")
    folder = tmp_path / "the study"
    assert not (folder / "runs").exists()
    run("sbatch", "--wait", folder / "array.sbatch")
    rows = pd.read_csv(folder / "runs.csv")
    assert len(list(folder.glob("logs/slurm-*.log"))) == 3 and (folder / "figures" / "strong-scaling.pdf").exists()
    assert len(rows) == 48 and rows.run.nunique() == 24 and set(rows.status) == {"reached"}, set(rows.message)
    assert rows.version_mpi.dropna().str.startswith("Open MPI").sum() == 24


def test_a_study_finds_open_mpis_own_mpirun(run, tmp_path):
    (tmp_path / "plan.yaml").write_text("problems: {file: F0.npy}\nsolvers: split\nranks: 3\ntolerances: 1e-4")
    assert json.loads(run("spcp", "study", "plan.yaml", "-o", "out", "--json", "-q"))["outcomes"] == {"reached": 1}
