import json
import subprocess

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from launch import BIN, spcp_json
from series import smooth_cube

from splitspcp import load
from splitspcp.apps.sensors import sensor_logs
from splitspcp.cli import main


def run(*words):
    return main(list(map(str, words)))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("logs")
    history, today = sensor_logs()
    history.to_csv(folder / "history.csv")
    today[today.columns[::-1]].assign(operator="=me").to_csv(folder / "today.csv")
    assert run("fit", folder / "history.csv", "-o", folder / "model", "--no-data", "-q") == 0
    return folder


def test_from_a_history_to_alarms(folder, tmp_path):
    assert run("apply", folder / "model", folder / "today.csv", "-o", tmp_path / "out", "--fail-on-alarm") == 1
    alarms, events = (pd.read_csv(tmp_path / "out" / f"{name}.csv") for name in ("alarms", "events"))
    assert alarms["alarm"][:100].mean() < 0.05 and alarms["alarm"][130:180].all()
    assert set(zip(events["column"], events["kind"], strict=True)) == {
        ("bearing temperature", "drift"),
        ("pressure out", "stuck"),
    }
    assert "bearing temperature left what is expected" in (tmp_path / "out" / "report.html").read_text()
    blame = pd.read_csv(tmp_path / "out" / "blame.csv")
    assert blame["bearing temperature"][170] > 0.9 and blame["operator"][0] == "'=me"
    assert (
        run("export", tmp_path / "out", "-o", tmp_path / "b.npy", "--part", "blame")
        == run("info", tmp_path / "out")
        == 0
    )
    assert run("apply", folder / "model", folder / "today.csv", "-o", folder / "model", "--force") == 2
    assert run("export", folder / "model", "-o", tmp_path / "l.npy", "--part", "low_rank") == 2


@pytest.mark.parametrize("where", [{"ranks": 2}, {}])
@pytest.mark.slow
def test_ranks_and_workers_agree_with_one_process(folder, tmp_path, where):
    cube = xr.DataArray(
        smooth_cube(shape=(140, 8, 9)), {"time": pd.date_range("2020", periods=140)}, ("time", "y", "x")
    )
    cube[:120].to_netcdf(tmp_path / "old.nc")
    cube[120:].to_netcdf(tmp_path / "new.nc")
    run("fit", tmp_path / "old.nc", "-o", tmp_path / "cube", "--no-data", "-q")
    cases = [(tmp_path / "cube", tmp_path / "new.nc"), (folder / "model", folder / "today.csv")]
    for model, new in cases[: 1 + bool(where)]:
        run("apply", model, new, "-o", tmp_path / "alone", "--force")
        spcp_json("apply", model, new, "-o", tmp_path / "spread", "--force", *["--workers", 2] * (not where), **where)
        alone, spread = load(tmp_path / "alone"), load(tmp_path / "spread")
        np.testing.assert_allclose(spread.abnormality(), alone.abnormality(), rtol=1e-9)
        np.testing.assert_allclose(spread.cleaned(), alone.cleaned())
        assert (tmp_path / "spread" / "events.csv").read_text() == (tmp_path / "alone" / "events.csv").read_text()


def test_each_line_is_answered_before_the_next_comes(folder):
    lines = (folder / "today.csv").read_text().splitlines(keepends=True)
    command = [BIN / "spcp", "apply", folder / "model", "-", "--fail-on-alarm"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        process.stdin.write(lines[0])
        for line, key in ((lines[1], "abnormality"), ("nonsense\n", "error"), (lines[170], "blame")):
            print(line, end="", file=process.stdin, flush=True)
            assert key in json.loads(process.stdout.readline())
    assert process.returncode == 1


def test_an_update_in_place(folder, tmp_path):
    sensor_logs()[1][:90].to_csv(tmp_path / "more.csv")
    assert run("update", folder / "model", tmp_path / "more.csv", "-o", tmp_path / "m") == 0
    assert run("update", tmp_path / "m", tmp_path / "more.csv", "-o", tmp_path / "m", "--force", "--forget", 0.5) == 0
    facts = load(tmp_path / "m").summary()
    assert facts["samples"] == 2180 and 1100 < facts["weight"] <= 1135 and facts["rank"] == load(folder / "model").rank


def test_the_output_of_table_keeps_its_kinds(tmp_path):
    rng = np.random.default_rng(0)
    size = rng.standard_normal((700, 1))
    frame = pd.DataFrame(np.exp(size + 0.1 * rng.standard_normal((700, 5))), columns=list("abcde"))
    frame["count"], frame["large"] = (
        np.rint(20 + 4 * size[:, 0] + rng.random(700)),
        np.where(size[:, 0] > 0, "yes", "no"),
    )
    frame[:600].to_csv(tmp_path / "old.csv", index=False)
    new = frame[600:].reset_index(drop=True)
    small = int(new["a"].argmin())
    new.loc[small, "a"] *= 4
    new.loc[3, "count"] = np.nan
    new.to_csv(tmp_path / "new.csv", index=False)
    assert run("table", tmp_path / "old.csv", "-o", tmp_path / "t", "-q") == 0
    assert run("apply", tmp_path / "t", tmp_path / "new.csv", "-o", tmp_path / "out") == 0
    applied = load(tmp_path / "out")
    assert applied.abnormality().argmax() == small and applied.filled()[3, 5] % 1 == 0
    assert applied.cleaned()[small, 0] == pytest.approx(new["a"][small] / 4, rel=0.4)
