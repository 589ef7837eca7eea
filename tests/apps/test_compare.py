"""LagQN, Frank-Wolfe, the rivals, and the comparison of them all."""

import itertools
import json
import re

import numpy as np
import pytest
from problems import REFERENCES, assert_optimal, matrix, objective, planted, relative

from splitspcp import ConvergenceWarning, compare, decompose
from splitspcp.apps.comparison.rivals import RIVALS, Given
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
