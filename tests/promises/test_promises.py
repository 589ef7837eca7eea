"""What an earlier release ran or stored still works. Nothing in tests/stored/ is ever regenerated."""

import pickle
import shutil
import sys
from pathlib import Path

import numpy as np
from launch import finish, start
from problems import relative

from splitspcp import decompose, load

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


def test_result_and_checkpoint_version_1(tmp_path):
    r = load(STORED / "result-1")
    assert r.converged and relative(r.low_rank(), decompose(X, r.lam_l, r.lam_s).low_rank()) < 1e-2
    R = np.nan_to_num(X - r.low_rank())
    np.testing.assert_allclose(r.sparse(), R - np.clip(R, -r.lam_s, r.lam_s), atol=1e-12)
    r.save(tmp_path / "again")
    resumed = decompose(X, checkpoint=shutil.copytree(STORED / "checkpoint-1", tmp_path / "state"))
    assert resumed.converged and resumed.resumed_from == 4


def test_result_version_2():
    r = load(STORED / "result-2")
    R = np.nan_to_num(X - r.low_rank())
    np.testing.assert_allclose(r.sparse().toarray(), R - np.clip(R, -r.lam_s, r.lam_s), atol=1e-12)


def test_fit_version_1():
    fitted = load(STORED / "fit-1")
    with np.load(STORED / "fit-1-parts.npz") as parts:
        for name in parts:
            np.testing.assert_allclose(getattr(fitted, name)(), parts[name], rtol=1e-9, atol=1e-12)
    assert fitted.like_input(fitted.noise())["column"][0] == "c0"
