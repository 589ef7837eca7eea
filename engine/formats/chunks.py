"""Damage to a Zarr array that Zarr does not notice."""

import os
import struct
from pathlib import Path
from typing import Any

BLOSC_HEADER = struct.Struct("<12xI")  # it ends with the length of the whole frame
CHECKSUM_BYTES = 4


def _after_blosc(array: Any) -> int | None:
    """How many bytes follow the Blosc frame in a chunk's file, or None if that file is no such frame."""
    about = array.metadata.to_dict()
    if about["zarr_format"] == 2:
        return 0 if (about["compressor"] or {}).get("id") == "blosc" else None
    names = [codec["name"].removeprefix("numcodecs.") for codec in about["codecs"]]
    return {("bytes", "blosc"): 0, ("bytes", "blosc", "crc32c"): CHECKSUM_BYTES}.get(
        tuple(name for name in names if name != "transpose")
    )


def cut_chunks(folder: Path, array: Any) -> list[Path]:
    """Those of its Blosc chunks that are cut short. Blosc would read past their end, and give garbage or crash."""
    extra, found = _after_blosc(array), []
    for parent, _, names in () if extra is None else os.walk(folder):
        for name in names:
            if name.removeprefix("c.").replace(".", "").isdigit():
                with open(os.path.join(parent, name), "rb", buffering=0) as file:
                    head, size = file.read(BLOSC_HEADER.size), os.fstat(file.fileno()).st_size
                if len(head) < BLOSC_HEADER.size or size < BLOSC_HEADER.unpack(head)[0] + extra:
                    found.append(Path(parent, name))
    return found
