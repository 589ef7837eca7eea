"""`fit` where a tenth to two fifths of the entries are outliers, and where they only seem to be."""

import warnings

import numpy as np
import pandas as pd
import pytest
from contaminated import KINDS, RECOVERED, contaminated, error_at, excess, spoiled
from problems import data_file
from scipy.integrate import quad
from truths import truth

from splitspcp import DataWarning, fit, load
from splitspcp.cli import main
from splitspcp.refit import driver
from splitspcp.refit.contamination import density
from splitspcp.refit.halves import densest_halves

G = np.random.default_rng


def table(seed, m=600, n=12):
    """Like a real one: a weak low-rank part, long tails, and columns in unlike units."""
    rng = G(seed)
    X = rng.normal(size=(m, 3)) @ rng.normal(size=(3, n)) + 0.7 * rng.standard_t(5, (m, n))
    return (X + 3) * np.geomspace(1e-2, 1e3, n)


@pytest.mark.parametrize("kind", KINDS)
def test_three_tenths_of_small_outliers(kind):
    t = contaminated(0, kind, m=1000 if kind == "in runs" else 400)
    fitted = fit(t.X)
    assert fitted.rank == t.k and excess(fitted.low_rank(), t) < RECOVERED
    assert np.mean((fitted.sparse() != 0) != t.outliers) < 0.01
    assert fitted.outlier_share == pytest.approx(t.outliers.mean(), abs=0.01) and fitted.observed == t.X.size


@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
def test_rows_beyond_the_sample(turn, monkeypatch):
    monkeypatch.setattr(driver, "SAMPLE_ENTRIES", 16_000)
    t = contaminated(1, "one sign", m=2000, size=3)
    fitted = fit(turn(t.X))
    assert fitted.sample_rows == 400 and excess(turn(fitted.low_rank()), t) < RECOVERED
    assert fitted.outlier_share == pytest.approx(t.outliers.mean(), abs=0.02)


@pytest.mark.parametrize(("share", "columns"), [(0.1, slice(None)), (0.25, slice(None)), (0.25, slice(3))])
def test_a_spoiled_table(share, columns):
    X = table(0)
    Y, hit = spoiled(X, share, columns=columns)
    Y[G(1).random(X.shape) < 0.05] = np.nan
    fitted, hit = fit(Y), hit & ~np.isnan(Y)
    assert error_at(fitted.cleaned(), X, hit) < 0.9 and (fitted.sparse() != 0)[~hit].mean() < 0.02


@pytest.mark.parametrize("name", ["tables/raisin", "matrices/philips"])
def test_a_spoiled_real_table(name):
    X = np.load(data_file(f"{name}.npy")).astype(float)
    Y, hit = spoiled(X, 0.25)
    assert error_at(fit(Y).cleaned(), X, hit) < 1.2


@pytest.mark.filterwarnings("ignore::splitspcp.DataWarning")
def test_tails_and_a_second_mode_are_no_contamination():
    X, rng = table(2), G(3)
    X[:, 0], X[:, 1] = rng.lognormal(size=600), rng.normal(size=600) + 7 * (rng.random(600) < 0.3)
    found = fit(X).sparse() != 0
    assert found.mean() < 0.01 and not found[:, 1].any()


def test_few_distant_outliers_need_only_the_convex_start():
    fitted = fit(truth(0, 600, 40, 3).X)
    assert fitted.summary()["start"] == "Split-SPCP"
    assert [entry["move"] for entry in fitted.history].count("start") == 1


def test_outliers_that_pass_for_noise_are_warned_of():
    t = contaminated(0, "one sign", share=0.35, noise=0.25)
    with pytest.warns(DataWarning, match="L may be wrong"):
        fitted = fit(t.X)
    assert excess(fitted.low_rank(), t) > RECOVERED


def test_a_saved_fit_keeps_its_outliers_law(tmp_path):
    fitted = fit(spoiled(table(0), 0.25)[0])
    fitted.save(tmp_path / "fit")
    loaded = load(tmp_path / "fit")
    assert loaded.start == fitted.start and np.mean(loaded.sparse() != 0) > 0.2
    np.testing.assert_allclose(loaded.outlier_probability(), fitted.outlier_probability())


def test_the_laws_density_integrates_to_its_share():
    assert quad(lambda r: density(np.array(r), 0.3, 2.0, 0.4), 0, 50)[0] == pytest.approx(0.3)


def test_densest_halves_against_a_search():
    values = np.where(G(0).random((31, 6)) < 0.2, np.nan, G(1).exponential(size=(31, 6)))
    for column, low, high in zip(values.T, *densest_halves(values)[::2], strict=True):
        ordered = np.sort(column[~np.isnan(column)])
        half = len(ordered) // 2
        assert high - low == min(ordered[i + half] - ordered[i] for i in range(len(ordered) - half))


@pytest.mark.parametrize(("seed", "turn"), [(0, np.asarray), (0, np.transpose), (3, np.transpose)])
def test_constant_columns_are_left_as_they_are(seed, turn):
    t = contaminated(seed, "one sign", share=0.25, size=8)
    t.X[:, :2] = 0, 7
    with warnings.catch_warnings(record=True, action="always") as caught:
        fitted = fit(turn(t.X))
    np.testing.assert_array_equal(turn(fitted.cleaned())[:, :2], t.X[:, :2])
    assert not any("L may be wrong" in str(each.message) for each in caught)


def test_skewed_counts_get_no_warning():
    assert fit(G(0).poisson(np.exp(truth(0, 600, 30, 3).L / 2)).astype(float)).summary()["warnings"] == []


def test_a_frequent_code_is_warned_of():
    t = contaminated(0, "one sign", share=0.4)
    with pytest.warns(DataWarning, match="If it marks a gap"):
        fit(np.where(t.outliers, -999, t.X))


@pytest.mark.filterwarnings("ignore::splitspcp.DataWarning")
def test_dropouts_to_zero_do_not_make_the_true_values_outliers():
    t = contaminated(0, "one sign", share=0.4)
    assert fit(np.where(t.outliers, 0, t.X)).outlier_share < 0.05


def test_a_table_that_outliers_have_skewed(tmp_path):
    t = contaminated(0, "one sign", n=30, share=0.25, noise=0.1, size=8)
    pd.DataFrame(t.X).add_prefix("c").to_csv(tmp_path / "x.csv", index=False)
    assert main(f"table {tmp_path}/x.csv -o {tmp_path}/out".split()) == 0
    assert np.mean(np.abs(pd.read_csv(tmp_path / "out/cleaned.csv").to_numpy() - t.L) > 1) < 0.005
