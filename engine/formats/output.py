"""Output folders that appear whole or not at all, and that replace nothing unasked."""

import errno
import glob
import os
import re
import shutil
import time
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

from ..data.forms import Origin
from ..data.places import Place, is_url, place_of, redacted
from .leftovers import discard_abandoned, own_prefix
from .remote import UNFINISHED
from .signals import Terminated, held_back, unwinding

MARKER = ".splitspcp"  # in folders of reports and videos; it lists the files that we wrote
# A file in the folder of each exported Zarr array. An attribute would pass into stores that users derive from ours,
# and Zarr warns of a strange file at a store's root.
EXPORTED = ".splitspcp-export"
EVENTS = "events.parquet"  # the folder in a fit's store that has all its events
GDAL_SIDECARS = (".ovr", ".aux.xml", ".msk")  # overviews, statistics and a mask, which would show the old values
LAST_WRITES = 0.5  # seconds for the other ranks to finish the chunks that they were writing
_IN_A_STORE = (
    "zarr.json", "U", "s", "Vt", "S", "X", "X_values", "X_columns", "X_counts", "S_values", "S_columns", "S_counts",
    "row_traits", "column_traits", "labels", "neighbours", "predictive", "monitor",
    "take", "gain", "abnormality",
)  # fmt: skip
_BESIDE_APPLIED = ("alarms.csv", "incidents.csv", "filled.csv", "cleaned.csv", "blame.csv")


def _is_result(path: Place) -> bool:
    try:
        return bool(re.search('"splitspcp-(result|fit|model|applied)"', (path / "zarr.json").read_text()))
    except (OSError, ValueError):
        return False


def _exported(path: Place) -> list[str]:
    """The arrays of a Zarr store, if `spcp export` wrote all of them."""
    if not (path / "zarr.json").is_file():
        return []
    arrays = [entry for entry in path.iterdir() if (entry / "zarr.json").is_file()]
    return [entry.name for entry in arrays] if all((entry / EXPORTED).is_file() for entry in arrays) else []


def ours(path: Place) -> set[str]:
    """The names in a folder that we wrote."""
    if _is_result(path):
        beside = ["report.html", "events.csv", EVENTS] * any(
            (path / name).exists() for name in ("row_traits", "monitor")
        )
        return {*_IN_A_STORE, *beside, *_BESIDE_APPLIED * (path / "abnormality").exists()}
    if names := _exported(path):
        return {"zarr.json", *names}
    marker = MARKER if isinstance(path, Path) or (path / MARKER).is_file() else UNFINISHED
    return {marker, *(path / marker).read_text().splitlines()} if (path / marker).is_file() else set()


def _replaces(path: Path, source: Path) -> bool:
    """Whether writing `path` would destroy some of `source`. Nothing stops a new file inside a folder that is read."""
    if source.is_relative_to(path):
        return True
    if not (path.exists() and source.exists()):
        return False
    if not path.is_relative_to(source):
        return path.samefile(source)
    if _is_result(source):
        return path.relative_to(source).parts[0] in ours(source)
    return path.is_file()


def check_origins(path: Place, origins: Sequence[Origin]) -> list[Place]:
    """Refuse a file that an answer was made from under another name. Returns where those files were."""
    found = path.stat() if isinstance(path, Path) and path.is_file() else None
    if found and (found.st_size, found.st_mtime_ns) in [(origin.size, origin.modified) for origin in origins]:
        raise FileExistsError(f"{path} is the input that this answer was made from; write the output somewhere else")
    return [place_of(origin.path) for origin in origins]


def check_output(path: Path, force: bool, sources: Sequence[Path] = ()) -> None:
    """Fail now, before any work, if `path` cannot take the output. `sources` are the files that must survive."""
    path = path.resolve()
    for source in sources:
        if _replaces(path, source.resolve()):
            raise FileExistsError(f"{path} is or holds the input {source.name}; write the output somewhere else")
    if path.is_file() or (path.is_dir() and any(path.iterdir())):
        if not force:
            raise FileExistsError(f"{path} exists; pass --force (force=True) to replace it")
        if path.is_dir() and not ours(path):
            raise FileExistsError(f"{path} is a folder that splitspcp did not write, so --force leaves it alone")
    parent = next(folder for folder in path.parents if folder.exists())
    if not parent.is_dir() or not os.access(parent, os.W_OK | os.X_OK):
        raise PermissionError(f"cannot write {path}: {parent} is not a writable folder")


@contextmanager
def _stage(path: Path) -> Iterator[Path]:
    """A hidden folder beside `path`. What is left of it goes when the block ends, be it by an error or a signal."""
    stage = path.with_name(f".{own_prefix(path.name)}{uuid.uuid4().hex[:8]}.partial")
    with unwinding():
        try:
            stage.mkdir(parents=True)
            discard_abandoned(path.parent, f".{path.name}", "partial")
            yield stage
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT):
                raise OSError(f"the disk is full, so {path} was not written") from error
            raise
        finally:
            with held_back():
                shutil.rmtree(stage, ignore_errors=True)


@contextmanager
def shared_stage(stage: Path) -> Iterator[None]:
    """For each rank that writes into another's stage. A launcher kills all ranks as soon as one has died, and the
    stage's owner may be waiting for a message, so whichever rank hears the signal discards the stage."""
    with unwinding():
        try:
            yield
        except Terminated:
            shutil.rmtree(stage, ignore_errors=True)
            time.sleep(LAST_WRITES)
            shutil.rmtree(stage, ignore_errors=True)
            raise


def _move_into(folder: Path, stage: Path) -> None:
    for entry in list(stage.iterdir()):
        entry.replace(folder / entry.name)


class Superseded(OSError):
    """The output that was to be replaced has been replaced by another process."""


def folder_identity(path: Place) -> tuple[int, int] | None:
    """It changes when a local output is replaced."""
    with suppress(OSError):
        return (path.stat().st_ino, path.stat().st_mtime_ns) if isinstance(path, Path) else None
    return None


def is_being_replaced(path: Place) -> bool:
    """Whether an output is between the two renames that replace it, or was killed there."""
    if not isinstance(path, Path):
        return False
    path = path.resolve()
    return any(path.parent.glob(f".{glob.escape(path.name)}.*.replaced"))


def _keep_reviews(old: Path, stage: Path, shown: Path) -> None:
    """Copies a list of outliers into the stage, under a new name, if the user has edited it or would lose a mark."""
    lists = [old / name for name in ours(old) if Path(name).stem == "outliers" and (old / name).is_file()]
    for file in lists:
        from .tables.reviews import loses_marks

        edited = file.stat().st_mtime_ns > (old / MARKER).stat().st_mtime_ns
        if edited or loses_marks(file, stage / file.name):
            names = (f"outliers-reviewed-{number}{file.suffix}" for number in count(1))
            name = next(name for name in names if not (old / name).exists())
            shutil.copy2(file, stage / name)
            warnings.warn(f"the earlier {file.name} holds your review, and is kept as {shown / name}", stacklevel=2)


def _swap(path: Path, stage: Path, force: bool, expected: Callable[[Path], bool] | None) -> None:
    """Of several processes, only one can rename a folder away. So what it then finds there is what it replaces."""
    if path.is_dir() and not any(path.iterdir()) and path == Path.cwd():
        return _move_into(path, stage)  # a shell that stands in the folder would lose it
    old, superseded = stage.with_suffix(".replaced"), Superseded(f"{path} was written by another process meanwhile")
    if expected and not expected(path):
        raise superseded
    with suppress(FileNotFoundError):
        path.rename(old) if force else path.rmdir()
    if expected and not expected(old):
        with suppress(FileNotFoundError):
            old.rename(path)
        raise superseded
    stage.rename(path)
    if old.is_dir():
        for name in set(os.listdir(old)) - ours(old):  # what the user added stays
            if not (path / name).exists():
                (old / name).rename(path / name)
        shutil.rmtree(old)
    old.unlink(missing_ok=True)


@contextmanager
def staged(
    path: str | os.PathLike[str],
    force: bool,
    sources: Sequence[Path] = (),
    expected: Callable[[Path], bool] | None = None,
) -> Iterator[Path]:
    """Yields a folder beside `path`, which takes its place once the block ends without an error.

    `expected` says whether a folder is the one that may be replaced. If another stands there, Superseded is raised.
    """
    if is_url(path):
        raise ValueError(f"this output must be a local folder, not {redacted(str(path))}")
    shown, path = Path(path), Path(path).resolve()
    if not expected:
        check_output(path, force, sources)
    with _stage(path) as stage:
        yield stage
        if not ours(stage):
            (stage / MARKER).write_text("\n".join(sorted(os.listdir(stage))))
        if not expected:
            check_output(path, force)
            _keep_reviews(path, stage, shown)
        with held_back():
            _swap(path, stage, force, expected)


@contextmanager
def staged_file(path: Path, force: bool, sources: Sequence[Path]) -> Iterator[Path]:
    """Likewise for one file, and any that its library writes beside it."""
    of_parts = path.is_dir() and (path / MARKER).is_file() and path.suffix.lower() == ".parquet"  # as a cluster writes
    if path.is_dir() and not (of_parts and set(os.listdir(path)) <= ours(path)):
        raise FileExistsError(f"{path} is a folder; name the file to write")
    check_output(path, force, sources)
    with _stage(path) as stage:
        yield stage / path.name
        with held_back():
            for suffix in GDAL_SIDECARS if path.exists() else ():
                Path(f"{path}{suffix}").unlink(missing_ok=True)
            if of_parts:
                shutil.rmtree(path)
            _move_into(path.parent, stage)
