"""A study's plan: what it sweeps, and what it refuses."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from splitspcp import study
from splitspcp.apps.study.plan import read_plan
from splitspcp.cli import main

CONFIGS = Path(__file__).parents[2] / "cluster_configs"
GOOD = "problems: [{rows: 50, columns: 10, rank: 2}]\n"


@pytest.fixture
def folder(tmp_path):
    np.save(tmp_path / "x.npy", np.random.default_rng(0).random((30, 8)))
    np.save(tmp_path / "short.npy", np.random.default_rng(0).random((20, 8)))
    (tmp_path / "mine.py").write_text("def plain(X, a, b, c): pass\ndef few(X): yield\ndef split(X, a, b, c): yield\n")
    (tmp_path / "broken.py").write_text("\n1 / 0\n")
    return tmp_path


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        (GOOD + "solver: [split]", 2, "did you mean 'solvers'"),
        (GOOD + "solvers:\n  - split\n  - lagqm", 4, "unknown solver 'lagqm'; did you mean 'lagqn'"),
        (GOOD + "solvers: []", 2, "empty list"),
        (GOOD + "ranks: [1, 0]", 2, "ranks must be a whole number of at least 1"),
        (GOOD + "ranks: [[1, 2]]", 2, "one value must stand here"),
        (GOOD + "ranks: 1\nranks: 2", 3, "ranks is given twice"),
        (GOOD + "ranks: 2\nruntimes: local", 3, "need mpi or dask"),
        (GOOD + "ranks: 2\nsolvers: ialm", 3, "one process only"),
        (GOOD + "repeats: yes", 2, "whole number"),
        (GOOD + "time_limit: soon", 2, "must be a number"),
        (GOOD + "tolerances: [1e-12]", 2, "below 1e-08"),
        (GOOD + "qr: householder", 2, "unknown qr"),
        (GOOD + "launcher: mpirun -n 2", 2, "with {ranks} in it"),
        (GOOD + "repeats: 1000000", 1, "4,000,000 runs"),
        (GOOD + "ranks: [1, 2\nrepeats: 1", 3, "not valid YAML"),
        (GOOD + "ranks: &self [*self]", 2, "nested too deeply"),
        (GOOD + "ranks: !!python/name:os.system", 2, "not valid YAML"),
        (GOOD + "solvers: mine.py:plain", 2, "must be a generator function"),
        (GOOD + "solvers: mine.py:few", 2, "must take (X, lam_l, lam_s, total)"),
        (GOOD + "solvers: mine.py:absent", 2, "has no function 'absent'"),
        (GOOD + "solvers: mine.py:split", 2, "called split already"),
        (GOOD + "solvers: broken.py:any", 2, "in its line 2: ZeroDivisionError"),
        ("solvers: split", 1, "needs problems"),
        ("problems:\n  - {rows: 50, columns: 10, rank: [2, 11]}", 2, "rank 11 exceeds a side of 50×10"),
        ("problems:\n  - rows: 50\n    columns: 10\n    rank: 2\n    outliers: 5", 5, "a share of the entries"),
        ("problems:\n  - {rows: 50, rows_per_rank: 9, columns: 10, rank: 2}", 2, "and only one"),
        ("problems:\n  - {rows: 50, rank: 2}", 2, "needs columns"),
        ("problems:\n  - file: x.npy\n    noise: 1", 3, "not for a file"),
        ("problems:\n  - {file: absent.npy}", 2, "does not exist"),
        ("problems:\n  - {file: x.npy, truth: short.npy}", 2, "shape"),
    ],
)
def test_a_bad_plan_is_refused_with_its_line(text, line, cause, folder, capsys):
    (folder / "plan.yaml").write_text(text)
    assert main(["study", str(folder / "plan.yaml"), "-o", str(folder / "out")]) == 2
    assert f"plan.yaml, line {line}: " in (err := capsys.readouterr().err) and cause in err
    assert not (folder / "out").exists()


def test_a_dict_names_the_place_too(tmp_path):
    with pytest.raises(ValueError, match=r"plan\['problems'\]\[0\]\['noise'\]\[1\]: noise is negative"):
        study({"problems": [{"rows": 9, "columns": 9, "rank": 1, "noise": np.array([0, -1])}]}, tmp_path)


def test_a_dry_run_counts_every_combination(folder, capsys):
    (folder / "plan.yaml").write_text(
        "problems:\n  - {rows: [1e5, 400000], columns: 200, rank: [5, 20, 5]}\n  - {file: x.npy}\n"
        "solvers: [split, fit, ialm]\nruntimes: [mpi, dask]\nranks: [1, 2]\nrepeats: 3\ntime_limit: 30"
    )
    assert main(["study", str(folder / "plan.yaml"), "-o", str(folder / "out"), "--dry-run", "--json"]) == 0
    facts = json.loads(capsys.readouterr().out)
    assert facts["runs"] == facts["left"] == 5 * 3 * 2 * (2 * 2 + 1) and not (folder / "out").exists()
    assert facts["seconds_at_most"] == 45 * facts["runs"] + 5 * 120


def test_a_run_keeps_its_id_until_something_of_its_own_changes(folder):
    def ids(**keys):
        return {run.id for run in read_plan({"problems": {"file": folder / "x.npy"}, "solvers": "split", **keys}).runs}

    first = ids()
    assert first < ids(repeats=2, ranks=[1, 2], runtimes=["local", "mpi"]) and not first & ids(time_limit=5)
    np.save(folder / "x.npy", np.ones((30, 8)).cumsum(axis=0))
    assert not first & ids()


def test_a_folder_of_other_files_is_left_alone(folder, capsys):
    (folder / "plan.yaml").write_text(GOOD)
    (folder / "runs.csv").write_text("mine")
    assert main(["study", str(folder / "plan.yaml"), "-o", str(folder), "--force"]) == 2
    assert "is not a study" in capsys.readouterr().err and (folder / "runs.csv").read_text() == "mine"


def test_the_shipped_plans_are_sound():
    plans = list(CONFIGS.glob("studies/*.yaml"))
    assert len(plans) == 4 and all(read_plan(plan).runs for plan in plans)


def test_any_edit_of_a_solver_or_a_file_makes_a_new_run(folder):
    def run_id(solver="split", file="x.npy"):
        return read_plan({"problems": {"file": folder / file}, "solvers": [solver]}).runs[0].id

    def made(step=1, default=1, option=1, body="STEP"):
        names = {"STEP": step, "DEFAULT": default, "__name__": "notebook"}
        exec(f"def outer(o):\n def f(X, a, b, c, d=DEFAULT): yield {body}, o\n return f", names)
        return names["outer"]({"rate": option})

    assert run_id(made()) == run_id(made())
    assert len({run_id(made(**edit)) for edit in ({}, {"step": 2}, {"default": 2}, {"option": 2}, {"body": "3"})}) == 5
    (folder / "uses.py").write_text("def f(X, a, b, c):\n    from beside import k\n    yield")
    ids = set()
    for value in (1, 2):
        (folder / "beside.py").write_text(f"k = {value}")
        large = np.random.default_rng(0).random((5000, 100))
        large[200, 0] = value
        np.save(folder / "large.npy", large)
        ids |= {run_id(f"{folder}/uses.py:f"), run_id(file="large.npy")}
    assert len(ids) == 4


def test_force_discards_nothing_for_a_plan_that_is_refused(folder, capsys):
    shutil.unpack_archive(Path(__file__).parents[1] / "stored" / "study-1.zip", folder)
    words = ["study", str(folder / "plan.yaml"), "-o", str(folder / "out"), "--force"]
    assert main([*words, "--scheduler-file", str(folder / "absent.json")]) == 2
    assert main([*words, "--dry-run"]) == 0 and "10 to do" in capsys.readouterr().out
    assert len(list(folder.glob("out/runs/*.json"))) == 10
