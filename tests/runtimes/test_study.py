"""Studies on real mpirun and real Dask workers."""

import json
import re
import shutil
import signal
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
from launch import BIN, cluster, finish, spcp_json, start, until
from problems import objective, planted, relative

from splitspcp import decompose, fit, study
from splitspcp.apps.study import page
from splitspcp.apps.synthetic import Synthetic

ROOT = Path(__file__).parents[2]
LOOPBACK = f"{BIN / 'mpirun'} -iface lo -n {{ranks}}"
X, L = planted(60, 90, 2, noise=0.05, missing=0.1)
PLAN = """
problems:
  - {rows: 1500, columns: 40, rank: [2, 4], outliers: 0.05, noise: 0.1}
  - {file: "=X$.npy", truth: L.npy}
solvers: [split, admm, lagqn, fit]
runtimes: [mpi, dask]
ranks: [1, 2]
repeats: 2
time_limit: 30
tolerances: [1e-2, 1e-4]
"""
TROUBLE = """
import os, time
import numpy as np

def raises(X, lam_l, lam_s, total):
    yield np.ones((len(X), 1)), np.ones((X.shape[1], 1))
    if len(X) % 2:  # on one rank of two
        raise KeyError("mine")
    total(1.0)

def apart(X, lam_l, lam_s, total):
    yield np.ones((len(X), 1)), np.full((X.shape[1], 1), len(X))

def hangs(X, lam_l, lam_s, total):
    print("this is not an event", flush=True)
    time.sleep(1000)
    yield

def dies(X, lam_l, lam_s, total):
    yield os._exit(7)
"""


@pytest.fixture
def undrawn(monkeypatch):
    monkeypatch.setattr(page, "KINDS", {})


def stamps(folder):
    return {path.name: path.stat().st_mtime_ns for path in folder.glob("runs/*.json")}


def test_a_study_is_killed_twice_and_ends_with_each_run_once(tmp_path, monkeypatch):
    monkeypatch.setenv("HYDRA_IFACE", "lo")
    np.save(tmp_path / "=X$.npy", X)
    np.save(tmp_path / "L.npy", L)
    (tmp_path / "plan.yaml").write_text(PLAN)
    out, kept = tmp_path / "out", {}
    for number, count in ((signal.SIGTERM, 14), (signal.SIGKILL, 40)):  # under MPI, and under Dask
        process = start(BIN / "spcp", "study", tmp_path / "plan.yaml", "-o", out, "-q")
        until(lambda count=count, process=process: len(stamps(out)) >= count or process.poll() is not None, 400)
        family = psutil.Process(process.pid).children(recursive=True)
        process.send_signal(number)
        finish(process, -number)
        until(lambda family=family: not any(p.is_running() and p.status() != psutil.STATUS_ZOMBIE for p in family))
        assert kept.items() <= stamps(out).items() and count <= len(kept := stamps(out)) < 96
        assert number == signal.SIGKILL or pd.read_csv(out / "runs.csv").run.nunique() == len(kept)
    monkeypatch.setattr("splitspcp.apps.study.figures.style.MOST_PROBLEMS", 2)
    done = study(tmp_path / "plan.yaml", out)
    assert done.runs == len(stamps(out)) == 96 and not done.left and kept.items() <= stamps(out).items()

    rows = pd.read_csv(out / "runs.csv")
    same_run = ["solver", "runtime", "ranks", "file", "rank", "tolerance"]
    assert len(rows) == len(done.rows) == 72 * 2 + 24 and not rows.duplicated([*same_run, "repeat"]).any()
    assert set(rows.status) == {"reached", "finished"} and set(rows.file.dropna()) == {"'=X$.npy"}
    assert (rows.groupby(same_run, dropna=False)[["bytes", "rounds", "passes"]].nunique() == 1).all(axis=None)
    assert ((rows.bytes > 0) == (rows.ranks > 1)).all() and (rows.error.fillna(0) <= rows.tolerance.fillna(1)).all()
    assert set(rows.last_step[rows.solver == "split"]) == {"split"}
    loose, tight = (rows[rows.tolerance == value].set_index("run") for value in (1e-2, 1e-4))
    assert (loose.seconds <= tight.seconds).all() and loose.bytes.sum() < tight.bytes.sum()
    np.testing.assert_allclose(rows.filter(like="seconds_").sum(axis=1), rows.seconds, 1e-6)
    assert rows[["processor", "threads", "seed", "version_numpy", "peak_memory"]].notna().all(axis=None)

    of_file = rows[rows.file.notna()]
    np.testing.assert_allclose(of_file.truth_error[of_file.solver == "fit"], relative(fit(X).low_rank(), L), 0.02)
    source, first = Synthetic(range(1500), 40, 2, noise=0.1), tight[tight["rank"] == 2]
    lam = first.lam_l.iloc[0], first.lam_s.iloc[0]
    best = decompose(np.asarray(source), *lam, tol=1e-8).low_rank()
    np.testing.assert_allclose(first.truth_error, relative(best, np.matmul(*source.factors())), 0.1)
    for run in first.index:
        value = json.loads((out / "runs" / f"{run}.json").read_text())["objective"]
        assert -1e-7 < value / objective(np.asarray(source), best, *lam) - 1 < 1e-4

    for kind in ("error-against-time", "strong-scaling", "time-by-phase", "fastest-solver"):
        assert (out / "figures" / f"{kind}.pdf").read_bytes().startswith(b"%PDF")
        assert (out / "figures" / f"{kind}.png").read_bytes().startswith(b"\x89PNG")
    assert r"=X\$.npy" in (out / "table.tex").read_text()
    assert "http" not in re.sub(r"base64,[^\"]*", "", (out / "report.html").read_text())


@pytest.mark.parametrize("runtime", ["mpi", pytest.param("dask", marks=pytest.mark.slow)])
def test_a_run_that_fails_or_overruns_is_a_row_that_says_so(runtime, tmp_path, undrawn):
    (tmp_path / "trouble.py").write_text(TROUBLE)
    solvers = [f"{tmp_path}/trouble.py:{name}" for name in ("raises", "apart", "hangs", "dies")]
    solvers += [f"{ROOT}/cluster_configs/studies/own_solver.py:alternating"]
    problem = {"rows": 301, "columns": 20, "rank": 2, "noise": 0.3, "gaps": 0.1}
    plan = {"problems": problem, "solvers": solvers, "runtimes": runtime, "ranks": 2, "launcher": LOOPBACK}
    with pytest.warns(UserWarning, match="4 of 5 runs failed or overran"):
        rows = {
            row["solver"]: row for row in study(plan | {"time_limit": 4, "tolerances": 1e-3}, tmp_path / "out").rows
        }
    assert [row["status"] for row in rows.values()] == ["failed", "failed", "overran", "failed", "reached"]
    assert "KeyError: 'mine'" in rows["raises"]["message"] and "trouble.py, line 8" in rows["raises"]["message"]
    assert "V differs between the ranks" in rows["apart"]["message"]
    assert rows["hangs"]["final_seconds"] > 4 and rows["hangs"]["seconds"] is None
    assert rows["alternating"]["bytes"] > 0 and rows["alternating"]["truth_error"] < 0.5


def test_a_function_as_a_solver_and_a_retry(tmp_path, undrawn):
    gate = tmp_path / "gate"

    def mean(X, lam_l, lam_s, total):
        yield np.ones((len(X), 1)), np.ones((X.shape[1], 1)) if gate.exists() else np.ones((1, X.shape[1]))

    plan = {"problems": {"rows": 200, "columns": 20, "rank": 2}, "solvers": [mean, "tsqr"], "tolerances": 1e-2}
    with pytest.warns(UserWarning, match=r"shapes \(200, k\) and \(20, k\)"):
        assert [row["status"] for row in study(plan, tmp_path / "out").rows] == ["failed", "finished"]
    gate.touch()
    row, _ = study(plan, tmp_path / "out", retry=True).rows
    truth = np.matmul(*Synthetic(range(200), 20, 2).factors())
    assert row["status"] == "stalled" and row["final_truth_error"] == pytest.approx(relative(np.ones((200, 20)), truth))


def test_a_late_failure_keeps_its_tolerances_and_the_order_of_solvers_is_nothing_to_lambda(tmp_path, undrawn):
    def late(X, lam_l, lam_s, total):
        from splitspcp import decompose

        r = decompose(X, lam_l, lam_s)
        yield r.U * r.s, 1.001 * r.Vt.T
        sys.exit(3)

    np.save(tmp_path / "x.npy", data := planted(600, 40, 3, noise=0.05)[0])
    np.save(tmp_path / "l.npy", planted(600, 40, 3, noise=0.05)[1])
    problem = {"file": tmp_path / "x.npy", "truth": tmp_path / "l.npy"}
    plan = {"problems": problem, "solvers": ["tsqr", late, "scaledgd"], "tolerances": [1e-2, 1e-7]}
    with pytest.warns(UserWarning, match=r"called sys.exit\(3\)"):
        _, loose, tight, rival = study(plan, tmp_path / "out").rows
    assert (loose["status"], tight["status"]) == ("reached", "failed") and loose["seconds"] and not tight["seconds"]
    assert loose["lam_s"] == pytest.approx(decompose(data).lam_s, rel=0.02)
    assert rival["told_outliers"] == pytest.approx(0.05, abs=0.02) and rival["truth_error"] < 0.03
    assert study(plan, tmp_path / "out", dry_run=True, retry=True).left == 1
    assert study(plan, tmp_path / "out", dry_run=True).left == 0


def test_scaledgd_on_three_ranks_and_accaltproj_recover_l(tmp_path, undrawn):
    problem = {"rows": 500, "columns": 120, "rank": 4, "noise": 0, "condition": [1, 100], "dtype": "float64", "seed": 3}
    plan = {"problems": problem, "solvers": ["scaledgd", "accaltproj"], "ranks": [1, 3], "launcher": LOOPBACK}
    rows = pd.DataFrame(study(plan | {"time_limit": 200}, tmp_path).rows)
    assert len(rows) == 8 and (rows.truth_error < 1e-6).all() and (rows.found_rank == 4).all()
    curves = pd.read_csv(tmp_path / "curves.csv").groupby("run").truth_error
    for _, pair in rows.groupby(["solver", "condition"]):
        np.testing.assert_allclose(*(curves.get_group(run)[:20] for run in pair.run), rtol=1e-5)


@pytest.mark.slow
def test_some_workers_of_a_standing_cluster(tmp_path, undrawn):
    plan = {"problems": {"rows_per_rank": 400, "columns": 20, "rank": 2}, "solvers": "split", "runtimes": "dask"}
    with cluster(3) as client:
        with pytest.raises(ValueError, match="4 ranks need as many workers, but the Dask cluster has 3"):
            study(plan | {"ranks": 4}, tmp_path, client=client)
        rows = study(plan | {"ranks": [1, 2], "tolerances": 1e-3}, tmp_path, client=client).rows
    assert [(row["ranks"], row["rows"], row["status"]) for row in rows] == [(2, 800, "reached"), (1, 400, "reached")]


def test_a_stored_study_opens_and_is_drawn(tmp_path):
    """It has weak scaling on more ranks than cores, and a grid for the phase diagram."""
    shutil.unpack_archive(ROOT / "tests" / "stored" / "study-1.zip", tmp_path)
    before = stamps(tmp_path / "out")
    facts = spcp_json("study", tmp_path / "plan.yaml", "-o", tmp_path / "out")
    assert facts["runs"] == len(before) and stamps(tmp_path / "out") == before
    assert {"weak-scaling", "phase-diagram"} <= {path.stem for path in (tmp_path / "out" / "figures").iterdir()}
    assert r"$^\dagger$" in (tmp_path / "out" / "table.tex").read_text()
