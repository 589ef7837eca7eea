"""The arguments of `fit`, its store, and `spcp fit`."""

import json
import re

import numpy as np
import pytest
from problems import data_file, relative
from truths import truth

from splitspcp import ConvergenceWarning, DataWarning, decompose, fit, load
from splitspcp.cli import main
from splitspcp.refit.parts import PARTS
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
    assert main(f"info {tmp_path}/out --json".split()) == 0 and json.loads(capsys.readouterr().out) == facts
    page = (tmp_path / "out" / "report.html").read_text()
    assert re.search(r'</h1>\s*<p class="lead">This 900 × 40 matrix is made of 3 patterns', page)
    assert page.count("data:image/png") == 2 and "&lt;b&gt;" in page and "<b>" not in page
    assert main(f"fit {tmp_path}/x.csv -o {tmp_path}/out --force".split()) == 0


@pytest.mark.parametrize("name", ["water-treatment.data", "nitime_fmri1.nii.gz"])
def test_real_files(name, tmp_path):
    assert main(["fit", str(data_file(name)), "-o", str(tmp_path / "out")]) == 0
    assert load(tmp_path / "out").status == "settled" and 0 < load(tmp_path / "out").outlier_share < 0.1
