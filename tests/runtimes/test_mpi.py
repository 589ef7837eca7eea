import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from launch import BIN, finish, program, spcp, spcp_json, start
from problems import matrix, ocean, planted, relative

from splitspcp import decompose, fit, load


@pytest.mark.parametrize("ranks", [1, 3, pytest.param(5, marks=pytest.mark.slow)])
def test_uneven_shards_reach_the_reference_optima(ranks, tmp_path):
    names = ["verySmall_l1", "nitime", "water", *["escalator"] * (ranks == 3)]
    for name in names:
        matrix(name)  # skips without the data
    program("references", tmp_path, *names, ranks=ranks)
    assert load(tmp_path / "0").U.shape[0] == 400


@pytest.mark.slow
def test_solvers_and_penalties_agree_with_one_process():
    program("variants", ranks=3)


@pytest.mark.slow
def test_the_second_stage_agrees_with_one_process(tmp_path):
    program("neighbours", tmp_path, ranks=3)


def test_mpis_own_sums():
    program("sums", ranks=3)


def test_an_error_on_one_rank_ends_all():
    program("failures", ranks=3)


@pytest.fixture
def file(tmp_path):
    np.save(tmp_path / "x.npy", planted(3000, 60, 4, noise=0.1)[0])
    return tmp_path / "x.npy"


def test_the_command_notices_mpirun(file, tmp_path):
    facts = spcp_json("decompose", file, "-o", tmp_path / "out", ranks=3)  # one object, so one rank printed
    assert facts["converged"] and len(facts["devices"]) == 3
    assert relative(load(tmp_path / "out").sparse(), decompose(np.load(file)).sparse()) < 1e-3


def test_the_command_reports_one_ranks_error_once(file, tmp_path):
    np.load(file, mmap_mode="r+")[2999, 1] = np.inf
    err = spcp("decompose", file, "-o", tmp_path / "out", ranks=2, status=2)[1]
    assert err.count("infinite value at row 2999") == 1 and not (tmp_path / "out").exists()


def test_a_launcher_of_another_mpi_is_an_error(file, tmp_path):
    err = spcp("decompose", file, "-o", tmp_path / "out", env={**os.environ, "OMPI_COMM_WORLD_SIZE": "4"}, status=2)[1]
    assert "does not match" in err or "cannot be loaded" in err
    assert not (tmp_path / "out").exists()


def test_a_killed_job_resumes_on_another_number_of_ranks(file, tmp_path):
    args = ["decompose", file, "-o", tmp_path / "out", "--lam-s", 0.02, "--checkpoint", tmp_path / "state"]
    job = start(BIN / "spcp", *args, "--checkpoint-interval", 0, "--solver", "frank-wolfe", ranks=3)
    while not (tmp_path / "state" / "checkpoint.json").exists():
        assert job.poll() is None, job.communicate()
        time.sleep(0.05)
    for process in psutil.Process(job.pid).children(recursive=True):
        process.send_signal(signal.SIGKILL)
    finish(job, status=None)
    facts = spcp_json(*args, ranks=2)
    assert facts["converged"] and facts["resumed_from"] > 0
    assert facts["objective"] == pytest.approx(decompose(np.load(file), lam_s=0.02).objective, rel=1e-4)


def test_compare_generates_its_shards(tmp_path):
    facts = spcp_json("compare", "--synthetic", "3000,40,3", "-o", tmp_path / "c", "--time-limit", 0.5, ranks=2)
    assert [row["solver"] for row in facts["solvers"]] == [
        "auto",
        "split",
        "admm",
        "lagqn",
        "frank-wolfe",
        "scaledgd",
        "accaltproj",
    ]
    assert all(row["bytes_sent"] > 0 and row["time_split"]["communication"] > 0 for row in facts["solvers"])
    assert all(row["rounds"] > row["iterations"] for row in facts["solvers"])
    assert facts["fit"]["rounds"] > 0 and facts["fit"]["bytes_sent"] > 0


@pytest.mark.slow
def test_both_runtimes_across_network_namespaces():
    script = Path(__file__).parents[2] / "cluster_configs" / "namespaces.sh"
    done = subprocess.run(
        ["bash", script], capture_output=True, text=True, timeout=400, env={**os.environ, "PYTHON": sys.executable}
    )
    if done.returncode == 77:
        pytest.skip(done.stderr.strip())
    assert done.returncode == 0, done.stdout + done.stderr
    assert [json.loads(line)["converged"] for line in done.stdout.splitlines() if line.startswith("{")] == [True, True]


def test_fit_and_sparse_input_agree_with_one_process(tmp_path):
    program("fits", tmp_path, ranks=3)


@pytest.mark.slow
def test_ranks_read_only_their_own_rows_of_a_cube(tmp_path):
    ocean().to_netcdf(tmp_path / "x.nc")
    program("own_rows_only", tmp_path / "x.nc", tmp_path / "out", ranks=2)
    assert (
        relative(*(np.nan_to_num(a - 290) for a in (load(tmp_path / "out").low_rank(), fit(ocean()).low_rank().data)))
        < 1e-3
    )


def test_separate_jobs_are_never_joined(tmp_path):
    for rank in range(2):
        np.save(tmp_path / f"F{rank}.npy", planted(60, 10, 1 + rank, noise=0.1)[0])
    each = f"{BIN}/spcp decompose F$PMI_RANK.npy -o out"
    err = finish(start("sh", "-c", each, ranks=2, cwd=tmp_path), status=2)[1]
    assert "input is F0.npy" in err and "F1.npy" in err and "--no-mpi" in err and not (tmp_path / "out").exists()
    finish(start("sh", "-c", each + "$PMI_RANK --no-mpi", ranks=2, cwd=tmp_path))
    assert load(tmp_path / "out1").objective == pytest.approx(decompose(np.load(tmp_path / "F1.npy")).objective)
    shutil.copy(tmp_path / "F0.npy", tmp_path / "F1.npy")  # each machine's own copy of one file
    finish(start("sh", "-c", each, ranks=2, cwd=tmp_path))


@pytest.mark.parametrize(
    ("terminal", "more"),
    [
        (False, {}),
        (True, {"SLURM_PTY_PORT": "1", "PMIX_RANK": "0"}),
        (True, {"SLURM_PTY_PORT": "1", "PMI_SIZE": "2", "PMI_RANK": "0"}),
    ],
)
def test_a_task_count_is_no_mpi_launch(terminal, more, file, tmp_path):
    env = {**os.environ, "SLURM_STEP_NUM_TASKS": "2", **more}
    shell = [
        sys.executable,
        "-c",
        "import os, pty, sys; sys.exit(os.waitstatus_to_exitcode(pty.spawn(sys.argv[1:])))",
    ] * terminal
    said = "".join(finish(start(*shell, BIN / "spcp", "decompose", file, "-o", tmp_path / "out", env=env)))
    assert ("--mpi=pmix" in said) != terminal and load(tmp_path / "out").devices == ["cpu"]
    assert "converged" in spcp("info", tmp_path / "out", env=env)[0]
