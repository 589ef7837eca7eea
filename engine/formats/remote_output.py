"""Output at a URL, where nothing can be renamed.

A store is written in place. It holds the file UNFINISHED from the start, and gets its root's zarr.json last, so that
no reader opens it before it is whole.
"""

import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from ..data.places import Place, Url, explained, redacted
from .output import check_output, ours, staged, staged_file
from .remote import UNFINISHED

ROOT = "zarr.json"


@contextmanager
def writing(url: Place) -> Iterator[None]:
    """Each remote file system has errors of its own."""
    try:
        yield
    except Exception as error:
        if isinstance(url, Path) or isinstance(error, FileExistsError | ImportError):
            raise
        cause = "its bucket or folder does not exist" if isinstance(error, FileNotFoundError) else explained(error)
        raise OSError(redacted(f"cannot write {url}: {cause or type(error).__name__}")) from None


def _put(file: Path, url: Url) -> None:
    if not url.fs.protocol[0].startswith(("s3", "gs", "gcs", "abfs")):  # object stores have no folders
        url.fs.makedirs(url.key.rpartition("/")[0], exist_ok=True)
    url.fs.put_file(str(file), url.key)


@contextmanager
def written(place: Place) -> Iterator[Path]:
    """A local path for one file of a staged folder, which several ranks or workers write."""
    if isinstance(place, Path):
        yield place
        return
    with tempfile.TemporaryDirectory() as scratch:
        yield (path := Path(scratch) / place.name)
        with writing(place):
            if path.exists():
                _put(path, place)


def _remove(url: Url) -> None:
    with suppress(FileNotFoundError):
        if keys := url.fs.find(url.key):
            url.fs.rm(keys)


def check_target(place: Place, force: bool, sources: Sequence[Place] = ()) -> None:
    """`check_output` for any place. Only one process may call it for a URL."""
    if isinstance(place, Path):
        return check_output(place, force, [source for source in sources if isinstance(source, Path)])
    with writing(place):
        exists = place.exists()
        for source in sources:
            if isinstance(source, Url) and (source.is_relative_to(place) or (exists and place.is_relative_to(source))):
                raise FileExistsError(f"{place} is or holds the input {source.name}; write the output somewhere else")
        if exists and not force:
            state = "is unfinished" if (place / UNFINISHED).exists() else "exists"
            raise FileExistsError(f"{place} {state}; pass --force (force=True) to replace it")
        if exists and not place.is_file() and not ours(place):
            raise FileExistsError(f"{place} holds what splitspcp did not write, so --force leaves it alone")
        if not exists:
            place.fs.pipe_file((probe := place / UNFINISHED).key, b"")
            place.fs.rm_file(probe.key)


class Stage(NamedTuple):
    """Small files are written into `folder`, and the chunks of large arrays at `place`. Locally the two are one."""

    folder: Path
    place: Place

    def send(self, root: bool = False) -> None:
        """What is in the folder so far. With its `root`, the store opens."""
        if isinstance(self.place, Path):
            return
        with writing(self.place):
            if not root:
                self.place.fs.pipe_file((self.place / UNFINISHED).key, "\n".join(os.listdir(self.folder)).encode())
            files = [path for path in self.folder.rglob("*") if path.is_file() and path != self.folder / ROOT]
            for file in files + [self.folder / ROOT] * (root and (self.folder / ROOT).exists()):
                _put(file, self.place / file.relative_to(self.folder).as_posix())
                file.unlink()


@contextmanager
def staged_store(place: Place, force: bool, sources: Sequence[Place] = ()) -> Iterator[Stage]:
    """The output appears once the block ends without an error. At a URL, an earlier one goes at the start."""
    if isinstance(place, Path):
        with staged(place, force, [source for source in sources if isinstance(source, Path)]) as folder:
            yield Stage(folder, folder)
        return
    check_target(place, force, sources)
    with writing(place):
        old = ours(place) - {UNFINISHED}
        if place.is_file():
            place.fs.rm_file(place.key)
        place.fs.pipe_file((place / UNFINISHED).key, "\n".join(sorted(old)).encode())
        for name in sorted(old, key=lambda name: name != ROOT):
            if name not in ("", ".", "..") and "/" not in name:
                _remove(place / name)
    with tempfile.TemporaryDirectory() as scratch:
        yield (stage := Stage(Path(scratch), place))
        stage.send(root=True)
    with writing(place):
        place.fs.rm_file((place / UNFINISHED).key)


@contextmanager
def staged_anywhere(place: Place, force: bool, sources: Sequence[Place]) -> Iterator[Path]:
    """`staged_file` for any place. An object store shows a file only once it has all of it."""
    if isinstance(place, Path):
        with staged_file(place, force, [source for source in sources if isinstance(source, Path)]) as path:
            yield path
        return
    check_target(place, force, sources)
    with written(place) as path:
        yield path
