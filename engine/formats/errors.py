"""One clear error for a file that cannot be read, whether that shows on opening it or later."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from ..data.chunking import chunks_of
from ..data.places import Place, Url, explained


def _named(path: Place, error: Exception) -> ValueError:
    if "previous exception" in str(error) and isinstance(error.__cause__, Exception):  # rasterio's wrapping
        return _named(path, error.__cause__)
    cause = explained(error) or type(error).__name__
    return ValueError(cause if str(path) in cause else f"cannot read {path}: {cause}")


def _cause(path: Place, error: Exception) -> Exception | None:
    """None for a URL, as a traceback would show its credentials."""
    return None if isinstance(path, Url) else error


@contextmanager
def readable(path: Place) -> Iterator[None]:
    """Whatever goes wrong while `path` is read becomes one error that names it."""
    if isinstance(path, Path) and not path.exists():
        raise FileNotFoundError(f"{path} does not exist")
    if isinstance(path, Path) and path.is_file() and not path.stat().st_size:
        raise ValueError(f"{path} is empty")
    try:
        yield
    except Exception as error:  # each library has its own errors for a damaged file
        if isinstance(path, Url) and isinstance(error, FileNotFoundError):
            raise FileNotFoundError(f"{path} does not exist, or may not be read") from None
        if isinstance(error, MemoryError) or (isinstance(error, PermissionError) and isinstance(path, Path)):
            raise
        raise _named(path, error) from _cause(path, error)


def check_length(path: Path, needed: int) -> None:
    """Several libraries read zeros beyond the end of a file."""
    size = path.stat().st_size
    if size < needed:
        raise ValueError(f"{path} is cut short: its header describes {needed:,} bytes, and it has {size:,}")


def extra_module(module: str, extra: str, what: str) -> Any:
    """A module that only an extra installs."""
    try:
        return import_module(module)
    except ImportError as error:
        needs = f"{what} needs {module.split('.')[0]}: install splitspcp[{extra}]"
        raise ImportError(needs) from error


class OnDisk:
    """An array that is read when it is sliced. Damage that shows only then names the file too."""

    def __init__(self, source: Any, path: Place) -> None:
        self.source, self.path, self.dtype = source, path, np.dtype(source.dtype)
        self.shape, self.ndim, self.chunks = tuple(source.shape), len(source.shape), chunks_of(source)

    def __getitem__(self, index: Any) -> np.ndarray:
        try:
            return np.asarray(self.source[index])
        except MemoryError:
            raise
        except Exception as error:
            raise _named(self.path, error) from _cause(self.path, error)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self[(slice(None),) * self.ndim], dtype)
