"""Events, exports and updates are made where the rows are, and come out alike on every runtime."""

from dataclasses import replace

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from launch import cluster, program, spcp, spcp_json

from splitspcp import fit, load
from splitspcp.kernels.compiler import ledger
from splitspcp.predictive.faults import plain
from splitspcp.predictive.field import tiling
from splitspcp.predictive.field.steps import Steps
from splitspcp.runtimes import events, shards


def faulty(m=3000, n=30, share=0.02):
    """With an offset across the middle row, a drift and a stuck sensor."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(m, 3)) @ rng.normal(size=(3, n)) + 0.1 * rng.normal(size=(m, n))
    X += (rng.random((m, n)) < share) * rng.choice([-1, 1], (m, n)) * rng.uniform(2, 9, (m, n))
    X[m // 2 - 30 : m // 2 + 30, 4] += 2
    X[300:400, 9] += np.linspace(0, 3, 100)
    X[m // 2 - 5 : m // 2 + 15, 12] = 0.25
    X[rng.random((m, n)) < 0.03] = np.nan
    return X


FRAME = pd.DataFrame(faulty(), pd.date_range("2021", periods=3000, freq="h", name="when")).add_prefix("=c")


@pytest.fixture(scope="module")
def client():
    with cluster(2) as client:
        yield client


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("job")
    FRAME.to_parquet(folder / "x.parquet", row_group_size=500)
    spcp("fit", "x.parquet", "-o", "alone", cwd=folder)
    return folder


@pytest.fixture(params=["mpi", "dask"])
def launch(request, folder):
    """The command, with its flags for a cluster."""
    if request.param == "mpi":
        return lambda *words, **more: spcp(*words, "--mpi", ranks=2, cwd=folder, **more)
    address = request.getfixturevalue("client").scheduler.address
    return lambda *words, **more: spcp(*words, "--scheduler", address, cwd=folder, **more)


def lasting(found):
    return sorted(found[found.kind != "spike"][["column", "kind"]].astype(str).itertuples(index=False, name=None))


@pytest.mark.parametrize("is_plain", [True, False])
@pytest.mark.parametrize("entries", [600, 7000])
def test_events_do_not_depend_on_where_the_tiles_end(entries, is_plain, monkeypatch):
    monkeypatch.setattr(plain, "is_plain", lambda *_: is_plain)
    fitted = fit(faulty())
    whole = fitted.events()
    assert lasting(whole) == [("12", "stuck"), ("4", "offset"), ("9", "drift")]
    for module, name in ((tiling, "TILE_ENTRIES"), (tiling, "WHOLE_ENTRIES"), (events, "TILE_ENTRIES")):
        monkeypatch.setattr(module, name, entries)
    monkeypatch.setattr(shards, "BATCH_ENTRIES", 3 * entries)
    tiled = fitted.events()
    if is_plain:
        pd.testing.assert_frame_equal(tiled, whole)
    assert lasting(tiled) == lasting(whole) and len(tiled) == pytest.approx(len(whole), rel=0.02)


@pytest.mark.parametrize("shape", [(3000, 30), (40, 900), (200, 12, 15)])
def test_the_pass_finds_what_the_general_search_does(shape, monkeypatch):
    rng, m = np.random.default_rng(1), shape[0]
    X = rng.normal(size=(m, 2)) @ rng.normal(size=(2, np.prod(shape[1:])))
    X += 0.1 * rng.normal(size=X.shape) + 5 * (spoiled := rng.random(X.shape) < 0.01)
    X[10:30, 5] = 0.5
    fitted, verdicts, is_plain = fit(X.reshape(shape)), [], plain.is_plain
    monkeypatch.setattr(plain, "is_plain", lambda *a: verdicts.append(is_plain(*a)) or verdicts[-1])
    quick = fitted.events()
    monkeypatch.setattr(plain, "is_plain", lambda *_: False)
    columns = ["column", "start", "end", "kind"]
    both = quick.merge(fitted.events(), on=columns)
    assert verdicts == [True] and len(both) >= 0.95 * len(quick) and (both.kind == "stuck").sum() == 1
    spoiled[10:30, 5] = False
    assert (quick.end - quick.start)[quick.kind == "spike"].sum() == spoiled.sum()
    assert (both.size_x - both.size_y)[both.kind == "spike"].abs().max() < 0.2


def test_a_fault_that_has_become_a_component_is_not_plain():
    X = faulty(share=0)
    X[1800:2900, 20:23] += 3
    assert {"20", "21", "22"} <= {column for column, _ in lasting(fit(X).events())}


def test_lone_outliers_that_meet_by_chance_are_no_offset():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(20_000, 2)) @ rng.normal(size=(2, 20)) + 0.1 * rng.normal(size=(20_000, 20))
    assert not lasting(fit(X + 5 * (rng.random(X.shape) < 0.06)).events())


def in_order(found):
    found = found.astype({"column": str, "kind": str})[["column", "start", "end", "kind", "size"]]
    return found.sort_values(["column", "start", "kind"], ignore_index=True)


def test_every_event_is_in_the_parquet_folder(folder):
    found = pd.read_parquet(folder / "alone" / "events.parquet")
    pd.testing.assert_frame_equal(in_order(found), in_order(load(folder / "alone").events()), check_dtype=False)
    assert len(pd.read_csv(folder / "alone" / "events.csv")) == len(found) > 1000


def test_a_job_without_events_has_a_readable_folder(tmp_path):
    np.save(tmp_path / "x.npy", np.random.default_rng(0).normal(size=(300, 30, 4)))
    assert spcp_json("fit", "x.npy", "-o", "out", cwd=tmp_path)["events"] == 0
    assert list(pd.read_parquet(tmp_path / "out" / "events.parquet"))[:2] == ["cell", "start"]
    spcp("fit", "x.npy", "-o", "out", "--force", "--no-events", cwd=tmp_path)
    assert not (tmp_path / "out" / "events.parquet").exists()


def test_events_keep_a_period_index(tmp_path):
    FRAME.set_axis(pd.period_range("1800", periods=3000, freq="M")).to_parquet(tmp_path / "x.parquet")
    spcp("fit", "x.parquet", "-o", "out", cwd=tmp_path)
    for found in (pd.read_csv(tmp_path / "out" / "events.csv"), pd.read_parquet(tmp_path / "out" / "events.parquet")):
        assert found.start[found.kind == "offset"].tolist() == ["1922-07"]


def test_an_empty_chunk_of_new_samples(client):
    fitted, X = fit(faulty()), faulty()[:600]
    lazy = fitted.apply(da.from_array(X, chunks=((100, 0, 500), -1))).events()
    assert lasting(lazy) == lasting(fitted.apply(X).events()) == [("9", "drift")]


def test_each_rank_or_worker_writes_its_own_events(folder, launch):
    launch("fit", "x.parquet", "-o", "spread", "--force")
    alone, spread = (in_order(pd.read_parquet(folder / name / "events.parquet")) for name in ("alone", "spread"))
    assert len(list((folder / "spread" / "events.parquet").iterdir())) > 2 and lasting(spread) == lasting(alone)
    assert len(alone.merge(spread, on=["column", "start", "end"])) > 0.99 * len(alone)


def test_exports_on_a_cluster(folder, launch):
    expected = load(folder / "alone").filled()
    for name in ("a.parquet", "a.parquet", "a.zarr", "a.npy"):
        launch("export", "alone", "--part", "filled", "-o", name, "--force")
    table = pd.read_parquet(folder / "a.parquet")
    assert table.index.equals(FRAME.index) and list(table) == list(FRAME)
    for found in (table, xr.open_zarr(folder / "a.zarr").to_dataarray()[0], np.load(folder / "a.npy")):
        np.testing.assert_allclose(np.asarray(found), expected)
    spcp("export", "alone", "--part", "filled", "-o", "a.parquet", "--force", cwd=folder)
    assert (folder / "a.parquet").is_file()
    assert "has no part" in launch("export", "alone", "--part", "nothing", "-o", "b.zarr", status=None)[1]


@pytest.mark.parametrize("name", ["x.zarr", "x.parquet"])
def test_the_shares_of_an_export_cover_it(folder, tmp_path, monkeypatch, name):
    from splitspcp.formats.writers import export, write_part

    saved = load(folder / "alone")
    part = export.Exported("cleaned", lambda rows: saved.matrix("cleaned", rows), saved._contents.form, True)
    monkeypatch.setattr(export, "BLOCK_ENTRIES", 20_000)
    write_part(tmp_path / name, False, [], part, lambda fill: [fill(part._replace(share=(i, 7))) for i in range(7)])
    found = xr.open_zarr(tmp_path / name).to_dataarray()[0] if name == "x.zarr" else pd.read_parquet(tmp_path / name)
    np.testing.assert_allclose(np.asarray(found), saved.cleaned())


def test_an_update_on_a_cluster(folder, launch):
    launch("update", "alone", "x.parquet", "-o", "grown", "--force")
    launch("update", "grown", "x.parquet", "-o", "grown", "--force")
    grown, alone = load(folder / "grown"), load(folder / "alone").updated(FRAME).updated(FRAME)
    assert grown.summary()["shape"] == alone.summary()["shape"] and grown.rank == 3
    np.testing.assert_allclose(grown.apply(FRAME).filled(), alone.apply(FRAME).filled(), atol=0.05)


def test_rank_0_does_not_pay_for_the_rows_of_others(tmp_path):
    program("lopsided", tmp_path, ranks=2)


@pytest.mark.parametrize("share", [0.05, 0.6])
def test_every_route_gives_a_gappy_row_the_same_score(share):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(3000, 3)) @ rng.normal(size=(3, 60)) + 0.1 * rng.normal(size=(3000, 60))
    monitor, new = fit(X)._monitor, np.where(rng.random((200, 60)) < share, np.nan, X[:200])
    density, Z = monitor.model.density, monitor.model.scaled(new)
    assert density.factored is not None
    np.testing.assert_allclose(monitor.scores(new, compiled=True), monitor.scores(new), atol=1e-7)
    for ours, by_blocks in zip(
        *(d.conditioned(Z, np.isnan(Z))[:2] for d in (density, replace(density, factored=None))), strict=True
    ):
        np.testing.assert_allclose(ours, by_blocks, atol=1e-8)


def test_steps_stand_for_a_range():
    steps, array = Steps(5, 25), np.arange(5, 25)
    for index in (3, -1, slice(4, 9), slice(30, 40), slice(None, None, -2), [0, -3, 7], array % 3 == 0, []):
        np.testing.assert_array_equal(np.asarray(steps[index]), array[index])
    for side in ("left", "right"):
        np.testing.assert_array_equal(*(np.searchsorted(each, np.arange(30), side) for each in (steps, array)))
    with pytest.raises(IndexError):
        steps[20]


def test_jobs_go_without_the_compiler_until_it_would_have_paid(tmp_path, monkeypatch):
    monkeypatch.setattr("splitspcp.kernels.compiler.jit.cache_file", tmp_path.joinpath)
    monkeypatch.setenv("SPLITSPCP_KERNELS", "auto")
    X = np.random.default_rng(0).normal(size=(25_000, 20))
    monkeypatch.setitem(ledger.COMPILING, "fit", 2.5 * ledger.LOST["fit"] * X.size)
    with pytest.warns(UserWarning, match="nothing stands above"):
        assert [fit(X, threads=1).summary()["compiled"] for _ in range(4)] == [False, False, True, True]
    monkeypatch.setenv("SPLITSPCP_KERNELS", "sometimes")
    with pytest.raises(ValueError, match="choose from auto"):
        fit(X)
