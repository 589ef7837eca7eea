"""The files beside a file that say what it holds. They go by name, since a server may not list its folders."""

import html
import re
from pathlib import Path

from .kinds import ENVI_DATA, TIFF_SIGNATURES, envi_header, is_plainly_not_envi

WORLD_FILES = (".tfw", ".tifw", ".tiffw", ".wld", ".tab")  # these replace the raster's own suffix
MAPINFO = b"!table"


def raster_sidecars(name: str) -> list[str]:
    """Those from which GDAL takes a raster's nodata, scale, mask and place."""
    stem = Path(name).stem
    named = [(name, ".aux.xml"), (name, ".msk"), (stem, ".rpb"), (stem, "_rpc.txt")]
    named += [(stem, suffix) for suffix in WORLD_FILES]
    return [start + spelt for start, ending in named for spelt in (ending, ending.upper())]


def has_raster_sidecar(path: Path) -> bool:
    """A .tab file is MapInfo's only if it says so. More often it is a table."""

    def counts(file: Path) -> bool:
        if file.suffix.lower() != ".tab":
            return True
        with file.open("rb") as content:
            return content.read(len(MAPINFO)).lower() == MAPINFO

    return any(counts(file) for file in map(path.with_name, raster_sidecars(path.name)) if file.is_file())


def envi_data_names(header: Path) -> list[str]:
    """The names that the data file of this header may have, in the order in which they are tried."""
    return [header.stem + spelt for suffix in ENVI_DATA for spelt in dict.fromkeys((suffix, suffix.upper()))]


def _named_in(text: str) -> list[str]:
    """The other files of an OME-TIFF set, or a GIFTI file's external data."""
    return [html.unescape(name) for name in re.findall(r'(?:FileName|MetadataFile)="([^"]+)"', text)]


def _tiff_description(path: Path) -> str:
    import tifffile

    with tifffile.TiffFile(path, is_ome=False, is_mmstack=False) as file:
        return file.pages.first.description


def sidecars_of(path: Path, is_input: bool) -> list[list[str]]:
    """What a reader may look for beside this file. Of each inner list, it takes the first name that exists.

    `is_input` is false for a file that is itself the sidecar of another.
    """
    with path.open("rb") as file:
        is_tiff = file.read(4) in TIFF_SIGNATURES
    if is_tiff and not is_input:
        return []
    if envi_header(path) == path:
        return [envi_data_names(path)] * is_input
    if path.suffix.lower() in (".ome", ".gii"):
        return [[name] for name in _named_in(path.read_text("utf-8", "replace"))]
    if is_tiff:
        return [[name] for name in (*raster_sidecars(path.name), *_named_in(_tiff_description(path)))]
    if envi_header(path):
        return [[f"{path.name}.aux.xml"], [f"{path.name}.msk"]]
    if is_plainly_not_envi(path):
        return []
    stems = dict.fromkeys([path.stem] * (path.suffix.lower() in ENVI_DATA) + [path.name])
    return [[stem + suffix for suffix in (".hdr", ".HDR") for stem in stems]] * is_input
