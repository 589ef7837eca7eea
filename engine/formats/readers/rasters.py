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
from ..kinds import ENVI_DATA, envi_header
from .entry import Entries, Entry, Opened

GLANCE = 64  # rows and columns that show what a band holds
NOT_PLACED = "Dataset has no geotransform|The given matrix is equal"  # rasterio's warnings for a raster with no place


def _is_measured(dataset: Any, band: int) -> bool:
    """Unless told otherwise, GDAL calls the fourth of four bands transparency. That is mostly clear or opaque."""
    glance = dataset.read(band, out_shape=(min(GLANCE, dataset.height), min(GLANCE, dataset.width)))
    return bool(np.mean((glance > 0) & (glance < glance.max())) > 0.5)


class Bands:
    """Reads just the window that is asked for."""

    def __init__(self, dataset: Any) -> None:
        from rasterio.enums import ColorInterp, MaskFlags

        self.dataset = dataset
        flags = {flag for own in dataset.mask_flag_enums for flag in own}
        alpha = dataset.colorinterp.index(ColorInterp.alpha) if MaskFlags.alpha in flags else None
        measured = alpha is not None and _is_measured(dataset, alpha + 1)
        kept = [i for i in range(dataset.count) if measured or i != alpha]
        self.numbers = np.array(kept) + 1
        self.masked = flags != {MaskFlags.all_valid} and not measured
        divisor = float(dataset.tags(ns="ENVI").get("reflectance_scale_factor", 1)) or 1.0
        self.scales, self.offsets = np.array(dataset.scales)[kept] / divisor, np.array(dataset.offsets)[kept] / divisor
        self.scaled = bool((self.scales != 1).any() or self.offsets.any())
        stored = np.dtype("complex64" if dataset.dtypes[0] == "complex_int16" else dataset.dtypes[0])
        self.dtype = np.result_type(stored, float if self.scaled else np.float32 if self.masked else stored)
        self.shape = (len(kept), *dataset.shape)[len(kept) == 1 :]  # a single band is a matrix

    def __getitem__(self, index: tuple[Any, ...]) -> np.ndarray:
        bands, rows, columns = index if len(self.shape) == 3 else (0, *index)
        spans: Any = [range(size)[part] for size, part in zip(self.dataset.shape, (rows, columns), strict=True)]
        window = tuple((span[0], span[-1] + 1) for span in spans)
        numbers = np.atleast_1d(self.numbers[bands]).tolist()
        with LIBRARY:
            values = self.dataset.read(numbers, window=window).astype(self.dtype, copy=False)
            if self.masked:
                values[self.dataset.read_masks(numbers, window=window) == 0] = np.nan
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
    named = [header.with_name(header.stem + spelt) for suffix in ENVI_DATA for spelt in (suffix, suffix.upper())]
    found = next((path for path in named if path.is_file()), None)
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
