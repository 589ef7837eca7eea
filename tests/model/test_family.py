"""Other penalties, linear measurements and the constrained forms, against CVXPY."""

import re
import warnings
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from oracle import optimum, parts, solve
from problems import planted, relative
from scipy.sparse.linalg import LinearOperator

from splitspcp import decompose, load, pcp
from splitspcp.penalties import OWL, ElasticNet, Groups


def labels(shape):
    return np.random.default_rng(0).integers(9, size=shape)


def owl(line):
    w = np.linspace(1.5, 0.5, line.size)
    return sum(step * cp.sum_largest(cp.abs(line), k + 1) for k, step in enumerate(-np.diff(w, append=0)))


MODELS = {
    "nonnegative": lambda cp, S, lam: lam * cp.sum(S) + cp.transforms.indicator([S >= 0]),
    "elastic-net": lambda cp, S, lam: lam * cp.sum(cp.abs(S)) + 0.005 * cp.sum_squares(S),
    "group-rows": lambda cp, S, lam: lam * cp.sum(cp.norm(S, 2, axis=1)),
    "group-columns": lambda cp, S, lam: lam * cp.sum(cp.norm(S, 2, axis=0)),
    "groups": lambda cp, S, lam: lam * sum(cp.norm(S[labels(S.shape) == g]) for g in np.unique(labels(S.shape))),
    "owl": lambda cp, S, lam: lam * sum(owl(S[i]) for i in range(S.shape[0])),
    "owl-matrix": lambda cp, S, lam: lam * owl(cp.vec(S, order="C")),
}
PROBLEMS = [planted(*shape, 2, noise=0.1, outliers=0.1, missing=0.15, seed=1)[0] for shape in ((9, 5), (5, 8))]
tall_and_wide = pytest.mark.parametrize("X", PROBLEMS, ids=["tall", "wide"])


def assert_matches(run, best):
    """The objective meets the optimum, and at no stage does the bound pass it."""
    r = run(tol=1e-7)
    assert r.converged and r.objective == pytest.approx(best, rel=1e-6)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for stage in (r, *(run(max_iter=i, seed=i, tol=1e-10) for i in (1, 2, 4, 8, 16))):
            assert stage.lower_bound <= best * (1 + 2e-8) and best <= stage.objective * (1 + 2e-8)
    return r


@tall_and_wide
@pytest.mark.parametrize("name", MODELS)
def test_penalties(name, X):
    penalty, lam_s = Groups(labels(X.shape)) if name == "groups" else name, 0.7 if "group" in name else 0.4
    best = optimum(X, 1.0, lam_s, MODELS[name])
    for solver in ("split", "admm", "lagqn"):
        r = assert_matches(lambda s=solver, **o: decompose(X, 1.0, lam_s, penalty=penalty, solver=s, **o), best)
    S = r.sparse()
    misfit = np.nansum((r.low_rank() + S - X) ** 2)
    assert S.any() and not S[np.isnan(X)].any()
    assert r.s.sum() + MODELS[name](cp, cp.Constant(S), lam_s).value + 0.5 * misfit == pytest.approx(r.objective)


@pytest.mark.parametrize("shape", [(300, 40), (40, 300), (80, 80)])
@pytest.mark.parametrize("axis", [0, 1])
def test_automatic_lambda_finds_outlying_lines(shape, axis):
    X, L = planted(*shape, 2, noise=0.1, outliers=0)
    lines = np.moveaxis(X, axis, 0)
    lines[[3, 17]] = 5 * np.random.default_rng(1).standard_normal((2, lines.shape[1]))
    r = decompose(X, penalty=("group-rows", "group-columns")[axis])
    sizes = np.linalg.norm(r.sparse(), axis=1 - axis)
    assert np.flatnonzero(sizes > 0.1 * sizes.max()).tolist() == [3, 17]
    assert relative(np.delete(r.low_rank(), [3, 17], axis), np.delete(L, [3, 17], axis)) < 0.08


@pytest.mark.parametrize("penalty", ["nonnegative", "elastic-net", "owl", "owl-matrix"])
def test_automatic_lambda_with_scattered_outliers(penalty):
    X, L = planted(300, 40, 2, noise=0.1, outliers=0)
    X += 6 * (np.random.default_rng(1).random(X.shape) < 0.04)
    assert relative(decompose(X, penalty=penalty).low_rank(), L) < 0.07


@tall_and_wide
@pytest.mark.parametrize("epsilon", [0, 0.3, 4])
def test_constrained_forms(X, epsilon):
    L, S, misfit = parts(X)
    cost = cp.normNuc(L) + cp.sum(cp.abs(S)) / max(X.shape) ** 0.5
    best = solve(cost, [cp.norm(misfit, "fro") <= epsilon if epsilon else misfit == 0])
    r = assert_matches(lambda **o: pcp(X, epsilon=epsilon, **o), best)
    assert np.sqrt(np.nansum((r.low_rank() + r.sparse() - X) ** 2)) <= epsilon + 1e-12
    assert r.s.sum() + r.lam_s * np.abs(r.sparse()).sum() == pytest.approx(r.objective)


def test_an_epsilon_above_x_leaves_nothing():
    r = pcp(PROBLEMS[0], epsilon=1e3)
    assert r.converged and r.objective == 0 and not r.sparse().any()


@pytest.mark.parametrize("share", [0.05, 0.1])
def test_exact_recovery_as_in_candes_li_ma_and_wright(share):
    rng = np.random.default_rng(0)
    L = rng.standard_normal((500, 25)) @ rng.standard_normal((25, 500)) / 500
    r = pcp(L + rng.choice([-1, 1], L.shape) * (rng.random(L.shape) < share))
    assert r.converged and r.rank == 25 and relative(r.low_rank(), L) < 1e-5


@pytest.mark.parametrize("shape", [(7, 4), (4, 7)])
@pytest.mark.parametrize("count", [20, 60])
def test_linear_measurements(shape, count, tmp_path):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((count, 28))
    b = A @ planted(*shape, 1, outliers=0)[1].ravel() + 20 * (rng.random(count) < 0.1)
    b[3], L, S, seen = np.nan, cp.Variable(shape), cp.Variable(count - 1), np.arange(count) != 3
    best = solve(
        3 * cp.normNuc(L) + 0.5 * cp.norm1(S) + 0.5 * cp.sum_squares(A[seen] @ cp.vec(L, order="C") + S - b[seen])
    )
    operator = LinearOperator(A.shape, A.dot, A.T.dot)
    r = assert_matches(lambda **o: decompose(b, 3, 0.5, operator=operator, shape=shape, **o), best)
    r.save(tmp_path / "out")
    R = np.nan_to_num(b - A @ r.low_rank().ravel())
    np.testing.assert_allclose(load(tmp_path / "out").sparse(), R - np.clip(R, -0.5, 0.5), atol=1e-9)


def test_measurements_need_no_lambda():
    rng = np.random.default_rng(0)
    A, L = rng.standard_normal((400, 600)), planted(30, 20, 1)[1]
    b = A @ L.ravel() + 300 * (rng.random(400) < 0.03) + 0.1 * rng.standard_normal(400)
    assert relative(decompose(b, operator=A, shape=(30, 20)).low_rank(), L) < 0.02
    with pytest.raises(ValueError, match="not the adjoint"):
        decompose(b, operator=LinearOperator(A.shape, A.dot, (2 * A).T.dot), shape=(30, 20))


@tall_and_wide
def test_the_penalty_in_the_docs(X):
    text = (Path(__file__).parents[2] / "docs" / "models.md").read_text()
    (code,) = [block for block in re.findall(r"```python\n(.*?)```", text, re.S) if "class " in block]
    assert len(code.splitlines()) < 30
    scope = {"X": X}
    exec(code, scope)
    r = scope["result"]
    model = lambda cp, S, lam: lam * cp.sum(cp.pos(S) + 3 * cp.neg(S))  # noqa: E731
    assert r.converged and r.objective == pytest.approx(optimum(X, r.lam_l, r.lam_s, model), rel=1e-4)


@pytest.mark.parametrize(
    "make",
    [lambda: OWL([1, 2]), lambda: OWL([2, 1]), lambda: Groups(np.ones((2, 2))), lambda: ElasticNet(-1), lambda: "l3"],
)
def test_bad_penalties(make):
    with pytest.raises(ValueError, match="OWL|labels|l2|unknown penalty"):
        decompose(PROBLEMS[0], penalty=make())
