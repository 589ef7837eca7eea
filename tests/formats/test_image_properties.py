"""Pictures, rasters and scans with random options: we read what their libraries read, and export gives it back."""

import cv2
import imagecodecs
import nibabel
import numpy as np
import pytest
import rasterio
import spectral
import tifffile
from astropy.io import fits
from astropy.wcs import WCS
from files import assert_given_back, assert_same, pick, stored

from splitspcp.formats.matrix import open_input

SEEDS, EXPORTED = range(30), 8  # the first few are exported too
SINGLE = 3e-7  # two roundings in float32
LUMA = [0.299, 0.587, 0.114]


@pytest.mark.parametrize("seed", SEEDS)
def test_tiff(seed, tmp_path, read):
    rng, path = np.random.default_rng(seed), tmp_path / "x.tif"
    kind = ("ome", "imagej", "bands", "plain")[seed % 4]
    axes = {
        "ome": pick(rng, "TYX", "TCYX", "CTYX", "ZTCYX"),
        "imagej": pick(rng, "TYX", "TCYX", "TZCYX"),
        "bands": pick(rng, "YXS", "SYX"),
        "plain": pick(rng, "YX", "TYX", "ZTYX"),
    }[kind]
    shape = [{"T": 9, "C": 2, "Z": 3, "Y": 18, "X": 21, "S": pick(rng, 5, 6, 20)}[letter] for letter in axes]
    dtype = pick(rng, "u1", "u2", "f4", *([] if kind == "imagej" else ["i2", "i4", "f8"]))
    values = stored(rng, shape, dtype)
    options = {
        "compression": pick(rng, None, None, "zlib", "lzw", "zstd", "packbits"),
        "byteorder": pick(rng, "<", ">"),
    }
    if kind != "imagej":
        options |= {"tile": pick(rng, None, (16, 16)), "bigtiff": rng.random() < 0.3, "ome": kind == "ome"}
    if kind == "bands":
        options["planarconfig"] = "contig" if axes == "YXS" else "separate"
    tifffile.imwrite(
        path, values, imagej=kind == "imagej", photometric="minisblack", metadata={"axes": axes}, **options
    )
    expected = tifffile.imread(path)
    assert_same(read(path), expected)
    assert open_input(path).form.axis == (None if axes == "YX" else axes.index("S" if kind == "bands" else "T"))
    if seed < EXPORTED:
        with tifffile.TiffFile(assert_given_back(path, expected, ".tif", tifffile.imread)) as file:
            assert file.series[0].axes == axes and file.is_ome == (kind == "ome")


@pytest.mark.parametrize("seed", SEEDS[:16])
def test_a_folder_of_pictures(seed, tmp_path, read):
    rng, folder = np.random.default_rng(seed), tmp_path / "frames"
    suffix, colours = ("png", "tif", "ppm")[seed % 3], pick(rng, (), (3,), (3,), (4,))
    colours = (3,) if suffix == "ppm" else colours
    values = stored(rng, (11, 7, 9, *colours), pick(rng, "u1", "u2", "u2"))
    folder.mkdir()
    for i, picture in enumerate(values):
        path = folder / f"frame{i}.{suffix}"
        if suffix == "tif":
            tifffile.imwrite(path, picture, compression="lzw", photometric="rgb" if colours else "minisblack")
        elif suffix == "png":
            path.write_bytes(imagecodecs.png_encode(picture))
        else:
            cv2.imwrite(str(path), picture[..., ::-1])
    expected = values[..., :3] @ LUMA if colours else values
    np.testing.assert_allclose(read(folder), expected, atol=0.51)
    if seed < EXPORTED / 2:
        assert_given_back(folder, read(folder), ".tif", tifffile.imread)


def by_rasterio(path):
    """In real units."""
    with rasterio.open(path) as file:
        values = file.read(masked=True) * np.reshape(file.scales, (-1, 1, 1)) + np.reshape(file.offsets, (-1, 1, 1))
        return values[0] if file.count == 1 else values


@pytest.mark.parametrize("seed", SEEDS)
def test_geotiff(seed, tmp_path, read):
    rng, path = np.random.default_rng(seed), tmp_path / "x.tif"
    count, dtype = pick(rng, 1, 3, 4, 6, 20), pick(rng, "uint8", "int16", "uint16", "int32", "float32", "float64")
    values = stored(rng, (count, 18, 35), dtype)
    nodata = pick(rng, None, *([np.nan, -9999, np.finfo("f4").min] if dtype[0] == "f" else [np.iinfo(dtype).max]))
    if nodata is not None:
        values[rng.random(values.shape) < 0.04] = nodata
    transform = rasterio.Affine(30, 0, 5e5, 0, -30, 4e6) * rasterio.Affine.rotation(pick(rng, 0, 0, 20))
    crs = pick(rng, "EPSG:32633", "EPSG:3035")
    options = {"interleave": pick(rng, "pixel", "band"), "compress": pick(rng, "none", "lzw", "deflate", "zstd")}
    options |= {"endianness": pick(rng, "little", "big"), "photometric": "minisblack"}
    options |= pick(rng, {}, {"tiled": True, "blockxsize": 16, "blockysize": 16})
    beside = seed % 3 == 1  # then all but the pixels is in sidecars: .aux.xml, .tfw and .msk
    options |= {"profile": "BASELINE", "tfw": True} if beside else {}
    with (
        rasterio.Env(GDAL_TIFF_INTERNAL_MASK=not beside),
        rasterio.open(path, "w", "GTiff", 35, 18, count, crs, transform, dtype, nodata, **options) as file,
    ):
        file.write(values)
        file.descriptions = names = tuple(f"B{i}" for i in range(count))
        if rng.random() < 0.3:
            file.scales, file.offsets = rng.uniform(1e-4, 1e-3, count), [-0.1] * count
        if nodata is None and rng.random() < 0.5:
            file.write_mask(rng.random((18, 35)) > 0.05)
        if rng.random() < 0.3:
            file.build_overviews([2])
    expected = by_rasterio(path)
    assert_same(read(path), expected, 1e-15)
    assert open_input(path).matrix.shape == ((18, 35) if count == 1 else (18 * 35, count))
    if seed < EXPORTED:
        with rasterio.open(assert_given_back(path, expected, ".tif", by_rasterio)) as file:
            assert file.crs == crs and file.transform.almost_equals(transform) and file.descriptions == names


@pytest.mark.parametrize("seed", SEEDS[:20])
def test_envi(seed, tmp_path, read):
    rng, header = np.random.default_rng(seed), tmp_path / "x.hdr"
    values = stored(rng, (9, 11, 12), pick(rng, "u1", "i2", "u2", "i4", "f4", "f8"))
    about = {"wavelength": np.arange(400, 520, 10).tolist()}
    about["map info"] = ["UTM", 1, 1, 5e5, 4e6, 30, 30, 33, "North", "WGS-84"]
    about |= pick(rng, {}, {"reflectance scale factor": 10000})
    gaps = np.zeros(values.shape, bool)
    if rng.random() < 0.5:
        about["data ignore value"], values[rng.random(values.shape) < 0.05] = 0, 0
        gaps = values == 0
    suffix, layout = pick(rng, ".img", "", ".dat", ".raw"), pick(rng, "bsq", "bil", "bip")
    spectral.envi.save_image(header, values, ext=suffix, interleave=layout, byteorder=pick(rng, 0, 1), metadata=about)
    loaded = np.asarray(spectral.envi.open(header).load(dtype=float))
    expected = np.where(gaps, np.nan, loaded).transpose(2, 0, 1)
    for path in (header, header.with_suffix(suffix)):
        assert_same(read(path), expected, 1e-15)
    if seed < EXPORTED / 2:
        with rasterio.open(assert_given_back(header, expected, ".tif", by_rasterio)) as file:
            assert file.crs == "EPSG:32633" and file.xy(0, 0, offset="ul") == (5e5, 4e6)
            assert float(file.tags(2)["wavelength"]) == 410


@pytest.mark.parametrize("seed", SEEDS)
def test_fits(seed, tmp_path, read):
    rng = np.random.default_rng(seed)
    path, shape = tmp_path / pick(rng, "x.fits", "x.fits", "x.fits.gz"), pick(rng, (30, 9), (12, 5, 6), (1, 12, 5, 6))
    values = stored(rng, shape, pick(rng, "u1", "i2", "u2", "i4", "f4", "f8"))
    sky = WCS(naxis=len(shape))
    sky.wcs.ctype = ["RA---TAN", "DEC--TAN", "FREQ", "STOKES"][: len(shape)]
    sky.wcs.crval, sky.wcs.cdelt = rng.uniform(1, 50, len(shape)), [-1e-3, 1e-3, 1e5, 1][: len(shape)]
    blank = values.dtype.kind == "i" and rng.random() < 0.6
    if blank:
        values[rng.random(shape) < 0.04] = -32768
    kind = pick(rng, fits.PrimaryHDU, fits.ImageHDU, fits.CompImageHDU if values.dtype.kind != "f" else fits.ImageHDU)
    hdu = kind(values, sky.to_header())
    hdu.header["BUNIT"] = "Jy/beam"
    if blank:
        hdu.header["BLANK"] = -32768
    if values.dtype.kind == "i" and rng.random() < 0.6:
        hdu.header.update(BSCALE=0.25, BZERO=100.0)
    hdus = [hdu]
    if kind is not fits.PrimaryHDU:
        hdu.name = "SCI"
        hdus = [fits.PrimaryHDU(), hdu, fits.ImageHDU(np.ones(shape), name="ERR")]
    hdus[0].header["OBJECT"] = "M 31"
    fits.HDUList(hdus).writeto(path, checksum=rng.random() < 0.5)
    expected = fits.getdata(path)
    assert_same(read(path), expected)
    assert open_input(path).matrix.shape == (30, 9 if len(shape) == 2 else 12)
    if seed < EXPORTED:
        with fits.open(assert_given_back(path, expected, ".fits", fits.getdata), checksum=True) as back:
            back.verify("exception")
            assert WCS(back[0].header).wcs.compare(WCS(hdu.header).wcs)
            assert (back[0].header["OBJECT"], back[0].header["BUNIT"]) == ("M 31", "Jy/beam")


@pytest.mark.parametrize("seed", SEEDS[:16])
def test_nifti(seed, tmp_path, read):
    rng = np.random.default_rng(seed)
    path, dtype = tmp_path / pick(rng, "x.nii", "x.nii.gz"), ("u1", "i2", "i4", "u4", "f4", "f8")[seed % 6]
    kind = pick(rng, nibabel.Nifti1Image, nibabel.Nifti2Image)
    header = kind.header_class(endianness=pick(rng, "<", ">"))
    header.set_data_dtype(dtype)
    image = kind(stored(rng, (4, 5, 3, 12), dtype), np.eye(4), header)
    scaled = rng.random() < 0.5
    image.header.set_slope_inter(*((0.5, 10) if scaled else (1, 0)))
    image.to_filename(path)
    expected = nibabel.load(path).get_fdata()
    assert_same(read(path), expected, SINGLE * scaled)
    if seed < EXPORTED / 2:
        assert_given_back(path, expected, ".npy", np.load, SINGLE)
