"""Text in data frames, masks by label, datasets, and labels of every type through a store."""

import anndata
import netCDF4
import nibabel
import numpy as np
import pandas as pd
import polars as pl
import pyarrow.parquet as pq
import pytest
import scipy.sparse
import xarray as xr
from files import assert_same, exported, field, spcp
from problems import data_file, relative
from truths import truth

from splitspcp import DataWarning, decompose, fit, load
from splitspcp.data.input import admit

X = truth(0, 120, 12, 2)[0]
FRAME = pd.DataFrame(X, [f"r{i}" for i in range(120)], [f"c{j}" for j in range(12)])
SEEN = FRAME.notna() & (np.random.default_rng(0).random(X.shape) > 0.1)
CUBE = xr.DataArray(
    truth(0, 10, 144, 2).X.reshape(10, 12, 12),
    {"time": np.arange(10), "lat": np.arange(12) / 10},
    ("time", "lat", "lon"),
)

pytestmark = pytest.mark.filterwarnings("error::splitspcp.DataWarning")


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_the_water_table_with_its_question_marks(library):
    path = data_file("water-treatment.data")
    polars = {"has_header": False, "infer_schema_length": None}
    frame = pd.read_csv(path, header=None) if library == "pandas" else pl.read_csv(path, **polars)[:527]
    assert_same(admit(frame).matrix, np.genfromtxt(path, delimiter=",", missing_values="?")[:, 1:])


@pytest.mark.parametrize("dtype", [object, "string"])
def test_postcodes_pass_through(dtype):
    codes = pd.array(np.resize(["90210", "10001", "60614"], 120), dtype)
    frame = FRAME.assign(zip=codes, padded=pd.array(np.resize(["02134", "?", "10001"], 120), dtype))
    assert fit(frame).cleaned()[["zip", "padded"]].equals(frame[["zip", "padded"]])
    with pytest.warns(DataWarning, match="passed through and not fitted: 'area'"):
        assert fit(FRAME.assign(area=codes)).low_rank()["area"].iloc[0] == "90210"


def test_text_that_is_numbers_is_fitted_and_stray_words_are_named():
    assert_same(admit(FRAME.round().astype(int).abs().astype(str)).matrix, abs(X.round()))
    frame = FRAME.astype({"c1": str, "c2": object, "c3": str})
    frame.iloc[5, 2] = "n/a"
    frame.iloc[7, 3] = "sensor fault"
    with pytest.warns(DataWarning, match="1 text column.* 'c3'"):
        matrix = admit(frame).matrix
    assert matrix.shape == (120, 11) and np.argwhere(np.isnan(matrix)).tolist() == [[5, 2]]


def test_long_keys_pass_through():
    frame = FRAME.assign(customer=2**60 + np.arange(120))
    assert fit(frame).cleaned()["customer"].equals(frame["customer"])
    assert fit(pl.from_pandas(frame)).cleaned()["customer"].to_list() == frame["customer"].to_list()


def test_a_mask_goes_by_its_labels():
    shuffled = SEEN.sample(frac=1, random_state=0).iloc[:, ::-1]
    for mask in (shuffled, SEEN.to_numpy(), pd.DataFrame(SEEN.to_numpy()), SEEN.reset_index(drop=True)):
        assert_same(admit(FRAME, mask).mask, SEEN)
    assert_same(admit(pl.from_pandas(FRAME), pl.from_pandas(SEEN.iloc[:, ::-1])).mask, SEEN)
    with pytest.raises(ValueError, match="along its columns it lacks 'c4'"):
        fit(FRAME, mask=SEEN.rename(columns={"c4": "other"}))


def test_a_mask_beside_a_text_column():
    frame = FRAME.where(SEEN)
    frame.insert(2, "site", "a")
    for mask in (frame.notna(), frame.notna().to_numpy()):
        assert fit(frame.fillna(0), mask=mask).low_rank().equals(fit(frame).low_rank())


def test_a_table_file_and_its_mask_file(tmp_path):
    FRAME.assign(site="a").to_csv(tmp_path / "x.csv")
    SEEN.astype(int).iloc[::-1, ::-1].to_csv(tmp_path / "mask.csv")
    assert spcp("fit", tmp_path / "x.csv", "-o", tmp_path / "out", "--mask", tmp_path / "mask.csv") == 0
    assert_same(np.isfinite(load(tmp_path / "out").residual()), SEEN)


def test_a_cubes_mask_goes_by_its_dimensions_and_coordinates():
    seen = CUBE.quantile(0.1).item() < CUBE
    turned = seen.transpose("lon", "time", "lat").sortby("lat", ascending=False)
    assert_same(admit(CUBE, turned.assign_coords(lat=turned["lat"].astype("f4"))).mask, admit(seen).matrix)
    assert_same(admit(CUBE, turned.isel(time=0, drop=True)).mask[:, 7], seen[0].to_numpy().ravel())


@pytest.mark.parametrize("shape", [(120, 12), (12, 12, 10)])
def test_a_netcdf4_variable_is_read_as_its_slices_are(shape, tmp_path):
    with netCDF4.Dataset(tmp_path / "x.nc", "w") as file:
        dims = [file.createDimension(name, size) for name, size in zip(("y", "time", "x"), shape, strict=False)]
        variable = file.createVariable("v", "i2", dims, fill_value=-32767)
        variable.setncatts({"scale_factor": 0.01, "add_offset": 5.0})
        variable[:] = (
            np.ma.array(X.clip(-300, 300), mask=~SEEN.to_numpy())
            .reshape(shape[0], -1, 12)
            .swapaxes(1, 2)
            .reshape(shape)
        )
        held, fitted = admit(variable), fit(variable)
        assert_same(held.form.folded(np.asarray(held.matrix)), variable[:])
        assert_same(fitted.low_rank(), fit(variable[:], axis=1).low_rank(), 1e-9)


def test_another_librarys_scaled_slices_are_not_cut_to_integers(tmp_path):
    nibabel.Nifti1Image(CUBE.to_numpy(), np.eye(4), dtype="i2").to_filename(tmp_path / "x.nii")
    image = nibabel.load(tmp_path / "x.nii")
    assert_same(admit(image.dataobj).matrix, admit(image.get_fdata()).matrix)


def weather():
    """Three fields in unlike units and on two grids, driven by the same three modes; and their truth."""
    rng = np.random.default_rng(0)
    modes, fields, truths = rng.normal(size=(80, 3)), {}, {}
    for name, (level, scale, dims) in {
        "t": (280, 5, ("time", "y", "x")),
        "p": (1e5, 500, ("x", "y", "time")),
        "rain": (0, 1e-5, ("time", "station")),
    }.items():
        cells = {dim: 200 if dim == "station" else 20 for dim in dims if dim != "time"}
        low = xr.DataArray(np.tensordot(modes, rng.normal(size=(3, *cells.values())), 1), dims=("time", *cells))
        noise = 0.1 * rng.normal(size=low.shape) + 5 * (rng.random(low.shape) < 0.02)
        fields[name], truths[name] = ((level + scale * each).transpose(*dims) for each in (low + noise, low))
        fields[name].attrs = {"units": name}
    fixed = {"height": (("y", "x"), np.ones((20, 20))), "time_bnds": (("time", "nv"), np.zeros((80, 2)))}
    return xr.Dataset(fields | fixed, {"time": pd.date_range("2020", periods=80)}, {"title": "weather"}), truths


def test_a_dataset_is_fitted_as_all_its_variables_together(tmp_path):
    data, truths = weather()
    fitted = fit(data)
    low = fitted.low_rank()
    assert fitted.shape == (1000, 80) and fitted.rank == 4 and low.attrs == data.attrs
    assert low["height"].equals(data["height"]) and low["p"].attrs == {"units": "p"}
    for name, true in truths.items():
        assert (low[name] - true).std() < 0.03 * true.std("time").mean()
        assert (fitted.cleaned()[name] == data[name]).mean() > 0.97
    assert_same(fitted.low_rank(slice(400, 403)), low["p"][0, :3])
    assert fitted.outlier_probability()["p"].max() == pytest.approx(1)
    fitted.save(tmp_path / "out")
    xr.testing.assert_identical(load(tmp_path / "out").low_rank(), low)
    xr.testing.assert_allclose(xr.load_dataset(exported(tmp_path / "out", ".nc", "low_rank")), low)
    result = decompose(data)
    assert relative(result.like_input(result.low_rank())["rain"], truths["rain"]) < 0.1


def test_a_dataset_on_disk_in_chunks_or_masked(tmp_path):
    data = weather()[0]
    data.to_netcdf(tmp_path / "x.nc")
    for chunks in (None, {"time": 30}):
        with xr.open_dataset(tmp_path / "x.nc", chunks=chunks) as lazy:
            assert_same(np.asarray(admit(lazy).matrix), admit(data).matrix)
    gappy = data.where(data["t"] < 290)[["t", "p"]]
    held = admit(gappy.fillna(0), gappy.notnull())
    assert_same(held.mask, np.isfinite(admit(gappy).matrix))
    assert_same(admit(gappy, data["t"] < 290).mask, held.mask)


def test_anndata_comes_back_as_anndata():
    counts = np.random.default_rng(0).poisson(8 * field(np.random.default_rng(1), X.shape)).astype("f4")
    data = anndata.AnnData(scipy.sparse.csr_matrix(counts), FRAME[["c0"]], FRAME.T[[]])
    low = fit(data).low_rank()
    assert low.obs.equals(data.obs) and low.var_names.equals(data.var_names)
    assert_same(low.X, fit(counts).low_rank(), 1e-9)


COLUMNS = {
    "integer levels": pd.MultiIndex.from_product([[2019, 2020], range(6)], names=["year", "month"]),
    "mixed levels": pd.MultiIndex.from_product([["a", "b"], range(6)]),
    "numbers": pd.Index(np.arange(12) * 0.5 + 400, name="m/z"),
    "dates": pd.date_range("2020", periods=12),
    "intervals": pd.interval_range(0, 12),
}


@pytest.mark.parametrize("kind", COLUMNS)
def test_any_column_labels_are_saved(kind, tmp_path):
    frame = FRAME.set_axis(COLUMNS[kind], axis=1)
    fit(frame).save(tmp_path / "out")
    back = pd.read_parquet(exported(tmp_path / "out", ".parquet"))
    assert back.index.equals(frame.index)
    assert back.columns.equals(frame.columns.astype(str) if kind == "intervals" else frame.columns)
    assert xr.load_dataarray(exported(tmp_path / "out", ".nc")).shape == X.shape


def test_a_frames_labels_are_exported_as_they_came(tmp_path):
    frame = FRAME.reset_index(drop=True)
    labels = {
        "id": pd.array([None, *range(2**60, 2**60 + 119)], "Int64"),
        "when": pd.date_range("2020-03-28", periods=120, freq="h", tz="Europe/Berlin"),
        "span": pd.cut(np.arange(120), 3),
        "month": pd.period_range("2020-01", periods=120, freq="M"),
        "site": pd.Categorical(np.resize(["b", "a"], 120)),
        "wait": pd.to_timedelta(np.arange(120), "s"),
    }
    labels["span"] = labels["span"].astype("interval")
    for place, (name, values) in enumerate(labels.items()):
        frame.insert(2 * place, name, values)
    fit(frame).save(tmp_path / "out")
    path = exported(tmp_path / "out", ".parquet")
    assert pq.read_schema(path).names == list(frame)
    pd.testing.assert_frame_equal(pd.read_parquet(path)[list(labels)], frame[list(labels)])
    text = pd.read_csv(exported(tmp_path / "out", ".csv"), dtype=str)
    assert list(text) == list(frame) and text["id"][2] == str(2**60 + 1) and text["month"][0] == "2020-01"
    assert text["when"][[0, 119]].tolist() == ["2020-03-28 00:00:00+01:00", "2020-04-02 00:00:00+02:00"]
    assert xr.load_dataarray(exported(tmp_path / "out", ".nc"))["label_2"].attrs["time_zone"] == "Europe/Berlin"


COORDINATES = {
    "intervals": pd.interval_range(0, 12),
    "m/z": np.arange(12) + 0.5,
    "zoned": pd.date_range("2020", periods=12, tz="Asia/Tokyo"),
    "noleap": xr.date_range("2020", periods=12, calendar="noleap", use_cftime=True),
    "words": list("abcdefghijkl"),
}


@pytest.mark.parametrize("name", COORDINATES)
def test_any_coordinate_is_saved(name, tmp_path):
    array = CUBE.rename(lon=name).assign_coords({name: COORDINATES[name]})
    fit(array, axis="time").save(tmp_path / "out")
    back = load(tmp_path / "out")
    assert back.like_input(back.low_rank()).indexes[name].equals(array.indexes[name])
    written = xr.load_dataset(exported(tmp_path / "out", ".nc"))
    if name == "intervals":
        assert written["intervals_bounds"][3].to_numpy().tolist() == [3, 4]
    elif name != "zoned":
        assert written.indexes[name.replace("/", "_")].equals(array.indexes[name])
    assert len(pd.read_csv(exported(tmp_path / "out", ".csv"))) == 144


def test_stacked_dimensions_keep_their_levels(tmp_path):
    array = CUBE.assign_coords(lon=np.arange(12)).stack(cell=("lat", "lon"))
    fit(array).save(tmp_path / "out")
    assert_same(xr.load_dataarray(exported(tmp_path / "out", ".nc"))["lat"], array["lat"])


@pytest.mark.parametrize("gap", ["", "n/a", "-", None])
def test_postcodes_with_a_gap_pass_through(gap):
    frame = FRAME.assign(district=[gap, *np.resize(["90210", "10001", "60614"], 119)])
    with pytest.warns(DataWarning, match="not fitted: 'district'"):
        assert admit(frame).matrix.shape == X.shape


def test_a_mask_made_from_a_bare_array_goes_by_position():
    shuffled = FRAME.reset_index(drop=True).sample(frac=1, random_state=0)
    assert_same(admit(shuffled, pd.DataFrame(SEEN.to_numpy())).mask, SEEN)
    assert_same(admit(shuffled, SEEN.reset_index(drop=True)).mask, SEEN.iloc[shuffled.index])


def test_a_mask_of_another_place_warns_and_one_of_one_day_is_repeated():
    seen = CUBE.quantile(0.1).item() < CUBE
    with pytest.warns(DataWarning, match="share no label along lat"):
        admit(CUBE, seen.assign_coords(lat=seen["lat"] + 50))
    assert_same(admit(CUBE, seen[3:4]).mask[:, 7], seen[3].to_numpy().ravel())


@pytest.mark.parametrize("suffix", [".csv", ".parquet"])
def test_a_mask_file_of_true_and_false(suffix, tmp_path):
    write = pd.DataFrame.to_csv if suffix == ".csv" else pd.DataFrame.to_parquet
    frame = FRAME.assign(site="a").set_axis(pd.RangeIndex(1900, 2020, name="year"))
    write(frame, tmp_path / f"x{suffix}")
    write(SEEN.assign(site=True).set_axis(frame.index), tmp_path / f"mask{suffix}")
    assert spcp("fit", tmp_path / f"x{suffix}", "-o", tmp_path / "out", "--mask", tmp_path / f"mask{suffix}") == 0
    back = pd.read_csv(exported(tmp_path / "out", ".csv", "residual"), index_col="year")
    assert back.index.equals(frame.index)
    assert_same(back[SEEN.columns].notna(), SEEN)


AWKWARD = {
    "bins": pd.cut(np.arange(120), 3),
    "mixed categories": pd.Categorical([1, "a", 2.5] * 40),
    "sparse": pd.arrays.SparseArray(["a", None, "b"] * 40),
    "objects": [range(i) for i in range(120)],
}


@pytest.mark.parametrize("name", AWKWARD)
def test_labels_that_arrow_cannot_hold_come_back_as_text(name, tmp_path):
    frame = FRAME.set_axis(list("aabbccdefghi"), axis=1).assign(label=AWKWARD[name])
    fit(frame).save(tmp_path / "out")
    back = pd.read_parquet(exported(tmp_path / "out", ".parquet"))
    assert back["label"].iloc[-1] == str(frame["label"].iloc[-1]) and list(back)[:3] == ["a", "a-1", "b"]


def test_a_dataarray_that_was_never_decoded(tmp_path):
    packed = (100 * CUBE.clip(-300, 300)).round().astype("i2")
    packed[0, 0, 0] = -32768
    packed.attrs = {"scale_factor": 0.01, "add_offset": 273.15, "_FillValue": -32768, "serial": 2**70}
    fitted = fit(packed)
    assert np.isnan(fitted.residual()[0, 0, 0])
    fitted.save(tmp_path / "out")
    assert_same(
        xr.load_dataarray(exported(tmp_path / "out", ".nc")), 273.15 + 0.01 * fitted.cleaned().astype(float), 1e-12
    )
    assert_same(
        xr.load_dataarray(exported(tmp_path / "out", ".nc", "sparse")), 0.01 * fitted.sparse().astype(float), 1e-12
    )
