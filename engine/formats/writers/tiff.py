"""TIFF in the input's own axes: for ImageJ or in OME if it came so, and as a GeoTIFF if it lies on a map."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from ..readers.tiff import BAND, POSITION
from . import geotiff
from .export import Exported
from .targets import mapped

CLASSIC_BYTES = 2**32 - 2**26  # what fits below the 4 GB of a classic TIFF, with room for its directories


def _options(about: dict[str, Any], axes: str) -> dict[str, Any]:
    """For `TiffWriter.write`."""
    options = {"photometric": "minisblack", **about.get("size", {})}
    if BAND in axes:
        options["planarconfig"] = "contig" if axes.endswith(BAND) else "separate"
    named = {"axes": axes.replace(BAND, "S")} if axes else {}
    return {**options, "metadata": {**named, **about.get("metadata", {})}}


def write(path: Path, part: Exported) -> None:
    import tifffile

    if grid := geotiff.grid_of(part):
        return geotiff.write(path, part, grid)
    about, shape, dtype = (part.form.header or {}).get("tiff", {}), part.form.shape, part.picture_type
    axes, kind = about.get("axes", ""), about.get("kind")
    imagej = kind == "imagej" and dtype == np.float32 and set(axes) <= set("TZCYX")
    ome = kind == "ome" and set(axes) <= set("TZCYX" + POSITION + BAND)
    positions = ome and axes.startswith(POSITION)  # each is a series of its own
    each = shape[positions:] if len(shape) > 1 else (1, *shape)
    options, large = _options(about, axes[positions:]), math.prod(shape) * dtype.itemsize > CLASSIC_BYTES
    with tifffile.TiffWriter(path, bigtiff=large and not imagej, imagej=imagej, ome=ome) as file:
        written: Any = [
            file.write(shape=each, dtype=dtype, returnoffset=True, **options)
            for _ in range(shape[0] if positions else 1)
        ]
    targets = [mapped(path, offset, shape[positions:], dtype) for offset, _ in written]
    if not positions:
        return part.fill(targets[0])
    for box, values in part.boxes():
        for target, series in zip(targets[box[0]], values, strict=True):
            target[box[1:]] = series
