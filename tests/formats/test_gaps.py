"""Each way in which a raster, a FITS file or a Parquet folder says that a value is absent."""

import numpy as np
import pandas as pd
import pytest
import rasterio
import tifffile
from astropy.io import fits
from astropy.table import MaskedColumn, Table
from files import assert_same, read, stored
from rasterio.enums import ColorInterp

UTM = rasterio.Affine(30, 0, 5e5, 0, -30, 4e6)
SHAPE = 18, 35


def raster(path, bands, nodata=None, mask=None, alpha=False):
    options = {"photometric": "minisblack", "nodata": nodata}
    with rasterio.open(path, "w", "GTiff", *SHAPE[::-1], len(bands), "EPSG:32633", UTM, bands.dtype, **options) as file:
        if alpha:
            file.colorinterp = [*file.colorinterp[:-1], ColorInterp.alpha]
        file.write(bands)
        if mask is not None:
            file.write_mask(mask)
    return path


@pytest.mark.parametrize("others", ["alone", "with nodata", "with a mask"])
@pytest.mark.parametrize(("count", "dtype"), [(1, "u1"), (3, "u1"), (4, "u1"), (5, "u2"), (3, "f4"), (2, "i2")])
def test_an_alpha_band_is_a_mask(count, dtype, others, tmp_path):
    rng = np.random.default_rng(0)
    values, opaque, valid = stored(rng, (count, *SHAPE), dtype), *(rng.random((2, *SHAPE)) > 0.2)
    options = {"with nodata": {"nodata": 1}, "with a mask": {"mask": valid}}.get(others, {})
    values[:, ~valid] = 1
    bands = np.concatenate([values, 255 * opaque[None]]).astype(dtype)
    expected = np.where(opaque & (valid | (others == "alone")), values, np.nan)
    assert_same(read(raster(tmp_path / "x.tif", bands, alpha=True, **options)), expected.squeeze())


def test_an_alpha_band_in_a_tiff_with_no_place(tmp_path):
    rng = np.random.default_rng(0)
    values, opaque = stored(rng, (5, *SHAPE), "u2"), rng.random(SHAPE) > 0.2
    pixels = np.dstack([*values, 65535 * opaque]).astype("u2")
    extras = ["unspecified"] * 4 + ["unassalpha"]
    tifffile.imwrite(tmp_path / "x.tif", pixels, photometric="minisblack", planarconfig="contig", extrasamples=extras)
    assert_same(read(tmp_path / "x.tif"), np.where(opaque, values, np.nan))


@pytest.mark.parametrize("nodata", [None, 0, 255])
def test_an_infrared_band_stays_in_a_scene_that_is_mostly_border(nodata, tmp_path):
    values, border = stored(np.random.default_rng(0), (4, *SHAPE), "u1"), np.arange(SHAPE[1]) > 10
    values[..., border] = nodata or 0
    expected = values if nodata is None else np.where(border, np.nan, values)
    assert_same(read(raster(tmp_path / "x.tif", values, nodata, alpha=True)), expected)


@pytest.mark.parametrize("internal", [True, False])
@pytest.mark.parametrize(("dtype", "nodata"), [("u1", 255), ("i2", -9999), ("f4", -3.4028235e38), ("f4", -99.9)])
def test_a_mask_and_nodata_both_apply(dtype, nodata, internal, tmp_path):
    rng = np.random.default_rng(0)
    values, valid, gaps = stored(rng, (6, *SHAPE), dtype), rng.random(SHAPE) > 0.1, rng.random((6, *SHAPE)) < 0.1
    values[gaps] = nodata
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=internal):
        path = raster(tmp_path / "x.tif", values, nodata, valid)
    assert_same(read(path), np.where(valid & ~gaps, values, np.nan))


@pytest.mark.filterwarnings("ignore:Dataset has no geotransform")
@pytest.mark.parametrize("internal", [True, False])
def test_a_mask_applies_to_a_tiff_with_no_place(internal, tmp_path):
    rng, path = np.random.default_rng(0), tmp_path / "x.tif"
    values, valid = stored(rng, SHAPE, "u2"), rng.random(SHAPE) > 0.1
    with (
        rasterio.Env(GDAL_TIFF_INTERNAL_MASK=internal),
        rasterio.open(path, "w", "GTiff", 35, 18, 1, dtype="uint16") as file,
    ):
        file.write(values, 1)
        file.write_mask(valid)
    assert_same(read(path), np.where(valid, values, np.nan))


SCALINGS = [("i2", 1, 0), ("i2", 0.5, 10), ("i2", 1, 32768), ("i4", 1, 2**31), ("u1", 1, -128), ("i4", 0.25, 0)]


def with_nulls(dtype, scale, zero, null, shape):
    """Stored integers and their values. One is no gap, though its value is the null's where the type allows."""
    rng, limits = np.random.default_rng(0), np.iinfo(dtype)
    integers = rng.integers(20, 120, shape)
    integers.flat[0] = np.clip((null - zero) // scale, limits.min, limits.max)
    integers[rng.random(shape) < 0.1] = null
    return integers.astype(dtype), np.where(integers == null, np.nan, integers * float(scale) + zero)


@pytest.mark.parametrize("null", [0, 12])
@pytest.mark.parametrize(("dtype", "scale", "zero"), SCALINGS)
@pytest.mark.parametrize("kind", ["ImageHDU", "CompImageHDU"])
def test_blank_is_a_stored_integer(kind, dtype, scale, zero, null, tmp_path):
    integers, expected = with_nulls(dtype, scale, zero, null, (12, 5, 6))
    hdu = getattr(fits, kind)(integers)
    hdu.header.update(BSCALE=scale, BZERO=zero, BLANK=null)
    fits.HDUList([fits.PrimaryHDU(), hdu]).writeto(tmp_path / "x.fits")
    assert_same(read(tmp_path / "x.fits"), expected)


@pytest.mark.parametrize("null", [0, 12])
@pytest.mark.parametrize(("dtype", "scale", "zero"), SCALINGS)
def test_tnull_is_a_stored_integer(dtype, scale, zero, null, tmp_path):
    integers, expected = with_nulls(dtype, scale, zero, null, (30, 6))
    code, path = {"u1": "B", "i2": "I", "i4": "J"}[dtype], tmp_path / "x.fits"
    columns = [fits.Column(f"c{j}", code, array=integers[:, j], null=null) for j in range(6)]
    columns.append(fits.Column("spectrum", f"6{code}", array=integers, null=null))
    fits.BinTableHDU.from_columns(columns, name="T").writeto(path)
    with fits.open(path, mode="update") as hdus:
        for j in range(1, 8):
            hdus[1].header.update({f"TSCAL{j}": scale, f"TZERO{j}": zero})
    assert_same(read(path, variable="T"), expected)
    assert_same(read(path, variable="T/spectrum"), expected)


@pytest.mark.parametrize("dtype", ["i2", "u2", "u4", "i8", "f4"])
def test_a_masked_table_as_astropy_writes_it(dtype, tmp_path):
    rng = np.random.default_rng(0)
    values, gaps = rng.integers(20, 120, (30, 4)).astype(dtype), rng.random((30, 4)) < 0.1
    Table({f"c{j}": MaskedColumn(values[:, j], mask=gaps[:, j]) for j in range(4)}).write(tmp_path / "x.fits")
    assert_same(read(tmp_path / "x.fits"), np.where(gaps, np.nan, values))


def test_nulls_in_an_ascii_table(tmp_path):
    values, path = np.arange(10, 50).reshape(20, 2), tmp_path / "x.fits"
    values[3, 0] = values[5, 1] = -99
    columns = [
        fits.Column("a", "I5", array=values[:, 0], null="-99"),
        fits.Column("b", "F7.1", array=values[:, 1], null="-99.0"),
    ]
    fits.TableHDU.from_columns(columns).writeto(path)
    assert_same(read(path), np.where(values == -99, np.nan, values))


def test_a_parquet_folder_has_the_columns_of_all_its_parts(tmp_path):
    whole = pd.DataFrame(stored(np.random.default_rng(0), (30, 4), "f8"), columns=list("abcd"))
    whole.loc[:9, "a"], whole.loc[:9, ["b", "c", "d"]], whole.loc[10:19, "d"] = np.arange(10) ** 2, np.nan, np.nan
    parts = (
        whole[:10][["a"]].astype(int).assign(b=None, site=pd.Categorical(["x"] * 10)),
        whole[10:20][["c", "b", "a"]].assign(site="y"),
        whole[20:],
    )
    for i, part in enumerate(parts):
        (tmp_path / f"year={2020 + i}").mkdir()
        part.to_parquet(tmp_path / f"year={2020 + i}" / "part.parquet", index=False)
    assert_same(read(tmp_path), whole)
    whole.assign(a=[[1, 2]] * 30).to_parquet(tmp_path / "year=2022" / "part.parquet")
    with pytest.raises(ValueError, match="its parts disagree.* a "):
        read(tmp_path)


DAYS = pd.date_range("2020-01-01", periods=10)


@pytest.mark.parametrize(
    "labels",
    [
        (np.full(10, np.nan), ["north"] * 10),
        (np.arange(10), list("abcdefghij")),
        (DAYS.tz_localize("UTC"), DAYS.tz_localize("Asia/Tokyo")),
        (DAYS.date, DAYS),
    ],
)
def test_parquet_parts_may_differ_in_the_type_of_a_label(labels, tmp_path):
    values = stored(np.random.default_rng(0), (20, 3), "f8")
    for i, (part, label) in enumerate(zip(np.split(values, 2), labels, strict=True)):
        pd.DataFrame(part, columns=list("abc")).assign(id=label).to_parquet(tmp_path / f"part{i}.parquet")
    assert_same(read(tmp_path), values)


@pytest.mark.parametrize(
    ("dtype", "nodata", "fill"),
    [
        ("f4", -3.40282e38, np.finfo("f4").min),
        ("f8", -3.40282346638529e38, np.finfo("f4").min),
        ("f8", -1.79769313486e308, np.finfo("f8").min),
        ("f8", -9999.9, np.float32(-9999.9)),
        ("f8", 1e20, np.float32(1e20)),
        ("i2", -9999.5, -9999),
    ],
)
def test_a_nodata_value_that_was_rounded(dtype, nodata, fill, tmp_path):
    bands = np.random.default_rng(0).integers(-9998, 99, (3, *SHAPE)).astype(dtype)
    bands[:, :2] = fill
    found = read(raster(tmp_path / "x.tif", bands, nodata))
    assert np.isnan(found[:, :2]).all() and np.array_equal(found[:, 2:], bands[:, 2:])


def test_an_alpha_band_that_is_mostly_a_soft_edge(tmp_path):
    bands = np.random.default_rng(0).integers(1, 255, (4, *SHAPE), "u1")
    bands[3] = 0
    bands[3, 10:16, 5:11], bands[3, 11:15, 6:10] = 128, 255
    assert_same(read(raster(tmp_path / "x.tif", bands, alpha=True)), np.where(bands[3], bands[:3], np.nan))


def test_a_table_under_a_pictures_name_is_no_sidecar(tmp_path):
    tifffile.imwrite(tmp_path / "x.tif", np.random.default_rng(0).integers(255, size=(*SHAPE, 3), dtype="u1"))
    (tmp_path / "x.tab").write_text("a\tb\n1\t2\n")
    assert read(tmp_path / "x.tif").shape == SHAPE


@pytest.mark.parametrize("fill", [0, 200])
@pytest.mark.parametrize("dtype", ["u2", "u4", "u8"])
def test_astropys_unsigned_columns_with_a_chosen_fill_value(dtype, fill, tmp_path):
    rng = np.random.default_rng(0)
    values, gaps = rng.integers(300, 900, (30, 3)).astype(dtype), rng.random((30, 3)) < 0.1
    table = Table({f"c{j}": MaskedColumn(values[:, j], mask=gaps[:, j], fill_value=fill) for j in range(3)})
    table["site"] = np.array(["Zürich".encode()] * 30)
    table.write(tmp_path / "x.fits")
    assert_same(read(tmp_path / "x.fits"), np.where(gaps, np.nan, values))
