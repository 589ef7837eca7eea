import json
import pickle

import numpy as np
import pandas as pd
import plant
import polars as pl
import pytest
import xarray as xr
from series import rms, sensors, with_gaps

from splitspcp import DataWarning, Fit, RobustPCA, fit, load
from splitspcp.predictive.density import Factored, Mixture
from splitspcp.predictive.parts import PARTS


def planted(seed, m, n, k=4):
    """X, and its L."""
    rng = np.random.default_rng(seed)
    L = rng.standard_normal((m, k)) @ rng.standard_normal((k, n))
    return L + 0.1 * rng.standard_normal((m, n)), L


def spoiled(X, seed=0):
    return with_gaps(X + 10 * (np.random.default_rng(seed).random(X.shape) < 0.02), 0.05, seed)


@pytest.fixture(scope="module")
def logs():
    """A fit of a history in order, and new rows."""
    dates = pd.date_range("2024", periods=1400, freq="h")
    frame = pd.DataFrame(20 + sensors(m=1400), dates, list("abcdefghijkl"))
    return fit(frame[:1200]), frame[1200:]


@pytest.mark.parametrize("history", ["clean", "spoiled"])
def test_the_plant(history):
    histories, normal, faults = plant.runs()
    fitted = fit(histories[history])
    assert plant.found(lambda rows: fitted.apply(rows).abnormality(), normal, faults) >= 0.8
    assert fitted.apply(normal).alarm().mean() <= 0.06
    assert fitted.apply(faults[3, plant.FAULT_STARTS :]).blame().mean(axis=0).argmax() == 50


@pytest.mark.parametrize(
    ("m", "n", "dirty"), [(2000, 30, False), (2000, 30, True), (300, 400, False), (1000, 6, False)]
)
def test_the_limit_holds_on_independent_rows(m, n, dirty):
    X = planted(m + n, m + 8000, n, 2 if n < 10 else 4)[0]
    applied = fit(spoiled(X[:m]) if dirty else X[:m]).apply(X[m:])
    assert 0.005 <= applied.alarm().mean() <= 0.02 and 0.07 <= applied.alarm(0.1).mean() <= 0.13


@pytest.mark.parametrize("n", [20, 300])
def test_the_parts_of_new_rows(n):
    X, L = planted(1, 1500, n)
    new, outliers = spoiled(X[1000:]), np.abs(spoiled(X[1000:]) - X[1000:]) > 5
    fitted, gaps = fit(spoiled(X[:1000], 1)), np.isnan(new)
    applied = fitted.apply(new)
    error = applied.low_rank() - L[1000:]
    assert rms(error) < 1.1 * rms(fitted.low_rank() - L[:1000])
    assert 0.9 < np.mean(np.abs(error) < 1.96 * applied.standard_error()) < 0.98
    assert np.mean((applied.sparse() != 0) != outliers) < 0.001 and rms(applied.cleaned() - X[1000:]) < 0.04
    np.testing.assert_array_equal(applied.filled()[~gaps], new[~gaps])
    below, above = applied.interval()
    assert 0.92 < np.mean(((below < X[1000:]) & (above > X[1000:]))[gaps]) < 0.98
    np.testing.assert_allclose(applied.blame().sum(axis=1), 1)
    single = outliers.sum(axis=1) == 1
    assert (applied.blame()[single].argmax(axis=1) == outliers[single].argmax(axis=1)).all()
    assert applied.alarm()[outliers.any(axis=1)].all()


def test_distances_are_those_of_the_observed_entries():
    from splitspcp.kernels.distances import distances

    rng = np.random.default_rng(0)
    W, Z = rng.standard_normal((7, 3)), with_gaps(rng.standard_normal((60, 7)), 0.4)
    Z[0] = np.nan
    covariance, free, zero, one = W @ W.T + np.eye(7), np.isnan(Z), np.zeros(7), np.ones(7)
    exact = [z[~at] @ np.linalg.solve(covariance[np.ix_(~at, ~at)], z[~at]) for z, at in zip(Z, free, strict=True)]
    full, factored = Mixture(one[:1], zero[None], np.linalg.inv(covariance)[None]), Factored(zero, one, W)
    for found in (
        full.distances(Z, free),
        factored.distances(Z, free),
        distances(Z, zero, one, full.precisions[0], 1e9)[0],
    ):
        np.testing.assert_allclose(found, exact, atol=1e-10)
    np.testing.assert_allclose(full.conditioned(Z, free), factored.conditioned(Z, free), atol=1e-10)


def test_pieces_and_streams_give_the_same_abnormality_and_never_look_ahead(logs):
    fitted, new = logs
    new = new.mask(np.isnan(with_gaps(new.to_numpy())))
    whole = fitted.apply(new).abnormality()
    assert fitted._contents.monitor.memory and whole.index.equals(new.index)
    for size in (20, 1):
        piece, found = None, []
        for first in range(0, len(new), size):
            found.append((piece := fitted.apply(new[first : first + size], after=piece)).abnormality())
        np.testing.assert_allclose(pd.concat(found), whole, rtol=1e-9)
    lines = new.to_csv(sep=";", decimal=",").splitlines(), new.to_json(orient="records", lines=True).splitlines()
    lines += (new.to_csv(header=False).splitlines(), new[new.columns[::-1]].itertuples())
    for items in (new, new.to_numpy(), new.to_dict("records"), *lines):
        np.testing.assert_allclose([answer["abnormality"] for answer in fitted.stream(items)], whole, rtol=1e-6)
    np.testing.assert_allclose(fitted.apply(new[::-1]).abnormality()[::-1], whole)


def test_a_bad_line_does_not_end_the_stream(logs):
    fitted, new = logs
    head, first, second = new[:2].assign(d=[new["d"].iloc[0], 99]).to_csv().splitlines()
    answers = list(fitted.stream([head, "1,2", first.replace(",", ",x", 1), "{", "", '{"z": 1}', first, second]))
    assert [answer["line"] for answer in answers if "error" in answer] == [2, 3, 4, 6]
    assert not answers[-2]["alarm"] and answers[-1]["alarm"] and list(answers[-1]["blame"]) == ["d"]
    assert answers[-1]["labels"] == {"": str(new.index[1])} and json.dumps(answers, allow_nan=False)


def test_a_message_in_a_stream_is_no_header_and_labels_are_json(logs):
    fitted, new = logs
    first, second = new[:2].to_csv(header=False, index=False).splitlines()
    last = json.dumps({**new.iloc[2].to_dict(), "meta": {"gain": [np.nan]}})
    answers = list(fitted.stream([first, "sensor d restarted", second, last]))
    assert ["error" in answer for answer in answers] == [False, True, False, False]
    assert answers[-1]["labels"] == {"meta": {"gain": [None]}}


def test_a_streamed_map_must_be_on_the_grid():
    cube = xr.DataArray(planted(0, 300, 12, 2)[0].reshape(300, 3, 4), {"lat": [10, 20, 30]}, ("time", "lat", "lon"))
    right, turned, flipped = fit(cube).stream([cube[0], cube[0].T, cube[0, ::-1]])
    assert right["abnormality"] > 0 and "error" not in turned and "same grid" in flipped["error"]


def test_an_estimator_on_pixels_that_are_nearly_always_blank():
    from sklearn.datasets import load_digits

    X, model = load_digits().data, RobustPCA(refit=True)
    for batch in np.split(X[:400], [200, 202, 207]):
        model.partial_fit(batch)
    assert np.isfinite(model.score_samples(X[400:600])).all()


def test_columns_are_matched_by_name(logs):
    fitted, new = logs
    plain, shuffled = fitted.apply(new), new[new.columns[::-1]].assign(extra=1.5, note="x")
    applied = fitted.apply(shuffled)
    pd.testing.assert_series_equal(applied.abnormality(), plain.abnormality())
    assert applied.low_rank().columns.equals(shuffled.columns) and (applied.cleaned()["extra"] == 1.5).all()
    np.testing.assert_allclose(applied.low_rank()[new.columns], plain.low_rank())
    assert not applied.blame()["extra"].any() and (applied.blame()["note"] == "x").all()
    for lacking in (new.drop(columns="c"), pl.from_pandas(new.drop(columns="c"))):
        with pytest.warns(DataWarning, match="'c'"):
            assert rms(np.asarray(fitted.apply(lacking).filled()["c"]) - new["c"]) < 0.2
    assert len(fitted.apply(new.iloc[0]).alarm()) == len(fitted.apply(new.to_numpy()[0]).alarm()) == 1
    for bad, message in (
        (new.add_prefix("x"), "none of"),
        (np.ones((3, 5)), "12 columns"),
        (np.ones((3, 4, 5)), "table"),
    ):
        with pytest.raises(ValueError, match=message):
            fitted.apply(bad)


@pytest.mark.parametrize(("gain", "shift", "words"), [(1.8, 32, "1.8 ×"), (1e-3, 0, "0.00"), (1, 273.15, "273")])
def test_other_units_are_named(logs, gain, shift, words):
    fitted, new = logs
    with pytest.warns(DataWarning, match=f"'e' seems to be in other units.*{words[:3]}|'e' seems.* 1.79"):
        fitted.apply(new.assign(e=gain * new["e"] + shift))
    assert not fitted.apply(new.assign(e=new["e"] + 3)).findings


def test_events_and_a_saved_answer(logs, tmp_path):
    fitted, new = logs
    new = new.copy()
    new.iloc[50:90, 4] += 3
    new.iloc[100:104, 2] = np.nan
    applied = fitted.apply(new)
    applied.save(tmp_path / "a")
    for answer in (applied, load(tmp_path / "a")):
        assert answer.events().iloc[:, :4].to_numpy().tolist() == [["e", new.index[50], new.index[90], "offset"]]
        assert np.isnan(np.asarray(answer.filled(max_gap=3))).sum() == 4 and answer.alarm()[50:90].all()
        for part in PARTS:
            np.testing.assert_allclose(answer.matrix(part, slice(40, 120)), applied.matrix(part)[40:120])


def test_the_model_alone(tmp_path):
    X, sizes = planted(0, 6100, 10, 2)[0], []
    for m in (3000, 6000):
        fitted = fit(X[:m])
        fitted.save(tmp_path / str(m), data=False)
        sizes.append(sum(file.stat().st_size for file in (tmp_path / str(m)).rglob("*")))
    assert sizes[1] < 1.01 * sizes[0] < 100_000
    for model in (loaded := load(tmp_path / "6000"), pickle.loads(pickle.dumps(loaded))):
        np.testing.assert_allclose(model.Vt, fitted.Vt)
        np.testing.assert_allclose(model.apply(X[6000:]).abnormality(), fitted.apply(X[6000:]).abnormality())
        for part in ("low_rank", "filled", "events", "pca"):
            with pytest.raises(ValueError, match="model alone"):
                getattr(model, part)()
            assert isinstance(model, Fit) and not hasattr(model, part)


@pytest.mark.parametrize("shape", [(260, 6, 7), (200, 18, 20)])
def test_time_steps_of_a_cube(shape):
    X = planted(0, shape[0], shape[1] * shape[2])[0].reshape(shape)
    X[:, 0, :2] = np.nan
    cube = xr.DataArray(X, {"time": pd.date_range("2020", periods=len(X)), "y": range(shape[1])}, ("time", "y", "x"))
    new = cube[-20:].copy()
    new[5, 3, 4] += 5
    for wrap in (lambda c: c, lambda c: xr.Dataset({"a": c[:, :3].rename(y="z"), "b": 100 * c[:, 3:]})):
        applied = fit(wrap(cube[:-20])).apply(wrap(new))
        assert np.argmax(np.asarray(applied.abnormality())) == 5 and applied.alarm().sum() <= 3
        assert applied.events()["start"][0] == new["time"][5]
    assert rms((applied.cleaned()["b"] / 100 - cube[-20:, 3:]).values) < 0.02
    fitted = fit(cube[:-20])
    assert np.isnan(fitted.apply(new[0]).filled()[0, 0, 0]) and fitted.apply(X[-1]).blame().shape == (1, *shape[1:])
    with pytest.raises(ValueError, match="same grid"):
        fitted.apply(new[:, ::-1])


@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize(("n", "offset"), [(40, 0), (40, 5), (300, 0)])
def test_ten_updates_are_as_good_as_one_fit(n, offset, late):
    (X, L), rng = planted(n, 2600, n), np.random.default_rng(1)
    extra = late * (np.arange(2600) >= 1200)[:, None] * np.outer(rng.standard_normal(2600), rng.standard_normal(n))
    X, L = spoiled(X + extra + offset), L + extra + offset
    model, once = fit(X[:200]), fit(X[:2200])
    for first in range(200, 2200, 200):
        model = model.updated(X[first : first + 200])
    ours, theirs = (rms(each.apply(X[2200:]).low_rank() - L[2200:]) for each in (model, once))
    assert model.rank == once.rank == 4 + late + bool(offset) and ours < 1.05 * theirs
    assert model.apply(L[2200:] + 0.1 * rng.standard_normal((400, n))).alarm().mean() < 0.04


def test_forgetting_follows_a_new_state_and_one_wild_row_is_not_learnt():
    old, new = planted(0, 600, 20, 2)[0], planted(1, 1500, 20, 3)[0]
    model = fit(old)
    assert model.updated(new[:1]).apply(new[:1]).alarm().all()
    for first in range(0, 1200, 200):
        model = model.updated(new[first : first + 200], forget=0.95)
    assert model.rank == 3 and model.apply(old).alarm().mean() > 0.9 and model.apply(new[1200:]).alarm().mean() < 0.05
    with pytest.raises(ValueError, match="forget"):
        model.updated(new, forget=1)


@pytest.mark.filterwarnings("ignore::splitspcp.DataWarning")
@pytest.mark.parametrize("seed", range(20))
def test_any_small_history(seed):
    rng = np.random.default_rng(seed)
    m, n = rng.choice([3, 5, 12, 60]), rng.choice([1, 2, 5, 30])
    X = [
        rng.standard_normal((m, n)),
        np.outer(np.arange(m), 1 + np.arange(n)),
        sensors(seed, m, n) * 1e-9,
        np.ones((m, n)),
    ]
    X = X[seed % 4].astype(float)
    for model in (fitted := fit(X), fitted.updated(X)):
        applied = model.apply(np.vstack([X, np.full(n, np.nan), np.full(n, np.inf)]))
        assert np.isfinite(applied.abnormality()).all() and applied.abnormality().argmax() == m + 1
        assert all(np.isfinite(applied.matrix(part)[:-2]).all() for part in PARTS)


def test_the_estimator_as_an_outlier_detector():
    X, L = planted(0, 1600, 30)
    model, new = RobustPCA(refit=True), X[1200:].copy()
    for first in range(0, 1200, 300):
        model.partial_fit(X[first : first + 300])
    new[7, 3] += 2
    assert model.predict(new)[7] == -1 and np.mean(model.predict(new) == 1) > 0.97
    np.testing.assert_allclose(model.decision_function(new), model.score_samples(new) - model.offset_)
    assert model.n_components_ == 4 and rms(model.inverse_transform(model.transform(new)) - L[1200:]) < 0.042
    assert not hasattr(RobustPCA(), "predict")


EXTRA = {
    "constant": lambda X, rng: np.full(len(X), 230.1),
    "zero": lambda X, rng: np.zeros(len(X)),
    "copy": lambda X, rng: X[:, 0],
    "total": lambda X, rng: X[:, 3] + X[:, 4],
    "coarse": lambda X, rng: np.round(32 + 0.25 * rng.standard_normal(len(X))),
    "flag": lambda X, rng: 1.0 * (rng.random(len(X)) < 0.03),
}


@pytest.mark.parametrize("kind", EXTRA)
def test_a_degenerate_column_neither_blinds_it_nor_raises_alarms(kind):
    X = planted(0, 7000, 7, 2)[0]
    X[6500:, 1] += 1.5
    X = np.column_stack([X, EXTRA[kind](X, np.random.default_rng(1))])
    for model in (fitted := fit(X[:3000]), fitted.updated(X[3000:3500])):
        alarms = model.apply(X[3500:]).alarm()
        assert alarms[:3000].mean() < 0.025 and alarms[3000:].mean() > 0.95


def test_partial_fit_from_single_rows():
    X, model = planted(0, 1000, 8, 2)[0], RobustPCA(refit=True)
    for batch in np.split(X[:900], [1, 2, 4, 100, 400]):
        model.partial_fit(batch)
    assert np.mean(model.predict(X[900:]) == 1) > 0.95 and (model.predict(X[900:] + np.eye(8)[0] * 2) == -1).all()
