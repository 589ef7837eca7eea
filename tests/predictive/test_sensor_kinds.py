"""Angles, meters, rain, and sensors that never measured."""

import pickle

import numpy as np
import pandas as pd
import pytest
from launch import spcp
from logs import framed, log, rms, slow, turn, waves

import splitspcp
from splitspcp.predictive.recoding import angles, meters


def _station(seed, count=1500):
    """A direction that wanders all the way round, and a meter of the power s0."""
    rng = np.random.default_rng(seed)
    frame = log(rng, count)
    frame["wind"] = (np.cumsum(rng.normal(size=count)) * 8 + 350) % 360
    frame["energy"] = 5000 + np.cumsum(np.maximum(frame.s0 - 10, 0))
    return rng, frame


@pytest.mark.parametrize(("low", "whole", "name"), [(0, 360, "x"), (-180, 360, "x"), (-np.pi, 2 * np.pi, "heading")])
def test_an_angle_is_filled_the_short_way_round(low, whole, name):
    rng, frame = _station(0)
    frame[name] = (frame.pop("wind") * whole / 360 - low) % whole + low
    hidden = rng.random(len(frame)) < 0.15
    fitted = splitspcp.fit(frame.assign(**{name: frame[name].mask(hidden)}))
    filled, (below, above) = fitted.filled()[name], (end[name] for end in fitted.interval())
    assert fitted.kinds[-1] == "angle" and filled.between(low, low + whole).all()
    assert rms(turn(filled - frame[name], whole)[hidden]) < 9 * whole / 360
    assert (fitted.cleaned()[name] == frame[name])[~hidden].all()
    assert (np.abs(turn(frame[name] - (below + above) / 2, whole)) <= (above - below) / 2)[hidden].mean() > 0.85


def test_an_angles_faults_are_replaced():
    rng, frame = _station(1)
    frame["vane"] = (frame.wind + 20 + rng.normal(size=len(frame))) % 360
    spoiled = frame.copy()
    spoiled.iloc[[100, 700], -1] = (frame.vane.iloc[100] + 150) % 360, 720
    fitted = splitspcp.fit(spoiled)
    assert np.flatnonzero(fitted.sparse().vane).tolist() == [100, 700]
    assert np.abs(turn(fitted.cleaned().vane - frame.vane)).max() < 10


def test_what_is_no_angle_and_no_meter():
    rng = np.random.default_rng(2)
    smooth = np.clip(180 + 90 * slow(rng, 3000, 1, 0.95)[:, 0], 0, 360)
    rain = np.where(rng.random(3000) < 0.1, rng.exponential(60, 3000).clip(0, 360), 0)
    for x in (smooth, rain, rng.uniform(0, 360, 3000)):
        assert angles.detected(x, "bearing temp degC") is None and not meters.detected(x, "kWh", True)
    assert not meters.detected(np.sort(smooth), "age", False)


def test_a_meter_follows_its_steps_and_may_be_reset():
    rng, frame = _station(3)
    frame.iloc[900:, -1] -= frame.energy.iloc[899]
    hidden = np.repeat(rng.random(150) < 0.15, 10)
    hidden[:10], hidden[890:910] = True, False
    spoiled = frame.assign(energy=frame.energy.mask(hidden))
    faults = np.flatnonzero(~hidden)[[200, 400, 401]]
    spoiled.iloc[faults, -1] = 9e5, 0, 0
    fitted = splitspcp.fit(spoiled)
    cleaned = fitted.cleaned().energy
    assert np.flatnonzero(np.diff(cleaned) < 0).tolist() == [899]
    assert np.flatnonzero(fitted.sparse().energy).tolist() == faults.tolist()
    line = frame.energy.mask(hidden).interpolate(limit_direction="both")
    hidden[:10] = False  # those are extrapolated
    assert rms((cleaned - frame.energy)[hidden]) < 0.25 * rms((line - frame.energy)[hidden])


@pytest.mark.parametrize("seed", range(8))
def test_a_meters_true_readings_are_never_faults(seed):
    rng = np.random.default_rng(seed)
    days = np.cumsum(rng.exponential(1, (40, 24)) * (rng.random((40, 24)) < rng.uniform(0.05, 1)), axis=1)
    assert not meters.faults(days.ravel()).any()  # a total that starts again each day
    assert not meters.faults(np.cumsum(rng.integers(0, 900, 2000)) % 65536.0).any()


def test_new_samples_of_angles_and_meters(tmp_path):
    _, frame = _station(4, 3000)
    fitted, today = splitspcp.fit(frame[:2400]), frame[2400:].copy()
    assert fitted.apply(today).alarm().mean() < 0.04 and fitted.apply(today).incidents().empty
    today.iloc[300:, -1] += 3 * np.arange(300)  # a leak
    today.iloc[50, -2:] = np.nan
    fitted.save(tmp_path / "model", data=False)
    applied = splitspcp.load(tmp_path / "model").apply(today.iloc[:, ::-1])
    assert [own[0] for own in applied.incidents()["columns"]] == ["energy"]
    assert today.energy.iloc[49] <= applied.filled().energy.iloc[50] <= today.energy.iloc[51]
    answers = list(fitted.stream(today))
    np.testing.assert_allclose([each["abnormality"] for each in answers], applied.abnormality(), rtol=1e-6)
    assert abs(answers[50]["filled"]["energy"] - frame.energy.iloc[2450]) < 0.5
    applied.save(tmp_path / "today")
    np.testing.assert_allclose(splitspcp.load(tmp_path / "today").cleaned(), applied.cleaned())
    grown = fitted.updated(frame[2400:])
    assert grown.kinds[-2:] == ["angle", "meter"] and grown.apply(today).incidents().ongoing.all()


def test_such_a_fit_is_the_same_stored_pickled_and_shuffled(tmp_path):
    rng, frame = _station(5, 600)
    frame = frame.mask(rng.random(frame.shape) < 0.05)
    fitted = splitspcp.fit(frame)
    fitted.save(tmp_path / "fit")
    for other in (splitspcp.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fitted))):
        np.testing.assert_allclose(other.filled(), fitted.filled())
    np.testing.assert_allclose(
        splitspcp.fit(frame.sample(frac=1, random_state=0)).filled().sort_index(), fitted.filled()
    )
    assert fitted.Vt.shape[1] == 7 and splitspcp.fit(frame, kinds={"wind": "real"}).kinds[-2:] == ["real", "meter"]


@pytest.mark.parametrize("wet", [0.01, 0.04, 0.2])
def test_rain_keeps_its_peaks(wet):
    rng = np.random.default_rng(6)
    frame = log(rng, 3000)
    showers = slow(rng, 3000, 1, 0.6)[:, 0]
    frame["rain"] = ((showers > np.quantile(showers, 1 - wet)) * (0.2 + rng.lognormal(0, 1.5, 3000))).round(1)
    frame["gust"] = (rng.random(3000) < wet) * rng.pareto(1.5, 3000)
    cleaned = splitspcp.fit(frame).cleaned()
    assert (cleaned[["rain", "gust"]] == frame[["rain", "gust"]]).all().all()


@pytest.mark.parametrize("where", [{"ranks": 2}, {"flags": ("--workers", 2)}])
def test_ranks_and_workers_give_the_same(tmp_path, where):
    rng, frame = _station(7, 1200)
    frame[:900].mask(rng.random((900, 7)) < 0.05).to_csv(tmp_path / "history.csv")
    frame[900:].assign(s1=frame.s1 + 2, s3=np.nan).to_csv(tmp_path / "today.csv")
    found = []
    for name, ranks, flags in (("one", None, ()), ("many", where.get("ranks"), where.get("flags", ()))):
        fit, out = tmp_path / name, tmp_path / f"{name}-today"
        spcp("fit", tmp_path / "history.csv", "-o", fit, *flags, ranks=ranks)
        spcp("apply", fit, tmp_path / "today.csv", "-o", out, *flags, ranks=ranks)
        found.append((splitspcp.load(fit).filled(), pd.read_csv(out / "incidents.csv").drop(columns="severity")))
    np.testing.assert_allclose(found[0][0], found[1][0], rtol=1e-6)
    assert found[0][1].equals(found[1][1]) and sorted(found[1][1]["kind"]) == ["dead", "departure"]


def test_a_meters_rate_goes_by_the_time_between_its_own_readings():
    rng = np.random.default_rng(8)
    hours = np.cumsum(rng.choice([0.2, 0.25, 0.4], 3000))
    frame = framed(waves(rng, hours) + 0.03 * rng.normal(size=(3000, 5)), hours)
    total = np.cumsum(frame.s0 * np.diff(hours, prepend=0) * rng.normal(1, 0.01, 3000))
    frame["kWh"] = total.where(np.arange(3000) % 4 == 0)
    fitted, today = splitspcp.fit(frame[:2400]), frame[2400:]
    assert fitted.apply(today).alarm().mean() < 0.05 and fitted.apply(today[::2]).alarm().mean() < 0.05
    doubled = today.assign(kWh=2 * today.kWh)
    whole = fitted.apply(doubled)
    assert whole.incidents()["columns"][0][0] == "kWh"
    np.testing.assert_allclose([each["abnormality"] for each in fitted.stream(doubled)], whole.abnormality(), rtol=1e-5)
    later = fitted.apply(doubled[302:], after=fitted.apply(doubled[:302]))
    np.testing.assert_allclose(later.abnormality(), whole.abnormality()[302:], rtol=1e-5)


def test_a_meter_that_runs_backwards_is_not_dead():
    rng, frame = _station(9, 2000)
    today = frame[1700:].assign(energy=frame.energy.iloc[1699] - np.cumsum(rng.uniform(1, 2, 300)))
    applied = splitspcp.fit(frame[:1700]).apply(today)
    assert applied.incidents()["kind"].tolist() == ["departure"] and not applied.sparse().energy.any()


def test_small_angles_in_degrees_are_no_radians():
    assert angles.detected(1.4 * slow(np.random.default_rng(0), 3000, 1, 0.9)[:, 0], "yaw_error") is None
