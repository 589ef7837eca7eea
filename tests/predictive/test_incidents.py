"""Incidents, dead and stuck sensors, and limits that hold."""

import json

import numpy as np
import pandas as pd
import pytest
from launch import run
from logs import log, slow
from problems import data_file

import splitspcp
from splitspcp.api.answers import applied as applied_module


@pytest.fixture(scope="module")
def plant():
    frame = log(np.random.default_rng(0), 2600, 8).round(3)
    return splitspcp.fit(frame[:2000]), frame[2000:]


def test_a_healthy_log_and_a_lone_spike_make_no_incident(plant):
    fitted, today = plant
    spiked = today.copy()
    spiked.iloc[300, 2] += 100
    assert fitted.apply(spiked).alarm().iloc[300]
    assert fitted.apply(today).incidents().empty and fitted.apply(spiked).incidents().empty


def test_each_fault_is_one_incident_with_its_start_and_its_sensor(plant):
    fitted, today = plant[0], plant[1].copy()
    today.iloc[100:180, 3] += 0.5
    today.iloc[300:340, 5] = today.iloc[300, 5]
    today.iloc[500:, 1] -= 1
    found = fitted.apply(today).incidents()
    assert found["kind"].tolist() == ["departure", "stuck", "departure"]
    assert [own[0] for own in found["columns"]] == ["s3", "s5", "s1"]
    assert np.abs(today.index.get_indexer(found.start) - [100, 300, 500]).max() <= 2
    assert found.ongoing.tolist() == [False, False, True] and found.severity[2] > found.severity[0] > 1


@pytest.mark.parametrize("block", [1 << 17, 64])
@pytest.mark.parametrize("shuffled", [False, True])
def test_dead_sensors_are_one_incident_and_hide_no_other(plant, monkeypatch, block, shuffled):
    monkeypatch.setattr(applied_module, "BLOCK_ENTRIES", block)
    fitted, today = plant[0], plant[1].copy()
    today.iloc[203:, :3] = np.nan
    today.iloc[50:55, 4] = np.nan
    today.iloc[400:450, 6] += 2
    applied = fitted.apply(today.sample(frac=1, random_state=0) if shuffled else today)
    dead, found = applied.events().query("kind == 'dead'"), applied.incidents()
    assert sorted(dead.column) == ["s0", "s1", "s2"] and set(dead.start) == {today.index[203]}
    assert found["kind"].tolist() == ["dead", "departure"] and sorted(found["columns"][0]) == ["s0", "s1", "s2"]


def test_a_sensor_that_is_stuck_throughout_is_found(plant):
    fitted, today = plant
    found = fitted.apply(today.assign(s4=10.0)).incidents()
    assert (found["kind"][0], found["columns"][0][0], found.ongoing[0]) == ("stuck", "s4", True)


def test_a_stream_reports_what_a_batch_does(plant):
    fitted, today = plant[0], plant[1].copy()
    today.iloc[100:140, 0], today.iloc[250:280, 1] = np.nan, today.iloc[250, 1]
    today.iloc[450:500, 2] += 1
    answers = list(fitted.stream(today))
    assert [i for i, each in enumerate(answers) if each.get("dead") == ["s0"]] == list(range(111, 140))
    assert [i for i, each in enumerate(answers) if each.get("stuck") == ["s1"]] == list(range(257, 280))
    during = np.array(["incident" in each for each in answers])
    assert during[460:500].all() and not during[:111].any() and not during[550:].any()
    assert len(fitted.apply(today).incidents()) == 3


def test_slow_coarse_and_resting_sensors_are_neither_dead_nor_stuck():
    rng = np.random.default_rng(1)
    frame = log(rng, 4000)
    frame["daily"] = frame.s0.where(np.arange(4000) % 24 == 0)
    frame["coarse"] = np.rint(slow(rng, 4000, 1, 0.99)[:, 0])
    frame["sun"] = np.maximum(np.sin(2 * np.pi * np.arange(4000) / 48), 0).round(6) * rng.uniform(0.9, 1, 4000)
    frame["setting"], frame["never"] = 7.0, np.nan
    with pytest.warns(splitspcp.DataWarning, match="nothing was observed"):
        fitted = splitspcp.fit(frame[:3000])
    assert not fitted.apply(frame[3000:]).events()["kind"].isin(["dead", "stuck"]).any()


def test_the_limit_holds_where_samples_are_correlated():
    rates = []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        X = slow(rng, 1400, 2, 0.9) @ rng.normal(size=(2, 8)) + 0.3 * slow(rng, 1400, 8, 0.7)
        with pytest.warns(splitspcp.DataWarning, match="too short to hold false alarms at 1%"):
            rates.append(splitspcp.fit(X[:400]).apply(X[400:]).alarm().mean())
    assert np.mean(rates) < 0.025


def test_a_long_history_does_not_warn(plant):
    fitted, today = plant
    assert fitted.apply(today).summary()["warnings"] == [] != fitted.apply(today).summary(1e-4)["warnings"]


def test_tennessee_eastman():
    runs = np.load(data_file("tennessee_eastman.npz"))
    fitted = splitspcp.fit(runs["history"])
    starts = [fitted.apply(X).incidents().start for X in runs["faults"]]
    assert fitted.apply(runs["normal"]).incidents().empty and len(starts[0]) == 1
    assert sum((own >= 160).any() for own in starts) >= 18 and np.median(list(map(len, starts))) <= 2


def test_the_command(plant, tmp_path):
    fitted, today = plant
    fitted.save(tmp_path / "model", data=False)
    today.to_csv(tmp_path / "good.csv")
    today.assign(s2=today.s2 + (np.arange(600) >= 400)).to_csv(tmp_path / "bad.csv")
    for name, count, words in (("good", 0, "No incident"), ("bad", 1, "1 incident: s2 left what is expected at")):
        flags = "-o", tmp_path / name, "--json", "--fail-on-incident"
        done = run("apply", tmp_path / "model", tmp_path / f"{name}.csv", *flags)
        page = (tmp_path / name / "report.html").read_text()
        assert done.returncode == json.loads(done.stdout)["incidents"] == count
        assert len(pd.read_csv(tmp_path / name / "incidents.csv")) == count
        assert words in page.split('class="lead')[1][:100] and page.count("<img") == 1 + count
        lines = (tmp_path / f"{name}.csv").read_text()
        assert run("apply", tmp_path / "model", "-", "--fail-on-incident", input=lines).returncode == count
