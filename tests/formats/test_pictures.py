"""Bands, colours and positions in TIFF, tables in FITS, files that were cut short, and extras that are absent."""

import sys

import anndata
import imagecodecs
import netCDF4
import nibabel
import numpy as np
import pytest
import rasterio
import scipy.sparse
import spectral
import tifffile
from astropy.io import fits
from astropy.table import Table
from files import assert_same, exported, read, saved, spcp, stored

from splitspcp.formats.matrix import open_input
from splitspcp.formats.media.frames import open_clip

RNG = np.random.default_rng(0)
STACK = stored(RNG, (10, 16, 18), "u2")


def frames_of(path):
    return np.array([shot.pixels() for shot in open_clip(path).shots()])


@pytest.mark.parametrize("photometric", ["minisblack", "rgb"])
@pytest.mark.parametrize("count", [6, 20])
def test_interleaved_bands_are_samples(count, photometric, tmp_path):
    values = stored(RNG, (16, 18, count), "u2")
    tifffile.imwrite(tmp_path / "x.tif", values, photometric=photometric, planarconfig="contig")
    assert_same(open_input(tmp_path / "x.tif").matrix, values.reshape(-1, count))


@pytest.mark.parametrize("pages", [1, 10])
def test_gdal_nodata_is_missing(pages, tmp_path):
    values = STACK[:pages].squeeze().copy()
    values[..., 2, 3] = 0
    tifffile.imwrite(tmp_path / "x.tif", values, extratags=[(42113, "s", 0, "0", False)])
    assert_same(read(tmp_path / "x.tif"), np.where(values, values, np.nan))


@pytest.mark.parametrize("kind", ["tif", "png"])
def test_deep_colours_keep_their_depth(kind, tmp_path):
    values, path = np.full((5, 16, 18, 3), 1000, "u2"), tmp_path / ("x.tif" if kind == "tif" else "frames")
    values[:, 0, 0] = 1000, 2000, 3000
    if kind == "tif":
        tifffile.imwrite(path, values, compression="lzw")
    else:
        path.mkdir()
        for i, picture in enumerate(values):
            (path / f"{i}.png").write_bytes(imagecodecs.png_encode(picture))
    assert read(path)[0, 0, :2].tolist() == [1815, 1000]
    np.testing.assert_array_equal(frames_of(path), values)


def test_positions_and_channels_are_cells(tmp_path):
    values = stored(RNG, (2, 8, 2, 6, 7), "u2")
    with tifffile.TiffWriter(tmp_path / "x.ome.tif") as file:
        for position in values:
            file.write(position, metadata={"axes": "TCYX", "PhysicalSizeX": 0.65})
    assert open_input(tmp_path / "x.ome.tif").matrix.shape == (2 * 2 * 6 * 7, 8)
    assert_same(read(tmp_path / "x.ome.tif"), values)
    store = saved(tmp_path / "x.ome.tif")
    with tifffile.TiffFile(exported(store, ".tif")) as file:
        assert [series.axes for series in file.series] == ["TCYX"] * 2 and 'PhysicalSizeX="0.65"' in file.ome_metadata
        assert_same([series.asarray() for series in file.series], np.load(exported(store, ".npy")))
    with pytest.raises(ValueError, match="axes RTCYX"):
        open_clip(tmp_path / "x.ome.tif")


def test_a_hyperstack_comes_back_for_imagej(tmp_path):
    about = {"axes": "TZYX", "unit": "um", "spacing": 2.5}
    tifffile.imwrite(
        tmp_path / "x.tif", stored(RNG, (9, 2, 6, 7), "u2"), imagej=True, resolution=(4, 4), metadata=about
    )
    assert spcp("fit", tmp_path / "x.tif", "-o", tmp_path / "out") == 0
    with tifffile.TiffFile(exported(tmp_path / "out", ".tif")) as file:
        assert file.series[0].axes == "TZYX" and file.pages[0].resolution == (4, 4)
        assert (file.imagej_metadata["unit"], file.imagej_metadata["spacing"]) == ("um", 2.5)


def test_a_tiff_keeps_the_precision_and_the_axes_of_any_input(tmp_path):
    values = 1e9 + stored(RNG, (7, 12, 3), "f8")
    np.save(tmp_path / "x.npy", values)
    assert spcp("fit", tmp_path / "x.npy", "-o", tmp_path / "out", "--axis", 1) == 0
    back = tifffile.imread(exported(tmp_path / "out", ".tif"))
    assert back.dtype == np.float64 and np.mean(back == values) > 0.95


def cdf(path, form):
    with netCDF4.Dataset(path, "w", format=form) as file:
        dims = [file.createDimension(name, size) for name, size in {"time": None, "y": 16, "x": 18}.items()]
        file.createVariable("time", "i2", dims[:1])[:] = np.arange(10)
        file.createVariable("v", "i4", dims)[:] = STACK


def geotiff(path):
    with rasterio.open(path, "w", "GTiff", 18, 16, 10, "EPSG:4326", rasterio.Affine.scale(2, -2), "uint16") as file:
        file.write(STACK)


def page_by_page(path):
    with tifffile.TiffWriter(path) as file:
        for page in STACK:
            file.write(page, metadata=None)


WHOLE = {
    "imagej.tif": lambda p: tifffile.imwrite(p, STACK, imagej=True, metadata={"axes": "TYX"}),
    "ome.tif": lambda p: tifffile.imwrite(p, STACK, ome=True, metadata={"axes": "TYX"}),
    "zlib.tif": lambda p: tifffile.imwrite(p, STACK, compression="zlib"),
    "shaped.tif": lambda p: tifffile.imwrite(p, STACK),
    "one page.tif": lambda p: tifffile.imwrite(p, STACK, imagej=True, truncate=True, metadata={"axes": "TYX"}),
    "pages.tif": page_by_page,
    "geo.tif": geotiff,
    "cdf5.nc": lambda p: cdf(p, "NETCDF3_64BIT_DATA"),
    "cdf1.nc": lambda p: cdf(p, "NETCDF3_CLASSIC"),
    "hdf5.nc": lambda p: cdf(p, "NETCDF4"),
    "x.img": lambda p: spectral.envi.save_image(p.with_suffix(".hdr"), STACK.transpose(1, 2, 0)),
    "x.fits": lambda p: fits.writeto(p, STACK),
    "x.fits.gz": lambda p: fits.writeto(p, STACK),
    "x.nii": lambda p: nibabel.Nifti1Image(STACK[..., None, :], np.eye(4)).to_filename(p),
    "x.npy": lambda p: np.save(p, STACK),
    "x.npz": lambda p: np.savez(p, STACK),
}


@pytest.mark.filterwarnings("ignore:File may have been truncated", "ignore:Error validating header")
@pytest.mark.parametrize("name", WHOLE)
def test_a_file_that_is_cut_short_is_an_error(name, tmp_path):
    """Wherever the cut falls, unless all that it took was padding."""
    WHOLE[name](tmp_path / name)
    content, refused = (tmp_path / name).read_bytes(), 0
    assert_same(read(tmp_path / name).squeeze(), STACK)
    for size in np.linspace(20, len(content) - 1, 40).astype(int):
        (tmp_path / name).unlink()  # libraries may still hold the whole file open
        (tmp_path / name).write_bytes(content[:size])
        try:
            values = read(tmp_path / name)
        except ValueError as error:
            refused += 1
            assert name in str(error)
        else:
            assert_same(values.squeeze(), STACK)
    assert refused >= 30


def test_frames_that_keep_their_stacks_description(tmp_path):
    for i, page in enumerate(STACK):
        tifffile.imwrite(tmp_path / f"{i}.tif", page, description="ImageJ=1.53\nimages=10\nframes=10\n", metadata=None)
    assert_same(read(tmp_path), STACK)


def test_an_ome_set_of_files(tmp_path):
    names = [f"t{i}.ome.tif" for i in range(10)]
    planes = "".join(
        f'<TiffData FirstT="{i}" PlaneCount="1"><UUID FileName="{name}">urn:uuid:{i}</UUID></TiffData>'
        for i, name in enumerate(names)
    )
    sizes = 'DimensionOrder="XYZCT" Type="uint16" SizeX="18" SizeY="16" SizeZ="1" SizeC="1" SizeT="10"'
    for i, name in enumerate(names):
        xml = f'<?xml version="1.0"?><OME UUID="urn:uuid:{i}"><Image><Pixels {sizes}>{planes}</Pixels></Image></OME>'
        tifffile.imwrite(tmp_path / name, STACK[i], description=xml, metadata=None, ome=False)
    assert_same(read(tmp_path), STACK)
    assert_same(read(tmp_path / names[0]), STACK)
    (tmp_path / names[4]).unlink()
    with pytest.raises(ValueError, match="1 of 10 pictures are absent"):
        open_input(tmp_path / names[0])


def test_fits_tables_and_several_images(tmp_path):
    pixels = fits.BinTableHDU(Table({"TIME": np.arange(10.0), "FLUX": STACK.astype("f4")}), name="PIXELS")
    fits.HDUList([fits.PrimaryHDU(), pixels, fits.ImageHDU(np.ones((16, 18)), name="APERTURE")]).writeto(tmp_path / "a")
    assert_same(read(tmp_path / "a"), STACK)
    Table({"name": list("abcdefghijklmnop"), **{f"m{j}": STACK[0, :, j] for j in range(5)}}).write(tmp_path / "b.fits")
    assert_same(read(tmp_path / "b.fits"), STACK[0, :, :5])
    chips = [fits.ImageHDU(STACK[i], name="SCI") for i in range(2)]
    fits.HDUList([fits.PrimaryHDU(), *chips]).writeto(tmp_path / "c.fits")
    with pytest.raises(ValueError, match=r"--variable: SCI1 \(16×18\), SCI2"):
        open_input(tmp_path / "c.fits")


def without(monkeypatch, package):
    for name in [package, *(name for name in sys.modules if name.startswith(f"{package}."))]:
        monkeypatch.setitem(sys.modules, name, None)


@pytest.mark.parametrize(
    ("name", "package", "extra"),
    [("x.img", "rasterio", "geo"), ("x.fits", "astropy", "fits"), ("cdf5.nc", "netCDF4", "netcdf")]
    + [("x.h5ad", "anndata", "anndata")],
)
def test_a_refusal_names_the_extra(name, package, extra, tmp_path, monkeypatch):
    WHOLE.get(name, anndata.AnnData(scipy.sparse.csr_matrix(STACK[0])).write_h5ad)(tmp_path / name)
    without(monkeypatch, package)
    with pytest.raises(ValueError, match=rf"install splitspcp\[{extra}\]"):
        open_input(tmp_path / name)


def test_what_an_earlier_release_read_needs_no_extra(tmp_path, monkeypatch):
    geotiff(tmp_path / "x.tif")
    anndata.AnnData(STACK[0]).write_h5ad(tmp_path / "x.h5ad")
    without(monkeypatch, "rasterio")
    without(monkeypatch, "anndata")
    with pytest.warns(UserWarning, match=r"splitspcp\[geo\]"):
        assert_same(open_input(tmp_path / "x.tif").matrix, STACK.reshape(10, -1).T)
    with pytest.warns(UserWarning, match=r"splitspcp\[anndata\]"):
        assert_same(read(tmp_path / "x.h5ad"), STACK[0])
