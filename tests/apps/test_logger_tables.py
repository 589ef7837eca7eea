"""`spcp table`, `fit` and `apply` on tables as loggers write them."""

import numpy as np
import pandas as pd
import pytest
from launch import spcp_json
from logs import log, rms

from splitspcp.apps.table.shapes import pivoted
from splitspcp.formats.tables.table import read_table


def _long(seed, count=400, jitter=0):
    rng = np.random.default_rng(seed)
    long = (log(rng, count, 6) * [1, 30, 200, 1, 30, 200]).round(3).reset_index().melt("time")
    number = long.pop("variable").str[1].astype(int)
    long["time"] += pd.to_timedelta(rng.integers(-jitter, jitter + 1, len(long)), "s")
    long = long.assign(unit=np.array(["bar", "C", "C"])[number % 3], device=101 + number // 3)
    long = long.assign(tag=np.array(["p", "t_in", "t_out"])[number % 3], quality=rng.choice([0, 192], len(long)))
    return rng, long.sort_values("time", ignore_index=True)


@pytest.mark.parametrize("jitter", [0, 20])
def test_keys_name_the_series_and_clocks_are_aligned(tmp_path, jitter):
    _long(0, jitter=jitter)[1].to_csv(tmp_path / "in.csv", index=False)
    shape = pivoted(read_table(tmp_path / "in.csv"))
    assert sorted(shape.series) == [f"{device} / {tag}" for device in (101, 102) for tag in ("p", "t_in", "t_out")]
    assert len(shape.dates) == 400


def test_a_panel_and_a_wide_log_are_not_long(tmp_path):
    frame = log(np.random.default_rng(1), 200, 2).reset_index()
    frame.assign(state=["on", "off"] * 100).to_csv(tmp_path / "wide.csv", index=False)
    pd.concat([frame.assign(site="a"), frame.assign(site="b", s0=frame.s0 + 1, s1=frame.s1 * 2)]).to_csv(
        tmp_path / "panel.csv", index=False
    )
    assert pivoted(read_table(tmp_path / "wide.csv")) is None and pivoted(read_table(tmp_path / "panel.csv")) is None


@pytest.mark.parametrize("command", ["table", "fit"])
def test_a_long_history_judges_long_rows_in_their_own_order(tmp_path, command):
    _, long = _long(2, 700, 5)
    long = long.drop(columns="quality").assign(device="d" + long.device.astype(str))
    long[:3600].to_csv(tmp_path / "history.csv", index=False)
    today = long[3600:].query("device == 'd102'").reset_index(drop=True)
    today.assign(value=today.value.mask(today.index == 40)).to_csv(tmp_path / "today.csv", index=False)
    spcp_json(command, tmp_path / "history.csv", "-o", tmp_path / "model")
    facts = spcp_json("apply", tmp_path / "model", tmp_path / "today.csv", "-o", tmp_path / "out")
    filled = pd.read_csv(tmp_path / "out" / "filled.csv")
    assert list(filled) == list(today) and filled.tag.equals(today.tag)
    np.testing.assert_allclose(filled.value, today.value, rtol=0.02)
    assert facts["incidents"] == 1 and "d101 / p" in facts["verdict"]  # the other device is silent


def test_outages_max_gap_and_a_sensor_that_never_measured(tmp_path):
    frame = log(np.random.default_rng(3), 600).round(3)
    gappy = frame.assign(never=np.nan)
    gappy.iloc[100:103], gappy.iloc[200:210, 1], gappy.iloc[300:400] = np.nan, np.nan, np.nan
    gappy.to_csv(tmp_path / "in.csv")
    spcp_json("table", tmp_path / "in.csv", "-o", tmp_path / "all")
    spcp_json("table", tmp_path / "in.csv", "-o", tmp_path / "short", "--max-gap", 5)
    every, short = (pd.read_csv(tmp_path / name / "filled.csv", index_col=0) for name in ("all", "short"))
    assert every.never.isna().all() and every.iloc[300:400].isna().all().all()
    assert (
        rms((every.iloc[:300, :5] - frame.to_numpy()[:300])[gappy.iloc[:300, :5].isna().to_numpy()].stack().dropna())
        < 0.08
    )
    assert short.iloc[100:103, :5].notna().all().all() and short.iloc[200:210, 1].isna().all()


def test_a_long_tables_series_that_never_measured_stays_empty(tmp_path):
    long = _long(4)[1]
    never = (long.device == 101) & (long.tag == "p")
    long.assign(value=long.value.mask(never)).to_csv(tmp_path / "in.csv", index=False)
    spcp_json("table", tmp_path / "in.csv", "-o", tmp_path / "out")
    assert pd.read_csv(tmp_path / "out" / "filled.csv").value.isna().equals(never)


@pytest.mark.parametrize(
    ("layout", "suffix"), [("wide", "csv"), ("wide", "parquet"), ("single", "csv"), ("long", "xlsx")]
)
def test_every(tmp_path, layout, suffix):
    rng = np.random.default_rng(5)
    whole = log(rng, 400, 1 if layout == "single" else 4).round(3).reset_index()
    whole = whole.melt("time").sort_values("time", kind="stable", ignore_index=True) if layout == "long" else whole
    there = whole.time.isin(whole.time.iloc[[0, -1]]) | (rng.random(len(whole)) < 0.9)
    kind = {"xlsx": "excel"}.get(suffix, suffix)
    getattr(whole[there], f"to_{kind}")(tmp_path / f"in.{suffix}", index=False)
    facts = spcp_json("table", tmp_path / f"in.{suffix}", "-o", tmp_path / "out", "--every", "1h")
    filled = getattr(pd, f"read_{kind}")(tmp_path / "out" / f"filled.{suffix}")
    assert (pd.to_datetime(filled.time) == whole.time).all() and list(filled) == list(whole)
    error = (filled.select_dtypes(float) - whole.select_dtypes(float)).to_numpy()
    assert not error[there].any() and rms(error[~there]) < 0.08 and facts["filled"] == error[~there].size


def test_a_fit_on_a_grid(tmp_path):
    frame = log(np.random.default_rng(6), 300)
    frame.drop(frame.index[50:53]).to_csv(tmp_path / "in.csv")
    spcp_json("fit", tmp_path / "in.csv", "-o", tmp_path / "fit", "--every", "1h")
    spcp_json("export", tmp_path / "fit", "--part", "filled", "-o", tmp_path / "filled.csv")
    np.testing.assert_allclose(pd.read_csv(tmp_path / "filled.csv", index_col=0), frame, atol=0.2)


@pytest.mark.parametrize("units", ['"TS","RN","degC","%"', '"TS","RN","",""'])
def test_a_toa5_header(tmp_path, units):
    head = '"TOA5","mast","CR1000X","7","Std.5","CPU:a.CR1X","9","Hour"\n'
    head += f'"TIMESTAMP","RECORD","AirT","RH"\n{units}\n"","","Avg","Smp"\n'
    rows = [
        f'"2025-01-01 {hour:02}:00:00",{hour + 9},{"NAN" if hour == 0 else hour / 7:.4},{50 + hour % 5}'
        for hour in range(20)
    ]
    (tmp_path / "mast.dat").write_text(head + "\n".join(rows))
    table = read_table(tmp_path / "mast.dat")
    assert [table.names[j] for j in table.numeric] == ["AirT", "RH"] and table.lines == list(range(5, 25))


@pytest.mark.parametrize("clock", ["two columns", "epoch", "two clocks"])
def test_other_clocks_and_whole_numbers(tmp_path, clock):
    rng, long = _long(7, jitter=9)
    time = long.pop("time")
    columns = {
        "two columns": {"date": time.dt.date, "hour": time.dt.time},
        "epoch": {"ts": (time - pd.Timestamp(0)) // pd.Timedelta("1ms")},
        "two clocks": {"received": time + pd.to_timedelta(rng.integers(0, 9000, len(time)), "s"), "time": time},
    }
    long = long.assign(**columns[clock], quality=rng.integers(0, 9, len(long)), value=rng.integers(0, 2, len(long)))
    long.to_csv(tmp_path / "in.csv", index=False)
    table = read_table(tmp_path / "in.csv")
    shape = pivoted(table)
    assert (len(shape.dates), len(shape.series), table.names[shape.columns[0]]) == (400, 6, "value")


def test_a_list_of_sales_is_not_long(tmp_path):
    rng = np.random.default_rng(8)
    count, dates = rng.integers(1, 10, 900), pd.Timestamp("2025") + pd.to_timedelta(np.arange(900) // 3, "D")
    sales = {"date": dates, "shop": rng.choice(list("abcdef"), 900), "qty": count, "sum": count * rng.normal(9, 1, 900)}
    pd.DataFrame(sales).to_csv(tmp_path / "in.csv", index=False)
    assert pivoted(read_table(tmp_path / "in.csv")) is None
