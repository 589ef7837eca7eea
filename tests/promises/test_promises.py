"""What an earlier release ran or stored still works. Nothing in tests/stored/ is ever regenerated."""

import pickle
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from launch import finish, start
from problems import relative

from splitspcp import decompose, load, pcp
from splitspcp.cli import main

STORED = Path(__file__).parents[1] / "stored"
X = np.load(STORED / "x.npy")


def test_a_program_of_the_first_release(tmp_path):
    assert finish(start(sys.executable, Path(__file__).with_name("program_of_0_1.py"), tmp_path))[0] == "ran\n"


def test_an_estimator_pickled_by_the_first_release():
    raw = (STORED / "estimator-0.1.pickle").read_bytes()  # our own, with what it then gave
    assert b"splitspcp.estimator" in raw and b"splitspcp.model.projection" in raw
    model, scores, costs = pickle.loads(raw)
    np.testing.assert_allclose(model.transform(X), scores, atol=1e-5)
    np.testing.assert_allclose(model.score_samples(X), costs, rtol=1e-6)
    assert model.get_params()["refit"] is False and model.fit(X).converged_


def test_estimators_on_fit_pickled_by_the_second_release():
    for model, transformed in pickle.loads((STORED / "estimators-with-refit-0.1.pickle").read_bytes()):
        np.testing.assert_allclose(model.transform(X), transformed, atol=1e-5)


def pickled_by_0_2(name):
    """An object that commit 029679f pickled, and what it then gave."""
    return pickle.loads((STORED / "pickles-0.2" / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("kind", ["array", "wide", "masked", "complex", "sigma", "frame", "sparse", "cube"])
def test_fits_pickled_by_0_2(kind, tmp_path):
    fitted, parts = pickled_by_0_2(f"fit-{kind}")
    fitted.save(tmp_path / "saved")
    for answer in (fitted, pickle.loads(pickle.dumps(fitted)), load(tmp_path / "saved")):
        for name, expected in parts.items():
            found = answer.matrix(name)
            found = found.toarray() if hasattr(found, "toarray") else found
            np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-6)
        assert answer.summary()["rank"] == len(fitted.s)
    if kind == "frame":
        assert list(fitted.cleaned().columns[[0, -1]]) == ["c0", "site"]
        assert fitted.apply(fitted.cleaned()).alarm().mean() < 0.2
    if kind == "cube":
        assert fitted.filled().dims == ("time", "y", "x")


@pytest.mark.parametrize("kind", ["convex", "refit", "updated", "imputer"])
def test_estimators_pickled_by_0_2(kind):
    estimator, answers = pickled_by_0_2(f"estimator-{kind}")
    for method, expected in answers.items():
        np.testing.assert_allclose(getattr(estimator, method)(X), expected, rtol=1e-5, atol=1e-5)
    assert len(estimator.fit(X).transform(X)) == len(X)


def test_other_answers_pickled_by_0_2():
    model, abnormality = pickled_by_0_2("model")
    np.testing.assert_allclose(model.apply(X).abnormality(), abnormality, rtol=1e-6)
    for answer, parts in map(pickled_by_0_2, ("result", "applied")):
        for name, expected in parts.items():
            np.testing.assert_allclose(getattr(answer, name)(), expected, rtol=1e-6, atol=1e-9)


def test_result_and_checkpoint_version_1(tmp_path):
    r = load(STORED / "result-1")
    assert r.converged and relative(r.low_rank(), decompose(X, r.lam_l, r.lam_s).low_rank()) < 1e-2
    R = np.nan_to_num(X - r.low_rank())
    np.testing.assert_allclose(r.sparse(), R - np.clip(R, -r.lam_s, r.lam_s), atol=1e-12)
    r.save(tmp_path / "again")
    resumed = decompose(X, checkpoint=shutil.copytree(STORED / "checkpoint-1", tmp_path / "state"))
    assert resumed.converged and resumed.resumed_from == 4


def test_checkpoint_version_2(tmp_path):
    resumed = pcp(X, checkpoint=shutil.copytree(STORED / "checkpoint-2", tmp_path / "state"))
    assert resumed.converged and resumed.resumed_from == 20 and resumed.iterations <= 1.3 * pcp(X).iterations


def test_result_version_2():
    r = load(STORED / "result-2")
    R = np.nan_to_num(X - r.low_rank())
    np.testing.assert_allclose(r.sparse().toarray(), R - np.clip(R, -r.lam_s, r.lam_s), atol=1e-12)


@pytest.mark.parametrize("name", ["result-1-cube", "result-3"])
def test_the_result_of_a_cube(name, tmp_path):
    r = load(STORED / name)
    r.save(tmp_path / "again")
    for answer in (r, load(tmp_path / "again")):
        low = answer.like_input(answer.low_rank())
        R = np.nan_to_num(X.T.reshape(low.shape) - low)
        np.testing.assert_allclose(answer.sparse(), R - np.clip(R, -r.lam_s, r.lam_s), atol=1e-12)
        assert (low.name, low.dims, low.attrs) == ("sst", ("time", "y", "x"), {"units": "K"})
        assert low["time"][1] == np.datetime64("2020-01-02") and low["x"][1] == 0.5


@pytest.mark.parametrize("name", ["fit-1", "fit-2", "fit-3"])
def test_fits(name, tmp_path):
    fitted = load(STORED / name)
    with np.load(STORED / f"{name}-parts.npz") as parts:
        for part in parts:
            np.testing.assert_allclose(getattr(fitted, part)(), parts[part], rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(fitted.residual(), X - fitted.low_rank(), atol=1e-12)
    assert fitted.like_input(fitted.noise())["column"][0] == "c0"
    assert main(f"export {STORED / name} -o {tmp_path}/c.parquet --part cleaned".split()) == 0
    table = pd.read_parquet(tmp_path / "c.parquet")
    np.testing.assert_array_equal(table.filter(regex="^c"), fitted.cleaned())
    assert name == "fit-1" or table.iloc[0, 1] == pd.Timestamp("2020", tz="Asia/Tokyo")


def test_fit_version_4_with_a_contamination():
    fitted = load(STORED / "fit-4")
    assert fitted.start == "Split-SPCP"
    with np.load(STORED / "fit-4-parts.npz") as parts:
        for part in parts:
            np.testing.assert_allclose(getattr(fitted, part)(), parts[part], rtol=1e-6, atol=1e-12)


def test_an_old_fit_can_be_saved_again(tmp_path):
    load(STORED / "fit-3").save(tmp_path / "again")
    again = load(tmp_path / "again")
    assert again.summary()["start"] == "medians"
    np.testing.assert_array_equal(again.cleaned(), load(STORED / "fit-3").cleaned())


def test_model_and_applied_version_2():
    """Their history marked its gaps with −999."""
    model, applied = load(STORED / "model-2"), load(STORED / "applied-2")
    coded = np.nan_to_num(X[-8:], nan=-999)
    np.testing.assert_allclose(model.apply(coded).abnormality(), applied.abnormality(), rtol=1e-7)
    np.testing.assert_allclose(model.apply(X[-8:]).filled(), applied.filled(), rtol=1e-7)


def test_model_and_applied_version_1():
    model, applied = load(STORED / "model-1"), load(STORED / "applied-1")
    with np.load(STORED / "applied-1-parts.npz") as parts:
        for answer in (applied, model.apply(X[-8:])):
            for part in parts:
                np.testing.assert_allclose(getattr(answer, part)(), parts[part], rtol=1e-7, atol=1e-10)
    assert model.updated(X).rank == model.rank


def test_the_model_of_a_table_of_release_0_2(tmp_path):
    """It has skewed, counted, mostly zero and yes/no columns, and the new rows have entries beyond their range."""
    today, model = pd.read_csv(STORED / "table-0.2/today.csv"), load(STORED / "table-0.2/model")
    model.save(tmp_path / "again")
    with np.load(STORED / "table-0.2/parts.npz") as parts:
        for applied in (model.apply(today), load(tmp_path / "again").apply(today)):
            for part in parts:
                np.testing.assert_allclose(getattr(applied, part)(), parts[part], rtol=1e-5, atol=1e-6)


def test_a_fit_a_model_and_an_applied_fit_with_regimes():
    with np.load(STORED / "fit-5-parts.npz") as of_fit, np.load(STORED / "applied-3-parts.npz") as of_new:
        answers = load(STORED / "fit-5"), load(STORED / "applied-3"), load(STORED / "model-3").apply(of_new["X"])
        for answer, parts in zip(answers, (of_fit, of_new, of_new), strict=True):
            for part in of_fit:
                np.testing.assert_allclose(getattr(answer, part)(), parts[part], rtol=1e-4, atol=1e-6)


@pytest.mark.filterwarnings("ignore::splitspcp.DataWarning")
def test_a_fit_a_model_and_an_applied_fit_with_an_angle_and_a_meter():
    fitted, model = load(STORED / "fit-6"), load(STORED / "model-4")
    assert fitted.kinds[-2:] == model.kinds[-2:] == ["angle", "meter"]
    with np.load(STORED / "fit-6-parts.npz") as parts:
        np.testing.assert_allclose(fitted.low_rank(), parts["low_rank"], rtol=1e-6)
        # Its model is learnt again, so its fills may change a little.
        assert np.mean(np.abs(fitted.filled() - parts["filled"]) < 0.1 * parts["filled"].std(axis=0)) > 0.99
    with np.load(STORED / "applied-4-parts.npz") as parts:
        new = pd.DataFrame(parts["X"], parts["times"], ["s0", "s1", "s2", "wind_dir", "kWh"])
        for applied in (load(STORED / "applied-4"), model.apply(new)):
            np.testing.assert_allclose(applied.abnormality(), parts["abnormality"], rtol=1e-5)
            np.testing.assert_allclose(applied.filled(), parts["filled"], rtol=1e-5)
