"""GeoTIFF through rasterio, of a raster or of a CF variable on a regular grid. Each sample is a band."""

import math
import shutil
import warnings
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...data.cautions import ignoring
from ...data.forms import grid_mapping
from ...data.rasters import RasterForm
from ...data.times import dated, spelled
from ..errors import extra_module
from ..readers.cf import PACKING
from ..readers.rasters import NOT_PLACED
from .export import Exported

MOST_BANDS = 65535
REGULAR = 0.01  # of a step: how far a coordinate, often rounded to float32, may lie from an even grid
_MARKS = {  # how CF, and custom, mark the horizontal coordinates
    "x": {"x", "lon", "longitude", "projection_x_coordinate", "grid_longitude", "degrees_east", "degree_east"},
    "y": {"y", "lat", "latitude", "projection_y_coordinate", "grid_latitude", "degrees_north", "degree_north"},
}
_METRES = {"m": 1, "metre": 1, "meter": 1, "km": 1000, "kilometre": 1000, "kilometer": 1000}
_LONGITUDE = {"lon", "longitude", "degrees_east", "degree_east"}


class Grid(NamedTuple):
    order: list[int]  # the part's axes that are the bands, if it has any, the rows and the columns
    raster: dict[str, Any]  # as in `RasterForm`


def _marks(coordinate: Any) -> set[str]:
    said = [coordinate.attrs.get(name, "") for name in ("axis", "standard_name", "units")]
    return {str(word).lower() for word in (coordinate.name, *said)}


def _edge_and_step(coordinate: Any, unit: float) -> tuple[float, float] | None:
    centres = coordinate.to_numpy().astype(float) * unit
    step = (centres[-1] - centres[0]) / max(1, len(centres) - 1)
    even = step and np.abs(centres - np.linspace(centres[0], centres[-1], len(centres))).max() <= REGULAR * abs(step)
    return (centres[0] - step / 2, step) if even else None


def _crs(mapping: dict[str, Any]) -> str:
    stated = mapping.get("crs_wkt") or mapping.get("spatial_ref")
    return stated or (
        extra_module("pyproj", "geo", "a CF map projection").CRS.from_cf(mapping).to_wkt() if mapping else "EPSG:4326"
    )


def _unit(units: str, mapping: dict[str, Any], crs: str) -> float | None:
    """What takes a coordinate in these units to the projection's own."""
    from rasterio.crs import CRS

    projection = CRS.from_user_input(crs)
    if not units or not projection.is_projected:
        return 1.0 if not units or units.startswith("deg") else None
    own, metres = projection.linear_units_factor
    if units.startswith("rad"):  # a geostationary satellite's scan angles
        return float(mapping["perspective_point_height"]) / metres if "perspective_point_height" in mapping else None
    stated = _METRES.get(units.removesuffix("s"), metres if units.replace("_", " ") == own.lower() else None)
    return stated and stated / metres


def _band_names(labels: Any, dimension: str) -> list[str | None]:
    if dimension not in labels.coords:
        return [None] * labels.sizes[dimension]
    return list(spelled(dated(labels[dimension].variable).to_numpy()))


def _of_labels(labels: Any, attributes: dict[str, Any]) -> Grid | str | None:
    """Its grid, why it cannot be a GeoTIFF, or None if it lies on no map."""
    numeric = [dim for dim in labels.dims if dim in labels.coords and labels[dim].dtype.kind in "iuf"]
    x, y = (next((dim for dim in numeric if _marks(labels[dim]) & _MARKS[side]), None) for side in "xy")
    name = grid_mapping(labels)
    mapping = labels[name].attrs if name else {}
    if x is None or y is None or not (mapping or _marks(labels[x]) & _LONGITUDE):
        return "it has no coordinate for each row and column" if mapping else None
    bands = [dim for dim in labels.dims if dim not in (x, y)]
    if len(bands) > 1 or math.prod(labels.sizes[dim] for dim in bands) > MOST_BANDS:
        return f"it has over one dimension of bands, or over {MOST_BANDS} bands"
    if not find_spec("rasterio"):
        return "a GeoTIFF needs rasterio: install splitspcp[geo]"
    crs, units = _crs(mapping), str(labels[x].attrs.get("units", "")).lower()
    unit = _unit(units, mapping, crs)
    if unit is None:
        return f"its coordinates are in {units!r}, which its projection does not explain"
    across, down = _edge_and_step(labels[x], unit), _edge_and_step(labels[y], unit)
    if not across or not down:
        return "its grid is not regular"
    names = _band_names(labels, bands[0]) if bands else [None]
    raster = {
        "crs": crs,
        "transform": [across[1], 0, across[0], 0, down[1], down[0]],
        "tags": {key: str(value) for key, value in attributes.items() if key not in ("units", *PACKING)},
        "packing": [attributes.get(key, plain) for key, plain in zip(PACKING, (1, 0), strict=True)],
        "bands": [{"name": each, "units": labels.attrs.get("units"), "tags": {}} for each in names],
    }
    return Grid([labels.dims.index(dim) for dim in (*bands, y, x)], raster)


def grid_of(part: Exported) -> Grid | None:
    """None for a plain TIFF. That comes with a warning if the part's place on the map is lost."""
    form, found = part.form.resolved(), None
    if isinstance(form, RasterForm) and len(form.shape) <= 3:
        raster = form.raster
        if "files" in raster:
            raster = {**raster, "bands": [{**raster["bands"][0], "name": name} for name in raster["files"]]}
        return Grid(list(range(len(form.shape))), raster)
    if form.margins() is None and (labels := form.labels()) is not None:
        found = _of_labels(labels, part.attributes(labels))
    if isinstance(found, str):
        warnings.warn(f"this TIFF is not georeferenced, as {found}; a .nc file keeps the coordinates", stacklevel=1)
    return found if isinstance(found, Grid) else None


def _placement(rasterio: Any, raster: dict[str, Any]) -> dict[str, Any]:
    from rasterio.control import GroundControlPoint
    from rasterio.rpc import RPC

    placed = {
        "crs": raster["crs"],
        "transform": raster["transform"] and rasterio.Affine(*raster["transform"]),
        "gcps": [GroundControlPoint(**point) for point in raster.get("control_points", ())],
        "rpcs": raster.get("rpcs") and RPC(**raster["rpcs"]),
    }
    return {name: value for name, value in placed.items() if value}


def _fill(file: Any, part: Exported, grid: Grid) -> None:
    file.update_tags(**{**_free(grid.raster["tags"]), "splitspcp_part": part.name})
    scale, offset = grid.raster.get("packing", (1, 0))
    if (scale, offset) != (1, 0):
        file.scales, file.offsets = [scale] * file.count, [offset] * file.count
    for number, band in enumerate(grid.raster["bands"], 1):
        file.set_band_description(number, band["name"] or "")
        file.set_band_unit(number, (part.units and band["units"]) or "")
        file.update_tags(number, **_free(band["tags"]))
    for box, values in part.boxes():
        spans = [range(part.form.shape[axis])[box[axis]] for axis in grid.order]
        bands, rows, columns = spans if len(spans) == 3 else [range(1), *spans]
        values = values.transpose(grid.order).astype(file.dtypes[0]).reshape(len(bands), len(rows), len(columns))
        window = (rows.start, rows.stop), (columns.start, columns.stop)
        file.write(values, [band + 1 for band in bands], window=window)


def write(path: Path, part: Exported, grid: Grid) -> None:
    rasterio, dtype = extra_module("rasterio", "geo", "GeoTIFF"), part.picture_type
    *bands, height, width = (part.form.shape[axis] for axis in grid.order)
    profile = {"count": math.prod(bands), "height": height, "width": width, "dtype": dtype, "nodata": math.nan}
    # Programs that know no GeoTIFF then see the axes in the input's order too.
    profile["interleave"] = "pixel" if grid.order[0] == 2 else "band"
    profile |= {"photometric": "minisblack", "bigtiff": "if_safer", **_placement(rasterio, grid.raster)}
    failed = OSError(f"{path.name} could not be written whole; the disk may be full")
    try:
        with ignoring(NOT_PLACED), rasterio.open(path, "w", "GTiff", **profile) as file:
            _fill(file, part, grid)
    except rasterio.RasterioIOError as error:
        raise failed from error
    # GDAL only logs what fails as it closes the file.
    if path.stat().st_size < math.prod(part.form.shape) * dtype.itemsize or not shutil.disk_usage(path).free:
        raise failed


def _free(tags: dict[str, str]) -> dict[str, str]:
    """Without the names that `update_tags` takes for its own arguments."""
    return {name: value for name, value in tags.items() if name not in ("bidx", "ns")}
