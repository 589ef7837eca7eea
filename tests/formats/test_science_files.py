"""Cubes, stacks and sparse files, written by each format's own library; and `spcp export`."""

import json

import netCDF4
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import tifffile
import xarray as xr
from problems import ocean

from splitspcp import load
from splitspcp.cli import main
from splitspcp.formats.matrix import open_input
from splitspcp.formats.writers import export

CUBE = 1000 + np.random.default_rng(0).integers(0, 9, (40, 5, 6)).astype("f4")
GAPPY = np.where(np.arange(40)[:, None, None] == 7, np.nan, CUBE).astype("f4")
FLAT = CUBE.reshape(40, -1)[:, :12].astype(float)


def opened(path, **options):
    held = open_input(path, **options)
    return held.form.folded(np.asarray(held.matrix))


def netcdf(path, values, dtype="f4", form="NETCDF4", written=slice(None), **attributes):
    with netCDF4.Dataset(path, "w", format=form) as file:
        for name, size in {"time": 40, "lat": 5, "lon": 6, "nv": 2}.items():
            file.createDimension(name, size)
        file.createVariable("time_bnds", "f8", ("time", "nv"))[:] = 1
        variable = file.createVariable("sst", dtype, ("time", "lat", "lon"))
        variable.set_auto_maskandscale(False)
        variable.setncatts(attributes)
        variable[written] = values[written]


def by_xarray(path, version):
    xr.DataArray(GAPPY, dims=("time", "y", "x"), name="a").to_zarr(
        path, zarr_format=version, encoding={"a": {"_FillValue": -9999.0}}, consolidated=False
    )


def tiff_folder(path, values, pages=1, **options):
    path.mkdir()
    for i in range(0, 40, pages):
        tifffile.imwrite(path / f"f{i}.tif", values[i : i + pages].squeeze(), photometric="minisblack", **options)


def page_by_page(path):
    with tifffile.TiffWriter(path) as file:
        for page in CUBE:
            file.write(page)


def lzw(path):
    from PIL import Image

    first, *rest = map(Image.fromarray, CUBE.astype("u2"))
    first.save(path, save_all=True, append_images=rest, compression="tiff_lzw")


def parquet_parts(path):
    path.mkdir()
    for i in range(20):
        pd.DataFrame(FLAT[2 * i : 2 * i + 2]).rename(columns="c{}".format).to_parquet(path / f"part.{i}.parquet")
    (path / "_SUCCESS").touch()


FILES = {
    "bounds.nc": (lambda p: netcdf(p, CUBE), CUBE),
    "classic.nc": (lambda p: netcdf(p, CUBE, form="NETCDF3_CLASSIC"), CUBE),
    "cdf5.nc": (lambda p: netcdf(p, CUBE, form="NETCDF3_64BIT_DATA"), CUBE),
    "default fill.nc": (lambda p: netcdf(p, CUBE, written=np.arange(40) != 7), GAPPY),
    "default fill 3.nc": (lambda p: netcdf(p, CUBE, "i2", "NETCDF3_CLASSIC", np.arange(40) != 7), GAPPY),
    "unsigned.nc": (lambda p: netcdf(p, (CUBE - 800).astype("u1").view("i1"), "i1", _Unsigned="true"), CUBE - 800),
    "affine.npz": (lambda p: np.savez(p, frames=CUBE, affine=np.eye(4)), CUBE),
    "roi.mat": (lambda p: scipy.io.savemat(p, {"movie": CUBE.T, "roi": np.ones((6, 5))}), CUBE.T),
    "cube.npy": (lambda p: np.save(p, CUBE), CUBE),
    "two.zarr": (lambda p: by_xarray(p, 2), GAPPY),
    "three.zarr": (lambda p: by_xarray(p, 3), GAPPY),
    "deep": (lambda p: tiff_folder(p, CUBE.astype("u2")), CUBE),
    "floats": (lambda p: tiff_folder(p, CUBE), CUBE),
    "stacks": (lambda p: tiff_folder(p, CUBE, 4, compression="zlib"), CUBE),
    "stack.tif": (lambda p: tifffile.imwrite(p, CUBE), CUBE),
    "pages.tif": (page_by_page, CUBE),
    "lzw.tif": (lzw, CUBE),
    "coordinate.mtx": (
        lambda p: scipy.io.mmwrite(p, scipy.sparse.coo_array(FLAT * (FLAT > 1005))),
        FLAT * (FLAT > 1005),
    ),
    "dense.mtx": (lambda p: scipy.io.mmwrite(p, FLAT), FLAT),
    "x.feather": (lambda p: pd.DataFrame(FLAT).rename(columns="c{}".format).to_feather(p), FLAT),
    "parts": (parquet_parts, FLAT),
}


@pytest.mark.parametrize("name", FILES)
def test_each_file_is_read_as_it_was_written(name, tmp_path):
    write, values = FILES[name]
    write(tmp_path / name)
    np.testing.assert_array_equal(opened(tmp_path / name, unstored="zero"), values)
    assert open_input(tmp_path / name, unstored="zero").matrix.shape == ((30, 40) if values.ndim == 3 else (40, 12))


def test_a_deep_stack_keeps_its_values(tmp_path, capsys):
    values = np.full((40, 5, 6), 1000, "u2")
    values[9, 2, 2] = 3000
    tiff_folder(tmp_path / "in", values)
    for command in ("fit", "decompose"):
        assert main(f"{command} {tmp_path}/in -o {tmp_path}/{command}".split()) == 0
        answer = load(tmp_path / command)
        assert (answer.low_rank().max(), answer.sparse().max()) == pytest.approx((1000, 2000), abs=0.1)
        assert "in, 40×5×6 uint16, samples along axis 0, 0 missing" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("x.grb", b"GRIB....", "GRIB"),
        ("x.dat", b"SQLite format 3", "SQLite"),
        ("x.pkl", b"\x80\x04K\x01.", "pickle"),
        ("x.json", b"[[1, 2]]", "JSON"),
    ],
)
def test_a_format_that_is_not_read_is_named(name, content, cause, tmp_path):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ValueError, match=cause):
        open_input(tmp_path / name)


def test_several_plausible_arrays_are_listed(tmp_path):
    xr.Dataset(dict.fromkeys("uv", (("time", "y", "x"), CUBE))).to_netcdf(tmp_path / "x.nc")
    with pytest.raises(ValueError, match=r"--variable: u \(40×5×6\), v"):
        open_input(tmp_path / "x.nc")
    assert open_input(tmp_path / "x.nc", "v", "x").matrix.shape == (200, 6)


def test_a_sparse_file(tmp_path, capsys):
    scipy.io.mmwrite(tmp_path / "x.mtx", scipy.sparse.coo_array(FLAT * (FLAT > 1002)))
    assert main(f"fit {tmp_path}/x.mtx -o {tmp_path}/out --unstored missing --json".split()) == 0
    assert json.loads(capsys.readouterr().out)["read"]["missing"] == (FLAT <= 1002).sum()
    assert main(f"export {tmp_path}/out -o {tmp_path}/s.npy --part sparse".split()) == 0
    assert load(tmp_path / "out").low_rank().min() > 1000 and np.load(tmp_path / "s.npy").shape == (40, 12)


@pytest.fixture(scope="module")
def fitted_ocean(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ocean")
    ocean().to_netcdf(folder / "x.nc")
    assert main(f"fit {folder}/x.nc -o {folder}/out".split()) == 0
    return folder


def from_table(frame):
    assert list(frame.columns[:3]) == ["lat", "lon", "2020-01-01"] and frame["lat"].iloc[-1] == ocean()["lat"][-1]
    return frame.iloc[:, 2:].to_numpy().T.reshape(ocean().shape)


READ_BACK = {
    "nc": lambda p: xr.load_dataarray(p),
    "tif": tifffile.imread,
    "npy": np.load,
    "mat": lambda p: scipy.io.loadmat(p)["cleaned"],
    "large.mat": opened,
    "parquet": lambda p: from_table(pd.read_parquet(p)),
    "csv": lambda p: from_table(pd.read_csv(p)),
}


@pytest.mark.parametrize("kind", READ_BACK)
def test_export(kind, fitted_ocean, monkeypatch):
    monkeypatch.setattr(export, "BLOCK_ENTRIES", 1000)
    monkeypatch.setattr("splitspcp.formats.writers.arrays.OLD_MAT_BYTES", 0 if kind == "large.mat" else 1e9)
    words = f"export {fitted_ocean}/out -o {fitted_ocean}/c.{kind} --part cleaned".split()
    assert main(words) == 0 and main(words) == 2 and main([*words, "--force"]) == 0
    back = READ_BACK[kind](fitted_ocean / f"c.{kind}")
    np.testing.assert_allclose(back, load(fitted_ocean / "out").cleaned(), rtol=1e-6)
    if kind == "nc":
        assert (
            back.coords.equals(ocean().coords)
            and back.attrs["units"] == "K"
            and back["lat"].attrs == ocean()["lat"].attrs
        )
        np.testing.assert_array_equal(back.isnull().any("time"), ocean().isnull().all("time"))


def test_a_table_is_exported_with_its_labels_as_text(tmp_path, capsys):
    frame = pd.DataFrame(FLAT + np.random.default_rng(0).random(FLAT.shape)).rename(columns="c{}".format)
    frame.insert(0, "site", ["=1+1", *"abc" * 13])
    frame.to_csv(tmp_path / "x.csv", index=False)
    assert main(f"decompose {tmp_path}/x.csv -o {tmp_path}/out".split()) == 0
    for kind in ("csv", "nc"):
        assert main(f"export {tmp_path}/out -o {tmp_path}/l.{kind} --part low_rank".split()) == 0
    back = pd.read_csv(tmp_path / "l.csv")
    assert list(back) == list(frame) and back["site"][0] == "'=1+1"
    assert list(xr.load_dataarray(tmp_path / "l.nc")["column"]) == list(frame)[1:]
    assert main(f"export {tmp_path}/out -o {tmp_path}/n.npy --part noise".split()) == 2
    assert "choose from low_rank, sparse" in capsys.readouterr().err
