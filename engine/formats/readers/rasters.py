"""GeoTIFF and ENVI through rasterio: bands × rows × columns, in real units, with NaN for nodata."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...data.arrays import LIBRARY
from ...data.cautions import ignoring
from ...data.rasters import RasterForm
from ..errors import OnDisk, check_length, extra_module
from ..kinds import envi_header
from ..sidecars import envi_data_names
from .entry import Entries, Entry, Opened

GLANCE = 64  # rows and columns that show what a band holds
SINGLE_ROUNDING = 5e-7  # as in GDAL: a nodata value may have been through single precision, in a band of any float
HUGE, PRINTED_ROUNDING = 1e30, 1e-5  # a nodata value beyond any measurement, such as −FLT_MAX, may have just six digits
NOT_PLACED = "Dataset has no geotransform|The given matrix is equal"  # rasterio's warnings for a raster with no place


def _is_nodata(stored: np.ndarray, nodata: float) -> np.ndarray:
    """GDAL states the value as text in double precision, and allows floats to differ from it by rounding."""
    if stored.dtype.kind in "iu":
        return stored == np.trunc(nodata)
    rounding = PRINTED_ROUNDING if abs(nodata) > HUGE else SINGLE_ROUNDING
    with np.errstate(over="ignore"):
        return np.isclose(stored.real, np.float64(nodata), rtol=rounding, atol=0)


def _is_measured(dataset: Any, band: int) -> bool:
    """Unless told otherwise, GDAL calls the fourth of four bands transparency. A true alpha band hides most of what
    the first band shows, or is mostly opaque where it is not clear."""
    shape = min(GLANCE, dataset.height), min(GLANCE, dataset.width)
    first, glance = dataset.read([1, band], out_shape=(2, *shape))
    shown, lit = (glance != 0) & (glance == glance), (first != 0) & (first == first)
    if dataset.nodata is not None:  # it may be the value of opaque too, so the first band says where data is absent
        present = ~_is_nodata(first, dataset.nodata)
        shown, lit = shown & present, lit & present
    if 2 * np.count_nonzero(lit & ~shown) > np.count_nonzero(lit):
        return False
    return bool(shown.any() and np.mean(glance[shown] < glance[shown].max()) > 0.5)


class Bands:
    """Reads just the window that is asked for.

    GDAL applies only one of a mask, a nodata value and an alpha band, and the last only for some counts and types of
    bands. Here all three apply.
    """

    def __init__(self, dataset: Any) -> None:
        from rasterio.enums import ColorInterp, MaskFlags

        self.dataset = dataset
        flags = {flag for own in dataset.mask_flag_enums for flag in own}
        marked = [i + 1 for i, role in enumerate(dataset.colorinterp) if role == ColorInterp.alpha and i]
        self.alphas = [band for band in marked if not _is_measured(dataset, band)]
        kept = [i for i in range(dataset.count) if i + 1 not in self.alphas]
        self.numbers = np.array(kept) + 1
        self.has_mask = MaskFlags.per_dataset in flags and MaskFlags.alpha not in flags
        self.masked = self.has_mask or bool(self.alphas) or MaskFlags.nodata in flags
        divisor = float(dataset.tags(ns="ENVI").get("reflectance_scale_factor", 1)) or 1.0
        self.scales, self.offsets = np.array(dataset.scales)[kept] / divisor, np.array(dataset.offsets)[kept] / divisor
        self.scaled = bool((self.scales != 1).any() or self.offsets.any())
        stored = np.dtype("complex64" if dataset.dtypes[0] == "complex_int16" else dataset.dtypes[0])
        self.dtype = np.result_type(stored, float if self.scaled else np.float32 if self.masked else stored)
        self.shape = (len(kept), *dataset.shape)[len(kept) == 1 :]  # a single band is a matrix

    def _with_gaps(self, stored: np.ndarray, numbers: list[int], window: Any) -> np.ndarray:
        values = stored.astype(self.dtype, copy=False)
        for band, own, number in zip(values, stored, numbers, strict=True):
            if self.masked and (nodata := self.dataset.nodatavals[number - 1]) is not None:
                band[_is_nodata(own, nodata)] = np.nan
        if self.has_mask:
            values[self.dataset.read_masks(numbers, window=window) == 0] = np.nan
        for alpha in self.alphas:
            values[:, self.dataset.read(alpha, window=window) == 0] = np.nan
        return values

    def __getitem__(self, index: tuple[Any, ...]) -> np.ndarray:
        bands, rows, columns = index if len(self.shape) == 3 else (0, *index)
        spans: Any = [range(size)[part] for size, part in zip(self.dataset.shape, (rows, columns), strict=True)]
        window = tuple((span[0], span[-1] + 1) for span in spans)
        numbers = np.atleast_1d(self.numbers[bands]).tolist()
        with LIBRARY:
            values = self._with_gaps(self.dataset.read(numbers, window=window), numbers, window)
        if self.scaled:
            values *= np.reshape(self.scales[bands], (-1, 1, 1))
            values += np.reshape(self.offsets[bands], (-1, 1, 1))
        values = values[:, :: spans[0].step, :: spans[1].step]
        return values if isinstance(bands, slice) else values[0]


def _kept(tags: dict[str, str]) -> dict[str, str]:
    """Statistics and packing would be wrong for a part."""
    stale = ("STATISTICS_", "scale_factor", "add_offset", "_FillValue")
    return {name: value for name, value in tags.items() if not name.startswith(stale)}


def _header(dataset: Any, numbers: Sequence[int]) -> dict[str, Any]:
    points, points_crs = dataset.gcps
    crs = dataset.crs or points_crs
    return {
        "crs": crs.to_wkt() if crs else None,
        "transform": None if dataset.transform.is_identity else list(dataset.transform)[:6],
        "control_points": [point.asdict() for point in points],
        "rpcs": dataset.rpcs.to_dict() if dataset.rpcs else None,
        "tags": _kept(dataset.tags()) if dataset.driver == "GTiff" else {},
        "bands": [
            {"name": dataset.descriptions[i - 1], "units": dataset.units[i - 1], "tags": _kept(dataset.tags(i))}
            for i in numbers
        ],
    }


def _entry(path: Path, driver: str) -> tuple[Entry, Any]:
    rasterio = extra_module("rasterio", "geo", "ENVI" if driver == "ENVI" else "GeoTIFF")
    with ignoring(NOT_PLACED):
        dataset = rasterio.open(path, driver=driver)  # this driver alone: some others would fetch from the network
    bands = Bands(dataset)

    def opened() -> Opened:
        header = {"raster": _header(dataset, bands.numbers.tolist())}
        dims = ("band", "y", "x")[-len(bands.shape) :]
        return OnDisk(bands, path), RasterForm(bands.shape, dims=dims, header=header)

    return Entry(bands.shape, bands.dtype, opened, home=path, files=tuple(map(Path, dataset.files))), dataset


def geotiff(path: Path) -> Entry:
    return _entry(path, "GTiff")[0]


def _envi_data(header: Path) -> Path:
    found = next((path for path in map(header.with_name, envi_data_names(header)) if path.is_file()), None)
    if found is None:
        raise ValueError(f"it is an ENVI header, and no {header.stem}.img or the like stands beside it")
    return found


def envi(path: Path) -> Entries:
    """From its header or its data file."""
    data = _envi_data(path) if envi_header(path) == path else path
    entry, dataset = _entry(data, "ENVI")
    about = dataset.tags(ns="ENVI")
    if about.get("file_compression", "0") == "0":
        size = dataset.count * math.prod(dataset.shape) * np.dtype(dataset.dtypes[0]).itemsize
        check_length(data, int(about.get("header_offset", 0)) + size)
    return {data.name: entry}
