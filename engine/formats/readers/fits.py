"""FITS through Astropy: images, compressed images, and the numbers in tables."""

import math
from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...data.arrays import Sliced
from ...data.forms import Form
from ...data.frames import from_pandas
from ..errors import OnDisk, check_length, extra_module
from .entry import Entries, Entry, Opened, bare

SCIENCE = "SCI"  # the usual name of the extension with the data, beside those with its errors and flags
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


def _image(path: Path, hdus: Any, hdu: Any) -> Opened:
    cards, scaled = _cards(hdus, hdu), any(keyword in hdu.header for keyword in ("BSCALE", "BZERO", "BLANK"))
    values = OnDisk(Sliced(hdu.section), path) if scaled and _on_demand(path, hdu) else hdu.data
    return values, Form(tuple(values.shape), header={"fits": cards})


def _column(hdu: Any, name: str) -> Opened:
    values, null = np.array(hdu.data[name]), hdu.columns[name].null
    return bare(np.where(values == null, np.nan, values) if isinstance(null, int) else values)


def _table(hdu: Any, names: list[str]) -> Opened:
    from astropy.table import Table

    frame = Table.read(hdu, unit_parse_strict="silent", character_as_bytes=False)[names].to_pandas()
    return from_pandas(frame)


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
    hdus, found = module.open(path, mode="readonly"), {}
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
