"""A solve that is stopped and resumed keeps its progress."""

import signal

import numpy as np
import pytest
from launch import BIN, finish, spcp, spcp_json, start
from problems import planted, relative

from splitspcp import decompose, load, pcp

pytestmark = pytest.mark.filterwarnings("ignore::splitspcp.ConvergenceWarning")
X = planted(600, 40, 3, noise=0.05, missing=0.05)[0]
CALLS = {
    "auto": lambda **options: decompose(X, tol=1e-6, **options),
    "a small λ": lambda **options: decompose(X, 0.005, 0.0002, **options),
    "split": lambda **options: decompose(X, 1, 0.03, solver="split", tol=1e-6, **options),
    "wide": lambda **options: decompose(X.T, solver="split", penalty="elastic-net", **options),
    "admm": lambda **options: decompose(X, 1, 0.03, solver="admm", tol=1e-6, **options),
    "lagqn": lambda **options: decompose(X, 2.5, 0.1, solver="lagqn", **options),
    "frank-wolfe": lambda **options: decompose(X, 40, 2, solver="frank-wolfe", tol=0.02, **options),
    "pcp": lambda **options: pcp(X, **options),
    "pcp with noise": lambda **options: pcp(X, epsilon=7, **options),
}


@pytest.mark.parametrize("name", CALLS)
def test_four_stops_cost_few_steps(name, tmp_path):
    whole = CALLS[name]()
    assert whole.converged and whole.iterations >= 10
    for _ in range(4):
        part = CALLS[name](checkpoint=tmp_path, max_iter=whole.iterations // 5)
    last = CALLS[name](checkpoint=tmp_path)
    assert last.converged and last.resumed_from == part.iterations
    assert last.iterations <= 1.3 * whole.iterations
    assert last.objective == pytest.approx(whole.objective, rel=max(2 * whole.tol, 1e-2 * (name in ("auto", "wide"))))


@pytest.mark.parametrize("name", ["auto", "a small λ", "split", "pcp"])
def test_a_stop_after_every_step(name, tmp_path):
    steps = int(1.3 * CALLS[name]().iterations)
    assert any(CALLS[name](checkpoint=tmp_path, max_iter=1).converged for _ in range(steps))


def test_other_settings_go_on_from_the_same_l(tmp_path):
    decompose(X, 1, 0.03, solver="admm", max_iter=5, checkpoint=tmp_path)
    r = decompose(X, 1, 0.03, solver="split", memory=5, checkpoint=tmp_path)
    assert r.converged and r.resumed_from == 5 and r.history[5]["solver"] == "split"


@pytest.mark.parametrize("ranks", [None, 2])
def test_sigterm_writes_a_checkpoint(ranks, tmp_path):
    np.save(tmp_path / "x.npy", X)
    command = "decompose", "x.npy", "-o", "out", "--lam-s", 0.01, "--solver", "frank-wolfe", "--checkpoint", "state"
    process = start(BIN / "spcp", *command, "--max-iter", 10**8, ranks=ranks, cwd=tmp_path)
    assert "iteration 1  rank" in process.stderr.readline()
    process.send_signal(signal.SIGTERM)
    finish(process, status=None if ranks else -signal.SIGTERM)
    assert spcp_json(*command, "--max-iter", 1, cwd=tmp_path)["resumed_from"] > 0


def test_a_programs_own_handler_of_sigterm_is_left_alone(tmp_path):
    heard = []
    before = signal.signal(signal.SIGTERM, lambda number, _: heard.append(number))
    try:
        r = decompose(X, checkpoint=tmp_path, callback=lambda _: signal.raise_signal(signal.SIGTERM))
    finally:
        signal.signal(signal.SIGTERM, before)
    assert r.converged and len(heard) == r.iterations


def test_the_same_command_goes_on_with_any_number_of_ranks(tmp_path):
    np.save(tmp_path / "x.npy", X)
    whole = CALLS["admm"]()
    command = "decompose", "x.npy", "-o", "out", "--lam-l", 1, "--lam-s", 0.03, "--solver", "admm", "--tol", 1e-6
    for ranks in (2, None):
        facts = spcp_json(*command, "--checkpoint", "state", "--max-iter", 6, ranks=ranks, cwd=tmp_path)
    assert facts["iterations"] == 12
    facts = spcp_json(*command, "--checkpoint", "state", ranks=3, cwd=tmp_path)
    assert facts["converged"] and facts["iterations"] <= 1.3 * whole.iterations
    assert relative(load(tmp_path / "out").low_rank(), whole.low_rank()) < 1e-3
    assert "exists" in spcp(*command, "--checkpoint", "state", status=2, cwd=tmp_path)[1]


def test_only_its_own_unfinished_output_is_continued(tmp_path):
    np.save(tmp_path / "x.npy", X)
    command = "decompose", "x.npy", "-o", "out", "--lam-l", 1, "--max-iter", 3
    first = spcp_json(*command, cwd=tmp_path)
    assert "exists" in spcp(*command, "--lam-s", 0.1, status=2, cwd=tmp_path)[1]
    assert "exists" in spcp(*command, "--warm-start", "other", status=2, cwd=tmp_path)[1]
    assert spcp_json(*command, cwd=tmp_path)["objective"] < first["objective"]
    np.save(tmp_path / "x.npy", 2 * X)
    assert "exists" in spcp(*command, status=2, cwd=tmp_path)[1]
