import numpy as np
import pandas as pd
import pytest
import xarray as xr
from launch import spcp, spcp_json
from series import sensors, smooth_cube, with_gaps

from splitspcp import fit, load
from splitspcp.runtimes import spilling

pytestmark = pytest.mark.filterwarnings("ignore::splitspcp.DataWarning")
SIGMA = 0.1


def only_event(X):
    events = fit(X).events()
    assert len(events) == 1, events
    return events.iloc[0]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("length", [90, 300, 750])
def test_an_offset_is_one_event(length, seed):
    X = sensors(seed, period=24 * (seed % 2))
    X[1000 : 1000 + length, 4] += 30 * SIGMA
    event = only_event(X)
    assert tuple(event)[:4] == (4, 1000, 1000 + length, "offset") and event["size"] == pytest.approx(3, rel=0.1)


@pytest.mark.parametrize(("start", "end"), [(2000, 3000), (1200, 1500), (1500, 3000)])
def test_a_drift_is_one_event(start, end):
    X = sensors(start)
    X[start:end, 7] -= np.linspace(0, 40 * SIGMA, end - start)
    event = only_event(X)
    assert (event["column"], event["kind"], event["end"]) == (7, "drift", end)
    assert abs(event["start"] - start) < 0.05 * (end - start) and event["size"] == pytest.approx(-4, rel=0.15)


@pytest.mark.parametrize("length", [30, 300])
def test_a_stuck_sensor_is_one_event(length):
    X = sensors(8)
    X[500 : 500 + length, 2] = X[500, 2]
    assert tuple(only_event(X))[:4] == (2, 500, 500 + length, "stuck")


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("faults", [[(1, 500, 700), (2, 500, 700)], [(1, 500, 700), (2, 600, 900)], [(1, 1200, 2000)]])
def test_faults_that_overlap_or_last_long(faults, seed):
    X = sensors(seed, m=2000)
    for column, start, end in faults:
        X[start:end, column] += 30 * SIGMA
    assert sorted(map(tuple, fit(X).events().iloc[:, :3].to_numpy())) == faults


def test_random_walks_and_series_that_rest_at_zero_have_next_to_no_lasting_faults():
    walks = np.random.default_rng(0).standard_normal((2000, 10)).cumsum(axis=0)
    assert (fit(walks).events()["kind"] != "spike").sum() <= 1
    assert "stuck" not in set(fit(np.maximum(sensors(), 0)).events()["kind"])


@pytest.mark.slow
def test_clean_series_have_next_to_none():
    kinds = [{"memory": 0.4 * (seed % 3), "period": 24 * (seed % 2)} for seed in range(20)]
    assert sum(len(fit(with_gaps(sensors(seed, **kind), 0.02)).events()) for seed, kind in enumerate(kinds)) <= 2


def faulty_frame():
    X = with_gaps(sensors(9, m=1000), 0.03)
    X[200:280, 1] = sensors(9, m=1000)[200:280, 1] + 3
    X[600, 5] = sensors(9, m=1000)[600, 5] - 2
    dates = pd.date_range("2024-01-01", periods=1000, freq="h", name="when")
    return pd.DataFrame(X, dates, ["a", "=b+1", *"cdefghijkl"])


def test_events_carry_labels_and_come_worst_first():
    frame = faulty_frame()
    dates = frame.index
    expected = [["=b+1", dates[200], dates[280], "offset"], ["f", dates[600], dates[601], "spike"]]
    for given in (frame, frame.sample(frac=1, random_state=0), frame.T):
        assert fit(given).events().iloc[:, :4].to_numpy().tolist() == expected


@pytest.mark.slow
def test_the_command_writes_events_and_exports_the_parts(tmp_path):
    faulty_frame().to_csv(tmp_path / "x.csv")
    facts = spcp_json("fit", tmp_path / "x.csv", "-o", tmp_path / "out")
    assert facts["order"] == ["rows follow a period of 24"] and facts["events"] == 2
    first = pd.read_csv(tmp_path / "out" / "events.csv").iloc[0]
    assert tuple(first)[:4] == ("'=b+1", "2024-01-09 08:00:00", "2024-01-12 16:00:00", "offset")
    page = (tmp_path / "out" / "report.html").read_text()
    assert 'alt="The series 1: =b+1"' in page and "hidden on purpose" in page
    saved = load(tmp_path / "out")
    parts = {("filled", "--max-gap", 1): saved.filled(max_gap=1), ("above", "--level", 0.8): saved.interval(0.8)[1]}
    for flags, part in parts.items():
        spcp("export", tmp_path / "out", "-o", tmp_path / "part.npy", "--force", "--part", *flags)
        np.testing.assert_allclose(np.load(tmp_path / "part.npy"), part)
    assert spcp_json("fit", tmp_path / "x.csv", "-o", tmp_path / "plain", "--no-order")["order"] == []


def test_the_report_of_a_cube_has_pictures(tmp_path):
    X = with_gaps(smooth_cube(shape=(60, 14, 16)), 0.2)
    X[30, 5, 6] = 40
    xr.DataArray(X, dims=("time", "y", "x"), name="sst").to_netcdf(tmp_path / "x.nc")
    spcp("fit", tmp_path / "x.nc", "-o", tmp_path / "out")
    assert "X, L and the outliers" in (tmp_path / "out" / "report.html").read_text()
    assert tuple(pd.read_csv(tmp_path / "out" / "events.csv").iloc[0])[:4] == ("cell (5, 6)", 30, 31, "spike")


@pytest.mark.parametrize("period", [0, 24])
def test_events_that_outgrow_memory_go_to_disk_and_stay_the_same(period, monkeypatch):
    X = sensors(3, period=period)
    X[np.random.default_rng(0).random(X.shape) < 0.02] += 40 * SIGMA
    X[1000:1100, 4] += 30 * SIGMA
    fitted, files, on_disk = fit(X), [], spilling.on_disk
    expected = fitted.events()
    monkeypatch.setattr(spilling, "SLAB_BYTES", 1000)
    monkeypatch.setattr(spilling, "on_disk", lambda *layout: files.append(layout) or on_disk(*layout))
    pd.testing.assert_frame_equal(fitted.events(), expected)
    assert files and len(expected) > 100
