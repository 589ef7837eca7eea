"""Labelled, N-dimensional and sparse data comes back as it went in."""

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from problems import relative
from scipy import sparse
from truths import ratings, truth

from splitspcp import decompose, fit, load
from splitspcp.data.unfolding import Unfolded

X, L, *_ = truth(0, 300, 20, 2)
NAMES = [f"c{j}" for j in range(20)]


def test_pandas():
    frame = pd.DataFrame(X, pd.date_range("2020", periods=300), NAMES).astype({"c3": "Float64"})
    frame.iloc[4, 3] = pd.NA
    frame.insert(1, "site", "a")
    fitted = fit(frame)
    low = fitted.low_rank()
    assert low.index.equals(frame.index) and low.columns.equals(frame.columns) and (low["site"] == "a").all()
    assert relative(low[NAMES].to_numpy(), L) < 0.05 and fitted.cleaned(slice(4, 6)).index[0] == frame.index[4]
    r = decompose(frame[NAMES])
    assert type(r.low_rank()) is np.ndarray and r.like_input(r.sparse()).index.equals(frame.index)


def test_polars():
    frame = pl.DataFrame(X, NAMES).with_columns(site=pl.lit("a"))
    low = fit(frame).low_rank()
    assert low.columns == frame.columns and relative(low[NAMES].to_numpy(), L) < 0.05


@pytest.mark.parametrize("kind", ["gradient", "bfloat16"])
def test_torch(kind):
    torch = pytest.importorskip("torch", reason="PyTorch is not installed")
    tensor = torch.tensor(X, requires_grad=True) if kind == "gradient" else torch.tensor(X).bfloat16()
    low = fit(tensor).low_rank()
    assert isinstance(low, torch.Tensor) and relative(low.numpy(), L) < 0.05
    assert relative(decompose(tensor).low_rank(), L) < 0.2


def cube():
    values = X.reshape(15, 20, 20).transpose(0, 2, 1).copy()
    values[3, :, 4] = np.nan  # land
    coords = {"lat": np.arange(15) / 2, "when": pd.date_range("2020", periods=20), "lon": np.arange(20) + 100}
    return xr.DataArray(values, coords, ("lat", "when", "lon"), "sst", {"units": "K"})


@pytest.mark.filterwarnings("error::splitspcp.DataWarning")
def test_a_cube_keeps_its_shape_labels_and_land(tmp_path):
    array = cube()
    fitted = fit(array)
    low = fitted.low_rank()
    assert (
        fitted.shape == (300, 20) and fitted.rank == 2 and low.attrs == array.attrs and low.coords.equals(array.coords)
    )
    np.testing.assert_array_equal(low.isnull(), array.isnull())
    np.testing.assert_allclose(fit(array.to_numpy(), axis=1).low_rank(), low)
    assert fit(array, axis="lon").shape == (300, 20) and np.isnan(decompose(array).low_rank()[3, :, 4]).all()
    fitted.save(tmp_path / "a")
    back = load(tmp_path / "a")
    xr.testing.assert_allclose(back.like_input(back.low_rank()), low)


def test_any_run_of_cells_is_read_from_any_axis():
    rng, array = np.random.default_rng(0), np.arange(360.0).reshape(3, 4, 5, 6)
    for axis in rng.integers(4, size=60):
        matrix = np.moveaxis(array, axis, -1).reshape(-1, array.shape[axis])
        lo, hi = np.sort(rng.choice(len(matrix) + 1, 2, replace=False))
        np.testing.assert_array_equal(Unfolded(array, axis)[lo:hi, 1:3], matrix[lo:hi, 1:3])


@pytest.mark.parametrize("method", [fit, decompose])
@pytest.mark.parametrize("wide", [False, True])
def test_unstored_entries_are_missing(method, wide, tmp_path, monkeypatch):
    stored, U, V = ratings(1500, 420, 90000)
    stored, true = (stored.T, V @ U.T) if wide else (stored, U @ V.T)
    monkeypatch.setattr("splitspcp.kernels.rows.with_gaps", None)  # nothing may make its rows dense
    answer = method(stored, unstored="missing")
    assert answer.rank == 5 or method is decompose
    assert relative(answer.low_rank(), true) < (0.04 if method is fit else 0.1)
    answer.save(tmp_path / "a")
    S = answer.sparse()
    assert sparse.issparse(S) and (abs(S) > 2).nnz == pytest.approx(0.02 * stored.nnz, rel=0.1)
    np.testing.assert_allclose(load(tmp_path / "a").sparse().toarray(), S.toarray(), atol=1e-9)


def test_split_on_stored_entries_reaches_the_dense_optimum():
    stored = ratings(200, 60, 4000)[0]
    dense = decompose(np.where(stored.toarray() == 0, np.nan, stored.toarray()), 2, 0.2, tol=1e-7)
    r = decompose(stored, 2, 0.2, unstored="missing", tol=1e-6)
    assert r.solver == "split" and r.lower_bound <= dense.objective == pytest.approx(r.objective, rel=2e-6)
    with pytest.raises(ValueError, match="needs Split-SPCP"):
        decompose(stored, unstored="missing", solver="admm")


def test_ratings_of_threes_and_fours():
    rng = np.random.default_rng(0)
    stored = sparse.coo_array(rng.integers(3, 5, (300, 80)) * (rng.random((300, 80)) < 0.2))
    with pytest.warns(UserWarning) as caught:
        decompose(stored)
    assert "unstored='missing'" in str(caught[0].message)
    for method in (fit, decompose):
        assert method(stored, unstored="missing").low_rank().mean() == pytest.approx(3.5, abs=0.3)


def test_lazy_input_is_not_computed_on_arrival():
    from splitspcp.data.input import admit

    lazy = xr.DataArray(da.zeros((10**4, 10**4, 10**3), chunks=(100, 10**4, 100)), dims=("y", "x", "time"))
    assert admit(lazy).matrix.shape == (10**8, 10**3)
