"""One clear error for a file that cannot be read."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def readable(path: Path) -> Iterator[None]:
    """Whatever goes wrong while `path` is read becomes one error that names it."""
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist")
    if path.is_file() and not path.stat().st_size:
        raise ValueError(f"{path} is empty")
    try:
        yield
    except (PermissionError, MemoryError):
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        raise ValueError(str(error) if str(path) in str(error) else f"cannot read {path}: {error}") from error
