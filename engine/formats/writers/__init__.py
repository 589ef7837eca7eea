"""One writer for each format of `spcp export`. To add one, name it in WRITERS."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from ...data.places import Place
from ..limits import check_disk
from ..output import MARKER
from ..remote_output import staged_anywhere, staged_store
from . import arrays, fits, netcdf, tables, tiff, zarr
from .export import Exported, Spread

Writer = Callable[[Path, Exported], None]
WRITERS: dict[str, Writer] = {
    ".nc": netcdf.write,
    ".tif": tiff.write,
    ".tiff": tiff.write,
    ".fits": fits.write,
    ".fit": fits.write,
    ".npy": arrays.npy,
    ".mat": arrays.mat,
    ".parquet": tables.parquet,
    ".csv": tables.text,
    ".tsv": tables.text,
}
SHARED = ".zarr", ".parquet"  # that several processes can write at once
_COMPLEX, _PICTURES = (arrays.npy, arrays.mat, tiff.write), (tiff.write, fits.write)


def stored_type(write: Writer, part: Exported) -> np.dtype:
    return part.picture_type if write in _PICTURES else part.dtype


def _least_bytes(write: Writer, part: Exported) -> int:
    """Parquet compresses, and text takes at least a separator for each entry."""
    widths: dict[Writer, int] = {tables.parquet: 0, tables.text: 1}
    return math.prod(part.form.shape) * widths.get(write, stored_type(write, part).itemsize)


def writer(path: Place, part: Exported) -> Writer:
    """The one for this file's suffix, if it can hold the part and the disk can too."""
    write = WRITERS.get(path.suffix.lower())
    if write is None:
        raise ValueError(
            f"cannot write {path.suffix or 'a file without a suffix'}; choose from .zarr, {', '.join(WRITERS)}"
        )
    if part.dtype.kind == "c" and write not in _COMPLEX:
        raise ValueError(f"{path.suffix} has no complex numbers; write .npy, .mat or .tif")
    if part.members() and write is not netcdf.write:
        names = ", ".join(part.members())
        raise ValueError(
            f"only .nc and .zarr hold several variables; write one of those, or pick one with --variable: {names}"
        )
    check_disk(path, _least_bytes(write, part), f"writing {part.name}")
    return write


def _parquet_folder(place: Place, force: bool, sources: Sequence[Place], spread: Spread) -> None:
    with staged_store(place, force, sources) as stage:
        spread(partial(tables.parquet_share, stage.place))
        (stage.folder / MARKER).write_text("\n".join(sorted(each.name for each in stage.place.iterdir())))


def write_part(
    place: Place, force: bool, sources: Sequence[Place], part: Exported, spread: Spread | None = None
) -> np.dtype:
    """Whole or not at all. Returns the type in which it is stored. `spread` goes with the formats in SHARED."""
    if place.suffix.lower() == ".zarr":
        zarr.write(place, force, sources, part, spread)
        return part.picture_type
    write = writer(place, part)
    if spread:
        _parquet_folder(place, force, sources, spread)
    else:
        with staged_anywhere(place, force, sources) as path:
            write(path, part)
    return stored_type(write, part)
