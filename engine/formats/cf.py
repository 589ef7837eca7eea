"""NetCDF, and Zarr and HDF5 in its conventions. xarray does the decoding."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
# What the NetCDF library leaves in cells that were never written. Bytes have none: all their values are in use.
DEFAULT_FILL = {
    "i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295, "i8": -9223372036854775806,
    "u8": 18446744073709551614, "f4": 9.969209968386869e36, "f8": 9.969209968386869e36,
}  # fmt: skip
BOUNDS = ("_bnds", "_bounds")


def _mended(attributes: dict[str, Any], dtype: np.dtype, netcdf: bool) -> dict[str, Any]:
    """xarray applies neither the default fill, nor a mark that was stored in a wider type than the data."""
    out = dict(attributes)
    if netcdf and "_FillValue" not in out and "_Unsigned" not in out and dtype.str[1:] in DEFAULT_FILL:
        out["_FillValue"] = dtype.type(DEFAULT_FILL[dtype.str[1:]])
    for name in set(PACKING[:2]) & set(out):
        mark = np.asarray(out.pop(name))
        if mark.dtype.kind in "iuf":
            out[name] = (mark.astype(dtype) if dtype.kind == "f" else mark)[()]
    return out


def _decode(dataset: Any) -> Any:
    """Times stay as they are stored, with their units, so that any calendar goes through unchanged."""
    import xarray

    with warnings.catch_warnings(action="ignore"):  # of several fill values, and of absent bounds
        return xarray.decode_cf(dataset, decode_times=False, decode_timedelta=False, decode_coords="all")


def variables(path: Path, engine: str) -> dict[str, Any]:
    """The data variables of every group, as DataArrays that read on demand."""
    import xarray

    options: dict[str, Any] = {"engine": engine, "decode_cf": False, "cache": False}
    own: dict[str, dict[str, Any]] = {"zarr": {"consolidated": False}, "h5netcdf": {"phony_dims": "sort"}}
    options |= own.get(engine, {})
    groups = {"/": xarray.open_dataset(path, **options)} if engine == "scipy" else xarray.open_groups(path, **options)
    found = {}
    for group, raw in groups.items():
        for variable in raw.variables.values():
            if variable.ndim > 1 and variable.dtype.kind in "iuf":
                stated = {name: variable.encoding.pop(name) for name in PACKING if name in variable.encoding}
                variable.attrs = _mended(stated | variable.attrs, variable.dtype, engine != "zarr")
        for name, array in _decode(raw).data_vars.items():
            if not str(name).endswith(BOUNDS):
                array.encoding["source"] = str(path)
                found[f"{group}/{name}".strip("/")] = array
    return found


class Decoded:
    """A dataset that has such attributes but no named dimensions."""

    def __init__(self, dataset: Any) -> None:
        self.dataset, self.shape, self.ndim = dataset, dataset.shape, dataset.ndim
        self.attributes = _mended({k: dataset.attrs[k] for k in PACKING if k in dataset.attrs}, dataset.dtype, False)
        self.dtype = self[(slice(0, 1),) * self.ndim].dtype

    def __getitem__(self, index: Any) -> np.ndarray:
        import xarray

        raw = self.dataset[index]
        return _decode(xarray.Dataset({"x": (list("abcdefgh"[: raw.ndim]), raw, self.attributes)}))["x"].to_numpy()
