"""Whether a TIFF file is whole. `file` is a tifffile.TiffFile throughout."""

import json
import math
import re
import struct
from pathlib import Path
from typing import Any

from ..errors import check_length

PADDING = 16  # bytes that a writer may add to align the end of a file


def _check_chain(path: Path, file: Any) -> None:
    """The last page that could be found must be whole, and must point to no further one."""
    last, layout, handle = file.pages[len(file.pages) - 1], file.tiff, file.filehandle
    check_length(path, max(map(sum, zip(last.dataoffsets, last.databytecounts, strict=False)), default=0))
    if getattr(last, "is_virtual", False):  # past 2 GB, ScanImage's pages are inferred and have no directory
        return
    handle.seek(last.offset)
    (tags,) = struct.unpack(layout.tagnoformat, handle.read(layout.tagnosize))
    handle.seek(tags * layout.tagsize, 1)
    following = handle.read(layout.offsetsize)
    if len(following) == layout.offsetsize:
        check_length(path, struct.unpack(layout.offsetformat, following)[0] + layout.tagnosize + layout.tagsize)


def _check_run(path: Path, file: Any) -> None:
    """A large stack has one page, and all pictures in a run behind it. Only its description counts them.

    A single picture that was taken out of a stack often keeps that description, but nothing follows it.
    """
    page = file.pages.first
    start = page.dataoffsets[0]
    if len(file.pages) > 1 or not page.is_contiguous or page.offset > start:
        return
    if file.filehandle.size > start + page.nbytes + PADDING:
        shape = re.search(r'"shape": (\[[\d, ]+\])', page.shaped_description or "")
        entries = math.prod(json.loads(shape[1])) if shape else 0
        pictures = (file.imagej_metadata or {}).get("images", 0) * page.imagelength * page.imagewidth
        check_length(path, start + max(entries, pictures) * page.dtype.itemsize)


def check_whole(path: Path, file: Any) -> None:
    """tifffile makes the best of a file that was cut short, and says so only in its log."""
    _check_chain(path, file)
    _check_run(path, file)
    pages = [page for each in file.series if each.kind in ("ome", "mmstack") for page in each.pages]
    if absent := sum(page is None for page in pages):
        raise ValueError(
            f"{path} is cut short, or lacks a file of its set: {absent} of {len(pages)} pictures are absent"
        )
    for each in file.series:
        if each.dataoffset is not None and not each.is_multifile:
            check_length(path, each.dataoffset + each.nbytes)
