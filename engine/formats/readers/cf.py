"""Packed and missing values, by the CF conventions, for NetCDF, Zarr and HDF5 alike.

Values are always read as they are stored, and decoded here exactly once. xarray unpacks them. It applies neither a
valid range nor NetCDF's default fill, which are judged before unpacking, so what is missing is decided here.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...data.chunking import chunks_of

PACKING, MARKS = ("scale_factor", "add_offset"), ("_FillValue", "missing_value")
RANGES = ("valid_range", "valid_min", "valid_max")
CODING = (*PACKING, *MARKS, *RANGES, "_Unsigned")
# What the NetCDF library leaves in cells that were never written. Bytes have none: all their values are in use.
DEFAULT_FILL = {
    "i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295, "i8": -9223372036854775806,
    "u8": 18446744073709551614, "f4": 9.969209968386869e36, "f8": 9.969209968386869e36,
}  # fmt: skip


def text(value: Any) -> str:
    """An attribute that holds words. HDF5 may give it as bytes, or in an array of one."""
    value = value.ravel()[0] if isinstance(value, np.ndarray) and value.size else value
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _numbers(value: Any) -> np.ndarray:
    """An attribute's numbers. Some programs write them as text."""
    values = np.ravel(value)
    if values.dtype.kind in "iuf":
        return values
    try:
        return np.array([word for each in values for word in text(each).replace(",", " ").split()], float)
    except ValueError:
        return np.empty(0)


class Decoded:
    """An array of stored values that gives the real ones, with NaN for what is missing."""

    def __init__(self, stored: Any, attributes: Mapping[str, Any], netcdf: bool) -> None:
        self.stored, self.shape, self.ndim = stored, tuple(stored.shape), len(stored.shape)
        self.chunks = chunks_of(stored)
        own = np.dtype(stored.dtype).newbyteorder("=")
        unsigned = text(attributes.get("_Unsigned", own.kind == "u")).lower() == "true"
        self.own = own
        self.packed = own if own.kind == "f" else np.dtype(f"{'u' if unsigned else 'i'}{own.itemsize}")
        given = {name: _numbers(attributes[name]) for name in (*PACKING, *MARKS, *RANGES) if name in attributes}
        for name in set(PACKING) & set(given):
            if given[name].size != 1:
                raise ValueError(f"its {name} is {attributes[name]!r}, and must be one number")
        self.packing = {name: given[name][0] for name in PACKING if name in given}
        marks = [given[name] for name in MARKS if name in given]
        if netcdf and "_FillValue" not in given and self.packed == own and own.str[1:] in DEFAULT_FILL:
            marks.append(np.array([DEFAULT_FILL[own.str[1:]]], own))
        self.marks = {mark for each in marks for mark in self._as_packed(each) if mark == mark}
        self.low, self.high = self._range(given)
        decodes = self.packing or self.marks or self.low is not None or self.high is not None
        self.dtype = np.result_type(self.packed, np.float32, *self.packing.values()) if decodes else self.packed

    def _as_packed(self, values: np.ndarray) -> np.ndarray:
        """An attribute as the stored values are compared: rounded to their precision, or with their sign."""
        if self.packed.kind == "f":
            with np.errstate(over="ignore"):
                return values.astype(self.packed)
        if self.packed == self.own or values.dtype.kind == "f":
            return values
        return values.astype(self.packed)

    def _range(self, given: dict[str, np.ndarray]) -> list[Any]:
        """The lowest and the highest valid stored value, each of which may be None."""
        if len(given.get("valid_range", ())) == 2:
            ends = list(given["valid_range"])
        else:
            ends = [given[name][0] if len(given.get(name, ())) else None for name in RANGES[1:]]
        stated = np.array([end for end in ends if end is not None])
        if self.packing and self.packed.kind != "f" and stated.dtype.kind == "f" and stated.size:
            # CF wants the range in the stored type. One in floats is in real units, as in NCEP's reanalyses,
            # unless the packing could not express it.
            scale, offset = float(self.packing.get("scale_factor", 1)), float(self.packing.get("add_offset", 0))
            limits, packed = np.iinfo(self.packed), np.rint((stated.astype(float) - offset) / scale)
            could_be_stored = bool(((stated % 1 == 0) & (stated >= limits.min) & (stated <= limits.max)).all())
            could_be_real = bool(((packed >= limits.min - 1) & (packed <= limits.max + 1)).all())
            if could_be_real or not could_be_stored:
                ends = [None if end is None else np.rint((float(end) - offset) / scale) for end in ends]
                return ends if scale > 0 else ends[::-1]
        return [None if end is None else self._as_packed(np.array([end]))[0] for end in ends]

    def _unpacked(self, packed: np.ndarray) -> np.ndarray:
        if not self.packing:
            return packed.astype(self.dtype, copy=False)
        import xarray

        attributes = {name: self.dtype.type(value) for name, value in self.packing.items()}
        dataset = xarray.decode_cf(xarray.Dataset({"x": ("entry", packed.ravel(), attributes)}))
        return dataset["x"].to_numpy().astype(self.dtype, copy=False).reshape(packed.shape)

    def __getitem__(self, index: Any) -> np.ndarray:
        packed = np.asarray(self.stored[index]).astype(self.own, copy=False).view(self.packed)
        tests = [packed == mark for mark in self.marks]
        tests += [] if self.low is None else [packed < self.low]
        tests += [] if self.high is None else [packed > self.high]
        values = self._unpacked(packed)
        for missing in tests:
            if missing.any():
                values = np.where(missing, np.nan, values)
        return values


def decoded(stored: Any, attributes: Mapping[str, Any], netcdf: bool = False) -> Any:
    coded = np.dtype(stored.dtype).kind in "iuf" and (netcdf or any(name in attributes for name in CODING))
    return Decoded(stored, attributes, netcdf) if coded else stored
