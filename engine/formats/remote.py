"""Reading from a URL. Zarr and HDF5 are read in place, and any other format from a temporary copy."""

import atexit
import os
import tempfile
import threading
from functools import lru_cache
from pathlib import Path
from typing import Any

from ..data.places import Place, Url, on_each
from .errors import readable
from .kinds import ZARR_MARKERS
from .leftovers import discard_abandoned, own_prefix
from .limits import check_disk
from .remote_file import RemoteFile
from .sidecars import sidecars_of

COPIES = 4  # that a process keeps: those of X, its mask and its errors
UNFINISHED = "UNFINISHED"  # stands in a remote output until that is whole, and lists what belongs to it
HDF5_SIGNATURE, HDF5_STARTS = b"\x89HDF\r\n\x1a\n", (0, 512, 1024, 2048)  # a block of the user's own may come first


CLOSE_WAIT = 5  # seconds, after which a connection that will not close does not hold up the exit
_WEB_CLIENTS: dict[tuple[int, str], Any] = {}  # by process and options


def _close_web_client(key: tuple[int, str]) -> None:
    from zarr.core.sync import sync

    async def close() -> None:
        await (await _WEB_CLIENTS[key].set_session()).close()

    if key[0] == os.getpid():  # a forked child does not own it
        sync(close(), timeout=CLOSE_WAIT)


def zarr_store(place: Place, writable: bool = False) -> Any:
    """As Zarr's functions take it."""
    if isinstance(place, Path):
        return place
    if place.is_web and "?" in place.key:
        raise ValueError(f"{place} is a Zarr store, and its many files cannot be read through a URL with a query")
    from zarr.storage import FsspecStore

    store = FsspecStore.from_mapper(place.fs.get_mapper(place.key), read_only=not writable)
    if place.is_web and place.fs.async_impl:
        # fsspec makes a client for each thread that asks, and closes none. Zarr runs them all in one loop.
        if (key := (os.getpid(), place.fs.to_json())) not in _WEB_CLIENTS:
            atexit.register(_close_web_client, key)
        store.fs = _WEB_CLIENTS.setdefault(key, store.fs)
    return store


def is_zarr(place: Place) -> bool:
    return any((place / marker).is_file() for marker in ZARR_MARKERS)


def check_finished(place: Place) -> None:
    if (place / UNFINISHED).exists() and not (place / "zarr.json").exists():
        raise ValueError(f"{place} is unfinished: the job that was writing it failed, or is still running")


def kind_in_place(url: Url) -> str | None:
    """ ".zarr", ".h5", or None for what must be copied."""
    with readable(url):
        about = url.info()
        is_file = about is not None and about["type"] == "file"
        if (not is_file or about and about.get("page")) and is_zarr(url):  # a web page may stand for a folder
            return ".zarr"
        if is_file:
            head = url.read_range(0, HDF5_STARTS[-1] + len(HDF5_SIGNATURE))
            return ".h5" if any(head.startswith(HDF5_SIGNATURE, start) for start in HDF5_STARTS) else None
        check_finished(url)
        if about is None and url.is_web and not url.suffix:
            raise ValueError(f"{url} does not exist, may not be read, or is a folder that its server does not list")
        url.fs.ls(url.key)  # it says why, if we may not look
        if about is None:
            raise FileNotFoundError
    return None


class _Copy:
    """A temporary folder with files from a server. Each is fetched again only if it has changed there.

    It is removed once it has left the cache or, if this process is killed, when the next copy is made.
    """

    def __init__(self, url: Url) -> None:
        discard_abandoned(Path(tempfile.gettempdir()), "splitspcp", "copy")
        self.scratch = tempfile.TemporaryDirectory(prefix=own_prefix("splitspcp"), suffix=".copy")
        self.url, self.folder, self.lock = url, Path(self.scratch.name).resolve(), threading.Lock()
        self.versions: dict[str, str] = {}

    def fetch(self, files: dict[str, tuple[Url, dict[str, Any]]]) -> None:
        """Each by its name in the folder, with what `Url.info` says of it."""
        new = {name: file for name, file in files.items() if self.versions.get(name) != str(file[1])}
        size = sum(about["size"] or 0 for _, about in new.values())
        check_disk(self.folder / self.url.name, size, f"a copy of {self.url}")
        for name, (url, about) in new.items():
            if not (target := (self.folder / name).resolve()).is_relative_to(self.folder):
                raise ValueError(f"{self.url} lists {name}, which lies outside it")
            target.parent.mkdir(parents=True, exist_ok=True)
            url.fs.get_file(url.key, f"{target}.part")
            os.replace(f"{target}.part", target)  # an earlier reader may still have the old one open
            self.versions[name] = str(about)

    def keep_only(self, names: Any) -> None:
        for name in set(self.versions) - set(names):
            (self.folder / name).unlink()
            del self.versions[name]


_copy = lru_cache(COPIES)(_Copy)


def _beside(url: Url, names: list[str]) -> dict[str, tuple[Url, dict[str, Any]]]:
    """The first of these files that stands beside `url`. Some servers answer with a page for any name."""
    for name in names:
        about = (url.parent / name).info() if Path(name).name == name else None
        if about and about["type"] == "file" and not about.get("page"):
            return {name: (url.parent / name, about)}
    return {}


def _with_sidecars(copy: _Copy, url: Url, about: dict[str, Any]) -> list[str]:
    """Fetches the file and its sidecars, and returns their names."""
    found: dict[str, Any] = {}
    new, asked = {url.name: (url, about)}, {url.name}
    while new:
        copy.fetch(new)
        found |= new
        named = [names for name in found for names in sidecars_of(copy.folder / name, name == url.name)]
        wanted = list(dict.fromkeys(tuple(names) for names in named if not asked & set(names)))
        asked.update(*wanted)
        answers = on_each(url, lambda names: _beside(url, list(names)), wanted)
        new = {name: file for answer in answers for name, file in answer.items()}
    return list(found)


def local_copy(url: Url) -> Path:
    """Of a folder, or of a file with its sidecars, under its own name."""
    with readable(url):
        copy, about = _copy(url), url.info()
        if about is None:
            raise FileNotFoundError
        with copy.lock:
            if about["type"] == "file":
                copy.keep_only(_with_sidecars(copy, url, about))
            else:
                files = {f"{url.name}/{name}": (url / name, each) for name, each in url.files().items()}
                (copy.folder / url.name).mkdir(exist_ok=True)
                copy.fetch(files)
                copy.keep_only(files)
        return copy.folder / url.name


def _close_remote_hdf5() -> None:
    """HDF5 closes what is left open only after Python has gone, and crashes if that calls back into Python."""
    import h5py

    for item in h5py.h5f.get_obj_ids(types=h5py.h5f.OBJ_ALL & ~h5py.h5f.OBJ_DATATYPE):
        if item.valid and RemoteFile.__name__.encode() in h5py.h5f.get_name(item):
            while item.valid:
                h5py.h5i.dec_ref(item)


def hdf5_source(url: Url) -> RemoteFile | Path:
    """As h5py takes it. It is a copy if the server sends only whole files, or if the URL asks for one."""
    import h5py  # noqa: F401  (its own handlers at exit must run after ours)

    about = url.info()
    if about is None:
        raise FileNotFoundError
    if url.wants_copy or not about.get("ranges", True):
        return local_copy(url)
    atexit.unregister(_close_remote_hdf5)
    atexit.register(_close_remote_hdf5)
    return RemoteFile(url, about)
