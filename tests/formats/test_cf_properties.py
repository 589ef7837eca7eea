"""NetCDF, Zarr and HDF5 with random options: we read what their libraries read, and export gives it back."""

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr
from files import assert_given_back, assert_same, field, pick, stored

from splitspcp.formats.matrix import open_input

SEEDS, EXPORTED = range(40), 6  # the first few are exported too
SINGLE = 3e-7  # two roundings in float32


def random_sizes(rng):
    names = rng.permutation(["step", "lat", "lon", "depth"][: pick(rng, 3, 3, 4)]).tolist()
    return {name: int(rng.integers(12, 20) if name == "step" else rng.integers(3, 7)) for name in names}


def random_coding(rng, values):
    """Attributes for these stored values, which get the marks that they name."""
    own, real, attributes = values.dtype.type, pick(rng, np.float32, np.float64), {}
    if rng.random() < 0.7:
        attributes["scale_factor"] = real(pick(rng, 0.01, -0.5, 3))
    if rng.random() < 0.6:
        attributes["add_offset"] = real(273.15)
    low, high = (own(end) for end in np.quantile(values, [0.01, 0.99]))
    if values.dtype.kind != "f" or not attributes:
        ranges = {}, {"valid_range": np.array([low, high])}, {"valid_min": low}, {"valid_max": high}
        attributes |= pick(rng, *ranges)
    top = 1e20 if values.dtype.kind == "f" else np.iinfo(own).max
    marks = {"_FillValue": own(top), "missing_value": np.array([top - 1, top - 2], own)}
    for name in pick(rng, [], ["_FillValue"], ["missing_value"], list(marks)):
        attributes[name] = marks[name]
        values[rng.random(values.shape) < 0.03] = np.ravel(marks[name])[-1]
    return attributes


def by_netcdf4(path, name="sst"):
    with netCDF4.Dataset(path) as file:
        return file[name][:]


@pytest.mark.parametrize("seed", SEEDS)
def test_netcdf(seed, tmp_path, read):
    rng, path = np.random.default_rng(seed), tmp_path / "x.nc"
    form = pick(
        rng, "NETCDF4", "NETCDF4", "NETCDF4_CLASSIC", "NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"
    )
    wide = ["u2", "u4", "i8"] if form in ("NETCDF4", "NETCDF3_64BIT_DATA") else []
    sizes, dtype = random_sizes(rng), pick(rng, "i1", "i2", "i2", "i4", "f4", "f8", *wide)
    values = stored(rng, tuple(sizes.values()), dtype)
    attributes, options = random_coding(rng, values), {}
    if form.startswith("NETCDF4"):
        order = pick(rng, "little", "big")
        dtype = np.dtype(dtype).newbyteorder(order)
        options = {"compression": pick(rng, None, "zlib", "zstd"), "endian": order, "fletcher32": rng.random() < 0.3}
        options["chunksizes"] = [rng.integers(1, size + 1) for size in values.shape]
    with netCDF4.Dataset(path, "w", format=form) as file:
        for place, (name, size) in enumerate(sizes.items()):
            file.createDimension(name, None if not place and rng.random() < 0.5 else size)
            file.createVariable(name, "f8", (name,))[:] = np.arange(size) * 1.5
        file["step"].units = pick(rng, "days since 2000-01-01", "months since 1960-01-01", "years since 1850-01-01")
        home = file.createGroup("ocean/surface") if form == "NETCDF4" and rng.random() < 0.6 else file
        variable = home.createVariable(
            "sst", dtype, tuple(sizes), fill_value=attributes.pop("_FillValue", None), **options
        )
        variable.set_auto_maskandscale(False)
        variable.setncatts(attributes)
        variable[:] = values
        name, units = f"{home.path}/sst".strip("/"), file["step"].units
    expected = by_netcdf4(path, name)
    assert_same(read(path), expected, SINGLE)
    assert open_input(path).form.axis == list(sizes).index("step")
    if seed < EXPORTED:
        with netCDF4.Dataset(assert_given_back(path, expected, ".nc", by_netcdf4, SINGLE)) as file:
            assert file["sst"].dimensions == tuple(sizes) and file["step"].units == units
            assert_same(file["step"][:], np.arange(sizes["step"]) * 1.5)


@pytest.mark.parametrize("seed", SEEDS[:24])
def test_zarr_as_xarray_writes_it(seed, tmp_path, read):
    rng, path = np.random.default_rng(seed), tmp_path / "x.zarr"
    sizes = random_sizes(rng)
    values = 270 + 30 * field(rng, tuple(sizes.values()))
    values[rng.random(values.shape) < 0.05] = np.nan
    dates = np.datetime64("2020-01-01", "ns") + np.arange(sizes["step"]).astype("m8[D]")
    data = xr.Dataset({"sst": (tuple(sizes), values)}, {"step": dates, "lat": np.arange(sizes["lat"]) / 4})
    packed = {"scale_factor": 0.01, "add_offset": 273.15, "_FillValue": -32767, "dtype": pick(rng, "i2", "i4")}
    encoding = pick(
        rng, packed, packed, {"_FillValue": -9999.0, "dtype": "f4"}, {"missing_value": 1e20, "_FillValue": None}, {}
    )
    encoding["chunks"] = tuple(int(rng.integers(2, size + 1)) for size in values.shape)
    group = pick(rng, None, "ocean/surface")
    data.to_zarr(path, group=group, zarr_format=pick(rng, 2, 3), encoding={"sst": encoding}, consolidated=False)
    expected = xr.open_zarr(path, group=group, consolidated=False, chunks=None)["sst"]
    assert_same(read(path), expected, SINGLE)
    assert_same(read(path / (group or "") / "sst"), expected, SINGLE)
    assert open_input(path).form.axis == list(sizes).index("step")
    if seed < EXPORTED:
        back = xr.load_dataarray(assert_given_back(path, expected, ".nc", xr.load_dataarray, SINGLE))
        assert back.dims == expected.dims and back.coords.equals(expected.coords)


def by_the_conventions(values, attributes, tmp_path):
    """What the NetCDF library makes of stored values with these attributes."""
    attributes = dict(attributes)
    with netCDF4.Dataset(tmp_path / "twin.nc", "w") as file:
        dims = [file.createDimension(f"d{i}", size) for i, size in enumerate(values.shape)]
        variable = file.createVariable("sst", values.dtype, dims, fill_value=attributes.pop("_FillValue", False))
        variable.set_auto_maskandscale(False)
        variable.setncatts(attributes)
        variable[:] = values
    return by_netcdf4(tmp_path / "twin.nc")


@pytest.mark.parametrize("seed", SEEDS[:24])
def test_bare_zarr(seed, tmp_path, read):
    rng, path = np.random.default_rng(seed), tmp_path / "x.zarr"
    values = stored(rng, pick(rng, (30, 8), (12, 4, 5)), pick(rng, "u1", "i2", "u2", "i4", "f4", "f8"))
    attributes = random_coding(rng, values)
    version, chunks = pick(rng, 2, 3), tuple(int(rng.integers(2, size + 1)) for size in values.shape)
    options = (
        {"order": pick(rng, "C", "F")} if version == 2 else {"shards": pick(rng, None, tuple(2 * n for n in chunks))}
    )
    dtype = values.dtype.newbyteorder(pick(rng, "<", ">")) if version == 2 else values.dtype
    array = zarr.create_array(
        path, name=pick(rng, None, "deep/data"), shape=values.shape, dtype=dtype, chunks=chunks, zarr_format=version,
        compressors=pick(rng, None, "auto"), attributes={k: v.tolist() for k, v in attributes.items()}, **options,
    )  # fmt: skip
    array[...] = values
    expected = by_the_conventions(array[...].astype(values.dtype), attributes, tmp_path)
    assert_same(read(path), expected, SINGLE)
    if seed < EXPORTED:
        assert_given_back(path, expected, ".npy", np.load, SINGLE)


@pytest.mark.parametrize("seed", SEEDS[:24])
def test_hdf5(seed, tmp_path, read):
    rng, path = np.random.default_rng(seed), tmp_path / "x.h5"
    values = stored(rng, pick(rng, (30, 8), (12, 4, 5), (12, 2, 3, 4)), pick(rng, "u1", "i2", "u2", "i4", "f4", "f8"))
    attributes, linked = random_coding(rng, values), rng.random() < 0.4
    name, chunks = pick(rng, "data", "entry/detector/data"), tuple(rng.integers(2, n + 1) for n in values.shape)
    with h5py.File(tmp_path / "part.h5" if linked else path, "w") as file:
        dtype, compression = values.dtype.newbyteorder(pick(rng, "<", ">")), pick(rng, None, "gzip", "lzf")
        dataset = file.create_dataset(name, data=values, dtype=dtype, chunks=chunks, compression=compression)
        dataset.attrs.update({k: np.atleast_1d(v) if rng.random() < 0.5 else v for k, v in attributes.items()})
        file["alias"], file["loop"] = h5py.SoftLink(f"/{name}"), h5py.SoftLink("/")
    if linked:
        with h5py.File(path, "w") as file:
            top = name.split("/")[0]
            file[top] = h5py.ExternalLink("part.h5", top)
    with h5py.File(path) as file:
        expected = by_the_conventions(file[name][...].astype(values.dtype), attributes, tmp_path)
    assert_same(read(path), expected, SINGLE)
    assert_same(read(path, variable=name), expected, SINGLE)
    if seed < EXPORTED:
        assert_given_back(path, expected, ".npy", np.load, SINGLE)
