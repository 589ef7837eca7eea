import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
import real
import xarray as xr
from scipy.ndimage import gaussian_filter
from series import interpolated, rms, sensors, smooth_cube, with_gaps
from truths import ratings, truth

from splitspcp import RobustImputer, fit, load
from splitspcp.predictive.field import tiling

pytestmark = pytest.mark.filterwarnings("ignore::splitspcp.DataWarning")
second_stage = cache(real.second_stage)


@pytest.mark.slow
def test_real_matrices_beside_the_best_peer():
    ratios, _, in_runs = np.transpose([second_stage(name) for name in real.NAMES])
    assert ratios.max() < 1.1 and np.exp(np.mean(np.log(ratios))) <= 0.9 and in_runs.min() >= 0.9


@pytest.mark.slow
@pytest.mark.parametrize("name", real.NAMES)
def test_intervals_on_real_matrices(name):
    held = second_stage(name)[1]
    if name in ("topgear", "stocks") and 0.9 < held < 0.93:
        pytest.xfail(f"holds {held:.1%}, as docs/performance.md says")
    assert 0.93 <= held <= 0.97


@pytest.mark.parametrize("name", ["hangzhou", "philips", "sst", "glass", "topgear"])
def test_shuffled_data_has_no_order_and_loses_nothing(name):
    X, rng = real.real_matrix(name), np.random.default_rng(0)
    shuffle = np.ix_(rng.permutation(len(X)), rng.permutation(X.shape[1]))
    Y, hidden, _ = (each[shuffle] for each in real.trial(X))
    fitted = fit(Y)
    ours, theirs = (real.fill_error(name, part, X[shuffle], hidden) for part in (fitted.filled(), fitted.low_rank()))
    assert fitted.order() == [] and ours <= theirs * (1.02 if "skewed" in fitted.kinds[0] else 1 + 1e-6)


def test_a_period_is_named_on_either_side_and_can_be_switched_off():
    X = sensors(m=1200, memory=0.8)
    Y = with_gaps(X)
    ordered, turned, plain = fit(Y), fit(Y.T), fit(Y, order=False)
    assert ordered.order() == ["rows follow a period of 24"] and turned.order() == ["columns follow a period of 24"]
    assert plain.order() == [] and rms(ordered.filled() - X) < 0.7 * rms(plain.filled() - X)
    assert np.quantile(np.abs(turned.filled().T - ordered.filled()), 0.999) < 0.04  # only a tall X gets regimes
    np.testing.assert_array_equal(ordered.filled()[~np.isnan(Y)], Y[~np.isnan(Y)])
    gaps = np.isnan(Y)
    np.testing.assert_allclose(ordered.filled()[gaps], ordered.expected()[gaps], atol=1e-9)
    assert ordered.fill_error()["scattered"] == pytest.approx(rms(((ordered.filled() - X) / X.std(0))[gaps]), rel=0.3)


@pytest.mark.parametrize("level", [0.5, 0.95, 0.99])
def test_intervals_hold_their_level(level):
    X = sensors(1, memory=0.6)
    Y = with_gaps(X)
    below, above = fit(Y).interval(level)
    inside = (below <= X) & (above >= X)
    for entries in (np.isnan(Y), ~np.isnan(Y)):
        assert inside[entries].mean() == pytest.approx(level, abs=0.07 * (1 - level) ** 0.5)


def test_an_entry_does_not_predict_itself():
    X = sensors(2, m=600)
    Y = X.copy()
    Y[300, 4] += 0.3
    assert abs(fit(Y).expected()[300, 4] - fit(X).expected()[300, 4]) < 0.03


@pytest.mark.parametrize("seed", range(3))
def test_empty_days_of_a_cloudy_cube(seed):
    X = smooth_cube(seed)
    Y = with_gaps(X, 0.4, seed)
    Y[40] = Y[80] = np.nan
    Y[80, 3, 4], Y[80, 15, 9] = X[80, 3, 4], X[80, 15, 9]
    fitted = fit(Y)
    ours, theirs = fitted.filled(), interpolated(Y)
    assert "cells resemble their neighbours on the grid" in fitted.order()
    for day in (40, 80):
        assert rms(ours[day] - X[day]) <= rms(theirs[day] - X[day])


@pytest.mark.parametrize("seed", range(2))
def test_intervals_and_the_stated_error_under_patches_of_cloud(seed):
    X = smooth_cube(seed)
    cloud = gaussian_filter(np.random.default_rng(seed + 9).standard_normal(X.shape), (0, 2, 2)) > 0.035
    fitted = fit(Y := np.where(cloud, np.nan, X))
    (below, above), error = fitted.interval(), rms((fitted.filled() - X)[cloud])
    assert ((below <= X) & (above >= X))[cloud].mean() > 0.75 and error < rms((interpolated(Y) - X)[cloud])
    assert 0.5 < fitted.fill_error()["runs"] / error < 2


def test_intervals_hold_in_outages_of_every_column():
    X = sensors(3, m=2400)
    out = np.arange(2400) % 200 // 24 == 4
    below, above = fit(with_gaps(np.where(out[:, None], np.nan, X))).interval()
    assert ((below <= X) & (above >= X))[out].mean() > 0.88


@pytest.mark.parametrize("step", [2, 3])
def test_rows_that_are_empty_at_regular_steps_are_filled(step):
    X = sensors(m=900)
    Y = X.copy()
    Y[1:-1:step] = np.nan
    assert rms(fit(Y).filled() - X) < 1.1 * rms(interpolated(Y) - X)


def test_land_stays_empty_and_labels_stay():
    Y = with_gaps(smooth_cube(shape=(40, 12, 14)), 0.3)
    Y[:, :4, :5] = np.nan
    cube = xr.DataArray(Y, dims=("time", "y", "x"), coords={"time": pd.date_range("2020", periods=40)}, name="sst")
    for fitted in (fit(cube), fit(xr.Dataset({"sst": cube, "twice": 2 * cube + with_gaps(0 * Y)}))):
        for part in (fitted.filled(), fitted.expected(), *fitted.interval()):
            part = part if isinstance(part, xr.DataArray) else part["sst"]
            assert part.dims == cube.dims and (part.isnull().values == np.isnan(Y).all(axis=0)).all()


def test_outages_and_max_gap():
    X = sensors(3, m=1500)
    Y = X.copy()
    Y[:3] = Y[200:204] = Y[700:1000] = Y[400:420, 2] = np.nan
    fitted = fit(Y)
    filled, short = fitted.filled(), fitted.filled(max_gap=4)
    assert np.isnan(filled[:3]).all() and np.isnan(filled[700:1000]).all()
    assert rms((filled - X)[200:204]) < rms((interpolated(Y) - X)[200:204])
    assert np.isnan(short[400:420, 2]).all() and np.isfinite(filled[400:420]).all()
    np.testing.assert_array_equal(short[200:204], filled[200:204])
    assert np.isnan(fit(Y, order=False).filled()[200:204]).all()


@pytest.mark.parametrize("place", ["index", "column", "text"])
def test_missing_and_unsorted_dates(place):
    X, rng = sensors(4, m=1200, memory=0.8), np.random.default_rng(0)
    kept = rng.permutation(1200)[:1000]
    dates = pd.date_range("2021-03-01", periods=1200, freq="h")[kept]
    frame = pd.DataFrame(with_gaps(X)[kept], index=dates)
    if place != "index":
        frame = frame.reset_index(drop=True).assign(when=dates.strftime("%d/%m/%Y %H:%M") if place == "text" else dates)
    fitted = fit(frame)
    assert fitted.order() == ["rows follow a period of 24"]
    ours, theirs = (np.asarray(each.filled().iloc[:, :12]) for each in (fitted, fit(frame, order=False)))
    assert rms(ours - X[kept]) < 0.75 * rms(theirs - X[kept])


def test_what_is_never_negative_is_not_filled_below_zero():
    X = sensors(5, m=800)
    X[:, :6] = np.maximum(X[:, :6], 0)
    filled = fit(Y := with_gaps(X)).filled()
    assert filled[:, :6].min() == 0 and filled[:, 6:][np.isnan(Y[:, 6:])].min() < 0


def test_outliers_are_replaced_only_on_request():
    X = sensors(6, m=600)
    Y = X.copy()
    Y[100, 3] += 50
    fitted = fit(Y)
    np.testing.assert_array_equal(fitted.filled(), Y)
    assert abs(fitted.filled(outliers=True)[100, 3] - X[100, 3]) < 0.5


def test_a_gap_inside_a_lasting_departure_shares_it():
    X = sensors(6, m=2000)
    Y = X.copy()
    Y[500:520, 3] += 5
    Y[508:511, 3] = np.nan
    fitted = fit(Y)
    np.testing.assert_allclose(fitted.filled()[508:511, 3], X[508:511, 3] + 5, atol=0.6)
    np.testing.assert_allclose(fitted.filled(outliers=True)[500:520, 3], X[500:520, 3], atol=0.6)


def test_tiles_give_the_answer_of_one_piece(monkeypatch):
    Y = with_gaps(sensors(7, memory=0.8))
    Y[1495:1505] = np.nan
    fitted = fit(Y)
    whole, model = fitted.filled(max_gap=9), fitted._contents.stage.learnt
    for name in ("TILE_ENTRIES", "WHOLE_ENTRIES", "BATCH_ENTRIES"):
        monkeypatch.setattr(tiling, name, 2000)
    tiled = fit(Y)
    tiled._contents.stage.learnt = model
    assert len(tiled._contents.stage._batches) > 2
    np.testing.assert_allclose(tiled.filled(max_gap=9), whole, atol=0.15)
    assert rms(np.nan_to_num(tiled.filled(max_gap=9) - whole)[np.isnan(Y)]) < 0.01  # the noise is 0.1
    np.testing.assert_array_equal(tiled.filled(rows=slice(1400, 1700)), tiled.filled()[1400:1700])


def test_it_is_saved_and_pickled_with_the_fit(tmp_path):
    fitted = fit(pd.DataFrame(with_gaps(sensors(m=500))))
    fitted.save(tmp_path / "before")
    filled = fitted.filled()
    fitted.save(tmp_path / "after")
    assert "order" not in load(tmp_path / "before").summary()
    assert load(tmp_path / "after").summary()["order"] == fitted.order()
    for again in (load(tmp_path / "before"), load(tmp_path / "after"), pickle.loads(pickle.dumps(fitted))):
        np.testing.assert_allclose(again.filled(), filled, atol=1e-3)
        np.testing.assert_allclose(again.interval()[1], fitted.interval()[1], atol=1e-2)


@pytest.mark.parametrize("seed", range(24))
@pytest.mark.filterwarnings("ignore:.*has not converged")  # as may a fit of a handful of entries
def test_any_small_matrix_has_all_the_parts(seed):
    rng = np.random.default_rng(seed)
    m, n = rng.choice([2, 3, 5, 12, 60], 2)
    X = [rng.standard_normal((m, n)), np.outer(np.arange(m), np.arange(n)), sensors(seed, m, n) * 1e-9, np.ones((m, n))]
    Y = with_gaps(X[seed % 4], 0.15, seed)
    Y[0, 0] = 1e-9
    fitted, seen = fit(Y), ~np.isnan(Y)
    filled, (below, above), live = fitted.filled(), fitted.interval(), ~np.isnan(fitted.low_rank())
    np.testing.assert_array_equal(filled[seen], Y[seen])
    assert np.isfinite(filled[live]).all() and (below[live] <= above[live]).all()
    assert list(fitted.events()) == ["column", "start", "end", "kind", "size"]


def test_sparse_input_and_known_errors():
    stored, U, V = ratings(300, 60, 6000)
    fitted = fit(stored, unstored="missing")
    gaps = stored.toarray() == 0
    assert rms((fitted.filled() - U @ V.T)[gaps]) < 1.02 * rms((fitted.low_rank() - U @ V.T)[gaps])
    t = truth(0, 400, 30, 3, missing=0.1)
    known = fit(t.X, sigma=np.ones(t.X.shape))
    assert rms((known.filled() - known.low_rank())[np.isnan(t.X)]) < 0.05


def test_bad_arguments():
    fitted = fit(sensors(m=100))
    for call, message in (
        (lambda: fitted.interval(95), "between 0 and 1"),
        (lambda: fitted.filled(slice(3)), "name the rows"),
        (lambda: fitted.filled(max_gap=-1), "max_gap"),
        (lambda: fit(np.eye(3), order="no"), "True or False"),
        (lambda: fit(sensors(m=100) * 1j).filled(), "complex"),
    ):
        with pytest.raises((ValueError, TypeError), match=message):
            call()


def test_the_imputer_uses_weak_directions_but_no_order():
    X = real.real_matrix("dposs")
    X = X / np.nanstd(X, axis=0)
    Y, hidden, _ = real.trial(X)
    imputer = RobustImputer().fit(Y)
    filled = imputer.transform(Y)
    assert rms((filled - X)[hidden]) < 0.99 * rms((fit(Y).low_rank() - X)[hidden])
    np.testing.assert_allclose(imputer.transform(Y[50:10:-3]), filled[50:10:-3], rtol=1e-8)
