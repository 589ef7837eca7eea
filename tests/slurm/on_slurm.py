"""What run.sh checks, once its Slurm is up. `make test` does not collect this file."""

import json
import sys
from pathlib import Path

import numpy as np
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
    (tmp_path / "cluster_configs").symlink_to(CONFIGS)
    return lambda *words, status=0: "".join(finish(start(*words, cwd=tmp_path), status))


def assert_right(path, ranks):
    r = load(path)
    assert r.converged and len(r.devices) == ranks and relative(r.low_rank(), decompose(X).low_rank()) < 1e-3


@pytest.mark.parametrize(("script", "tasks"), [("mpi.sbatch", 2), ("dask-mpi.sbatch", 3)])
def test_the_batch_scripts(script, tasks, run, tmp_path):
    """Only the number of nodes and of tasks is overridden."""
    said = run(
        "sh", "-c", f"sbatch --wait --nodes=1 --ntasks-per-node={tasks} -o log {CONFIGS / script} F0.npy out; cat log"
    )
    assert (tmp_path / "out").exists(), said
    assert_right(tmp_path / "out", 2)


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
    run("sh", "-c", 'srun --mpi="$(spcp doctor --srun-plugin)" -n 2 spcp fit F0.npy -o out')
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
