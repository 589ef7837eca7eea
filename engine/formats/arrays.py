"""Array files: each reader lists the numeric arrays in a file by name, reading as little as it can."""

from pathlib import Path
from typing import Any

import numpy as np

from ..kernels.rows import View

Arrays = dict[str, Any]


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


class _Packed:
    """A netCDF-style dataset, with its fill value read as missing and its scaling applied."""

    dtype = np.dtype(float)

    def __init__(self, dataset: Any) -> None:
        self.dataset, self.shape = dataset, dataset.shape

    def __getitem__(self, index: Any) -> np.ndarray:
        raw, attributes = self.dataset[index], self.dataset.attrs
        values = raw.astype(float) * attributes.get("scale_factor", 1) + attributes.get("add_offset", 0)
        for name in ("_FillValue", "missing_value"):
            mark = np.asarray(attributes.get(name, []))
            if mark.dtype.kind in "iuf":
                values[np.isin(raw, mark.astype(raw.dtype))] = np.nan
        return values


def _lazy(dataset: Any) -> Any:
    if dataset.ndim != 2 or dataset.dtype.kind not in "biuf":
        return dataset
    packed = {"_FillValue", "missing_value", "scale_factor", "add_offset"} & set(dataset.attrs)
    return View(_Packed(dataset) if packed else dataset)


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
                found[name] = np.broadcast_to(0j, item.shape[::-1])  # only ever refused
            elif kind is None and not matlab:
                found[name] = _lazy(item)
            else:  # MATLAB stores columns first
                found[name] = View(item).T if item.ndim == 2 else item[...].T

    with path.open("rb") as file:
        matlab = file.read(10) == b"MATLAB 7.3"
    h5py.File(path, "r").visititems(visit)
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
            found[name] = value

    for name, value in loadmat(path).items():
        if not name.startswith("__"):
            visit(name, value)
    return found


def zarr(path: Path) -> Arrays:
    import zarr

    node = zarr.open(path, mode="r")
    members = [(path.stem, node)] if isinstance(node, zarr.Array) else node.members(max_depth=None)
    return {name: _lazy(item) for name, item in members if isinstance(item, zarr.Array)}
