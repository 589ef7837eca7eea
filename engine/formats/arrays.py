"""Array files: each reader lists the numeric arrays in a file by name, reading as little as it can."""

import gzip
import io
import math
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..kernels.rows import View
from . import cf

Arrays = dict[str, Any]  # each an array, or a Timed one
MINOR, TINY = 3, 16  # beside an array this many times larger, one of fewer dimensions or of so few entries is an aside


class Timed(NamedTuple):
    array: Any
    time: int = 0  # the axis on which this format keeps its samples
    flat: bool = False  # see `Form.flat`


def npy(path: Path) -> Arrays:
    with path.open("rb") as file:
        if file.read(6) != b"\x93NUMPY":
            raise ValueError("it is not in NumPy's .npy format")
    return {path.stem: np.load(path, mmap_mode="r", allow_pickle=False)}


def npz(path: Path) -> Arrays:
    found = {}
    with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
        if {"format", "shape", "data"} <= set(archive):
            from scipy.sparse import load_npz

            return {path.stem: load_npz(path)}
        for name in archive:
            try:
                found[name] = archive[name]
            except ValueError as error:
                if "pickle" not in str(error):  # Python objects are never loaded
                    raise
    return found


def _lazy(dataset: Any) -> Any:
    packed = dataset.ndim > 1 and dataset.size and dataset.dtype.kind in "iuf" and set(cf.PACKING) & set(dataset.attrs)
    dataset = cf.Decoded(dataset) if packed else dataset
    return View(dataset) if dataset.ndim == 2 else dataset


def hdf5(path: Path) -> Arrays:
    import h5py

    found: Arrays = {}

    def visit(name: str, item: Any) -> None:
        kind = item.attrs.get("MATLAB_class")
        if name.startswith("#") or kind in (b"char", "char") or item.attrs.get("MATLAB_empty"):
            return
        if "MATLAB_sparse" in item.attrs and "data" in item:
            from scipy.sparse import csc_array

            shape = int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1
            found[name] = csc_array((item["data"][...], item["ir"][...], item["jc"][...]), shape)
        elif isinstance(item, h5py.Dataset) and item.shape and "MATLAB_sparse" not in item.parent.attrs:
            if item.dtype.names == ("real", "imag"):
                found[name] = Timed((item["real"] + 1j * item["imag"]).T, -1)
            elif kind is None and not matlab:
                found[name] = _lazy(item)
            else:  # MATLAB stores columns first
                found[name] = View(item).T if item.ndim == 2 else Timed(item[...].T, -1)

    with path.open("rb") as file:
        matlab = file.read(10) == b"MATLAB 7.3"
    opened = h5py.File(path, "r")
    if "_NCProperties" in opened.attrs or opened.visititems(lambda _, item: "_Netcdf4Dimid" in item.attrs or None):
        opened.close()
        return cf.variables(path, "h5netcdf")
    opened.visititems(visit)
    return found


def mat(path: Path) -> Arrays:
    with path.open("rb") as file:
        head = file.read(520)
    if b"\x89HDF" in (head[:4], head[512:516]):
        return hdf5(path)
    if head.startswith(b"# Created by Octave"):
        raise ValueError("it is in Octave's text format; save it with -v7")
    from scipy.io import loadmat

    found: Arrays = {}

    def visit(name: str, value: Any) -> None:
        if value.dtype.names and value.size == 1:
            for field in value.dtype.names:
                visit(f"{name}/{field}", value[field].item())
        else:
            found[name] = Timed(value, -1)

    for name, value in loadmat(path).items():
        if not name.startswith("__"):
            visit(name, value)
    return found


def zarr(path: Path) -> Arrays:
    import zarr

    node = zarr.open(path, mode="r")
    members = {path.stem: node} if isinstance(node, zarr.Array) else dict(node.members(max_depth=None))
    found: Arrays = {name: item for name, item in members.items() if isinstance(item, zarr.Array)}
    if all(
        not a.ndim or "_ARRAY_DIMENSIONS" in a.attrs or getattr(a.metadata, "dimension_names", None)
        for a in found.values()
    ):
        if not isinstance(node, zarr.Array):
            return cf.variables(path, "zarr")
        if any((path.parent / name).exists() for name in ("zarr.json", ".zgroup")):
            return {path.name: cf.variables(path.parent, "zarr")[path.name]}
    return {name: _lazy(item) for name, item in found.items()}


def cdf5(path: Path) -> Arrays:
    if not find_spec("netCDF4"):
        raise ValueError("it is NetCDF's CDF-5 variant, which needs: pip install netCDF4")
    return cf.variables(path, "netcdf4")


def matrix_market(path: Path) -> Arrays:
    from scipy.io import mmread

    with path.open("rb") as file:
        return {path.name: mmread(gzip.open(path) if file.read(2) == b"\x1f\x8b" else io.BytesIO(path.read_bytes()))}


READERS: dict[str, Callable[[Path], Arrays]] = {".npy": npy, ".npz": npz, ".mat": mat, ".h5": hdf5, ".zarr": zarr}


def _plausible(shapes: dict[str, tuple[int, ...]]) -> list[str]:
    def depth(name: str) -> int:
        return sum(size > 1 for size in shapes[name])

    sizes = {name: math.prod(shape) for name, shape in shapes.items() if len(shape) > 1 and depth(name)}
    main = max(sizes, key=lambda name: (depth(name) > 1, sizes[name]), default="")

    def aside(name: str) -> bool:
        lesser = depth(name) < depth(main) or sizes[name] <= TINY
        return depth(name) == 1 < depth(main) or (lesser and MINOR * sizes[name] <= sizes[main])

    return [name for name in sizes if not aside(name)]


def choose(path: Path, found: Arrays, variable: str | None) -> tuple[str, Timed]:
    """The named array, or else the only plausible one."""
    timed = {name: each if isinstance(each, Timed) else Timed(each) for name, each in found.items()}
    shapes = {name: each.array.shape for name, each in timed.items() if each.array.dtype.kind in "biufc"}
    plausible = _plausible(shapes)
    wanted = plausible or list(shapes) if variable is None else [variable.strip("/")]
    if len(wanted) == 1 and wanted[0] in shapes:
        return wanted[0], timed[wanted[0]]
    listing = ", ".join(
        f"{name} ({'×'.join(map(str, shapes[name]))})" for name in (variable is None and plausible) or shapes
    )
    if variable is not None:
        raise ValueError(f"{path} has no numeric array named {variable!r}; it has: {listing or 'none'}")
    if plausible:
        raise ValueError(f"{path} holds several arrays; pick one with --variable: {listing}")
    raise ValueError(f"{path} holds no numeric matrix" + (f", only: {listing}" if shapes else ""))
