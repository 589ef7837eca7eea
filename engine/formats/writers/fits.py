"""FITS: one image, with the input's header and so with its place on the sky."""

import math
import os
from pathlib import Path

from ..errors import extra_module
from .export import Exported
from .targets import mapped

RECORD_BYTES = 2880  # a FITS file is a whole number of these


def write(path: Path, part: Exported) -> None:
    fits = extra_module("astropy.io.fits", "fits", "FITS")
    shape, dtype = part.form.shape, part.picture_type
    sizes = [(f"NAXIS{i}", size) for i, size in enumerate(reversed(shape), 1)]
    header = fits.Header([("SIMPLE", True), ("BITPIX", -8 * dtype.itemsize), ("NAXIS", len(shape)), *sizes])
    header.extend(fits.Header.fromstring((part.form.header or {}).get("fits", ""), sep="\n"))
    if not part.units:
        header.remove("BUNIT", ignore_missing=True)
    header["SPCPPART"] = part.name, "the part that splitspcp exported"
    path.write_bytes(header.tostring().encode("ascii", "replace"))
    start, size = path.stat().st_size, math.prod(shape) * dtype.itemsize
    part.fill(mapped(path, start, shape, dtype.newbyteorder(">")))
    os.truncate(path, start + size + -size % RECORD_BYTES)
