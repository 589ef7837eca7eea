"""The matrix in a file. To add a format, write its reader and name it in READERS."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from . import arrays

READERS: dict[str, Callable[[Path], arrays.Arrays]] = {
    ".npy": arrays.npy,
    ".npz": arrays.npz,
    ".mat": arrays.mat,
    ".h5": arrays.hdf5,
    ".hdf5": arrays.hdf5,
    ".zarr": arrays.zarr,
}
_SIGNATURES = {b"\x93NUMPY": ".npy", b"\x89HDF": ".h5", b"MATLAB": ".mat"}


def require_file(path: Path) -> None:
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist")
    if path.is_file() and not path.stat().st_size:
        raise ValueError(f"{path} is empty")


def _reader(path: Path) -> Callable[[Path], arrays.Arrays]:
    if path.is_dir():
        return arrays.zarr
    with path.open("rb") as file:
        head = file.read(8)
    suffix = next((kind for start, kind in _SIGNATURES.items() if head.startswith(start)), path.suffix.lower())
    if suffix not in READERS:
        raise ValueError(f"its format is unknown; the known ones are {', '.join(READERS)}")
    return READERS[suffix]


def read_arrays(path: Path) -> arrays.Arrays:
    require_file(path)
    try:
        found = _reader(path)(path)
    except (PermissionError, MemoryError):
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        raise ValueError(f"cannot read {path}: {error}") from error
    return {name: array for name, array in found.items() if array.dtype.kind in "biufc"}


def choose(path: Path, found: arrays.Arrays, variable: str | None, *tests: Callable[[Any], bool]) -> Any:
    """The named array, or else the only one that passes the first test that any passes."""
    candidates = next((names for test in tests if (names := [n for n in found if test(found[n].shape)])), [])
    if variable is not None and variable.strip("/") in found:
        return found[variable.strip("/")]
    if variable is None and len(candidates or found) == 1:
        return found[next(iter(candidates or found))]
    listing = ", ".join(f"{name} ({'×'.join(map(str, found[name].shape))})" for name in candidates or found)
    if variable is not None:
        raise ValueError(f"{path} has no numeric array named {variable!r}; it has: {listing or 'none'}")
    if candidates:
        raise ValueError(f"{path} holds several matrices; pick one with --variable: {listing}")
    raise ValueError(f"{path} holds no numeric matrix" + (f", only: {listing}" if found else ""))


def open_matrix(path: Path, variable: str | None = None) -> Any:
    """A matrix whose row slices are read on demand, where the format allows."""
    from ..runtimes.inputs import as_array, check_matrix

    tests = (
        (lambda shape: len(shape) == 2 and min(shape) > 1),
        (lambda shape: len(shape) == 2 and max(shape) > 1),
    )
    matrix = choose(path, read_arrays(path), variable, *tests)
    check_matrix(matrix, f"the array in {path}")
    return as_array(matrix)
