"""Sharded input stays sharded, and a saved answer loads sharded."""

import gc

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from launch import cluster, program, spcp_json
from problems import planted, relative
from truths import ratings

from splitspcp import DataWarning, RobustPCA, decompose, fit, load, submit
from splitspcp.cli import main, parquet
from splitspcp.formats.matrix import open_input
from splitspcp.formats.tables import row_groups
from splitspcp.runtimes.events import worst_events
from splitspcp.tsqr import rsvd, tsqr

X = planted(900, 20, 3, noise=0.1, missing=0.05)[0]
FRAME = pd.DataFrame(X, pd.date_range("2020", periods=900, freq="h", name="when")).add_prefix("c")
FRAME.insert(2, "site", pd.array([f"site {i % 7}" for i in range(900)], "string[pyarrow]"))
OPTIONS = dict.fromkeys(("decimal", "labels", "missing"))


@pytest.fixture(scope="module")
def client():
    with cluster(2) as client:
        yield client


def assert_alike(lazy, frame):
    assert isinstance(lazy, dd.DataFrame)
    pd.testing.assert_frame_equal(lazy.compute(), frame, atol=0.02, check_freq=False)


@pytest.mark.slow
def test_a_dask_frames_parts_are_dask_frames(client, tmp_path):
    spread, alone = fit(dd.from_pandas(FRAME, 5)), fit(FRAME)
    assert len(spread.devices) == 2 and spread.cleaned().known_divisions
    assert_alike(spread.cleaned(), alone.cleaned())
    assert_alike(spread.low_rank(slice(170, 400)), alone.low_rank(slice(170, 400)))
    assert_alike(spread.filled(), alone.filled())
    assert spread.events().iloc[:3, :4].equals(alone.events().iloc[:3, :4])
    with pytest.warns(DataWarning, match="'c3'"):
        new = [spread.apply(frame.drop(columns="c3").assign(more=1.0)) for frame in (dd.from_pandas(FRAME, 2), FRAME)]
    assert_alike(new[0].cleaned(), new[1].cleaned())

    spread.save(tmp_path / "fit")
    assert main(["export", str(tmp_path / "fit"), "-o", str(tmp_path / "x.parquet"), "--part", "cleaned"]) == 0
    pd.testing.assert_frame_equal(
        pd.read_parquet(tmp_path / "x.parquet"), alone.cleaned(), atol=0.02, check_freq=False, check_dtype=False
    )


@pytest.mark.slow
def test_uneven_shuffled_and_textual_partitions(client, tmp_path):
    frame = FRAME.reset_index(drop=True).assign(key=np.random.default_rng(0).permutation(900))
    frame["c0"] = [str(value) if value == value and i > 200 else "n/a" for i, value in enumerate(frame["c0"])]
    lazy = dd.from_pandas(frame, 6).query("not 300 <= index < 450")
    assert fit(lazy.drop(columns="key")).cleaned().map_partitions(len).compute().tolist() == [
        150,
        150,
        0,
        150,
        150,
        150,
    ]
    lazy = lazy.set_index("key")
    eager = lazy.compute()
    r = decompose(lazy)
    assert r.shape == (750, 20)
    assert_alike(r.like_input(r.low_rank()), (alone := decompose(eager)).like_input(alone.low_rank()))
    saved = submit(lazy, method="fit", output=tmp_path / "out").result(120)
    assert list(saved.like_input(saved.low_rank())["label 0"]) == list(eager.index)

    frame.loc[899, "c0"] = "broken"
    with pytest.warns(DataWarning, match="passed through and not fitted: 'c0'"):
        assert fit(dd.from_pandas(frame.drop(columns="key"), 6)).shape == (900, 19)


def test_the_parts_outlive_their_answer(client):
    for lazy in (dd.from_pandas(FRAME, 2), dd.from_pandas(FRAME.reset_index(), 2).set_index("c0")):
        cleaned = fit(lazy.fillna({"c1": 0})).cleaned()
        gc.collect()
        assert len(cleaned.compute()) == 900


def test_labels_never_part_from_their_rows(client):
    frame = pd.DataFrame(np.nan_to_num(X)).add_prefix("c")
    with dask.config.set({"dataframe.shuffle.method": "disk"}):
        filled = dd.from_pandas(frame.assign(g=np.arange(900) % 7), 12).groupby("g")[list(frame)].ffill()
        low = fit(filled).low_rank().compute()
    assert np.median(abs(low - frame.loc[low.index]), axis=1).max() < 0.5
    with pytest.raises(ValueError, match="call persist"):
        fit(dd.from_pandas(frame, 2).map_partitions(lambda part: part.sample(frac=1)))


def test_the_estimator_takes_a_dask_frame(client):
    numbers = dd.from_pandas(FRAME.drop(columns="site"), 2)
    model = RobustPCA(2.5, 0.1).fit(numbers)
    assert list(model.feature_names_in_) == list(numbers.columns) and isinstance(model.transform(numbers), da.Array)


def write_parts(folder, rows=3000):
    """With a counter, a hive key, numbers as text, a type that differs by part, and a code that one cell holds.
    Some columns show their nature only in some rows."""
    values = planted(rows, 12, 2, noise=0.1)[0]
    values[1234, 3] = -9999
    frame = (
        pd.DataFrame(values)
        .add_prefix("c")
        .assign(c1=lambda f: f.c1.astype(str), tag=lambda f: "r" + f.index.astype(str))
    )
    frame.insert(0, "counter", np.arange(rows))
    frame["hourly"], frame["rare"] = np.where(frame.index % 6 == 3, values[:, 0], np.nan), np.nan
    frame.loc[1500, "rare"], frame["status"] = 0.5, np.where(frame.index % 3, "ok", "1")
    for i, lo in enumerate(range(0, rows, 700)):
        (folder / f"day={i}").mkdir(parents=True)
        part = frame.iloc[lo : lo + 700].astype({"c5": "f4" if i else "f8"})
        pq.write_table(
            pa.Table.from_pandas(part, preserve_index=False), folder / f"day={i}/0.parquet", row_group_size=300
        )


@pytest.mark.parametrize("sample", [10**6, 2000])
def test_row_groups_read_as_the_whole_table_does(sample, client, tmp_path, monkeypatch):
    monkeypatch.setattr(row_groups, "SAMPLE_CELLS", sample)
    monkeypatch.setattr(row_groups, "FEWEST_ROWS", 100)
    monkeypatch.setattr(parquet, "CHUNK_ENTRIES", sample)
    write_parts(tmp_path / "x")
    whole, spread = open_input(tmp_path / "x"), parquet.on_workers(tmp_path / "x", client, OPTIONS, lambda _: None)
    assert np.isnan(whole.matrix[1234, 3]) and spread.matrix.numblocks[0] == 13
    np.testing.assert_array_equal(spread.matrix.compute(), whole.matrix)
    assert spread.form.margins().beside.equals(whole.form.margins().beside) and spread.form.header == whole.form.header
    assert spread.form.names(0, [2999, 5]) == whole.form.names(0, [2999, 5])


def test_the_workers_find_the_same_worst_events(client, monkeypatch):
    monkeypatch.setattr("splitspcp.runtimes.events.GROUP_SIGNS", 30)
    frame = FRAME.copy()
    frame.iloc[300:380, 5] += 3
    frame.iloc[500:560, 7] = 0.25
    contents = fit(dd.from_pandas(frame, 3))._contents
    every, worst = contents.events(), worst_events(contents.located_events(), 50, lambda *_: None)
    assert worst.total == len(every) > 50 and (worst.events == every[:50]).all()


@pytest.mark.slow
def test_the_command_on_parquet(client, tmp_path):
    write_parts(tmp_path / "x")
    alone = spcp_json("fit", "x", "-o", "alone", cwd=tmp_path)
    for name, flags, ranks in (("dask", ("--scheduler", client.scheduler.address), None), ("mpi", (), 2)):
        facts = spcp_json("fit", "x", "-o", name, *flags, ranks=ranks, cwd=tmp_path)
        assert (facts["read"], facts["rank"], len(facts["devices"])) == (alone["read"], alone["rank"], 2)
        listed, wanted = (pd.read_csv(tmp_path / each / "events.csv")[:20] for each in (name, "alone"))
        assert facts["events"] == pytest.approx(alone["events"], rel=0.01)
        assert len(set(listed["start"]) & set(wanted["start"])) >= 18
        ours, theirs = (f.like_input(f.low_rank()) for f in (load(tmp_path / name), load(tmp_path / "alone")))
        assert ours.coords.to_dataset().identical(theirs.coords.to_dataset()) and abs(ours - theirs).max() < 0.02


def test_each_rank_reads_its_own_row_groups(tmp_path):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(120_000, 30))).add_prefix("c")
    (tmp_path / "x").mkdir()
    for i in range(6):
        frame.iloc[20_000 * i : 20_000 * (i + 1)].to_parquet(tmp_path / "x" / f"{i}.parquet", index=False)
    program("own_row_groups", tmp_path / "x", ranks=2)


@pytest.mark.slow
def test_frames_and_saved_answers_under_mpi(tmp_path):
    program("frames_and_stores", tmp_path, ranks=3)


def test_all_ranks_take_rank_0s_limit_of_silence():
    program("silence_of_rank_0", ranks=2)


@pytest.mark.parametrize("chunks", [(37, 7), ((5, 0, 600, 295), 20), -1])
def test_tsqr_and_rsvd_of_a_dask_array(chunks, client):
    A = np.nan_to_num(X)
    lazy = da.from_array(A, chunks)
    (Q, R), (q, r) = tsqr(lazy), tsqr(A)
    assert isinstance(Q, da.Array) and relative(Q.compute(), q) < 1e-10 and relative(R, r) < 1e-10
    assert relative(tsqr(da.ma.masked_greater(lazy, 7), compute_q=False)[1], r) < 1e-10
    (U, s, Vt), (u, values, vt) = rsvd(lazy, 3, power=1), rsvd(A, 3, power=1)
    assert isinstance(U, da.Array) and relative((U * s).compute() @ Vt, (u * values) @ vt) < 1e-8


def test_loading_in_chunks(client, tmp_path):
    stored = ratings(600, 120, 24000)[0]
    answers = fit(FRAME), decompose(X), fit(stored, unstored="missing"), decompose(stored, unstored="missing")
    for i, answer in enumerate(answers):
        answer.save(tmp_path / str(i))
        lazy, whole = load(tmp_path / str(i), chunks=250), load(tmp_path / str(i))
        assert lazy.U.chunks[0][0] == 250 and isinstance(lazy.sparse(), da.Array)
        np.testing.assert_allclose(lazy.low_rank().compute(), whole.low_rank(), atol=1e-5)
        assert abs(lazy.sparse().compute() - whole.sparse()).max() < 1e-5
    lazy = load(tmp_path / "0", chunks="auto")
    assert isinstance(lazy.like_input(lazy.cleaned()).data, da.Array)
    np.testing.assert_allclose(lazy.pca().explained_variance, answers[0].pca().explained_variance, rtol=1e-5)
    for data in (X, da.from_array(X, 400)):
        assert decompose(data, warm_start=load(tmp_path / "1", chunks=250)).iterations < answers[1].iterations
    with pytest.raises(ValueError, match="chunks must be"):
        load(tmp_path / "0", chunks=0)
