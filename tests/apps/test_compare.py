"""LagQN, Frank-Wolfe, the rivals, and the comparison of them all."""

import itertools
import json
import re

import numpy as np
import pytest
from launch import BIN, finish, start, until
from problems import REFERENCES, assert_optimal, matrix, objective, planted, relative

from splitspcp import ConvergenceWarning, compare, decompose
from splitspcp.apps.comparison.rivals import RIVALS, SHARDED_RIVALS, Given
from splitspcp.apps.synthetic import Synthetic
from splitspcp.cli import main

X, L = planted(200, 40, 3, noise=0.1, missing=0.05)


@pytest.mark.parametrize("name", ["verySmall_l1", "nitime", "water"])
def test_lagqn_proves_the_reference_optima(name):
    r = decompose(matrix(name), REFERENCES[name].lam_l, REFERENCES[name].lam_s, solver="lagqn")
    assert_optimal(name, r.objective, r.lower_bound, r.converged)


def test_lagqn_without_lambda_says_what_ran():
    r = decompose(X, solver="lagqn")
    assert r.converged and re.fullmatch(r"split(\+admm)?\+lagqn", r.solver)


def test_frank_wolfe_decreases_with_a_valid_bound():
    with pytest.warns(ConvergenceWarning):
        r = decompose(X, 1.5, 0.1, solver="frank-wolfe", max_iter=300)
    values, best = [entry["objective"] for entry in r.history], decompose(X, 1.5, 0.1).objective
    assert (np.diff(values) <= 1e-9 * best).all() and values[-1] - best < 0.2 * (values[0] - best)
    assert 0.5 * best < r.lower_bound <= best <= r.objective


@pytest.mark.parametrize(
    ("name", "error"), {"ialm": 1e-6, "godec": 1e-6, "fpcp": 0.02, "lmafit": 1e-6, "maxqn": 1e-4, "fw-t": 0.1}.items()
)
def test_each_rival_recovers_a_planted_matrix(name, error):
    data, truth = planted(120, 100, 3)
    S, lam_s = data - truth, 0.5 if name == "fw-t" else 0.1
    told = 3, np.count_nonzero(S), np.linalg.norm(truth, "nuc"), np.abs(S).sum()
    *_, last = itertools.islice(RIVALS[name](Given(data, data == data, lam_s * 120**0.5, lam_s, *told)), 1000)
    assert relative(last, truth) < error


def test_all_solvers_are_scored_on_one_objective(tmp_path, capsys):
    np.save(tmp_path / "x.npy", X)
    assert main(f"compare {tmp_path}/x.npy -o {tmp_path}/out --lam-s 0.1 --time-limit 0.4 --json".split()) == 0
    facts = json.loads(capsys.readouterr().out)
    rows = {row["solver"]: row for row in facts["solvers"]}
    assert len(rows) == 13 and facts == json.loads((tmp_path / "out" / "compare.json").read_text())
    lam = facts["lam_l"], facts["lam_s"]
    best = objective(X, decompose(X, *lam, tol=1e-9).low_rank(), *lam)  # from its definition
    assert best * (1 - 1e-4) < facts["lower_bound"] <= best
    for row in rows.values():
        errors = [(seconds, value / best - 1) for seconds, value in row["objectives"]]
        assert min(error for _, error in errors) > -1e-6
        assert row["error"] == pytest.approx(1 - best / row["objective"], abs=1e-4)
        for target, seconds in row["time_to"].items():
            earlier = [error for time, error in errors if seconds is None or time < seconds]
            assert all(error > float(target) - 1e-4 for error in earlier)
            assert seconds is None or dict(errors)[seconds] < 1.02 * float(target)
        assert sum(row["time_split"][part] for part in ("kernels", "svd", "qr")) <= 1.001 * row["seconds"]
    assert all(rows[name]["objectives"][-1][1] < rows[name]["objectives"][0][1] for name in ("split", "admm", "lagqn"))
    assert rows["ialm"]["time_split"]["svd"] > 0 and rows["lagqn"]["time_split"]["qr"] > 0
    page = (tmp_path / "out" / "report.html").read_text()
    assert "data:image/png" in page and "fw-t" in page and "http" not in re.sub(r"base64,[^\"]*", "", page)


def test_aicc_follows_the_paper():
    data = np.nan_to_num(X)
    outcome, r = compare(data, 6, 0.5, solvers="admm"), decompose(data, 6, 0.5, tol=1e-8)
    (row,), low, S, N, k = outcome.solvers, r.low_rank(), r.sparse(), data.size, r.rank
    misfit, variance, b, b_star = np.sum((low + S - data) ** 2), np.mean(data**2), np.abs(S).mean(), r.s.mean()
    p = k * (240 - k) + np.count_nonzero(S) + misfit / variance
    log_l = (
        -N / 2 * np.log(2 * np.pi * variance) - misfit / (2 * variance) - N * np.log(2 * b) - np.abs(S).sum() / (2 * b)
    )
    log_l -= k * np.log(2 * b_star) + r.s.sum() / (2 * b_star)
    assert row["aicc"] == pytest.approx(2 * (p - log_l) + 2 * p * (p + 1) / (N - p - 1), rel=1e-3)
    assert row["objective"] == pytest.approx(objective(data, low, 6, 0.5), rel=2e-6) and row["time_to"]["1e-6"]
    assert "undefined" in str(compare(data, 0.01, 0.003, solvers=["admm"], time_limit=0.2))


def test_synthetic_rows_do_not_depend_on_the_sharding():
    whole = Synthetic(range(3000), 20, 2)
    np.testing.assert_array_equal(np.vstack([whole[:1500], whole[1500:]]), np.asarray(whole))


@pytest.mark.parametrize("condition", [1, 100])
def test_a_planted_matrix_is_what_was_asked_for(condition):
    source = Synthetic(
        range(4000), 50, 5, 1, outliers=0.2, noise=0, gaps=0.3, condition=condition, dtype=np.dtype("f8")
    )
    data, truth = np.asarray(source), np.matmul(*source.factors())
    values, seen = np.linalg.svd(truth, compute_uv=False), ~np.isnan(data)
    assert values[0] / values[4] == pytest.approx(condition, rel=0.1) and truth.std() == pytest.approx(1, rel=0.05)
    assert seen.mean() == pytest.approx(0.7, abs=0.01) and data.dtype == np.float64
    assert (np.abs(data - truth)[seen] > 1e-12).mean() == pytest.approx(0.2, abs=0.01)
    np.testing.assert_array_equal(np.vstack([source[:1111], source[1111:]]), data)


def test_an_ended_comparison_keeps_its_solvers_and_goes_on(tmp_path, capsys):
    np.save(tmp_path / "x.npy", X)
    np.save(tmp_path / "l.npy", L)
    words = f"compare {tmp_path}/x.npy --truth {tmp_path}/l.npy -o {tmp_path}/out --time-limit 2 --json -q".split()
    words += ["--solvers", "admm,frank-wolfe"]
    process = start(BIN / "spcp", *words)
    until((tmp_path / "out" / "compare.json").exists)
    process.terminate()
    finish(process, None)
    kept = json.loads((tmp_path / "out" / "compare.json").read_text())
    assert not kept["finished"] and "Unfinished" in (tmp_path / "out" / "report.html").read_text()
    assert main([*words, "--seed", "5"]) == 2 and "--force" in capsys.readouterr().err
    assert main(words) == 0
    facts = json.loads(capsys.readouterr().out)
    assert facts["finished"] and facts["solvers"][:1] == kept["solvers"] and len(facts["solvers"]) == 2
    best = decompose(X, facts["lam_l"], facts["lam_s"], tol=1e-8).low_rank()
    assert facts["solvers"][0]["truth_error"] == pytest.approx(relative(best, L), rel=0.01)
    assert (facts["runtime"], facts["seed"], facts["versions"]["numpy"]) == ("local", 0, np.__version__)


def test_a_truth_of_another_shape_is_refused():
    with pytest.raises(ValueError, match=r"the truth has shape \(199, 40\), but that of X is \(200, 40\)"):
        compare(X, truth=L[1:])


def test_a_step_that_the_time_limit_overtakes_is_dropped(monkeypatch):
    def endless(given):
        yield np.zeros_like(given.X)
        while True:
            np.sort(given.X)

    def endless_passes(problem, rank, outliers):
        while True:
            problem.total(np.ones(1))
        yield

    monkeypatch.setitem(RIVALS, "ialm", endless)
    monkeypatch.setitem(SHARDED_RIVALS, "scaledgd", endless_passes)
    rows = compare(X, 3, 0.3, solvers="ialm,scaledgd", time_limit=0.3).solvers
    assert [(row["ended"], row["iterations"]) for row in rows] == [("time limit", 1), ("time limit", 0)]


def test_large_problems_are_scored_only_near_a_tolerance(monkeypatch):
    every = compare(X, 3, 0.3, solvers="split,lagqn", truth=L).solvers
    monkeypatch.setattr("splitspcp.apps.comparison.race.SMALL", 0)
    for whole, sparing in zip(every, compare(X, 3, 0.3, solvers="split,lagqn", truth=L).solvers, strict=True):
        assert len(sparing["truth_curve"]) < len(whole["truth_curve"])
        for target in ("1e-2", "1e-3", "1e-4"):
            assert 0 <= sparing["at"][target]["iterations"] - whole["at"][target]["iterations"] <= 1
