"""The pieces around the solvers, each on its own."""

import subprocess
import sys
from contextlib import contextmanager

import numpy as np
import pytest
from problems import objective, planted, relative

from splitspcp import decompose
from splitspcp.kernels.protocols import Weights
from splitspcp.kernels.rows import Block, Rows
from splitspcp.model.certificate import Proof, loss_gap
from splitspcp.model.comm import Communicator
from splitspcp.model.factors import exact, zero
from splitspcp.model.tuning import Tuner
from splitspcp.runtimes.job import describe
from splitspcp.runtimes.program import open_problem
from splitspcp.solvers import choice, pilot
from splitspcp.solvers.base import Settings
from splitspcp.solvers.descent import descend, top_ease
from splitspcp.solvers.driver import Run
from splitspcp.solvers.growth import RankSearch
from splitspcp.solvers.precision import Precision
from splitspcp.solvers.split import FIRST_STEP, Split
from splitspcp.solvers.start import first_guess
from splitspcp.solvers.stride import Stride
from splitspcp.solvers.timing import Forecast, Motion, Outlook, still_to_come

X, L = planted(400, 60, 4, noise=0.1)


@contextmanager
def problem_of(data, **options):
    with open_problem(Rows([Block(0, data)]), Communicator(), describe(**options)) as (problem, _):
        yield problem


def dense(factors):
    return factors.U * factors.s @ factors.V.T


def test_splits_gradient_is_that_of_the_papers_objective():
    with problem_of(X, lam_l=3, lam_s=0.2) as problem:
        split = Split.at(problem, Settings(), problem.lam, first_guess(problem, Settings()), float, FIRST_STEP)
        gU, gV = np.empty_like(split.U), np.empty_like(split.V)
        value = split.evaluate(gU, gV).value
        assert value == pytest.approx(objective(X, split.U @ split.V.T, 3, 0.2))
        for factor, gradient in ((split.U, gU), (split.V, gV)):
            factor[5, 1] += 1e-6
            assert (split.evaluate(gU.copy(), gV.copy()).value - value) / 1e-6 == pytest.approx(
                gradient[5, 1], abs=1e-3
            )
            factor[5, 1] -= 1e-6


def test_the_rank_search_grows_trims_and_never_climbs():
    with problem_of(X, lam_l=4, lam_s=0.15) as problem:
        empty = zero(problem)
        grown = RankSearch(problem, Settings()).step(empty.U, empty.V, problem.lam)
        assert len(grown.L.s) == 4 and objective(X, dense(grown.L), 4, 0.15) < objective(X, 0 * X, 4, 0.15)
        assert RankSearch(problem, Settings(max_rank=2)).step(empty.U, empty.V, problem.lam).limit == "max_rank"
        best, rng = decompose(X, 4, 0.15), np.random.default_rng(0)
        U, V = (np.hstack([A, 1e-2 * rng.normal(size=(len(A), 2))]) for A in (best.U, best.Vt.T * best.s))
        assert len(RankSearch(problem, Settings()).step(U, V, problem.lam).L.s) == 4


def test_the_tuner_finds_the_fixed_point_of_its_rule():
    residuals, tuner = np.random.default_rng(0).normal(0, 0.3, 10**5), Tuner(50.0, 1e-6, 10**5)
    while tuner.active:
        tuner.level *= tuner.update(np.square(residuals.clip(-tuner.level, tuner.level)).sum(), True)
    assert tuner.updates < 15 and tuner.level == pytest.approx(1.0369 * 0.3, rel=0.02)


def test_the_descent_ends_near_the_optimum_of_a_tiny_lambda():
    data, truth = planted(400, 150, 3)
    with problem_of(data, lam_s=1e-5) as problem:
        *_, last = descend(problem, Settings(), first_guess(problem, Settings()), top_ease(problem))
        assert last.rank == 3 and relative(dense(last.factors()), truth) < 1e-3


def test_the_pilot_gives_lambda_the_rank_and_a_start(monkeypatch):
    data, truth = planted(5000, 400, 14, noise=0.1)
    with problem_of(data) as problem:
        start = pilot.piloted(problem, Settings())
        assert problem.settled and len(start.s) == 14 and relative(dense(start), truth) < 0.03
    monkeypatch.setattr(pilot, "WORTH_IT", np.inf)
    assert problem.lam.s == pytest.approx(decompose(data).lam_s, rel=0.05)


def test_lambda_stays_above_the_noise_of_a_square_matrix():
    data = planted(500, 500, 5, noise=0.1)[0]
    r = decompose(data)
    assert r.rank == 5 and r.lam_l > r.lam_s / 2**0.5 * 2 * 500**0.5
    assert decompose(data, lam_s=0.1, callback=lambda _: True).lam_l == pytest.approx(0.1 * 500**0.5)


def test_precision_rises_when_float32_is_found_wanting():
    with problem_of(X, lam_l=3, lam_s=0.2) as problem:
        precision, start = Precision(problem, 1e-8), first_guess(problem, Settings())
        assert precision.of_split(start, problem.lam) == np.float32
        assert precision.of_admm(1e9, Weights(0.2, 0.3)) == np.float64
        precision.after_epoch(Outlook(1e-5, 1e-6, 1e-6, 0, False, False, False))
        assert precision.of_split(start, problem.lam) == np.float64


def test_the_forecast_is_the_gap_that_a_proof_then_finds():
    assert still_to_come([0.5**i for i in range(8)]) == pytest.approx((0.5**7, 0.5))
    with problem_of(X, lam_l=4, lam_s=0.15) as problem:
        split = Split.at(problem, Settings(), problem.lam, first_guess(problem, Settings(rank=4)), float, FIRST_STEP)
        forecast = Forecast(problem, 1e-4)
        forecast.begin(99, 4)
        while (outlook := forecast.after(split.step())) is None:
            pass
        assert outlook.ripe and 0.3 < split.as_step(dict).prove().tamed_gap / outlook.gap < 3


def test_a_failed_proof_postpones_the_next():
    motion = Motion(1e-4, False, False)
    motion.add(1e-3)
    assert motion.ripe(0)
    motion.proved(1e-3, 0)
    for _ in range(3):
        motion.add(2e-4)
    assert not motion.ripe(0)
    motion.add(5e-5)
    assert motion.ripe(0)


@pytest.mark.parametrize(("scale", "status"), [(100.0, "converged"), (1.0, "running")])
@pytest.mark.parametrize("order", [1, -1])
def test_one_proofs_bound_serves_anothers_l_unless_outliers_inflate_the_objective(order, scale, status):
    good_l = Proof(None, objective=100.001, bound=99.9, tamed_gap=0.101 / scale, norm=1.0, scale=scale)
    good_bound = Proof(None, objective=100.1, bound=99.999, tamed_gap=0.101 / scale, norm=1.0, scale=scale)
    run = Run()
    for proof in (good_l, good_bound)[::order]:
        assert run.status == "running"
        run.take(proof, 1e-4)
    assert run.status == status and run.best is good_l and run.gap < 1e-4


def test_the_gap_in_the_loss_vanishes_at_the_clipped_residual():
    with problem_of(X, lam_l=4, lam_s=0.15) as problem:
        U, s, V = factors = exact(problem, first_guess(problem, Settings(rank=4)))
        residual = problem.shard.residual(U, V * s, 0.15)
        assert loss_gap(problem, factors, residual) < 1e-12
        whole = objective(X, U * s @ V.T, 4, 0.15)
        assert loss_gap(problem, factors, residual.scaled(0.0)) == pytest.approx(1 - 4 * s.sum() / whole, rel=0.05)


@pytest.mark.parametrize(
    ("share", "in_loss", "rises"), [(0.6, 1e-7, False), (0.6, 9e-6, True), (0.6, 2e-5, True), (0.99, 1e-7, True)]
)
def test_rho_falls_where_y_circles_and_spoils_the_bound(share, in_loss, rises):
    stride = Stride(False)
    stride.shares = [share] * 10
    assert (stride.balanced(1e-3, 1e-5, in_loss) > 1e-3) == rises


def test_admm_is_chosen_for_a_high_rank_and_few_columns():
    with problem_of(np.ones((20000, 200), "u1")) as narrow, problem_of(np.ones((3000, 1500), "u1")) as broad:
        assert (
            choice.rank_is_high(narrow, 70)
            and not choice.rank_is_high(narrow, 5)
            and not choice.rank_is_high(broad, 70)
        )


@pytest.mark.parametrize("seed", range(40))
def test_split_finishes_small_problems_without_noise(seed):
    rng = np.random.default_rng(seed)
    data = planted(rng.integers(20, 201), rng.integers(10, 61), rng.integers(1, 5), seed=seed)[0]
    assert decompose(data, solver="split", max_iter=1500).converged


def test_a_small_job_never_loads_the_compiler():
    code = (
        "import sys, numpy as np, splitspcp as s; X = np.random.default_rng(0).normal(3, 1, (500, 30));"
        "s.fit(X), s.decompose(X), s.decompose(X, solver='admm'); sys.exit('numba' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_a_large_job_says_once_that_it_compiles(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    code = (
        "import numpy as np; from splitspcp.kernels.convex.huber import CpuHuber, Tile\n"
        "for t in 'u1', 'f4': CpuHuber().residual(Tile(np.ones(4, t), None, None), np.zeros(4), 2, 9)"
    )
    said = [subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr for _ in range(2)]
    assert [each.count("compiling") for each in said] == [1, 0]
