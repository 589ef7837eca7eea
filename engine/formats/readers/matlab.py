"""MATLAB's .mat files: up to version 7 by SciPy, and version 7.3, which is HDF5. Time is the last axis."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...data.places import Place
from ...kernels.rows import View
from ..errors import OnDisk
from .entry import Entries, Entry, Opened, bare, ready

_TYPES = {"double": "f8", "single": "f4", "logical": "u1", "sparse": "f8"}
_TYPES |= {f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}


def _variable(path: Path, name: str) -> Any:
    from scipy.io import loadmat

    return loadmat(path, variable_names=[name], appendmat=False)[name]


def _opened(path: Path, name: str) -> Opened:
    return bare(_variable(path, name))


def _fields(name: str, value: Any) -> Entries:
    if not (value.dtype.names and value.size == 1):
        return {name: ready(value, time=-1)}
    found: Entries = {}
    for field in value.dtype.names:
        found |= _fields(f"{name}/{field}", value[field].item())
    return found


def up_to_version_7(path: Path) -> Entries:
    from scipy.io import whosmat

    with path.open("rb") as file:
        if file.read(19) == b"# Created by Octave":
            raise ValueError("it is in Octave's text format; save it with -v7")
    found: Entries = {}
    for name, shape, kind in whosmat(path, appendmat=False):
        if kind == "struct" and np.prod(shape) == 1:  # its fields show only once it is read
            found |= _fields(name, _variable(path, name))
        elif kind in _TYPES:
            # A logical matrix may be sparse too, and a sparse one does not say how much it stores.
            sparse = 0 if kind == "sparse" or (kind == "logical" and len(shape) == 2) else None
            found[name] = Entry(shape, _TYPES[kind], partial(_opened, path, name), -1, whole=True, sparse=sparse)
    return found


def _sparse(group: Any, shape: tuple[int, int]) -> Opened:
    from scipy.sparse import csc_array

    return bare(csc_array((_complex(group["data"][...]), group["ir"][...], group["jc"][...]), shape))


def _complex(values: np.ndarray) -> np.ndarray:
    return values["real"] + 1j * values["imag"] if values.dtype.names else values


def in_version_7_3(path: Place, item: Any) -> Entry | None:
    """One HDF5 group or dataset, if it is a numeric array. MATLAB stores columns first."""
    if item.attrs.get("MATLAB_class") in (b"char", "char") or item.attrs.get("MATLAB_empty"):
        return None
    if "MATLAB_sparse" in item.attrs and "data" in item:
        shape = int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1
        return Entry(shape, float, partial(_sparse, item, shape), sparse=item["data"].size)
    if not getattr(item, "shape", None) or "MATLAB_sparse" in item.parent.attrs:
        return None
    is_complex = item.dtype.names == ("real", "imag")
    if item.ndim == 2 and not is_complex:
        return Entry(item.shape[::-1], item.dtype, lambda: bare(View(OnDisk(item, path)).T), -1)
    dtype = complex if is_complex else item.dtype
    return Entry(item.shape[::-1], dtype, lambda: bare(_complex(item[...]).T), -1, whole=True)
