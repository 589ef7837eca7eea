"""The arguments of `fit`, its store, and `spcp fit`."""

import json
import pickle
import re
import shutil

import h5py
import numpy as np
import pandas as pd
import pytest
from problems import data_file, relative
from scipy.sparse import csr_array
from sklearn.decomposition import PCA
from truths import truth

from splitspcp import ConvergenceWarning, DataWarning, decompose, fit, load
from splitspcp.cli import main
from splitspcp.refit.linear import PARTS
from splitspcp.runtimes import devices

X, L, *_ = truth(0, 900, 40, 3, missing=0.05)


def test_rank_and_max_rank():
    assert [fit(X, rank=k).rank for k in (2, 5)] == [2, 5]
    with pytest.warns(ConvergenceWarning, match="raise max_rank"):
        assert fit(X, max_rank=2).rank == 2


def test_a_mask_is_as_good_as_nan_and_x_is_left_alone():
    junk = np.nan_to_num(X, nan=np.inf)
    np.testing.assert_allclose(fit(junk, mask=~np.isnan(X)).cleaned(), fit(X).cleaned(), atol=1e-6)
    assert np.isinf(junk).sum() == np.isnan(X).sum()


@pytest.mark.parametrize("data", [X, X.T, truth(0, 9000, 60, 4).X.astype("f4")], ids=["tall", "wide", "sampled"])
def test_compiled_kernels_and_threads_give_what_numpy_does(data, monkeypatch):
    monkeypatch.setattr(devices, "SMALL_JOB", np.inf)
    plain = fit(data, threads=1)
    monkeypatch.setattr(devices, "SMALL_JOB", 0)
    assert relative(fit(data, threads=3).low_rank(), plain.low_rank()) < 2e-3


def test_a_callback_can_stop_it():
    fitted = fit(truth(0, 9000, 60, 4).X, callback=lambda entry: entry["iteration"] == 1)
    assert fitted.status == "stopped" and fitted.passes == 1 and fitted.rank == 4


@pytest.mark.parametrize("data", [X, X.T, X * (1 + 1j)], ids=["tall", "wide", "complex"])
def test_a_fit_opens_without_x(data, tmp_path):
    fitted = fit(data)
    fitted.save(tmp_path / "a")
    back = load(tmp_path / "a")
    assert json.loads(json.dumps(fitted.summary())) == back.summary() and "proved" not in back.message
    for part in PARTS:
        whole = getattr(fitted, part)()
        for rows in (slice(None), slice(3, 30, 4), 5):
            np.testing.assert_allclose(getattr(back, part)(rows), whole[rows], rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        (np.where(np.arange(40) == 4, np.inf, X), {}, "infinite value at row 0, column 4"),
        (X * np.nan, {}, "nothing is observed"),
        (X[0], {}, "2-D"),
        (X, {"rank": 41}, "exceeds"),
        (X, {"unstored": "missing"}, "needs a sparse matrix"),
        (X, {"sigma": 0 * X}, "sigma is zero or negative"),
        (X, {"sigma": np.ones(7)}, r"sigma has shape \(7,\)"),
        (X * 1j, {"sigma": 1.0}, "needs real numbers"),
        (X[None], {"axis": "time"}, "choose from 0, 1, 2"),
    ],
)
def test_bad_input_names_its_cause(data, options, cause):
    with pytest.raises(ValueError, match=cause):
        fit(data, **options)


def test_decompose_points_to_fit():
    with pytest.warns(DataWarning, match="L = 0.*`fit`"):
        decompose(np.random.default_rng(0).poisson(0.1, (300, 60)))
    with pytest.warns(DataWarning, match="1 row.*invented"):
        decompose(np.vstack([X, np.full(40, np.nan)]))


def test_the_command_and_its_report(tmp_path, capsys):
    header = ",".join(["<b>", *(f"c{j}" for j in range(39))])
    np.savetxt(
        tmp_path / "x.csv",
        np.column_stack([X[:, 0] + 9 * (np.arange(900) % 9 == 0), X[:, 1:]]),
        delimiter=",",
        header=header,
        comments="",
    )
    assert main(f"fit {tmp_path}/x.csv -o {tmp_path}/out --json".split()) == 0
    facts = json.loads(capsys.readouterr().out)
    assert facts["rank"] == 3 and facts["read"]["missing"] == np.isnan(X).sum()
    assert facts.pop("events") == len((tmp_path / "out" / "events.csv").read_text().splitlines()) - 1
    assert main(f"info {tmp_path}/out --json".split()) == 0 and json.loads(capsys.readouterr().out) == facts
    page = (tmp_path / "out" / "report.html").read_text()
    assert re.search(r'</h1>\s*<p class="lead">This 900 × 40 matrix is made of 3 patterns', page)
    assert page.count("<svg") == 2 and page.count("data:image/png") == 1 + page.count('alt="The series')
    assert "&lt;b&gt;" in page and "<b>" not in page
    assert main(f"fit {tmp_path}/x.csv -o {tmp_path}/out --force".split()) == 0


@pytest.mark.parametrize("name", ["water-treatment.data", "nitime_fmri1.nii.gz"])
def test_real_files(name, tmp_path):
    assert main(["fit", str(data_file(name)), "-o", str(tmp_path / "out")]) == 0
    assert load(tmp_path / "out").status == "settled" and 0 < load(tmp_path / "out").outlier_share < 0.1


def test_history_counts_the_samples_sweeps_too():
    heard = []
    fitted = fit(truth(0, 9000, 60, 4).X, callback=heard.append)
    assert heard == fitted.history and [entry["iteration"] for entry in heard] == list(range(1, len(heard) + 1))
    assert heard[0]["rows"] == fitted.sample_rows < 9000 and sum(e["rows"] == 9000 for e in heard) == fitted.passes


@pytest.mark.parametrize("shape", [(900, 40), (40, 900), (20000, 40)])
def test_the_share_of_outliers_is_what_cleaned_changes(shape):
    data = truth(2, *shape, 3, missing=0.05).X
    fitted = fit(data)
    changed = np.count_nonzero((fitted.cleaned() != data) & np.isfinite(data)) / fitted.observed
    assert fitted.outlier_share == pytest.approx(changed, rel=2e-3) and f"{100 * changed:.2g}%" in fitted.message


def with_known_errors(m, n):
    rng, low = np.random.default_rng(3), truth(3, m, n, 3).L
    sigma = 0.1 * np.exp(rng.normal(size=(m, n)))
    return low + sigma * rng.normal(size=(m, n)) + 8 * (rng.random((m, n)) < 0.02), sigma, low


@pytest.mark.parametrize("shape", [(1500, 100), (100, 1500), (6000, 100)])
def test_known_errors_cut_the_error_to_a_third(shape, tmp_path):
    data, sigma, low = with_known_errors(*shape)
    fitted = fit(data, sigma=sigma)
    assert fitted.rank == 3 and relative(fitted.low_rank(), low) < relative(fit(data).low_rank(), low) / 3
    assert np.median(fitted.noise() / sigma) == pytest.approx(1, abs=0.05)
    assert np.mean(np.abs(fitted.low_rank() - low) < 1.96 * fitted.standard_error()) == pytest.approx(0.95, abs=0.02)
    fitted.save(tmp_path / "a")
    for part in PARTS:
        np.testing.assert_allclose(getattr(load(tmp_path / "a"), part)(), getattr(fitted, part)(), atol=1e-9)
    np.testing.assert_allclose(fitted.residual(), data - fitted.low_rank(), atol=1e-12)


def test_sigma_in_every_form(tmp_path):
    data, sigma, _ = with_known_errors(300, 20)
    sigma[5, 6] = np.nan
    expected = fit(data, sigma=sigma).cleaned()
    assert expected[5, 6] != data[5, 6]
    frame, errors = (pd.DataFrame(a).rename(columns="c{}".format) for a in (data, sigma))
    np.testing.assert_allclose(fit(frame, sigma=errors.iloc[::-1, ::-1]).cleaned(), expected, atol=1e-6)
    stored = fit(csr_array(data), sigma=csr_array(sigma), unstored="missing")
    assert relative(stored.cleaned(), expected) < 1e-2
    assert relative(fit(frame, sigma=errors.median()[::-1]).low_rank().to_numpy(), fit(data).low_rank()) < 0.05
    np.save(tmp_path / "x.npy", data), np.save(tmp_path / "s.npy", sigma)
    assert main(f"fit {tmp_path}/x.npy --sigma {tmp_path}/s.npy -o {tmp_path}/out".split()) == 0
    np.testing.assert_allclose(load(tmp_path / "out").cleaned(), expected, atol=1e-6)


@pytest.mark.parametrize("cube", [False, True])
def test_pca_is_that_of_the_low_rank_part(cube):
    data = truth(0, 60, 48, 3).X + 20
    fitted = fit(data.reshape(60, 6, 8) if cube else data)
    found, low = fitted.pca(), fitted.low_rank().reshape(60, 48)
    theirs = PCA(3).fit(low)
    np.testing.assert_allclose(found.mean + found.scores @ found.loadings, low, atol=1e-9)
    np.testing.assert_allclose(found.explained_variance[:3], theirs.explained_variance_)
    np.testing.assert_allclose(np.abs(found.scores[:, :3]), np.abs(theirs.transform(low)), atol=1e-8)
    assert found.explained_variance_ratio.sum() == pytest.approx(0.99, abs=0.003)


def test_a_fit_is_pickled_with_its_x(tmp_path):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        fits = [fit(pd.DataFrame(X)), fit(file.create_dataset("x", data=X))]
        fits[0].save(tmp_path / "a")
        fits.append(load(tmp_path / "a"))
        expected, pickles = [each.cleaned() for each in fits], [pickle.dumps(each) for each in fits]
    shutil.rmtree(tmp_path / "a")
    for raw, cleaned in zip(pickles, expected, strict=True):
        np.testing.assert_array_equal(pickle.loads(raw).cleaned(), cleaned)


def test_sigma_goes_with_masks():
    data, sigma, _ = with_known_errors(300, 20)
    seen = np.random.default_rng(0).random(data.shape) < 0.8
    assert fit(data, sigma=sigma * seen, mask=seen).observed == seen.sum()
    assert fit(np.ma.array(data, mask=~seen), sigma=sigma * seen).observed == seen.sum()
    assert fit(data, sigma=np.ma.array(sigma, mask=~seen)).observed == seen.sum()
