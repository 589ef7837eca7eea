"""Views, reports and plots."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from logs import log
from matplotlib.figure import Figure

import splitspcp

RISKY = "<script>$\\frac$</script>"  # it is neither valid as a formula, nor harmless as markup


def axes():
    return Figure().add_subplot()


def drawn(ax, label):
    return next(line for line in ax.lines if line.get_label() == label).get_xydata()


@pytest.fixture(scope="module")
def frame():
    found = log(np.random.default_rng(0), 500, 8).rename(columns={"s2": RISKY})
    found.iloc[30, 2] += 5
    found.iloc[100:104, 2] = np.nan
    return found


@pytest.fixture(scope="module")
def answers(frame):
    fitted, broken = splitspcp.fit(frame), frame.copy()
    broken.iloc[300:, 2] += 3
    return {"fit": fitted, "result": splitspcp.decompose(frame), "applied": fitted.apply(broken)}


@pytest.mark.parametrize("kind", ["fit", "result", "applied"])
def test_a_view_and_a_report_keep_text_as_text(answers, tmp_path, kind):
    answer = answers[kind]
    view, page = answer._repr_html_(), answer.report(tmp_path / "new" / "page.html").read_text()
    assert "500 × 8" in view and page.startswith("<!doctype html>") and "data:image/png" in page
    assert "<script" not in view + page
    assert kind != "applied" or "&lt;script&gt;" in view
    (tmp_path / "data.csv").write_text("1,2")
    with pytest.raises(ValueError, match="must end in .html"):
        answer.report(tmp_path / "data.csv")
    assert (tmp_path / "data.csv").read_text() == "1,2"


def test_each_plot_draws_into_the_given_axes(answers):
    wanted = {
        "fit": ["spectrum", "components", "outliers", "series", "convergence"],
        "result": ["spectrum", "components", "outliers", "series", "convergence"],
        "applied": ["abnormality", "outliers", "series"],
    }
    for kind, names in wanted.items():
        for name in names:
            ax = axes()
            assert getattr(answers[kind].plot, name)(*[RISKY] * (name == "series"), ax=ax) is ax
            assert ax.has_data()
            ax.figure.draw_without_rendering()


def test_plots_show_the_answer(answers, frame):
    fitted = answers["fit"]
    ax = fitted.plot.series(RISKY, ax=axes())
    np.testing.assert_allclose(drawn(ax, "reading")[:, 1], frame[RISKY])
    np.testing.assert_allclose(drawn(ax, "fill")[:, 1], fitted.filled()[RISKY][100:104], rtol=1e-5)
    assert drawn(ax, "outlier")[:, 1] == pytest.approx([frame.iloc[30, 2]])
    assert len(drawn(fitted.plot.series(0, "2025-05-03", ax=axes()), "reading")) == 24
    np.testing.assert_allclose(drawn(fitted.plot.components(1, ax=axes()), "PC2")[:, 1], fitted.pca().loadings[1])
    assert len(drawn(fitted.plot.spectrum(ax=axes()), "kept")) == fitted.rank
    patches = fitted.plot.outliers(ax=axes()).images[0].get_array()
    assert np.argwhere(patches.filled(0)).tolist() == [[15, 2]] and patches.mask[50, 2]  # of two rows each
    with pytest.raises(KeyError, match="no column 'rain'"):
        fitted.plot.series("rain")


def test_a_cube_is_drawn_as_maps_and_by_its_coordinates(tmp_path):
    rng = np.random.default_rng(1)
    values = np.einsum("tk,kyx->tyx", rng.normal(size=(60, 2)), rng.normal(size=(2, 8, 10)))
    coords = {"time": pd.date_range("2020", periods=60), "lat": np.linspace(70, 0, 8), "lon": np.arange(10.0)}
    cube = xr.DataArray(values + 0.05 * rng.normal(size=values.shape), coords)
    fitted = splitspcp.fit(cube)
    fitted.save(tmp_path / "fit")
    for answer in (fitted, splitspcp.load(tmp_path / "fit", chunks=30)):
        shown = answer.plot.components(weights="coslat", ax=axes()).collections[0].get_array()
        np.testing.assert_allclose(np.abs(shown.ravel()), np.abs(fitted.pca(weights="coslat").loadings[0]), atol=1e-9)
        readings = drawn(answer.plot.series({"lat": 49, "lon": 3}, ax=axes()), "reading")[:, 1]
        np.testing.assert_allclose(readings, cube.sel(lat=50, lon=3))
        assert "rank 2" in answer.report(tmp_path / "cube.html").read_text()


@pytest.mark.filterwarnings("ignore::splitspcp.DataWarning")
@pytest.mark.parametrize("kind", ["wide", "complex", "sparse", "noise"])
def test_every_kind_of_matrix_can_be_shown(tmp_path, kind):
    rng = np.random.default_rng(2)
    noise = rng.normal(size=(300, 40))
    X = rng.normal(size=(300, 2)) @ rng.normal(size=(2, 40)) + 0.1 * noise
    sparse = scipy.sparse.csr_array(X * (rng.random(X.shape) < 0.5))
    X = {"wide": X.T, "complex": X * (1 + 2j), "sparse": sparse, "noise": noise}[kind]
    options = {"unstored": "missing"} if kind == "sparse" else {}
    for answer in [splitspcp.fit(X, **options)] + ([] if kind == "complex" else [splitspcp.decompose(X, **options)]):
        assert "{} × {}".format(*X.shape) in answer._repr_html_()
        assert "{} × {}".format(*X.shape) in answer.report(tmp_path / "page.html").read_text()
        assert answer.plot.outliers(ax=axes()).images


def test_a_comparison_shows_each_solver(frame, tmp_path):
    race = splitspcp.compare(frame.dropna(), solvers=["split", "admm"], time_limit=0.2)
    assert "admm" in race._repr_html_() and "admm" in race.report(tmp_path / "race.html").read_text()
    assert [line.get_label() for line in race.plot.convergence(ax=axes()).lines] == ["split", "admm"]


def test_a_cell_is_found_around_the_globe_and_not_beyond_it():
    rng = np.random.default_rng(1)
    values = np.einsum("tk,kyx->tyx", rng.normal(size=(60, 2)), rng.normal(size=(2, 5, 9)))
    coords = {"time": range(60), "lat": np.linspace(-40, 40, 5), "lon": np.arange(0, 360, 40.0)}
    cube = xr.DataArray(values + 0.05 * rng.normal(size=values.shape), coords)
    plots = splitspcp.fit(xr.Dataset({"t": cube, "p": 100 * cube})).plot
    for cell in ({"variable": "p", "lat": 25, "lon": -40}, ("p", 20.0, 320.0)):
        ax = plots.series(cell, ax=axes())
        np.testing.assert_allclose(drawn(ax, "reading")[:, 1], 100 * cube.sel(lat=20, lon=320))
        assert ax.get_ylabel() == "cell p, 20, 320"
    with pytest.raises(KeyError, match="lat runs from -40 to 40"):
        plots.series(("t", 500, 0))


@pytest.mark.parametrize(("column", "value"), [("wind_dir", 900.0), ("s0", 1e20)])
def test_an_impossible_reading_beside_an_angle_is_an_outlier(column, value):
    rng = np.random.default_rng(0)
    frame = log(rng, 600).assign(wind_dir=np.cumsum(rng.normal(0, 20, 600)) % 360)
    frame.loc[frame.index[50], column] = value
    fitted = splitspcp.fit(frame)
    assert (50, column) in zip(fitted.outliers().position, fitted.outliers().column, strict=True)
    assert drawn(fitted.plot.series(column, ax=axes()), "outlier")[:, 1].max() == pytest.approx(value)
