"""The form of a georeferenced raster, and its place on the map in the CF conventions."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .forms import ALL, Axis, Form, XarrayForm, hollow

GRID_MAPPING = "spatial_ref"  # the name that GDAL's and rioxarray's users know


@dataclass
class RasterForm(Form):
    """(Files ×) (bands ×) rows × columns. `header["raster"]` has what GDAL says of it.

    Its labels are made only when they are asked for, which spares most jobs the import of xarray.
    """

    @property
    def raster(self) -> dict[str, Any]:
        return (self.header or {})["raster"]

    def axes(self) -> list[Axis]:
        raster, (height, width) = self.raster, self.shape[-2:]
        labels: dict[str, Any] = {"file": np.array(raster.get("files", ()), object)}
        labels["band"] = np.arange(1, len(raster["bands"]) + 1)
        a, b, c, d, e, f = raster["transform"] or [0] * 6
        if a and not (b or d):  # a turned grid has no coordinate for each row and column
            labels |= {"x": c + a * (np.arange(width) + 0.5), "y": f + e * (np.arange(height) + 0.5)}
        return [Axis(name, labels.get(name)) for name in self.dims or ()]

    def labels(self) -> Any:
        raster, crs = self.raster, self.raster["crs"] or ""
        about: dict[str, tuple[Any, Any]]
        if crs.startswith(("GEOGCS", "GEOGCRS")):
            about = {"x": ("longitude", "degrees_east"), "y": ("latitude", "degrees_north")}
        else:
            about = {name: (f"projection_{name}_coordinate", None) for name in "xy"}
        coords: dict[str, Any] = {}
        for name, values, _ in self.axes():
            standard, units = about.get(name or "", (None, None))
            attributes = {"standard_name": standard, "units": units, "axis": standard and str(name).upper()}
            if values is not None:
                coords[str(name)] = (name, values, {key: value for key, value in attributes.items() if value})
        if "band" in coords and any(band["name"] for band in raster["bands"]):
            coords["band_name"] = ("band", np.array([band["name"] or "" for band in raster["bands"]], object))
        if "band" in coords and all("wavelength" in band["tags"] for band in raster["bands"]):
            coords["wavelength"] = ("band", [float(band["tags"]["wavelength"]) for band in raster["bands"]])
        placed = {"crs_wkt": crs, "spatial_ref": crs} if crs else {}
        if raster["transform"]:
            a, b, c, d, e, f = raster["transform"]
            placed["GeoTransform"] = " ".join(map(repr, (c, a, b, f, d, e)))
        attributes = dict(raster["tags"])
        if placed:
            coords[GRID_MAPPING], attributes["grid_mapping"] = ((), 0, placed), GRID_MAPPING
        return hollow(self.shape, dims=self.dims, coords=coords, attrs=attributes)

    def dressed(self, array: Any, rows: Any = ALL, units: bool = True) -> Any:
        return XarrayForm(self.shape, self.axis, template=self.labels()).dressed(array, rows, units)
