"""TIFF stacks through tifffile, in their own axes and at their full depth. A GeoTIFF goes to rasterio."""

import html
import math
import re
import warnings
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...data.forms import Form
from ..sidecars import has_raster_sidecar
from . import rasters
from .entry import Entries, Entry, Opened
from .tiff_damage import check_whole

LUMA = np.array([0.299, 0.587, 0.114], np.float32)  # BT.601
GDAL_METADATA, GDAL_NODATA, TRANSFORM, TIE_POINTS = 42112, 42113, 34264, 33922  # tags
# Axes have tifffile's letters, with these three for what it calls samples, and for the series of an OME file.
COLOUR, BAND, POSITION = "S", "B", "R"
_NAMES = {"T": "time", "C": "channel", "Z": "z", "Y": "y", "X": "x", BAND: "band", POSITION: "position"}
_OF_IMAGEJ = ("spacing", "unit", "finterval", "fps", "mode", "tunit")
_OF_OME = "PhysicalSize|TimeIncrement"


class Stack(NamedTuple):
    values: np.ndarray
    axes: str  # a letter for each. COLOUR is the last, and holds red, green and blue


def grey(values: np.ndarray) -> np.ndarray:
    """Of pictures with their colours last."""
    luma = values @ (LUMA if values.dtype.itemsize < 4 or values.dtype.kind == "f" else LUMA.astype(float))
    return np.rint(luma).astype(values.dtype) if values.dtype.kind in "iu" else luma


def _open(path: Path, alone: bool) -> Any:
    """`alone` reads just this file, where its OME description would bring in the others of its set."""
    import tifffile

    file = tifffile.TiffFile(path)
    if alone and file.is_ome:
        described = file.ome_metadata or ""
        if "<BinaryOnly" in described or len(set(re.findall('FileName="(.*?)"', described))) > 1:
            file.close()
            return tifffile.TiffFile(path, is_ome=False, is_mmstack=False)
    return file


def _full_series(file: Any) -> list[Any]:
    """Those of the size of the largest. The others are thumbnails, and masks."""
    pictures = [each for each in file.series if not each.keyframe.is_mask] or file.series
    sizes = [(each.keyframe.imagelength, each.keyframe.imagewidth) for each in pictures]
    return [each for each, size in zip(pictures, sizes, strict=True) if size == max(sizes, key=math.prod)]


def _needs_colour_table(file: Any, page: Any) -> bool:
    """ImageJ's palette, or one of over 256 colours, is only a way to show the values."""
    from tifffile import PHOTOMETRIC

    palette = page.photometric == PHOTOMETRIC.PALETTE and not file.is_imagej
    return page.bitspersample <= 8 and (palette or page.photometric == PHOTOMETRIC.SEPARATED)


def _by_pillow(path: Path) -> Stack:
    from PIL import Image, ImageSequence

    with Image.open(path) as image:
        return Stack(np.array([np.asarray(page.convert("RGB")) for page in ImageSequence.Iterator(image)]), "IYXS")


def _sorted_samples(values: np.ndarray, axes: str, page: Any) -> Stack:
    """Interleaved samples are colours, or grey with its transparency, or else bands."""
    from tifffile import EXTRASAMPLE, PHOTOMETRIC

    count = page.samplesperpixel
    if axes.endswith("S") and page.photometric in (PHOTOMETRIC.RGB, PHOTOMETRIC.YCBCR):
        transparent = count == 4 and EXTRASAMPLE.UNSPECIFIED not in page.extrasamples
        if count == 3 or transparent:
            return Stack(values[..., :3], axes)
    if axes.endswith("S") and count == 2 and any(page.extrasamples):
        return Stack(values[..., 0], axes[:-1])
    return Stack(values, axes.replace("S", BAND))


def _with_gaps(values: np.ndarray, page: Any) -> np.ndarray:
    stated = page.tags.valueof(GDAL_NODATA)
    if stated is None:
        return values
    out = values.astype(np.result_type(values.dtype, np.float32))
    with np.errstate(over="ignore"):
        out[out == out.dtype.type(float(str(stated).replace(",", ".")))] = np.nan
    return out


def _mapped(file: Any, series: list[Any]) -> bool:
    only = series[0]
    plain = only.dataoffset is not None and not only.is_multifile and GDAL_NODATA not in only.keyframe.tags
    return len(series) == 1 and plain and not _needs_colour_table(file, only.keyframe)


def _joined(stacks: list[Stack], positions: bool) -> Stack:
    """Series of one size: an OME file's positions side by side, and any others one after another."""
    if len(stacks) == 1:
        return stacks[0]
    axes = stacks[0].axes
    picture = len(axes) - axes.index("Y")
    if positions and len(axes) > picture:
        return Stack(np.stack([each.values for each in stacks]), POSITION + axes)
    if "T" in axes and all(each.axes == axes for each in stacks):
        return Stack(np.concatenate([each.values for each in stacks], axes.index("T")), axes)
    picture += BAND + "Y" in axes
    pages = [each.values.reshape(-1, *each.values.shape[-picture:]) for each in stacks]
    return Stack(np.concatenate(pages), "I" + axes[-picture:])


def _stack(path: Path, file: Any, series: list[Any]) -> Stack:
    if _needs_colour_table(file, series[0].keyframe):
        return _by_pillow(path)
    if _mapped(file, series):
        dtype = np.dtype(file.byteorder + series[0].dtype.char)
        arrays: Any = [np.memmap(path, dtype, "r", series[0].dataoffset, series[0].shape)]
    else:
        arrays = (_with_gaps(each.asarray(), each.keyframe) for each in series)
    stacks = [_sorted_samples(values, each.axes, each.keyframe) for values, each in zip(arrays, series, strict=True)]
    return _joined(stacks, file.is_ome)


def _header(file: Any) -> dict[str, Any]:
    """What a TIFF of the same kind needs: the size of a pixel and of a step."""
    page, about = file.pages.first, {}
    if file.is_ome:
        stated = re.findall(rf' ((?:{_OF_OME})\w*)="(.*?)"', file.ome_metadata or "")
        about = {name: html.unescape(value) for name, value in reversed(stated)}  # the first image's
    elif file.is_imagej:
        about = {name: value for name, value in (file.imagej_metadata or {}).items() if name in _OF_IMAGEJ}
    kind = "ome" if file.is_ome else "imagej" if file.is_imagej else None
    size = {"resolution": list(page.resolution), "resolutionunit": int(page.resolutionunit)}
    return {"kind": kind, "metadata": about, "size": size if all(page.resolution) else {}}


def _opened(path: Path, file: Any, series: list[Any]) -> Opened:
    file.filehandle.open()  # again, with the pages that were listed
    with file:
        values, axes = _stack(path, file, series)
        header = _header(file)
    if axes.endswith(COLOUR):
        values, axes = grey(values), axes[:-1]
    if len(values) == 1 and values.ndim == 3:  # a single page is a matrix
        values, axes = values[0], axes[1:]
    order = sorted(range(len(axes)), key=lambda i: (axes[i] != "T", axes[i] in "YX" + POSITION, axes[i] == "C"))
    named = values.ndim > 2 and set(axes) <= set(_NAMES)
    dims = tuple(_NAMES[letter] for letter in axes) if named else None
    samples = order[0] if values.ndim > 2 else None  # time, or else pages, slices or bands, or else channels
    return values, Form(values.shape, samples, dims=dims, header={"tiff": {**header, "axes": axes}})


def _entry(path: Path, file: Any, series: list[Any]) -> Entry:
    largest = max((each.shape for each in series), key=math.prod)
    shape = largest if len(series) == 1 else (len(series), *largest)
    files = {Path(page.parent.filehandle.path) for each in series if each.is_multifile for page in each.pages}
    opener, whole = partial(_opened, path, file, series), not _mapped(file, series)
    return Entry(shape, series[0].dtype, opener, whole=whole, files=tuple(files), virtual=bool(files))


def _is_masked(file: Any) -> bool:
    """Whether it has a mask, or an alpha band that is more than the transparency of a grey or an RGB picture."""
    from tifffile import EXTRASAMPLE, PHOTOMETRIC

    page = file.pages.first
    is_picture = page.samplesperpixel == (4 if page.photometric in (PHOTOMETRIC.RGB, PHOTOMETRIC.YCBCR) else 2)
    has_alpha = any(kind != EXTRASAMPLE.UNSPECIFIED for kind in page.extrasamples)
    return (has_alpha and not is_picture) or any(each.keyframe.is_mask for each in file.series)


def _is_geographic(path: Path, file: Any) -> bool:
    """Whether GDAL knows more of it than its pixels. It reads one page only."""
    tags = file.pages.first.tags
    marked = file.is_geotiff or any(code in tags for code in (GDAL_METADATA, GDAL_NODATA, TRANSFORM, TIE_POINTS))
    return marked or _is_masked(file) or has_raster_sidecar(path)


def _by_gdal(path: Path, file: Any) -> bool:
    """Whether it is a GeoTIFF that rasterio can read. Without rasterio it is read as plain, with a warning."""
    series = _full_series(file)
    if not _is_geographic(path, file) or len(series) > 1 or series[0].size > series[0].keyframe.size:
        return False
    if find_spec("rasterio"):
        return True
    if file.is_geotiff or GDAL_METADATA in file.pages.first.tags or _is_masked(file) or has_raster_sidecar(path):
        warnings.warn(
            "a GeoTIFF is read as a plain TIFF, without its georeferencing, masks and scale factors, "
            "which need rasterio: install splitspcp[geo]",
            stacklevel=1,
        )
    return False


def tiff(path: Path) -> Entries:
    with _open(path, alone=False) as file:
        check_whole(path, file)
        if _by_gdal(path, file):
            return {path.name: rasters.geotiff(path)}
        series = _full_series(file)
        if file.is_ome and len({each.shape for each in series}) > 1:
            return {f"series{file.series.index(each)}": _entry(path, file, [each]) for each in series}
        return {path.name: _entry(path, file, series)}


def raster(path: Path) -> Opened | None:
    """Of a GeoTIFF, and None for any other TIFF."""
    with _open(path, alone=True) as file:
        check_whole(path, file)
        if not _by_gdal(path, file):
            return None
    entry = rasters.geotiff(path)
    entry.check(path)
    return entry.open()


def stack(path: Path, alone: bool) -> Stack:
    """All its pictures, with their colours."""
    with _open(path, alone) as file:
        check_whole(path, file)
        series = _full_series(file)
        _entry(path, file, series).check(path)
        return _stack(path, file, series)
