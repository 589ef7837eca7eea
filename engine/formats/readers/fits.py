"""FITS through Astropy: images, compressed images, and the numbers in tables."""

import math
import warnings
from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...data.forms import Form
from ...data.frames import from_pandas
from ..errors import OnDisk, check_length, extra_module
from .entry import Entries, Entry, Opened, bare

SCIENCE = "SCI"  # the usual name of the extension with the data, beside those with its errors and flags
MASKED_FILL = 999_999  # what Astropy writes for a masked integer, cast to its type
# These describe the stored values or the file's structure, and would be wrong for a part.
_OF_THE_STORAGE = ("BSCALE", "BZERO", "BLANK", "DATAMIN", "DATAMAX", "CHECKSUM", "DATASUM", "EXTEND", "INHERIT")


def _cards(hdus: Any, hdu: Any) -> str:
    """Its header, with what the primary one adds of the observation."""
    header = hdu.header.copy(strip=True)
    if hdu is not hdus[0] and not hdus[0].shape:
        header.extend(hdus[0].header.copy(strip=True), unique=True)
    for keyword in _OF_THE_STORAGE:
        header.remove(keyword, ignore_missing=True, remove_all=True)
    for card in header.cards:
        card.verify("silentfix+ignore")
    return header.tostring(sep="\n", endcard=False, padding=False)


def _is_plain(path: Path) -> bool:
    """Whether the file as a whole is not compressed."""
    with path.open("rb") as file:
        return file.read(6) == b"SIMPLE"


def _on_demand(path: Path, hdu: Any) -> bool:
    return _is_plain(path) and not hasattr(hdu, "compression_type")


class _Physical:
    """Stored numbers as zero + scale·stored, with NaN for the null.

    The null is a stored integer, so it is compared before scaling. Astropy does not always: it passes over a BLANK of
    zero or of an unsigned image, and compares TNULL with the scaled values.
    """

    def __init__(self, stored: Any, scale: Any, zero: Any, null: Any) -> None:
        self.stored, self.shape, self.own = stored, tuple(stored.shape), stored.dtype.newbyteorder("=")
        self.scale, self.zero = float(scale or 1), float(zero or 0)
        whole, half = self.own.kind in "iu", 2 ** (8 * self.own.itemsize - 1)
        # FITS has unsigned bytes and signed wider integers. The other sign is stored with an offset of half the range.
        self.other_sign = whole and self.scale == 1 and self.zero == (-half if self.own.kind == "u" else half)
        self.null = int(null) if whole and isinstance(null, int | np.integer) else None
        if self.other_sign and self.null is not None and self._is_after_the_offset(self.null):
            self.null -= int(self.zero)
        self.integers = np.dtype(f"{'i' if self.own.kind == 'u' else 'u'}{self.own.itemsize}")
        plain = self.other_sign and self.null is None
        self.dtype = self.integers if plain else np.result_type(self.own, np.float32)

    def _is_after_the_offset(self, null: int) -> bool:
        """Some writers give an unsigned column's null as its value: one that cannot be stored, or Astropy's own."""
        limits = np.iinfo(self.own)
        return not limits.min <= null <= limits.max or (self.own.kind == "i" and null == MASKED_FILL % 2**limits.bits)

    def __getitem__(self, index: Any) -> np.ndarray:
        stored = np.asarray(self.stored[index], self.own)
        if self.other_sign:
            values = (stored.view(self.integers) + self.integers.type(self.zero)).astype(self.dtype, copy=False)
        else:
            values = stored.astype(self.dtype) * self.scale + self.zero
        return values if self.null is None else np.where(stored == self.null, np.nan, values)


def _image(path: Path, hdus: Any, hdu: Any) -> Opened:
    cards, coding = _cards(hdus, hdu), [hdu.header.get(keyword) for keyword in ("BSCALE", "BZERO", "BLANK")]
    values = hdu.data if coding == [None] * 3 else OnDisk(_Physical(hdu.data, *coding), path)
    values = values if _on_demand(path, hdu) else np.asarray(values)
    return values, Form(tuple(values.shape), header={"fits": cards})


def _stored_null(column: Any, stored: np.ndarray) -> int:
    """Astropy writes an unsigned column's null as its value, where the standard wants the stored integer."""
    null, limits = int(column.null), np.iinfo(stored.dtype)
    unsigned = stored.dtype.kind == "i" and (column.bscale or 1) == 1 and column.bzero == -limits.min
    if not unsigned or not 0 <= null < limits.max or null == MASKED_FILL % 2**limits.bits:
        return null
    as_value = null + limits.min
    if not (stored == as_value).any():
        return null
    if not (stored == null).any():
        return as_value
    warnings.warn(
        f"TNULL makes {null - limits.min} a gap in the column {column.name}, which also holds {null}; "
        f"if Astropy wrote it with that fill value, write it again with the default one",
        stacklevel=1,
    )
    return null


def _values(hdu: Any, name: str) -> np.ndarray:
    """Of a column of a table, with NaN for its nulls."""
    column, stored = hdu.columns[name], np.asarray(hdu.data).view(np.ndarray)[name]
    if stored.dtype.kind in "iu" and isinstance(column.null, int | np.integer):
        physical = _Physical(stored, column.bscale, column.bzero, _stored_null(column, stored))
        physical.dtype = np.dtype(float)
        return physical[...]
    values = np.array(hdu.data[name])
    if stored.dtype.kind == "S" and values.dtype.kind in "iuf":  # a number in an ASCII table
        gaps = np.isin(np.char.strip(stored), [b"", str(column.null or "").strip().encode()])
        return np.where(gaps, np.nan, values) if gaps.any() else values
    return values


def _column(hdu: Any, name: str) -> Opened:
    return bare(_values(hdu, name))


def _table(hdu: Any, names: list[str]) -> Opened:
    import pandas

    columns = {name: _values(hdu, name) for name in names}
    native = {name: values.astype(values.dtype.newbyteorder("=")) for name, values in columns.items()}
    native |= {name: np.char.decode(own, "utf-8", "replace") for name, own in native.items() if own.dtype.kind == "S"}
    texts = {name: np.char.rstrip(values) for name, values in native.items() if values.dtype.kind == "U"}
    return from_pandas(pandas.DataFrame(native | texts))


def _tabled(name: str, hdu: Any) -> Entries:
    """Its columns of single values as one table, and each column of arrays, such as a picture for each time."""
    rows, types = hdu.header["NAXIS2"], hdu.columns.dtype
    single = [column for column in types.names if not types[column].shape and "P" not in hdu.columns[column].format]
    found = {
        f"{name}/{column}": Entry((rows, *kind.shape), kind.base, partial(_column, hdu, column), whole=True)
        for column in types.names
        if (kind := types[column]).shape and not set("PQ") & set(hdu.columns[column].format)
    }
    if len(single) > 1:
        found[name] = Entry((rows, len(single)), float, partial(_table, hdu, single), whole=True)
    return found


def fits(path: Path) -> Entries:
    module = extra_module("astropy.io.fits", "fits", "FITS")
    hdus, found = module.open(path, mode="readonly", do_not_scale_image_data=True), {}
    for hdu in hdus if _is_plain(path) else ():
        place = hdu.fileinfo()
        check_length(path, place["datLoc"] + (place["datSpan"] if hasattr(hdu, "compression_type") else hdu.size))
    repeats = Counter(hdu.name for hdu in hdus)
    for number, hdu in enumerate(hdus):
        name = hdu.name if hdu.name and repeats[hdu.name] == 1 else f"{hdu.name}{number}"
        if hdu.is_image and len(hdu.shape) > 1 and math.prod(hdu.shape):
            bits = hdu.header["BITPIX"]
            first = next((axis for axis, size in enumerate(hdu.shape) if size > 1), 0)  # past a lone Stokes plane
            found[name] = Entry(
                hdu.shape,
                "f8" if abs(bits) > 16 and bits != -32 else "f4",
                partial(_image, path, hdus, hdu),
                first,
                role="main" if hdu.name == SCIENCE else None,
                whole=not _on_demand(path, hdu),
            )
        elif isinstance(hdu, module.BinTableHDU | module.TableHDU):
            found |= _tabled(name, hdu)
    return found
