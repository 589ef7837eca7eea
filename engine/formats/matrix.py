"""The matrix in a file. To add a format, write its reader and name it in READERS."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from . import arrays
from .errors import readable

VIDEOS = ".mp4 .m4v .mov .avi .mkv .webm .mpg .mpeg .wmv .flv .ogv .ts .mts .gif .y4m".split()  # noqa: SIM905
_SIGNATURES = {b"\x93NUMPY": ".npy", b"\x89HDF": ".h5", b"MATLAB": ".mat"}


def _series(path: Path) -> arrays.Arrays:
    """Voxels × time."""
    from .nifti import read_series

    values = read_series(path)[1]
    return {path.stem: values.reshape(-1, values.shape[3])}


def _frames(path: Path) -> arrays.Arrays:
    """Pixels × time, in grey."""
    from .frames import open_clip, planes

    return {path.stem: np.array([frame[0].ravel() for frame in planes(open_clip(path), grey=True)]).T}


READERS: dict[str, Callable[[Path], arrays.Arrays]] = {
    ".npy": arrays.npy,
    ".npz": arrays.npz,
    ".mat": arrays.mat,
    ".h5": arrays.hdf5,
    ".hdf5": arrays.hdf5,
    ".zarr": arrays.zarr,
    ".nii": _series,
    **dict.fromkeys(VIDEOS, _frames),
}


def _reader(path: Path) -> Callable[[Path], arrays.Arrays] | None:
    """None for a table, which may have any name."""
    if path.is_dir():
        return arrays.zarr if any((path / name).exists() for name in ("zarr.json", ".zarray", ".zgroup")) else _frames
    with path.open("rb") as file:
        head = file.read(8)
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    return READERS.get(next((kind for start, kind in _SIGNATURES.items() if head.startswith(start)), suffix))


def read_arrays(path: Path) -> arrays.Arrays:
    with readable(path):
        reader = _reader(path)
        found = reader(path) if reader else {}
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


def open_matrix(
    path: Path, variable: str | None = None, tell: Callable[[Any], None] | None = None, **table: Any
) -> Any:
    """A matrix whose row slices are read on demand, where the format allows. `tell` hears how a table was read."""
    from ..data.arrays import as_array, check_matrix
    from .table import read_table

    with readable(path):
        reader = _reader(path)
    if reader is None:
        found = read_table(path, variable, **table)
        if tell:
            tell(found)
        return found.values
    tests = (
        (lambda shape: len(shape) == 2 and min(shape) > 1),
        (lambda shape: len(shape) == 2 and max(shape) > 1),
    )
    matrix = choose(path, read_arrays(path), variable, *tests)
    check_matrix(matrix, f"the array in {path}")
    return as_array(matrix)
