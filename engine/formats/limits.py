"""Limits on size, checked from what a file declares and before any work. docs/formats.md states them."""

import math
import os
import shutil
from collections.abc import Sequence
from pathlib import Path

from ..data.arrays import require_memory
from ..data.places import Place, Url
from ..kernels.limits import format_bytes

# Deflate packs at most about 1000 bytes into one, and measured data far fewer. A file that declares more entries
# than this for each of its bytes was never filled, or has a damaged header.
ENTRIES_PER_BYTE = 10_000
FREE_ENTRIES, FREE_SIDES = 10**8, 10**7  # up to so many entries, or rows and columns of a sparse matrix, all may pass
UNPACKED_RATIO, FREE_UNPACKED = 400, 32_000_000  # likewise for a compressed table: sparse counts reach about 100
STORE_COMPRESSION = 10  # the most that LZ4 can be hoped to gain on a store's copy of X
# What reading a table takes, in bytes: a Python object for each cell, a few lists for each row, copies of the text.
CELL_BYTES, ROW_BYTES, TEXT_COPIES = 48, 300, 5
STRING_BYTES = 48  # more for a cell of over one character, which Python does not share
ARROW_CELL_BYTES = 24  # Parquet's numbers stay in arrays


def shown(shape: Sequence[int]) -> str:
    return "×".join(map(str, shape))


def _stored_bytes(path: Place, enough: float) -> float:
    """Of a file or a folder. The count stops once it has reached `enough`. A web server may not say."""
    if isinstance(path, Url):
        return math.inf if path.is_web else path.fs.du(path.key)
    total = 0 if path.is_dir() else path.stat().st_size
    for folder, _, names in os.walk(path, followlinks=True):
        for name in names:
            total += os.stat(os.path.join(folder, name)).st_size
            if total >= enough:
                return total
    return total


def check_declared(path: Place, shape: Sequence[int], sparse: bool = False) -> None:
    """Refuse a shape that is out of all proportion to the bytes that `path` stores."""
    count = sum(shape) if sparse else math.prod(shape)
    what, free = ("rows and columns", FREE_SIDES) if sparse else ("entries", FREE_ENTRIES)
    if count > free and (stored := _stored_bytes(path, count / ENTRIES_PER_BYTE)) < count / ENTRIES_PER_BYTE:
        raise ValueError(
            f"{path} declares an array of {shown(shape)} and stores only {format_bytes(stored)}, so it is all but "
            f"empty or its header is damaged; beyond {free:,} {what}, the limit is {ENTRIES_PER_BYTE:,} for each byte"
        )


def check_loading(path: Place, shape: Sequence[int], needed: float) -> None:
    advice = "; this format is read whole, so free memory is its limit. Uncompressed .npy, NetCDF and Zarr have none"
    require_memory(needed, f"reading the {shown(shape)} array in {path}", advice=advice)


def unpacked_limit(path: Path) -> int:
    return max(FREE_UNPACKED, UNPACKED_RATIO * path.stat().st_size)


def check_unpacked(path: Path, size: int) -> None:
    if size > unpacked_limit(path):
        raise ValueError(
            f"{path} unpacks from {format_bytes(path.stat().st_size)} to over {format_bytes(unpacked_limit(path))}; "
            f"beyond {format_bytes(FREE_UNPACKED)}, the limit is {UNPACKED_RATIO} times a compressed table's size. "
            "If it is real data, unpack it first"
        )


def check_table(rows: int, cells: int, text: int = 0, cell_bytes: int = CELL_BYTES) -> None:
    advice = "; a table is read whole, so free memory is its limit. Save its numbers as .npy, NetCDF or Zarr"
    needed = ROW_BYTES * rows + cell_bytes * cells + TEXT_COPIES * text
    size = f"{cells:,} cells" if cells else f"over {format_bytes(text)} of text"
    require_memory(needed, f"reading a table of {size}", advice=advice)


def check_disk(path: Place, needed: float, what: str) -> None:
    """Whether the disk on which `path` is to be written has this many bytes free."""
    if isinstance(path, Url):
        return
    free = shutil.disk_usage(next(folder for folder in path.resolve().parents if folder.exists())).free
    if needed > free:
        raise OSError(
            f"{what} needs at least {format_bytes(needed)} of disk, and the limit is the {format_bytes(free)} "
            f"that is free for {path}"
        )
