"""Climate cubes and rasters from end to end, and the conventions that they come in."""

import json

import h5py
import hdf5plugin
import netCDF4
import numpy as np
import pandas as pd
import pytest
import rasterio
import tifffile
import xarray as xr
import zarr
from files import assert_same, exported, field, read, saved, spcp
from launch import spcp as launched

from splitspcp import load
from splitspcp.formats.matrix import open_input

KELVIN = (275 + 10 * field(np.random.default_rng(0), (24, 6, 8))).round(2)
KELVIN[0, 0, 0] = 279.89
PACKED = {"dtype": "i2", "scale_factor": 0.01, "add_offset": 273.15, "_FillValue": -32767}
UTM = rasterio.Affine(30, 0, 5e5, 0, -30, 4e6)


def climate(values=KELVIN):
    time = "time", np.arange(24) + 0.5, {"units": "months since 1960-01-01", "bounds": "time_bnds"}
    coords = {"time": time, "lat": ("lat", 50 - np.arange(6.0), {"units": "degrees_north", "bounds": "lat_bnds"})}
    coords["lon"] = "lon", np.arange(8) / 2, {"units": "degrees_east"}
    variables = {
        "sst": (("time", "lat", "lon"), values, {"units": "K", "grid_mapping": "crs"}),
        "time_bnds": (("time", "nv"), np.arange(24)[:, None] + [0, 1]),
        "lat_bnds": (("lat", "nv"), 50 - np.arange(6.0)[:, None] + [0.5, -0.5]),
        "crs": ((), 0, {"grid_mapping_name": "latitude_longitude", "earth_radius": 6371000.0}),
    }
    return xr.Dataset(variables, coords, {"title": "A sea", "Conventions": "CF-1.8", "version": 3})


def opened(path):
    return xr.load_dataset(path, decode_times=False)


def netcdf(path, values, **attributes):
    with netCDF4.Dataset(path, "w") as file:
        dims = [file.createDimension(name, size) for name, size in zip(("time", "y", "x"), values.shape, strict=True)]
        variable = file.createVariable("air", values.dtype, dims)
        variable.set_auto_maskandscale(False)
        variable.setncatts(attributes)
        variable[:] = values


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_64BIT_DATA", "zarr"])
def test_packed_values_are_unpacked_once(form, tmp_path):
    path, options = tmp_path / "x", {"encoding": {"sst": PACKED}}
    climate().to_zarr(path, consolidated=False, **options) if form == "zarr" else climate().to_netcdf(
        path, format=form, engine="netcdf4", **options
    )
    assert read(path)[0, 0, 0] == pytest.approx(279.89, abs=1e-9)


def test_a_packed_cube_keeps_its_values_and_its_place(tmp_path):
    values = KELVIN.copy()
    values[:, 0, 1], values[5, 3, 3] = np.nan, 330
    climate(values).to_netcdf(tmp_path / "x.nc", encoding={"sst": PACKED})
    assert spcp("fit", tmp_path / "x.nc", "-o", tmp_path / "out") == 0
    back, given = opened(exported(tmp_path / "out", ".nc")), opened(tmp_path / "x.nc")
    xr.testing.assert_identical(back.drop_vars("sst").reset_coords(), given.drop_vars("sst"))
    assert back["sst"].attrs.items() >= given["sst"].attrs.items()
    assert np.isnan(back["sst"][:, 0, 1]).all() and back["sst"][5, 3, 3] == pytest.approx(KELVIN[5, 3, 3], abs=0.5)
    assert (abs(back["sst"] - given["sst"]) > 1e-9).sum() < 5
    assert opened(exported(tmp_path / "out", ".nc", "outlier_probability"))["sst"].attrs["grid_mapping"] == "crs"
    with rasterio.open(exported(tmp_path / "out", ".tif")) as file:
        assert file.crs.is_geographic and file.xy(2, 3) == (1.5, 48) and file.units[0] == "K"
        assert_same(file.read(), back["sst"])
    residual = opened(exported(tmp_path / "out", ".nc", "residual"))["sst"]
    assert_same(residual, given["sst"] - load(tmp_path / "out").low_rank(), 1e-12)


def geotiff(path, values, transform=UTM):
    with rasterio.open(path, "w", "GTiff", 8, 6, len(values), "EPSG:32633", transform, "int16", -9999) as file:
        file.write(values.astype("i2"))


def test_a_multiband_geotiff_keeps_its_values_and_its_place(tmp_path, capsys):
    values = (100 * KELVIN[:12]).round()
    values[:, 0, 1] = values[3, 2, 2] = -9999
    geotiff(tmp_path / "x.tif", values)
    assert spcp("fit", tmp_path / "x.tif", "-o", tmp_path / "out") == 0
    assert "12×6×8 float32, samples along band, 13 missing" in capsys.readouterr().out
    tif, nc = exported(tmp_path / "out", ".tif"), exported(tmp_path / "out", ".nc")
    cube = xr.load_dataset(nc)["cleaned"]
    assert (cube["x"][0], cube["y"][0]) == (5e5 + 15, 4e6 - 15) and (cube == values).sum() > values.size - 20
    assert np.isnan(cube[:, 0, 1]).all() and cube[3, 2, 2] == pytest.approx(100 * KELVIN[3, 2, 2], rel=0.01)
    for path in (tif, nc):
        with rasterio.open(path) as file:
            assert file.crs == "EPSG:32633" and file.transform.almost_equals(UTM)
            assert_same(file.read(masked=True), cube, 1e-7)


def test_a_folder_of_geotiffs_is_a_series(tmp_path):
    values = (100 * KELVIN[:12]).round()
    values[3, 2, 2] = -9999
    (tmp_path / "ndvi").mkdir()
    for i, scene in enumerate(values):
        geotiff(tmp_path / "ndvi" / f"day{i}.tif", scene[None])
    assert_same(read(tmp_path / "ndvi"), np.where(values < 0, np.nan, values))
    with rasterio.open(exported(saved(tmp_path / "ndvi"), ".tif")) as file:
        assert file.transform == UTM and file.descriptions[10] == "day10"
    geotiff(tmp_path / "ndvi" / "day4.tif", values[:1], UTM * rasterio.Affine.translation(1, 0))
    with pytest.raises(ValueError, match="day4.tif is not on the grid"):
        open_input(tmp_path / "ndvi")


def test_a_projected_cube_becomes_a_geotiff_and_an_uneven_one_says_why_not(tmp_path, capsys):
    data = climate().rename(lat="y", lon="x").transpose("y", "x", ...).drop_vars("lat_bnds")
    data["crs"].attrs = {"grid_mapping_name": "lambert_azimuthal_equal_area", "latitude_of_projection_origin": 52.0}
    data["x"].attrs = data["y"].attrs = {"units": "km"}
    data.to_netcdf(tmp_path / "x.nc")
    path = exported(saved(tmp_path / "x.nc"), ".tif")
    with rasterio.open(path) as file:
        assert file.crs.to_dict()["proj"] == "laea" and file.xy(2, 3) == (1500, 48000) and file.count == 24
    assert tifffile.imread(path).shape == data["sst"].shape
    data.assign_coords(y=np.arange(6.0) ** 2).to_netcdf(tmp_path / "uneven.nc")
    assert tifffile.imread(exported(saved(tmp_path / "uneven.nc"), ".tif")).shape == data["sst"].shape
    assert "not georeferenced, as its grid is not regular" in capsys.readouterr().err


@pytest.mark.parametrize(
    "attributes", [{"valid_range": np.array([0, 400], "f4")}, {"valid_min": 0.0}, {"valid_max": np.float32(400)}]
)
def test_values_outside_the_valid_range_are_missing(attributes, tmp_path, capsys):
    values = KELVIN.astype("f4")
    values[1, :2, 0] = -5, 999
    netcdf(tmp_path / "x.nc", values, **attributes)
    assert spcp("decompose", tmp_path / "x.nc", "-o", tmp_path / "out", "--json") == 0
    assert json.loads(capsys.readouterr().out)["read"]["missing"] == 1 + ("valid_range" in attributes)


@pytest.mark.parametrize("valid", [[150, 350], [185.16, 331.16]])
def test_a_valid_range_in_real_units(valid, tmp_path):
    """As NCEP's reanalyses have it. Taken as stored values, it would leave nothing."""
    values = KELVIN.copy()
    values[1, 0, 0] = 400
    packing = {"scale_factor": np.float32(0.01), "add_offset": np.float32(477.65), "valid_range": np.array(valid, "f4")}
    netcdf(tmp_path / "x.nc", np.rint((values - 477.65) * 100).astype("i2"), **packing)
    assert_same(read(tmp_path / "x.nc"), np.where(values < 400, values, np.nan), 1e-6)


def test_unsigned_values_with_a_fill_and_a_range(tmp_path):
    values = (200 * KELVIN - 20000).astype("u2")
    values[0, 0, :2] = 65535, 65000
    valid = np.array([0, 60000], "u2").view("i2")
    netcdf(tmp_path / "x.nc", values.view("i2"), _Unsigned="true", missing_value=np.int16(-1), valid_range=valid)
    assert_same(read(tmp_path / "x.nc"), np.where(values > 60000, np.nan, values))


def test_a_variable_in_a_group_finds_its_coordinates_in_the_parent(tmp_path):
    data = climate().rename(time="leadstep").transpose("lat", "leadstep", ...)
    xr.DataTree.from_dict({"/": data.drop_vars("sst"), "/sea/top": data[["sst"]]}).to_netcdf(tmp_path / "x.nc")
    assert open_input(tmp_path / "x.nc").form.axis == 1
    back = opened(exported(saved(tmp_path / "x.nc"), ".nc"))
    xr.testing.assert_identical(back.drop_vars("sst").reset_coords(), data.drop_vars("sst"))


@pytest.mark.parametrize(
    "about",
    [
        {"units": "months since 1960-01-01"},
        {"units": "years since 1850-01-01"},
        {"units": "months since 1960-01-01", "calendar": "360_day"},
        {"units": "days since 0001-01-01", "calendar": "noleap"},
        {"units": "hours since 1-1-1 00:00:0.0"},
    ],
)
def test_any_time_goes_through_unchanged(about, tmp_path):
    data = climate()
    data["time"].attrs = about
    data.to_netcdf(tmp_path / "x.nc")
    assert spcp("fit", tmp_path / "x.nc", "-o", tmp_path / "out") == 0
    xr.testing.assert_identical(opened(exported(tmp_path / "out", ".nc"))["time"].variable, data["time"].variable)
    assert pd.read_csv(exported(tmp_path / "out", ".csv")).shape == (48, 26)


def test_station_names_and_curvilinear_coordinates(tmp_path):
    names, heights = [f"Zürich {i}" for i in range(48)], np.arange(48.0)
    coords = {"name": ("station", names), "height": ("station", heights)}
    data = xr.Dataset({"t": (("station", "time"), KELVIN.reshape(24, 48).T)}, coords)
    for form in ("NETCDF3_CLASSIC", "NETCDF4"):
        data.to_netcdf(tmp_path / form, format=form)
        assert opened(exported(saved(tmp_path / form), ".nc")).coords.equals(data.coords)


def test_variables_together_and_one_by_one(tmp_path, capsys):
    data = climate().assign(
        slp=lambda d: (300 * d["sst"]).transpose("lon", "lat", "time"), index=("time", KELVIN[:, 0, 0])
    )
    data.to_netcdf(tmp_path / "x.nc")
    launched("fit", tmp_path / "x.nc", "-o", tmp_path / "out", "--variable", "sst,slp,index", ranks=2)
    back = opened(exported(tmp_path / "out", ".nc", "low_rank"))
    for name in ("sst", "slp", "index"):
        xr.testing.assert_allclose(back[name].variable, data[name].variable, rtol=2e-3)
    assert_same(np.load(exported(tmp_path / "out", ".npy", "low_rank", "--variable", "slp")), back["slp"])
    assert_same(np.load(exported(tmp_path / "out", ".npy", "cleaned", "--variable", "index")), data["index"], 1e-3)
    assert spcp("export", tmp_path / "out", "-o", tmp_path / "a.npy", "--part", "cleaned") == 2
    assert "pick one with --variable: sst, slp, index" in capsys.readouterr().err


def test_a_mask_file_goes_by_its_labels(tmp_path):
    data = climate()
    data.to_netcdf(tmp_path / "x.nc")
    sea = data["sst"][0].drop_vars("time") > 0
    sea[0, 1] = False
    sea.astype("i1").transpose("lon", "lat").sortby("lat").to_netcdf(tmp_path / "sea.nc")
    assert spcp("fit", tmp_path / "x.nc", "-o", tmp_path / "out", "--mask", tmp_path / "sea.nc") == 0
    assert np.argwhere(np.isnan(load(tmp_path / "out").low_rank()[3])).tolist() == [[0, 1]]


def test_hdf5_with_an_array_for_a_scale_and_with_links(tmp_path):
    with h5py.File(tmp_path / "data.h5", "w") as file:
        dataset = file.create_dataset("frames", data=np.rint(100 * KELVIN).astype("u2"), **hdf5plugin.LZ4())
        dataset.attrs["scale_factor"] = [0.01]
    with h5py.File(tmp_path / "master.h5", "w") as file:
        file["entry/data"] = h5py.ExternalLink("data.h5", "frames")
    launched("decompose", tmp_path / "master.h5", "-o", tmp_path / "out")  # a process that has no filters yet
    assert_same(read(tmp_path / "master.h5"), KELVIN, 1e-12)
    (tmp_path / "data.h5").rename(tmp_path / "moved.h5")
    with pytest.raises(ValueError, match="entry/data links to frames in data.h5"):
        open_input(tmp_path / "master.h5")


def test_a_virtual_dataset_without_its_source_is_refused(tmp_path):
    layout = h5py.VirtualLayout(KELVIN.shape, "f8")
    layout[...] = h5py.VirtualSource("part.h5", "x", KELVIN.shape)
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file.create_virtual_dataset("x", layout)
    with pytest.raises(ValueError, match="part.h5, which does not exist"):
        open_input(tmp_path / "x.h5")
    with h5py.File(tmp_path / "part.h5", "w") as file:
        file["x"] = KELVIN
    assert_same(read(tmp_path / "x.h5"), KELVIN)


@pytest.mark.parametrize("version", [2, 3])
def test_a_zarr_with_half_a_chunk_is_refused(version, tmp_path):
    codec = zarr.codecs.BloscCodec() if version == 3 else {"id": "blosc"}
    zarr.create_array(tmp_path / "x.zarr", data=KELVIN, chunks=(8, 6, 8), compressors=codec, zarr_format=version)
    chunk = tmp_path / "x.zarr" / ("c/1/0/0" if version == 3 else "1.0.0")
    chunk.write_bytes(chunk.read_bytes()[:900])
    with pytest.raises(ValueError, match="is cut short"):
        open_input(tmp_path / "x.zarr")


@pytest.mark.slow
def test_a_mask_files_times_are_compared_as_dates(tmp_path):
    days = pd.date_range("2020-01-01", periods=24)
    cube = xr.DataArray(KELVIN, {"time": days}, ("time", "y", "x"), "sst")
    seen = xr.ones_like(cube, "i1")
    seen[12, 1, 2] = 0
    cube[10:].to_netcdf(tmp_path / "x.nc")  # each file counts its days from its own first one
    seen.to_netcdf(tmp_path / "mask.nc")
    launched("fit", tmp_path / "x.nc", "-o", tmp_path / "out", "--mask", tmp_path / "mask.nc", "--workers", 2)
    assert np.argwhere(np.isnan(load(tmp_path / "out").residual())).tolist() == [[2, 1, 2]]


def test_a_rasters_mask_with_nodata_of_zero(tmp_path):
    geotiff(tmp_path / "x.tif", 100 * KELVIN)
    with rasterio.open(tmp_path / "mask.tif", "w", "GTiff", 8, 6, 1, "EPSG:32633", UTM, "uint8", 0) as file:
        file.write(np.arange(48).reshape(1, 6, 8).clip(0, 1))
    assert spcp("fit", tmp_path / "x.tif", "-o", tmp_path / "out", "--mask", tmp_path / "mask.tif") == 0
    assert np.argwhere(np.isnan(load(tmp_path / "out").cleaned()[5])).tolist() == [[0, 0]]


def test_a_satellites_scan_angles_and_a_projection_that_nothing_refers_to(tmp_path):
    data = climate().rename(lat="y", lon="x").drop_vars("lat_bnds").set_coords("crs")
    data["sst"].attrs = {}
    data["crs"].attrs = {
        "grid_mapping_name": "geostationary",
        "perspective_point_height": 35786023.0,
        "longitude_of_projection_origin": -75.0,
        "sweep_angle_axis": "x",
    }
    data = data.assign_coords({side: (side, data[side].to_numpy() / 1000, {"units": "rad"}) for side in "xy"})
    data.to_netcdf(tmp_path / "x.nc")
    store = saved(tmp_path / "x.nc")
    with rasterio.open(exported(store, ".tif")) as file:
        assert file.xy(2, 3) == pytest.approx((0.0015 * 35786023, 0.048 * 35786023))
    assert opened(exported(store, ".nc"))["sst"].attrs["grid_mapping"] == "crs"


def test_variables_whose_coordinates_clash_are_not_joined(tmp_path):
    north = climate()[["sst"]]
    south = north.rename(sst="sss").assign_coords(lat=-north["lat"])
    xr.DataTree.from_dict({"north": north, "south": south}).to_netcdf(tmp_path / "x.nc")
    with pytest.raises(ValueError, match="two coordinates named lat"):
        open_input(tmp_path / "x.nc", "north/sst,south/sss")


def test_a_fourth_band_is_transparency_only_if_it_looks_so(tmp_path):
    values = (20 * (KELVIN[:4] - 275)).astype("u1")
    opaque = np.concatenate([values[:3], 255 * (values[3:] > values[3].min())]).astype("u1")
    for name, bands in {"infrared.tif": values, "alpha.tif": opaque}.items():
        with rasterio.open(tmp_path / name, "w", "GTiff", 8, 6, 4, "EPSG:32633", UTM, "uint8") as file:
            file.write(bands)
    assert_same(read(tmp_path / "infrared.tif"), values)
    assert_same(read(tmp_path / "alpha.tif"), np.where(opaque[3], values[:3], np.nan))


def test_a_replaced_geotiff_takes_its_overviews_with_it(tmp_path):
    geotiff(tmp_path / "x.tif", 100 * KELVIN)
    path = exported(store := saved(tmp_path / "x.tif"), ".tif")
    with rasterio.Env(TIFF_USE_OVR=True), rasterio.open(path, "r+") as file:
        file.build_overviews([2])
    assert path.with_suffix(".tif.ovr").exists()
    assert spcp("export", store, "-o", path, "--part", "sparse", "--force") == 0
    with rasterio.open(path) as file:
        assert abs(file.read(out_shape=(24, 3, 4))).mean() < 100
