"""Reading from a URL. Zarr and HDF5 are read in place, and any other format from a temporary copy."""

import tempfile
from functools import lru_cache
from pathlib import Path
from typing import Any

from ..data.places import Place, Url
from .errors import readable
from .kinds import ZARR_MARKERS
from .leftovers import discard_abandoned, own_prefix
from .limits import check_disk

COPIES = 4  # that a process keeps: those of X, its mask and its errors
UNFINISHED = "UNFINISHED"  # stands in a remote output until that is whole, and lists what belongs to it


def zarr_store(place: Place, writable: bool = False) -> Any:
    """As Zarr's functions take it."""
    if isinstance(place, Path):
        return place
    if place.key.startswith("http") and "?" in place.key:
        raise ValueError(f"{place} is a Zarr store, and its many files cannot be read through a URL with a query")
    from zarr.storage import FsspecStore

    return FsspecStore.from_mapper(place.fs.get_mapper(place.key), read_only=not writable)


def check_finished(place: Place) -> None:
    if (place / UNFINISHED).exists() and not (place / "zarr.json").exists():
        raise ValueError(f"{place} is unfinished: the job that was writing it failed, or is still running")


def kind_in_place(url: Url) -> str | None:
    """ ".zarr", ".h5", or None for what must be copied."""
    with readable(url):
        if any((url / marker).is_file() for marker in ZARR_MARKERS):
            return ".zarr"
        if url.is_file():
            return ".h5" if url.fs.cat_file(url.key, 0, 4)[:4] == b"\x89HDF" else None
        check_finished(url)
        url.fs.ls(url.key)  # it says why, if we may not look
        if not url.exists():
            raise FileNotFoundError
    return None


@lru_cache(COPIES)
def _copy(url: Url, listing: tuple[Any, ...]) -> tempfile.TemporaryDirectory[str]:
    """It is removed once it has left the cache or, if this process is killed, when the next copy is made."""
    discard_abandoned(Path(tempfile.gettempdir()), "splitspcp", "copy")
    folder = tempfile.TemporaryDirectory(prefix=own_prefix("splitspcp"), suffix=".copy")
    target = Path(folder.name) / url.name
    check_disk(target, sum(size or 0 for _, size, _ in listing), f"a copy of {url}")
    for name, _, _ in listing:
        (file := target / name).parent.mkdir(parents=True, exist_ok=True)
        if not file.resolve().is_relative_to(target.resolve()):
            raise ValueError(f"{url} lists {name}, which lies outside it")
        url.fs.get_file((url / name).key if name else url.key, str(file))
    return folder


def local_copy(url: Url) -> Path:
    """Of a file or a folder, under its own name."""
    with readable(url):
        found = {url.key: url.fs.info(url.key)} if url.is_file() else url.fs.find(url.key, detail=True)
        files = {key: about for key, about in found.items() if not key.endswith("/")}
        listing = tuple(
            (key.removeprefix(url.key).lstrip("/"), about["size"], str(about)) for key, about in files.items()
        )
        return Path(_copy(url, listing).name) / url.name
