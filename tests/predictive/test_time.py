"""Uneven steps, random walks, regular grids and short series."""

import numpy as np
import pandas as pd
import pytest
from logs import START, framed, log, rms, slow, waves

import splitspcp
from splitspcp.predictive.field import uneven
from splitspcp.predictive.field.lattice import Stencil


def test_the_uneven_filter_whitens_a_markov_process_exactly():
    times = np.cumsum(np.random.default_rng(0).integers(1, 40, 30) / 8)
    stencil = Stencil.of(np.arange(30), (1, 2, 3)).timed(times)
    used = np.insert(stencil.patterns, 0, True, axis=1)
    weights = uneven.whitening(np.array([[uneven.ROUGH, 5.0, 0.0, 2.0]]), stencil.times, used)[stencil.pattern, :, 0]
    R = np.zeros((30, 30))
    np.add.at(R, (np.arange(30)[:, None], stencil.sites), weights)
    np.testing.assert_allclose(R @ (2 * np.exp(-np.abs(times[:, None] - times) / 5)) @ R.T, np.eye(30), atol=1e-5)


def _beside_interpolation(truth, frame, hidden):
    hidden = np.broadcast_to(hidden, truth.shape).copy()
    hidden[[0, -1]] = False
    frame = frame.mask(hidden)
    ours, line = (
        rms((F.to_numpy() - truth)[hidden]) for F in (splitspcp.fit(frame).filled(), frame.interpolate("time"))
    )
    return ours / line


@pytest.mark.filterwarnings("ignore:nothing was observed")
def test_smooth_series_at_random_times_beat_interpolation():
    rng = np.random.default_rng(1)
    hours = np.cumsum(0.02 + rng.exponential(1, 1200))
    L = waves(rng, hours)
    assert (
        _beside_interpolation(L, framed(L + 0.005 * rng.normal(size=L.shape), hours), rng.random((1200, 1)) < 0.1) < 0.6
    )


@pytest.mark.filterwarnings("ignore:nothing was observed")
@pytest.mark.parametrize(("length", "columns", "even"), [(1, 1, True), (20, 8, True), (1, 8, False)])
def test_a_random_walk_is_filled_as_by_interpolation_which_is_the_best(length, columns, even):
    rng = np.random.default_rng(2)
    steps = np.ones(3000) if even else rng.choice([0.1, 0.5, 4], 3000)
    X = np.cumsum(rng.normal(size=(3000, 8)) * steps[:, None] ** 0.5, axis=0)
    hidden = np.repeat(rng.random((3000 // length, columns)) < 0.1, length, axis=0)
    assert _beside_interpolation(X, framed(X, np.cumsum(steps)), hidden) < 1.15


def test_every_adds_the_absent_times_and_keeps_the_readings(tmp_path):
    rng = np.random.default_rng(3)
    whole = log(rng, 800).tz_localize("Europe/Oslo")
    there = np.append(np.append(True, rng.random(798) < 0.85), True)
    fitted = splitspcp.fit(whole[there], every="1h")
    filled = fitted.filled()
    assert filled.index.equals(whole.index) and (filled[there] == whole[there]).all().all()
    assert rms((filled - whole)[~there]) < 0.06
    fitted.save(tmp_path / "fit")
    np.testing.assert_allclose(splitspcp.load(tmp_path / "fit").filled(), filled)


@pytest.mark.parametrize("steps", [[0.3, 0.7, 1.4], [2.0]])
def test_every_predicts_the_grid_between_the_readings(steps):
    hours = np.cumsum(np.random.default_rng(4).choice(steps, 600))
    frame = framed(waves(np.random.default_rng(5), hours), hours).reset_index()
    filled = splitspcp.fit(frame, every="30min").filled().set_index("time")
    assert (np.diff(filled.index) == pd.Timedelta("30min")).all()
    assert rms(filled - waves(np.random.default_rng(5), (filled.index - START) / pd.Timedelta("1h"))) < 0.02


@pytest.mark.parametrize(
    ("every", "words"), [("15", "length of time"), ("soon", "length"), ("1ms", "rows of"), ("-1h", "length")]
)
def test_a_bad_grid_is_refused(every, words):
    with pytest.raises(ValueError, match=words):
        splitspcp.fit(log(np.random.default_rng(0), 50), every=every)


@pytest.mark.filterwarnings("ignore:nothing was observed")
def test_short_series(tmp_path):
    rng = np.random.default_rng(6)
    X = np.stack([slow(rng, 30, 4, 0.97) for _ in range(100)])
    hidden = (rng.random(X.shape) < 0.3) | (rng.random((100, 30, 1)) < 0.1)
    fitted = splitspcp.fit(np.where(hidden, np.nan, X), layout="series")
    line = np.stack([pd.DataFrame(own).interpolate(limit_direction="both") for own in np.where(hidden, np.nan, X)])
    assert rms((fitted.filled() - X)[hidden]) < 1.05 * rms((line - X)[hidden])
    assert fitted.apply(X[:7]).cleaned().shape == (7, 30, 4)
    fitted.save(tmp_path / "fit")
    np.testing.assert_allclose(splitspcp.load(tmp_path / "fit").filled(), fitted.filled())


def test_fills_that_are_no_better_than_the_mean_warn():
    rng = np.random.default_rng(7)
    X = np.where(rng.random((2000, 6)) < 0.1, np.nan, 50 + rng.normal(size=(2000, 6)))
    with pytest.warns(splitspcp.DataWarning, match="no better than each column's mean"):
        splitspcp.fit(X).filled()
