"""Output folders that appear whole or not at all, and that replace nothing unasked."""

import os
import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

MARKER = ".splitspcp"  # in folders of reports and videos; it lists the files that we wrote
_IN_A_STORE = (
    "zarr.json", "U", "s", "Vt", "S", "X", "X_values", "X_columns", "X_counts", "S_values", "S_columns", "S_counts",
    "row_traits", "column_traits", "labels",
)  # fmt: skip


def _is_result(path: Path) -> bool:
    try:
        return bool(re.search('"splitspcp-(result|fit)"', (path / "zarr.json").read_text()))
    except (OSError, ValueError):
        return False


def _ours(path: Path) -> set[str]:
    if _is_result(path):
        return {*_IN_A_STORE, *["report.html"] * (path / "row_traits").exists()}
    return {MARKER, *(path / MARKER).read_text().splitlines()} if (path / MARKER).is_file() else set()


def check_output(path: Path, force: bool, source: Path | None = None) -> None:
    """Fail now, before any work, if `path` cannot take the output."""
    path = path.resolve()
    if source and source.resolve().is_relative_to(path):
        raise FileExistsError(f"{path} is or holds the input; write the output somewhere else")
    if path.is_file() or (path.is_dir() and any(path.iterdir())):
        if not force:
            raise FileExistsError(f"{path} exists; pass --force (force=True) to replace it")
        if path.is_dir() and not _ours(path):
            raise FileExistsError(f"{path} is a folder that splitspcp did not write, so --force leaves it alone")
    parent = next(folder for folder in path.parents if folder.exists())
    if not parent.is_dir() or not os.access(parent, os.W_OK | os.X_OK):
        raise PermissionError(f"cannot write {path}: {parent} is not a writable folder")


@contextmanager
def staged(path: str | os.PathLike[str], force: bool) -> Iterator[Path]:
    """Yields a folder beside `path`, which takes its place once the block ends without an error."""
    path = Path(path).resolve()
    check_output(path, force)
    stage = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    stage.mkdir(parents=True)
    try:
        yield stage
        check_output(path, force)
        if not _is_result(stage):
            (stage / MARKER).write_text("\n".join(sorted(os.listdir(stage))))
    except BaseException:
        shutil.rmtree(stage, ignore_errors=True)
        raise
    if path.is_dir() and not any(path.iterdir()) and path == Path.cwd():
        for entry in list(stage.iterdir()):  # a shell that stands in the folder would lose it
            entry.rename(path / entry.name)
        stage.rmdir()
        return
    old = stage.with_suffix(".replaced")
    if path.exists():
        path.rename(old)
    stage.rename(path)
    if old.is_dir():
        for name in set(os.listdir(old)) - _ours(old):  # what the user added stays
            if not (path / name).exists():
                (old / name).rename(path / name)
        shutil.rmtree(old)
    old.unlink(missing_ok=True)


@contextmanager
def staged_file(path: Path, force: bool, source: Path) -> Iterator[Path]:
    """Likewise for one file."""
    if path.is_dir():
        raise FileExistsError(f"{path} is a folder; name the file to write")
    check_output(path, force, source)
    path.parent.mkdir(parents=True, exist_ok=True)
    stage = path.with_name(f".{uuid.uuid4().hex[:8]}.partial{path.suffix.lower()}")
    try:
        yield stage
        stage.replace(path)
    finally:
        stage.unlink(missing_ok=True)
