"""The solvers against independent answers: the reference optima, CVXPY and planted matrices."""

import os
import signal

import numpy as np
import pytest
from oracle import optimum
from problems import REFERENCES, assert_optimal, matrix, nudged, objective, planted, relative

from splitspcp import ConvergenceWarning, certify, decompose
from splitspcp.model import certificate
from splitspcp.solvers import epochs

X, L = planted(300, 40, 3, noise=0.1)
LAM = 0.1 * 300**0.5, 0.1


@pytest.mark.parametrize("solver", ["split", "admm"])
@pytest.mark.parametrize("name", [pytest.param(n, marks=[pytest.mark.slow] * (n == "synthetic")) for n in REFERENCES])
def test_reference_optima(name, solver):
    if (name, solver) == ("large_low_rank", "admm"):
        pytest.skip("slow; the benchmark checks it")
    reference = REFERENCES[name]
    r = decompose(matrix(name), reference.lam_l, reference.lam_s, solver=solver)
    assert_optimal(name, r.objective, r.lower_bound, r.converged)
    assert abs(r.rank - (reference.rank or r.rank)) <= 1 + 0.05 * r.rank


@pytest.mark.slow
def test_the_papers_rank_bound_is_too_low():
    with pytest.warns(ConvergenceWarning, match="raise max_rank"):
        r = decompose(matrix("synthetic"), 2.95, 0.1, max_rank=200)
    assert not r.converged and r.rank == 200
    assert r.lower_bound <= REFERENCES["synthetic"].high < r.objective / 1.002


@pytest.mark.parametrize("seed", range(12))
def test_tight_tolerance_matches_cvxpy(seed):
    rng = np.random.default_rng(seed)
    data = planted(*rng.integers(3, 14, 2), 2, noise=0.1, outliers=0.1, missing=0.2 * (seed % 2), seed=seed)[0]
    lam_s = 10 ** rng.uniform(-1.5, 0)
    lam_l = lam_s * rng.uniform(1, 4)
    best = optimum(data, lam_l, lam_s)
    for solver in ("auto", "split", "admm"):
        r = decompose(data, lam_l, lam_s, tol=1e-8, solver=solver)
        assert r.converged and r.objective == pytest.approx(best, rel=5e-8)
        with pytest.warns(ConvergenceWarning, match="max_iter"):
            early = decompose(data, lam_l, lam_s, tol=1e-12, solver=solver, max_iter=1)
        assert early.lower_bound <= best * (1 + 1e-8) and best <= early.objective * (1 + 1e-8)


@pytest.mark.parametrize("solver", ["auto", "split", "admm"])
@pytest.mark.parametrize("noise", [0, 1e-5, 1e-3, 0.1, 1])
def test_no_tuning(noise, solver):
    data, truth = planted(2000, 100, 5, noise)
    low = decompose(data, solver=solver).low_rank()
    assert np.sqrt(np.mean((low - truth) ** 2)) < 0.8 * noise if noise else relative(low, truth) < 1e-4


def test_transposing_x_transposes_l():
    assert relative(decompose(X.T).low_rank().T, decompose(X).low_rank()) < 1e-9


def test_one_odd_entry_among_ones():
    data = np.ones((5, 10))
    data[2, 3] = 2
    S = decompose(data).sparse()
    assert np.argwhere(S).tolist() == [[2, 3]] and S[2, 3] == pytest.approx(1, abs=1e-4)


def test_one_lambda_gives_the_other():
    assert decompose(X, lam_s=0.1).lam_l == pytest.approx(LAM[0])
    assert decompose(X.T, lam_l=LAM[0]).lam_s == pytest.approx(0.1)


@pytest.mark.parametrize(
    "options", [{"init": "svd"}, {"init": "random"}, {"precondition": False, "memory": 10}, {"memory": 0}, {"rank": 1}]
)
def test_variants_reach_the_same_optimum(options):
    r = decompose(X, *LAM, solver="split", **options)
    assert r.converged and r.objective == pytest.approx(decompose(X, *LAM).objective, rel=1e-4)


def test_warm_starts_save_iterations():
    cold = decompose(X.T, *LAM, tol=1e-6)
    for guess in (cold, cold.low_rank(), (cold.U, cold.s, cold.Vt)):
        assert decompose(X.T, *LAM, warm_start=guess).iterations <= 2


def test_a_seed_fixes_the_result():
    np.testing.assert_array_equal(decompose(X, seed=3).U, decompose(X, seed=3).U)


def test_row_slices():
    r = decompose(X.T, *LAM)
    for rows in (slice(3, 9), slice(None, None, -2), 5, slice(7, 7)):
        np.testing.assert_allclose(r.sparse(rows), r.sparse()[rows], atol=1e-12)
        np.testing.assert_allclose(r.low_rank(rows), r.low_rank()[rows], atol=1e-12)


def test_a_callback_sees_history_and_can_stop():
    seen = []
    r = decompose(X, *LAM, callback=lambda entry: seen.append(entry["iteration"]) or len(seen) == 2)
    assert seen == [1, 2] and r.status == "stopped" and not r.converged


def test_ctrl_c_returns_the_best_so_far(request):
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job ignores SIGINT
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    with pytest.warns(ConvergenceWarning, match="interrupted"):
        r = decompose(X, *LAM, callback=lambda _: os.kill(os.getpid(), signal.SIGINT))
    assert not r.converged and r.objective == pytest.approx(objective(X, r.low_rank(), *LAM))
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_certify_tells_good_from_bad():
    best = decompose(X, *LAM, tol=1e-9)
    for guess in (best.low_rank(), L, 0 * L, X):
        c, true = certify(X, guess, *LAM), objective(X, guess, *LAM)
        assert c.objective == pytest.approx(true) and c.lower_bound <= best.objective
        assert -1e-9 <= c.gap - (true - best.objective) / true < 1e-4
        assert c.subgradient_bound >= true - best.objective
    assert certify(X, best, *LAM).subgradient_distance < 1e-4 < 0.1 < certify(X, L, *LAM).subgradient_distance


def test_the_randomised_bound_is_valid_and_declared(monkeypatch):
    data = planted(900, 400, 3, noise=0.1)[0]
    exact = decompose(data, 6.0, 0.15, tol=1e-7)
    monkeypatch.setattr(certificate, "GRAM_COLUMNS", 100)
    r = decompose(data, 6.0, 0.15)
    assert r.converged and r.lower_bound <= exact.objective
    assert exact.failure_probability == 0 < r.failure_probability < 1e-9
    with pytest.warns(ConvergenceWarning):
        assert decompose(data, 6.0, 0.15, max_rank=2).lower_bound <= exact.objective


@pytest.mark.parametrize("cap", [1, 2, None])
@pytest.mark.filterwarnings("ignore::splitspcp.ConvergenceWarning")
def test_the_float32_gram_bound_is_never_below_the_norm(cap, monkeypatch):
    data, checked, prove = planted(700, 350, 3, noise=0.1)[0], [], epochs.prove

    def checking(problem, factors):
        proof = prove(problem, factors)
        Z = np.clip(data - factors.U * factors.s @ factors.V.T, -0.15, 0.15)
        checked.append(proof.norm / np.linalg.norm(Z, 2))
        return proof

    monkeypatch.setattr(epochs, "prove", checking)
    assert decompose(data, 6.0, 0.15, solver="split", max_rank=cap).converged == (cap is None)
    assert min(checked) >= 1 and max(checked) < (1.001 if cap else 1.0001)
    assert decompose(data, 1e4, 0.15).rank == 0


def small_problem(seed):
    """Few columns and no noise take λ to its floor, where single rows can be left far behind."""
    rng = np.random.default_rng(seed)
    shape = rng.choice([30, 100, 400]), rng.choice([5, 10, 20, 40]), rng.integers(1, 5)
    return planted(*shape, rng.choice([0, 0, 1e-4, 0.3]), rng.choice([0, 0.05, 0.15]), rng.choice([0, 0, 0.3]), seed)[0]


def assert_proved(data, tol):
    r = decompose(data, tol=tol)
    assert r.converged and r.objective == pytest.approx(objective(data, r.low_rank(), r.lam_l, r.lam_s), rel=1e-6)


# These defeat an ADMM whose ρ never comes to rest, or rises without end, or that gives up early.
HARD = [(s, 1e-4) for s in (31, 166, 190, 205, 313, 405, 452, 465)] + [(s, 1e-6) for s in (10, 70, 83, 349)]


@pytest.mark.parametrize(("seed", "tol"), [(s, 1e-4) for s in range(30)] + HARD)
def test_small_problems_of_every_kind_are_proved_without_tuning(seed, tol):
    assert_proved(small_problem(seed), tol)


@pytest.mark.parametrize("nudge", [1, 4])
@pytest.mark.parametrize(("seed", "tol"), HARD)
def test_hard_problems_are_proved_whatever_the_rounding(seed, tol, nudge):
    assert_proved(nudged(small_problem(seed), nudge), tol)
