"""For each small rule of the model, the input that it is there for."""

import numpy as np
import pandas as pd
import pytest
from series import rms, sensors, with_gaps

from splitspcp import fit
from splitspcp.predictive.curves import Departures

pytestmark = pytest.mark.filterwarnings("ignore::splitspcp.DataWarning")


def low_rank(rng, m, n, k=2, noise=0.1):
    return rng.normal(size=(m, k)) @ rng.normal(size=(k, n)) + noise * rng.normal(size=(m, n))


def test_a_gentle_curve_with_normal_noise_is_seen():
    rng = np.random.default_rng(0)
    angle = rng.uniform(0, 2 * np.pi, (1500, 1))
    X = np.hstack([np.cos(angle + np.arange(8)), 0.3 * np.cos(2 * angle)]) + 0.05 * rng.normal(size=(1500, 9))
    Y = with_gaps(X)
    assert rms((fit(Y).filled() - X)[np.isnan(Y[:, 8]), 8]) < 0.1


def test_percentages_that_crowd_against_100_stay_below_it():
    rng, new = np.random.default_rng(0), np.array([[np.nan, 35, 35, 35, 35, 35]])
    for level, most in ((rng.uniform(-29, 29, (600, 1)), 100), (rng.normal(0, 5, (600, 1)), 105)):
        X = level + 70 * (np.arange(6) == 0) + 0.1 * rng.normal(size=(600, 6))
        assert fit(X).apply(new).filled()[0, 0] == pytest.approx(most, abs=0.3)


def test_a_dry_day_is_filled_with_zero():
    X = low_rank(np.random.default_rng(0), 1000, 6, 1)
    X[:, 0] = np.maximum(X[:, 1] / X[:, 1].std() - 0.3, 0)
    Y = with_gaps(X)
    assert np.mean(fit(Y).filled()[np.isnan(Y[:, 0]) & (X[:, 0] == 0), 0] == 0) > 0.9


def test_ratings_are_filled_with_their_expected_values():
    X = np.rint(3 + low_rank(np.random.default_rng(0), 500, 10, 1, 0.5)).clip(1, 5)
    assert np.mean(fit(Y := with_gaps(X)).filled()[np.isnan(Y)] % 1 != 0) > 0.8


@pytest.mark.parametrize(("starts", "length"), [([200, 1400], 60), ([200], 120), ([200, 1400], 15)])
def test_a_state_comes_back_and_is_not_rare(starts, length):
    rng = np.random.default_rng(0)
    L, unusual = low_rank(rng, 2000, 6), np.zeros(2000, bool)
    for start in starts:
        unusual[start : start + length] = True
    X = np.where(unusual[:, None], 9 + 0.1 * rng.normal(size=L.shape), L)
    assert Departures(X, L, np.zeros(X.shape, bool)).recurring_rows(unusual).any() == (length == 60)


def test_a_row_that_is_off_as_a_whole_is_kept():
    rng = np.random.default_rng(0)
    X = np.exp(0.5 * low_rank(rng, 800, 12))
    f, row = fit(X), np.exp(6 * rng.choice([-1, 1], (1, 12)))
    assert f.apply(row).alarm()[0] and np.count_nonzero(f.apply(row).sparse()) <= 2


def test_sensors_that_wander_apart_raise_few_alarms():
    """A walk that happens to be calm during the history is not foreseen, so this goes by the median."""
    shares = []
    for rng in map(np.random.default_rng, range(6)):
        X = sensors(m=3000, n=16, period=0)
        X[:, :12] += 0.1 * rng.normal(size=(3000, 12)).cumsum(axis=0) + np.linspace(0, 4, 3000)[:, None]
        shares.append(fit(X[:1500]).apply(X[1500:]).alarm().mean())
    assert np.median(shares) < 0.2


def test_one_spike_raises_one_alarm():
    X = sensors(m=3000)
    f, new = fit(X[:2000]), X[2000:].copy()
    usual = f.apply(new).alarm()
    new[100::100, 3] += 1.0
    new[50, 3] = 1e12
    added = f.apply(new).alarm() & ~usual
    assert added[100::100].mean() > 0.8 and added[50] and not added[58:99].any()


def test_the_week_is_found_beside_the_day():
    hours = np.arange(3000)[:, None]
    rng = np.random.default_rng(0)
    X = np.sin(2 * np.pi * hours / 24 + np.arange(6)) * (1 + (hours % 168 > 120)) + 0.1 * rng.normal(size=(3000, 6))
    assert "168" in fit(X).order()[0]


def test_a_few_large_rows_are_no_order():
    X = low_rank(np.random.default_rng(0), 2000, 10)
    X[700:703] = 30 * X[700]
    assert fit(X).order() == []


def test_a_few_samples_are_judged_by_the_history():
    rng = np.random.default_rng(0)
    X = low_rank(rng, 1300, 10)
    model = fit(X[:300]).updated(X[300:303] + 3 * rng.normal(size=(3, 10)))
    assert model.apply(X[400:] + 1.5 * (np.arange(10) == 3)).alarm().mean() > 0.95


def test_faults_in_an_update_do_not_raise_the_limit():
    rng = np.random.default_rng(0)
    X = low_rank(rng, 3000, 10)
    model = fit(X[:1000]).updated(X[1000:2000] + 20 * (rng.random((1000, 10)) < 0.01))
    assert model.apply(X[2000:]).limit() < 3


def test_the_limit_of_a_tiny_history_is_outgrown():
    X = low_rank(np.random.default_rng(0), 4000, 20)
    assert fit(X[:15]).updated(X[15:500]).apply(X[500:]).limit() < 2.6


def test_a_fault_that_fades_in_and_out_is_one_event():
    X = sensors(m=3000)
    X[1000:1100, 4] += 2
    X[1110:1200, 4] += 2
    events = fit(pd.DataFrame(X)).events()
    assert events[events.kind != "spike"][["start", "end"]].to_numpy().tolist() == [[1000, 1200]]


def test_spikes_that_lie_near_one_another_are_no_lasting_fault():
    X = sensors(m=3000)
    X[1000:1040:4, 4] += 2
    assert set(fit(pd.DataFrame(X)).events().kind) == {"spike"}


def test_a_sensor_that_sticks_at_a_value_that_it_often_holds():
    X = sensors(m=3000)
    for start in range(100, 1500, 200):
        X[start : start + 10, 4] = 0
    X[2000:2200, 4] = 0
    events = fit(pd.DataFrame(X)).events()
    assert events[events.kind == "stuck"].start.tolist() == [2000]


def test_fills_where_half_of_the_entries_are_missing():
    X = np.exp(0.6 * low_rank(np.random.default_rng(0), 1000, 12, noise=0.05))
    Y = with_gaps(X, 0.5)
    assert np.nanmedian(np.abs(np.log(fit(Y).filled() / X))[np.isnan(Y)]) < 0.033


@pytest.mark.filterwarnings("ignore::splitspcp.ConvergenceWarning")
@pytest.mark.parametrize("seed", range(3))
def test_rows_whose_sizes_span_many_decades(seed):
    """Populations and their growth rates, in turn."""
    rng, m, years = np.random.default_rng(seed), 1000, np.arange(18)
    walk = rng.normal(size=(m, 18)).cumsum(axis=1)
    X = np.exp(rng.normal(15, 2.5, (m, 1)) + rng.normal(0.02, 0.015, (m, 1)) * years + 0.002 * walk)
    X[1::2] = rng.normal(2, 1.5, (m // 2, 1)) + 0.2 * walk[1::2]
    assert np.median(np.abs(fit(X).low_rank() / X - 1)[::2]) < 0.01


def test_intervals_hold_on_small_curved_tables():
    held = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        angle = rng.uniform(0, 2 * np.pi, (250, 1))
        X = np.cos(angle * (1 + np.arange(8) % 3) + np.arange(8)) + 0.1 * rng.normal(size=(250, 8))
        Y = with_gaps(X)
        below, above = fit(Y).interval()
        held.append(((below <= X) & (above >= X))[np.isnan(Y)].mean())
    assert np.mean(held) == pytest.approx(0.95, abs=0.025)


def test_an_interval_widens_in_a_spell_of_noise_even_where_its_row_shows_none():
    X, rng = sensors(1, memory=0.6), np.random.default_rng(0)
    spell = np.arange(len(X)) // 50 % 4 == 0
    X[spell] += 3 * np.diff(X, axis=0).std() * rng.normal(size=X[spell].shape)
    blank = np.arange(len(X)) % 50 == 25
    below, above = fit(np.where(blank[:, None], np.nan, X)).interval()
    assert ((below < X) & (above > X))[blank & spell].mean() > 0.85


@pytest.mark.parametrize("seed", range(4))
def test_indicators_that_add_up_to_one_beside_an_order(seed):
    rng, m = np.random.default_rng(seed), 1000
    visits = np.sort(rng.geometric(0.3, m))[::-1]
    groups = [np.eye(3)[rng.integers(3, size=m)] for _ in range(2)]
    X = np.column_stack([visits, rng.normal(40, 10, m), *groups, *(group @ [1, 2, 3] for group in groups)])
    below, above = fit(X).interval()
    assert (above - below).mean(axis=0)[1] < 60


@pytest.mark.parametrize(("m", "n", "k"), [(400, 40, 3), (200, 200, 8)])
def test_a_fifth_of_outliers_that_reach_down_into_the_noise(m, n, k):
    rng = np.random.default_rng(m + 23)
    L, spoiled = low_rank(rng, m, n, k, noise=0), rng.random((m, n)) < 0.2
    X = L + 0.1 * rng.normal(size=(m, n)) + spoiled * rng.uniform(-4.5, 4.5, (m, n))
    assert rms(fit(X).low_rank() - L) < 0.07


def test_a_few_wild_rows_are_no_order():
    for seed in range(8):
        rng = np.random.default_rng(seed)
        X = rng.standard_t(1.5, (600, 2)) @ rng.normal(size=(2, 12)) + 0.3 * rng.normal(size=(600, 12))
        assert fit(X).order() == []


def test_two_spikes_in_a_narrow_row_are_replaced():
    X = np.exp(0.4 * low_rank(np.random.default_rng(0), 600, 8))
    Y = X.copy()
    Y[::30, :2] += 30 * X.std(axis=0)[:2]
    assert np.abs(fit(Y).cleaned() - X)[::30, :2].max() < 5 * X.std(axis=0)[:2].max()


@pytest.mark.filterwarnings("ignore::splitspcp.ConvergenceWarning")
def test_columns_whose_sizes_span_many_decades():
    rng = np.random.default_rng(0)
    X = np.exp(rng.normal(10, 10, (500, 1)) + 0.05 * rng.normal(size=(500, 14)).cumsum(axis=1))
    X[1::2] = rng.normal(2, 1, (250, 14))
    assert np.isfinite(fit(X.T).interval()).all()
