"""Answers in the user's own labels."""

import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from launch import finish, start
from logs import log

import splitspcp


@pytest.fixture(scope="module")
def frame():
    found = log(np.random.default_rng(0), 400, 8)
    found.iloc[30, 2] += 5
    found.iloc[200, 6] -= 9
    return found


@pytest.mark.parametrize("route", ["fit", "loaded", "applied"])
def test_outliers_are_listed_worst_first(frame, tmp_path, route):
    answer = splitspcp.fit(frame)
    answer.save(tmp_path / "fit")
    listed = {"fit": answer, "loaded": splitspcp.load(tmp_path / "fit"), "applied": answer.apply(frame)}[
        route
    ].outliers()
    assert listed.row.tolist() == frame.index[[200, 30]].tolist() and listed.column.tolist() == ["s6", "s2"]
    np.testing.assert_allclose(listed.value, [frame.iloc[200, 6], frame.iloc[30, 2]])
    np.testing.assert_allclose(listed.value - listed.expected, [-9, 5], atol=0.2)


def test_rows_by_their_labels(frame):
    fitted = splitspcp.fit(frame)
    whole = fitted.cleaned()
    for rows in ("2025-05-03", slice("2025-05-02", "2025-05-04 06:00"), frame.index[[7, 3]]):
        pd.testing.assert_frame_equal(fitted.cleaned(rows), whole.loc[rows], check_freq=False)
    assert len(splitspcp.fit(frame.reset_index()).filled(rows="2025-05-03")) == 24
    named = frame.set_axis([f"r{i}" for i in range(400)])
    assert splitspcp.fit(named).interval(rows="r7")[0].name == "r7"
    result = splitspcp.decompose(named)
    np.testing.assert_allclose(result.low_rank(["r9", "r1"]), result.low_rank()[[9, 1]])
    assert splitspcp.fit(frame.set_axis(range(1000, 600, -1))).low_rank(3).name == 997  # an integer is a position
    with pytest.raises(KeyError, match="no row has the label 'r7'"):
        fitted.cleaned("r7")


def test_components_and_noise_with_labels(frame):
    fitted = splitspcp.fit(frame)
    found = fitted.pca(labels=True)
    pd.testing.assert_frame_equal(found.scores @ found.loadings + found.mean, fitted.low_rank(), check_freq=False)
    assert fitted.by_row().index.equals(frame.index) and fitted.by_column().noise["s3"] == fitted.column_noise[3]


def test_a_cubes_cells_have_their_coordinates(frame):
    coords = {"time": frame.index, "lat": [10, 20], "lon": [1, 2, 3, 4]}
    fitted = splitspcp.fit(xr.DataArray(frame.to_numpy().reshape(400, 2, 4), coords))
    assert fitted.outliers().loc[0, ["row", "column"]].tolist() == [(20, 3), frame.index[200]]
    assert fitted.pca(labels=True).loadings.columns.names == ["lat", "lon"]


@pytest.fixture(scope="module")
def mixed(frame):
    """With a zone, and with labels among its numbers."""
    found = frame.tz_localize("Europe/Paris")
    found.insert(2, "site", pd.Categorical(["north", "south"] * 200))
    return found.assign(note=[f"n{i}" for i in range(400)])


def test_a_loaded_fit_and_a_result_give_the_frame_back(mixed, tmp_path):
    fitted, result = splitspcp.fit(mixed), splitspcp.decompose(mixed)
    fitted.save(tmp_path / "fit")
    result.save(tmp_path / "result")
    loaded, same = splitspcp.load(tmp_path / "fit", labels=True), {"check_freq": False}
    pd.testing.assert_frame_equal(loaded.cleaned(), fitted.cleaned(), **same)
    pd.testing.assert_frame_equal(loaded.filled(rows="2025-05-03"), fitted.filled().loc["2025-05-03"], **same)
    assert isinstance(splitspcp.load(tmp_path / "fit").cleaned(), np.ndarray)  # as it was released

    labelled = result.sparse(labels=True)
    np.testing.assert_array_equal(labelled.select_dtypes(float), result.sparse())
    assert labelled.index.equals(mixed.index) and labelled.columns.equals(mixed.columns)
    pd.testing.assert_frame_equal(splitspcp.load(tmp_path / "result", labels=True).sparse(), labelled, **same)
    pd.testing.assert_frame_equal(splitspcp.load(tmp_path / "result").sparse(labels=True), labelled, **same)
    assert result.outliers().loc[0, ["row", "column"]].tolist() == [mixed.index[200], "s6"]


@pytest.fixture(scope="module")
def globe():
    rng = np.random.default_rng(3)
    lat, lon = np.linspace(-85, 85, 12), np.arange(0, 360, 24.0)
    values = 280 + np.einsum("tk,kyx->tyx", rng.normal(size=(90, 3)), rng.normal(size=(3, 12, 15)))
    values += 0.05 * rng.normal(size=values.shape)
    values[:, 4, :3] = np.nan  # land
    coords = {"time": pd.date_range("2020", periods=90), "lat": lat, "lon": lon}
    return xr.DataArray(values, coords, name="t")


def test_a_loaded_cube_keeps_its_coordinates(globe, tmp_path):
    fitted = splitspcp.fit(globe)
    fitted.save(tmp_path / "fit")
    xr.testing.assert_allclose(splitspcp.load(tmp_path / "fit", labels=True).low_rank(), fitted.low_rank())


@pytest.mark.parametrize("lazy", [False, True])
def test_area_weighted_components_are_the_svd_of_the_weighted_anomalies(globe, tmp_path, lazy):
    fitted = splitspcp.fit(globe)
    L = fitted.low_rank().to_numpy().reshape(90, -1)
    if lazy:
        fitted.save(tmp_path / "fit")
        fitted = splitspcp.load(tmp_path / "fit", chunks=50)
    sea, area = ~np.isnan(L[0]), np.cos(np.deg2rad(globe.lat))
    w = np.repeat(area.to_numpy(), 15)[sea]
    w /= w.mean()
    _, s, Vt = np.linalg.svd((L - L.mean(axis=0))[:, sea] * np.sqrt(w), full_matrices=False)
    for weights in ("coslat", area[::-1], 7 * area.to_numpy()[:, None]):
        found = fitted.pca(weights=weights)
        loadings = np.asarray(found.loadings)[:, sea]
        np.testing.assert_allclose(found.explained_variance[:3], s[:3] ** 2 / 89, rtol=1e-6)
        np.testing.assert_allclose(np.abs((loadings[:3] * np.sqrt(w)) @ Vt[:3].T), np.eye(3), atol=1e-5)
        np.testing.assert_allclose(np.asarray(found.mean + found.scores @ found.loadings), L, atol=1e-6)
    plain, equal = fitted.pca(), fitted.pca(weights=np.full((12, 15), 3.0))
    np.testing.assert_allclose(equal.explained_variance_ratio, plain.explained_variance_ratio, atol=1e-9)


def test_weights_that_cannot_be_meant_are_refused(globe):
    fitted = splitspcp.fit(globe)
    for weights, cause in [("area", "give 'coslat'"), (np.ones(15), "shape"), (-np.ones((12, 15)), "negative")]:
        with pytest.raises(ValueError, match=cause):
            fitted.pca(weights=weights)
    with pytest.raises(ValueError, match="coordinate of latitude"):
        splitspcp.fit(globe.to_numpy()).pca(weights="coslat")


def test_the_outliers_of_several_variables_are_in_their_own_units(globe):
    both = xr.Dataset({"t": globe.copy(), "p": 1000 * globe})
    both["p"][40, 2, 2] += 9000
    assert splitspcp.fit(both).outliers().value[0] == pytest.approx(float(both["p"][40, 2, 2]))
    listed = splitspcp.fit(both).outliers()
    assert listed.row[0] == ("p", float(globe.lat[2]), 48.0)


def test_rows_of_an_index_with_levels_or_in_any_order(frame):
    levels = frame.set_axis(pd.MultiIndex.from_product([[1, 2], range(200)]))
    fitted = splitspcp.fit(levels)
    listed = fitted.outliers()
    pd.testing.assert_series_equal(fitted.cleaned(listed.row[0]), fitted.cleaned().loc[(2, 0)])
    pd.testing.assert_frame_equal(fitted.cleaned(listed.row.tolist()), fitted.cleaned(listed.position))
    backwards = splitspcp.fit(frame[::-1])
    assert backwards.cleaned(slice("2025-05-02", "2025-05-03")).index.equals(
        frame["2025-05-02":"2025-05-03"].index[::-1]
    )
    assert len(backwards.matrix("cleaned", frame.index[30].date())) == 24


@pytest.mark.parametrize(
    "columns",
    [
        pd.MultiIndex.from_product([["u", "v"], list("wxyz")], names=["site", "sensor"]),
        pd.date_range("2020", periods=8, tz="Asia/Tokyo", name="day"),
        pd.Index(range(10, 18), name="channel"),
    ],
)
def test_a_loaded_frame_has_its_columns(frame, tmp_path, columns):
    splitspcp.fit(frame.set_axis(columns, axis=1)).save(tmp_path / "fit")
    pd.testing.assert_index_equal(
        splitspcp.load(tmp_path / "fit", labels=True).low_rank().columns, columns, exact=False
    )


def test_the_weights_of_stations_go_by_their_coordinates(frame):
    stations = xr.DataArray(frame, dims=("time", "station")).assign_coords(lat=("station", np.linspace(0, 80, 8)))
    fitted, area = splitspcp.fit(stations), np.cos(np.deg2rad(stations.lat))
    expected = fitted.pca(weights=area.to_numpy()).explained_variance
    for weights in ("coslat", area[::-1]):
        np.testing.assert_allclose(fitted.pca(weights=weights).explained_variance, expected)


ON_RANKS = """
import numpy as np, splitspcp
from logs import log
from mpi4py import MPI
comm = MPI.COMM_WORLD
f = splitspcp.fit(log(np.random.default_rng(0), 240, 8)[120 * comm.rank : 120 * comm.rank + 120], comm=comm)
counts = comm.gather([len(f.filled(rows=rows)) for rows in ("2025-05-02", ["2025-05-01 03:00", "2025-05-09 03:00"])])
if comm.rank == 0:
    print(counts)
"""


def test_a_rank_without_a_label_gets_no_rows():
    assert finish(start(sys.executable, "-c", ON_RANKS, ranks=2))[0].strip() == "[[24, 1], [0, 1]]"
