"""Answers in the user's own labels."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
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
