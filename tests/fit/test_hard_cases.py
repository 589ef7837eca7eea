"""Matrices on which a likelihood has no bound, or the noise is far from normal."""

import numpy as np
import pandas as pd
import pytest
from problems import relative
from real import NAMES, real_matrix, scored, trial
from scores import water
from truths import graded, truth

from splitspcp import fit

G = np.random.default_rng
pytestmark = pytest.mark.filterwarnings("ignore::splitspcp.DataWarning")


def changed(fitted, X):
    return np.count_nonzero((fitted.cleaned() != X) & ~np.isnan(X)) / np.isfinite(X).sum()


def test_zero_inflated_columns_have_next_to_no_outliers():
    rng = G(0)
    X = rng.gamma(2, size=(300, 60)) * (rng.random((300, 60)) > np.linspace(0.4, 0.98, 60))
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    fitted = fit(X)
    assert fitted.rank <= 2 and changed(fitted, X) < 1e-3


def test_copies_count_once_and_are_named():
    t = truth(0, 600, 7, 2, share=0.01)
    fitted = fit(pd.DataFrame(np.repeat(t.X, 2, axis=1), columns=[a + b for a in "abcdefg" for b in "12"]))
    assert fitted.rank == 2 and "7 columns (1: a2 = 0: a1, 3: b2 = 2: b1" in fitted.findings[-1]
    assert relative(fitted.low_rank().to_numpy(), np.repeat(t.L, 2, axis=1)) < 0.07 and fitted.observed == 8400


@pytest.mark.parametrize("shape", [(500, 20), (40, 300), (40, 30000)])
@pytest.mark.parametrize("kind", ["large", "timestamps"])
def test_a_column_of_huge_numbers_is_kept(shape, kind):
    t = truth(0, *shape, 2, share=0)
    t.X[:, 3] = t.X[:, 3] * 1e15 if kind == "large" else 1.7e18 + 6e10 * np.arange(shape[0])
    fitted, others = fit(t.X), np.arange(shape[1]) != 3
    assert np.mean(fitted.cleaned()[:, 3] != t.X[:, 3]) < 0.03 and changed(fitted, t.X) < 1e-3
    assert relative(fitted.low_rank()[:, others], t.L[:, others]) < 0.06


def test_rows_that_are_mostly_zero_have_a_floor_under_their_noise():
    X = truth(0, 400, 60, 3, share=0).X
    X[:20, 4:] = 0
    fitted = fit(X)
    assert np.abs(fitted.standardised()).max() < 100 and fitted.noise().min() > 0.01


def test_a_crash_stands_out_from_long_tailed_returns():
    rng = G(0)
    X = 0.01 * np.outer(rng.normal(size=1000), np.ones(20)) + 0.02 * rng.standard_t(4, (1000, 20))
    X[500, 7] = -0.9
    fitted = fit(X)
    assert fitted.outlier_probability()[500, 7] > 0.9 and changed(fitted, X) < 2e-3


def test_an_exact_total_predicts_its_gaps():
    t = truth(0, 800, 12, 2, share=0)
    X = np.column_stack([t.X, t.X[:, :3].sum(axis=1)])
    fitted = fit(np.where((np.arange(800)[:, None] < 40) & (np.arange(13) == 12), np.nan, X))
    assert np.abs(fitted.cleaned()[:40, 12] - X[:40, 12]).max() < 0.02


@pytest.mark.parametrize(("n", "k", "share"), [(12, 2, 0.05), (20, 5, 0.1), (30, 3, 0.15)])
def test_few_columns_with_many_outliers(n, k, share):
    t = truth(1, 2000, n, k, share)
    fitted = fit(t.X)
    assert fitted.rank == k and graded(fitted, t)[0] < 1.05


def test_the_water_table_gets_much_the_same_flags_in_any_order():
    """Regimes are a close call on it, and flag a dozen cells more."""
    X, flags = water(), []
    for seed in range(4):
        order = G(seed).permutation(38)
        flags.append(set(np.flatnonzero(fit(X[:, order], seed=seed).sparse()[:, np.argsort(order)])))
    assert len(set.intersection(*flags)) >= 0.6 * min(map(len, flags)) > 0 and len(set.union(*flags)) < 0.0015 * X.size


def test_spikes_in_counts_are_ranked_by_size():
    X, _, spoiled = trial(real_matrix("pbmc"))
    assert (fit(X).outlier_probability()[spoiled] > 0).all()


@pytest.mark.parametrize("name", NAMES)
def test_real_matrices(name):
    """The bounds leave room for the local minima that another processor's rounding may find."""
    X = real_matrix(name)
    untouched, (fitted, error, precision) = fit(X), scored(name)
    assert untouched.status == fitted.status == "settled"
    assert (
        changed(untouched, X) == pytest.approx(untouched.outlier_share, abs=1e-4, rel=0.2)
        and changed(untouched, X) < 0.015
    )
    assert error < 1.15 * NAMES[name].error and precision > NAMES[name].precision - 0.02


@pytest.mark.parametrize(
    ("X", "rank"),
    [
        (truth(0, 100, 100, 5).L, 5),
        (truth(1, 300, 100, 3).L.astype("f4"), 3),
        (np.outer(np.arange(1, 51), np.arange(1, 21)), 1),
        (np.full((200, 20), 7.0), 1),
        (np.zeros((30, 8)), 0),
    ],
)
def test_rounding_is_no_component(X, rank):
    fitted = fit(X)
    assert fitted.rank == rank and np.abs(fitted.low_rank() - X).max() < 1e-5


def test_rare_values_do_not_hide_a_rows_outliers():
    X = truth(0, 1000, 20, 3, share=0).X
    X[:, 7] = 0
    X[1:4, 7], X[3, 10] = (1, 2, 5), 20
    assert fit(X).outlier_probability()[3, 10] > 0.99


def test_a_spike_in_a_constant_column():
    X = truth(0, 300, 20, 3, share=0).X
    X[:, 3] = 7
    X[4, 3] = 20
    assert fit(X).cleaned()[4, 3] == pytest.approx(7, abs=1e-3)


def test_a_wild_row_does_not_swamp_the_explained_variance():
    X = truth(0, 300, 20, 3, share=0).X
    X[7] += 30 * G(0).normal(size=20)
    assert fit(X).pca().explained_variance_ratio.sum() > 0.95
