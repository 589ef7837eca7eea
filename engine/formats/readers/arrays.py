"""NumPy's and SciPy's own files, and Matrix Market."""

import gzip
import zipfile
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..errors import check_length
from .entry import Entries, Entry, Opened, bare

_SPARSE_MEMBERS = {"format", "shape", "data"}


def _header(stream: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    major, _ = np.lib.format.read_magic(stream)
    read = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(stream)
    return shape, dtype


def npy(path: Path) -> Entries:
    with path.open("rb") as file:
        if file.read(6) != b"\x93NUMPY":
            raise ValueError("it is not in NumPy's .npy format")
        file.seek(0)
        shape, dtype = _header(file)
        if dtype.hasobject:
            raise ValueError("it holds Python objects, which are never loaded")
        check_length(path, file.tell() + int(np.prod(shape, dtype=object)) * dtype.itemsize)
    return {path.stem: Entry(shape, dtype, lambda: bare(np.load(path, mmap_mode="r", allow_pickle=False)))}


def _member(path: Path, name: str) -> Opened:
    with np.load(path, allow_pickle=False) as archive:
        return bare(archive[name])


def npz(path: Path) -> Entries:
    headers = {}
    with zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            if name.endswith(".npy"):
                with archive.open(name) as stream:
                    headers[name.removesuffix(".npy")] = _header(stream)
    if set(headers) >= _SPARSE_MEMBERS and headers["shape"][0] == (2,):
        from scipy.sparse import load_npz

        shape, (stored, dtype) = tuple(_member(path, "shape")[0].tolist()), headers["data"]
        return {path.stem: Entry(shape, dtype, lambda: bare(load_npz(path)), sparse=int(np.prod(stored)))}
    return {name: Entry(*header, partial(_member, path, name), whole=True) for name, header in headers.items()}


def matrix_market(path: Path) -> Entries:
    from scipy.io import mminfo, mmread

    def parsed(parser: Any) -> Any:
        with path.open("rb") as file:
            packed = file.read(2) == b"\x1f\x8b"
        if not packed and path.suffix not in (".gz", ".bz2"):  # SciPy would go by the name
            return parser(str(path))
        return parser(gzip.open(path) if packed else path.open("rb"))  # noqa: SIM115  # SciPy's reader outlives the call

    m, n, count, layout, field, _ = parsed(mminfo)
    dtype, sparse = complex if field == "complex" else float, count if layout == "coordinate" else None
    return {path.name: Entry((m, n), dtype, lambda: bare(parsed(mmread)), whole=True, sparse=sparse)}
