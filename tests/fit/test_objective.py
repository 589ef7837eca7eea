"""The objective: that it is the likelihood that docs/method.md states, that it never rises, and its three loops."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from row_problems import VARIANTS, assert_same_update, row_model
from scipy.stats import multivariate_normal
from truths import truth

from splitspcp import ConvergenceWarning, fit
from splitspcp.kernels.devices.compiled import CompiledCpu
from splitspcp.kernels.devices.cpu import Cpu
from splitspcp.kernels.entries import Dense
from splitspcp.kernels.fitting import problem
from splitspcp.kernels.fitting.problem import Start
from splitspcp.kernels.rows import Block, Rows
from splitspcp.model.comm import Communicator
from splitspcp.refit import components, descent, directions, log, sweep
from splitspcp.refit.columns import describe
from splitspcp.refit.starts import from_medians
from splitspcp.refit.update import m_step

G = np.random.default_rng
pytestmark = pytest.mark.filterwarnings("ignore::splitspcp.DataWarning")
KINDS = [
    lambda x: x,
    lambda x: 1e4 * x + 1e7,
    lambda x: np.exp(x.clip(-5, 5)),
    lambda x: np.rint(x.clip(0)),
    lambda x: 1.0 * (x > 1),
    lambda x: np.maximum(x, 0.5),
]


def any_matrix(rng):
    m, n = (int(4 * 60 ** rng.random()) for _ in range(2))
    spectrum = np.arange(1.0, rng.integers(2, 12)) ** -rng.choice([0, 1, 2.0])
    X = rng.normal(size=(m, len(spectrum))) * spectrum @ rng.normal(size=(len(spectrum), n))
    X += rng.choice([0.01, 0.3]) * rng.standard_t(rng.choice([3, 50]), (m, n)) + 8 * (rng.random((m, n)) < 0.02)
    kinds = rng.integers(rng.choice([1, len(KINDS)]), size=n)
    X = np.column_stack([KINDS[kind](x) for kind, x in zip(kinds, X.T, strict=True)])
    return np.where(rng.random((m, n)) < rng.choice([0, 0.1, 0.4]), np.nan, X)


@pytest.mark.parametrize("seed", range(30))
def test_any_matrix_settles_at_the_best_state_in_its_history(seed, monkeypatch):
    values, plain = [], sweep.Source.sweep

    def recorded(*args):
        state = plain(*args)
        values.append(state.objective)
        return state

    monkeypatch.setattr(sweep.Source, "sweep", recorded)
    fitted = fit(any_matrix(G(seed)))
    best = [entry["objective"] for entry in fitted.history]
    assert fitted.status == "settled" and np.isfinite(best).all() and (np.diff(best) <= 0).all()
    np.testing.assert_array_equal([entry["tried"] for entry in fitted.history], values)
    comparable = [entry["tried"] for entry in fitted.history if entry["move"] in ("start", "step", "add")]
    assert best[-1] <= np.nanmin(comparable)


@pytest.mark.parametrize("seed", range(12))
def test_a_short_m_step_descends_without_its_guard(seed):
    """From the medians, with whole steps between the short ones, none of which is refused. A sweep judges entries
    anew even where the model has not moved, so the shortest step is measured against such a sweep."""
    rng = G(seed)
    X = truth(seed, 200, int(rng.integers(10, 40)), 3, missing=rng.choice([0, 0.2]), uneven=(5, 5)).X + rng.choice(
        [0, 9]
    )
    source = sweep.Source(Rows([Block(0, X)]), Cpu(1), Communicator(), np.arange(len(X)), lambda: None)
    state = source.sweep(from_medians(describe(X, Cpu(1), 1e-16, False), len(X)).model, None)
    wider = components.grown(m_step(state).model, directions.in_residual(source, state, rng).leading(3))
    state = source.sweep(replace(wider, afresh=False), state.rows)
    for _ in range(3):
        unmoved, tiny, short = (
            source.sweep(m_step(state, part).model, state.rows).objective for part in (0, 1e-6, 0.1)
        )
        assert tiny <= unmoved + 0.05 and short < unmoved and short <= state.objective
        state = source.sweep(m_step(state).model, state.rows)


def test_a_descent_whose_steps_are_all_refused_has_not_settled(monkeypatch):
    def uphill(state, length=1.0):
        step = m_step(state, length)
        return step._replace(model=replace(step.model, noise=step.model.noise * 50), gain=1e6)

    monkeypatch.setattr(descent, "m_step", uphill)
    with pytest.warns(ConvergenceWarning, match="has not converged"):
        assert fit(truth(0, 200, 20, 2).X).status == "stalled"


def test_a_fit_that_is_cut_short_gives_its_best_state(monkeypatch):
    t = truth(0, 500, 40, 3)
    monkeypatch.setattr(log, "MOST_SWEEPS", 1)
    with pytest.warns(ConvergenceWarning, match="best that it saw"):
        fitted = fit(t.X)
    assert fitted.status == "unsettled" and fitted.rank == fitted.history[-1]["rank"]
    assert np.abs(fitted.low_rank() - t.L).mean() < 0.1


def test_a_rows_cost_is_its_marginal_likelihood():
    model, X = row_model(G(0), 20, 3, whitener=np.zeros((3, 3)), cut=1e6)
    rows = Cpu().row_update(model).rows(Dense(Cpu(), X), Start(np.zeros((70, 3)), np.ones(70), np.full(70, 9.0)))
    for x, variance, prior_weight, cost in zip(
        X / model.noise, rows.variance, rows.prior_weight, rows.cost, strict=True
    ):
        seen, g, freedom = np.isfinite(x), prior_weight / variance**0.5, problem.SCORE_FREEDOM
        V, count = model.V[seen], seen.sum()
        law = multivariate_normal(V @ model.mean, variance * (V * model.variance / prior_weight @ V.T + np.eye(count)))
        determined = (1 / (1 + 20 / count / model.variance)).sum()
        priors = freedom * (g - 1 - np.log(g)) + np.log1p(determined / freedom) + np.log1p(9 / 8)
        assert cost == pytest.approx(-2 * law.logpdf(x[seen]) - count * np.log(2 * np.pi) + priors, rel=1e-6)


def test_the_compiled_update_agrees_with_the_reference():
    for exact, k, variant in itertools.product((True, False), (0, 5), VARIANTS):
        assert_same_update(CompiledCpu(), exact, k, variant)
