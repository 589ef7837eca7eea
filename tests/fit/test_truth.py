"""`fit` with no parameters, judged by the truth."""

import numpy as np
import pandas as pd
import pytest
from problems import relative
from scores import imputation_errors
from truths import KINDS, graded, truth

from splitspcp import DataWarning, fit

G = np.random.default_rng


def flagged(fitted):
    return fitted.sparse() != 0


@pytest.mark.parametrize("name", KINDS)
def test_planted_matrices(name):
    t = truth(0, **KINDS[name])
    fitted = fit(t.X)
    ratio, f, coverage = graded(fitted, t)
    assert fitted.rank == t.k and ratio < 1.05 and 0.93 < coverage < 0.97
    assert f >= 0.99 if t.outliers.any() else f <= 1e-4
    assert np.nanmedian(fitted.noise() / t.sigma) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    ("m", "n", "k", "share"), [(1000, 10, 2, 0), (20, 10, 2, 0), (2000, 60, 4, 0.05), (40, 900, 3, 0.05)]
)
def test_no_noise(m, n, k, share):
    t = truth(1, m, n, k, share, noise=0)
    assert relative(fit(t.X).low_rank(), t.L) < 1e-6


@pytest.mark.parametrize("photons", [False, True])
def test_the_core_of_a_star_is_no_outlier(photons):
    y, x = np.mgrid[-20:20, -20:20]
    frames = np.tile(1e4 / (1 + (x * x + y * y) / 6) + 50, (60, 1, 1))
    fitted = fit(G(0).poisson(frames) if photons else frames)
    assert fitted.low_rank()[:, 20, 20].mean() == pytest.approx(10050, rel=5e-3 if photons else 1e-6)
    assert flagged(fitted).mean() <= 1e-4 * photons


def test_a_large_row_is_filled_at_its_own_size():
    X = np.repeat([[1.0], [2], [3], [5], [8], [10], [20], [140]], 5, axis=1)
    X[-1, -1] = np.nan
    assert fit(X).cleaned()[-1, -1] == pytest.approx(140)


def test_counts_that_are_mostly_zero():
    fitted = fit(G(0).poisson(0.1, (1000, 256)))
    assert np.abs(fitted.low_rank() - 0.1).mean() < 0.02 and flagged(fitted).mean() < 1e-4


def test_columns_that_start_late():
    rng = G(0)
    L = rng.normal(size=(400, 3)) @ rng.normal(size=(3, 40))
    X = L + 0.05 * rng.normal(size=L.shape)
    X[:, 8:][np.arange(400)[:, None] < rng.integers(300, size=32)] = np.nan
    assert relative(fit(X).low_rank(), L) < 0.03


def test_an_empty_row_and_column_stay_empty():
    X = truth(0, 300, 20, 2).X + 50
    X[7], X[:, 3] = np.nan, np.nan
    with pytest.warns(DataWarning, match="1 row and 1 column"):
        fitted = fit(X)
    np.testing.assert_array_equal(np.isnan(fitted.low_rank()), np.isnan(X))


def test_pure_noise():
    with pytest.warns(DataWarning, match="nothing stands above the noise"):
        fitted = fit(G(0).normal(size=(1500, 80)))
    assert fitted.rank == 0 and flagged(fitted).mean() < 1e-4


@pytest.mark.parametrize("wide", [False, True])
def test_units_do_not_matter(wide):
    t = truth(0, *(1500, 60)[:: -1 if wide else 1], 3)
    units = np.geomspace(1e-4, 1e5, t.X.shape[1])
    fitted = fit(t.X * units)
    assert fitted.rank == 3 and relative(fitted.low_rank() / units, t.L) < 1.15 * relative(fit(t.X).low_rank(), t.L)


def blocks(t):
    t.X[100:300, 5:17] = G(1).uniform(4, 9, (200, 12))


def fills(t):
    t.X[G(1).random(t.X.shape) < 0.03] = 1e36


def heavy_tails(t):
    t.X[...] += 0.05 * G(1).standard_t(3, t.X.shape)


def in_order(t):
    order = np.argsort(t.L[:, 0])
    t.X[...], t.L[...] = t.X[order], t.L[order]


@pytest.mark.parametrize("spoil", [blocks, fills, heavy_tails, in_order])
@pytest.mark.parametrize("offset", [0, 1e6])
def test_awkward_outliers_and_an_offset(spoil, offset):
    t = truth(0, 2500, 80, 3)
    spoil(t)
    fitted = fit(t.X + offset)
    assert fitted.rank == 3 + bool(offset) and relative(fitted.low_rank() - offset, t.L) < 0.036


@pytest.mark.parametrize("axis", [0, 1])
def test_a_noisy_line_is_a_finding_and_no_component(axis):
    t = truth(0, 2000, 60, 3)
    line = np.moveaxis(t.X, axis, 0)[17]
    line += 5 * G(1).normal(size=len(line))
    with pytest.warns(DataWarning, match=r"1 column \(17: c17\)") if axis else np.errstate():
        fitted = fit(pd.DataFrame(t.X).rename(index="r{}".format, columns="c{}".format))
    assert fitted.rank == 3 and np.moveaxis(flagged(fitted).to_numpy(), axis, 0)[17].mean() < 0.05
    assert np.flatnonzero((fitted.unusual_rows, fitted.unusual_columns)[axis]).tolist() == [17]
    assert len(fitted.findings) == 1 and f"17: {'rc'[axis]}17" in fitted.findings[0]


def test_what_a_hundred_rows_in_40000_share_is_structure():
    t, rng = truth(0, 40000, 50, 3), G(1)
    extra = np.outer(rng.normal(size=100), rng.normal(size=50))
    t.X[:100] += extra
    fitted = fit(t.X)
    assert fitted.rank == 4 and relative(fitted.low_rank(slice(100)), t.L[:100] + extra) < 0.1


def test_two_values_and_long_tails_are_no_outliers():
    t, rng = truth(0, 2000, 30, 2, share=0), G(1)
    t.X[:, 0], t.X[:, 1] = rng.random(2000) < 0.1, rng.lognormal(0, 0.7, 2000)
    found = flagged(fit(t.X))
    assert not found[:, 0].any() and found[:, 1].mean() < 0.01


def test_complex_entries():
    rng = G(0)
    normal = lambda *shape: rng.normal(size=shape) + 1j * rng.normal(size=shape)  # noqa: E731
    L, hit = normal(1500, 3) @ normal(3, 60), rng.random((1500, 60)) < 0.04
    for turn in (np.asarray, np.transpose):
        fitted = fit(turn(L + 0.1 * normal(1500, 60) + hit * 8 * np.exp(2j * np.pi * rng.random(hit.shape))))
        assert fitted.rank == 3 and relative(fitted.low_rank(), turn(L)) < 0.011
        assert np.mean(flagged(fitted) != turn(hit)) < 3e-4
        np.testing.assert_allclose(fitted.U.conj().T @ fitted.U, np.eye(3), atol=1e-9)


def test_the_water_table_is_filled_better_than_by_scikit_learn():
    ours, *theirs = imputation_errors(0)
    assert ours < 0.8 * min(theirs)


@pytest.mark.parametrize("seed", range(25))
@pytest.mark.filterwarnings("ignore::splitspcp.DataWarning")
def test_any_small_matrix_gives_consistent_parts(seed):
    rng = G(seed)
    m, n = rng.choice([1, 2, 5, 30, 200], 2)
    X = rng.normal(size=(m, 2)) @ rng.normal(size=(2, n)) + rng.choice([0, 0.1]) * rng.normal(size=(m, n))
    X = (np.rint(X) if seed % 3 == 0 else X) * 10.0 ** rng.integers(-60, 60)
    X.ravel()[1:][rng.random(m * n - 1) < rng.choice([0, 0.3])] = np.nan
    fitted, seen = fit(X), ~np.isnan(X)
    L, S, chance = fitted.low_rank(), fitted.sparse(), fitted.outlier_probability()
    assert np.isfinite(L[seen]).all() and ((chance >= 0) & (chance <= 1)).all()
    np.testing.assert_array_equal(S, np.where(chance > 0.5, X - L, 0))
    np.testing.assert_array_equal(fitted.cleaned(), np.where(seen & (chance <= 0.5), X, L))
