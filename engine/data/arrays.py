"""Whatever the user passes as X, as a block of rows, or an error that says why not."""

import sys
import threading
from typing import Any

import numpy as np

from ..kernels.limits import format_bytes, free_memory
from ..kernels.rows import Block, View, is_sparse, on_gpu
from .chunking import chunks_of

TRIFLE = 10**7  # bytes of memory that are not worth asking the system about
LIBRARY = threading.RLock()  # netCDF-C, GDAL and Astropy read through handles that threads must not share
_OR_MISSING = "; if its unstored entries were never observed, pass unstored='missing' (--unstored missing)"


def is_dask(X: Any) -> bool:
    return type(X).__module__.split(".")[0] == "dask" and hasattr(X, "chunks")


def require_memory(needed: float, what: str, free: float | None = None, advice: str = "") -> None:
    if free is None and needed < TRIFLE:
        return
    free = free_memory() if free is None else free
    if needed > free:
        raise MemoryError(f"{what} needs {format_bytes(needed)} of memory and {format_bytes(free)} is free{advice}")


def check_matrix(X: Any, name: str = "X") -> None:
    if X.ndim != 2:
        advice = "reshape it to one column" if X.ndim < 2 else "make each frame or sample one column"
        raise ValueError(f"{name} must be a 2-D matrix, but its shape is {tuple(X.shape)}; {advice}")
    if X.dtype.kind not in "biufc":
        raise ValueError(f"{name} must hold numbers, but its type is {X.dtype}")


def with_nan(values: Any) -> np.ndarray:
    """A masked array as a plain one, with NaN where it is masked."""
    return np.ma.filled(np.ma.asanyarray(values).astype(np.result_type(values.dtype, np.float32)), np.nan)


class Sliced:
    """Another library's array on disk, as its own slices give it.

    Its `dtype` may be the stored one, while the slices come unpacked and masked, as a netCDF4.Variable's do.
    """

    def __init__(self, source: Any) -> None:
        self.source, self.shape, self.ndim = source, tuple(source.shape), len(source.shape)
        self.chunks = chunks_of(source)
        corner = self._read((slice(0, 1),) * self.ndim)
        self.masked = np.ma.isMaskedArray(corner) or getattr(source, "mask", False) is True
        self.dtype = np.result_type(corner.dtype, np.float32) if self.masked else corner.dtype

    def _read(self, index: Any) -> Any:
        with LIBRARY:
            return np.asanyarray(self.source[index])

    def __getitem__(self, index: Any) -> np.ndarray:
        values = self._read(index)
        return np.asarray(with_nan(values) if self.masked else values, self.dtype)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self[(slice(None),) * self.ndim], dtype)


def as_cupy(X: Any, name: str = "X") -> Any:
    """Another library's GPU array, such as Numba's or JAX's, as a CuPy view. Without CuPy it is copied to the host.

    Anything else stays as it is.
    """
    if on_gpu(X) or not hasattr(X, "__cuda_array_interface__"):
        return X
    try:
        import cupy
    except ImportError:
        if hasattr(X, "__array__"):
            return np.asarray(X)
        raise ImportError(f"{name} is on a GPU, which needs CuPy: install splitspcp[cuda12] or [cuda13]") from None
    return cupy.asarray(X)


def as_array(X: Any, name: str = "X", keep_sparse: bool = False) -> Any:
    """An array, memory map or View with the same values. Copies only what is none of these."""
    if isinstance(X, str | bytes) or hasattr(X, "__fspath__"):
        raise TypeError(f"{name} must be a matrix, not a file name; read the file first, or use `spcp decompose`")
    if isinstance(X := as_cupy(X, name), View) or on_gpu(X):
        return X
    if type(X).__module__.split(".")[0] in ("h5py", "zarr") and getattr(X, "ndim", 0) == 2:
        return View(X)
    if is_sparse(X) and keep_sparse:
        csr = sys.modules["scipy.sparse"].csr_array(X)
        if not csr.has_canonical_format:
            csr = csr.copy()
            csr.sum_duplicates()
        return csr
    if is_sparse(X):
        require_memory(np.prod(X.shape, dtype=float) * X.dtype.itemsize, f"a dense copy of {name}", advice=_OR_MISSING)
        return X.toarray()
    try:
        array = np.asarray(X)
        if array.dtype == object and array.ndim:
            array = X.to_numpy(float, na_value=np.nan) if hasattr(X, "dtypes") else array.astype(float)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{name} must be a 2-D matrix of real numbers: {error}") from error
    return array


def as_block(X: Any, mask: Any = None, start: int = 0, keep_sparse: bool = False) -> Block:
    x = as_array(X, keep_sparse=keep_sparse)
    check_matrix(x)
    if mask is not None:
        mask = as_array(mask, "mask")
        mask = (mask if on_gpu(x) else mask.get()) if on_gpu(mask) else np.asarray(mask)
        if mask.shape != x.shape:
            raise ValueError(f"mask has shape {mask.shape}, but X has shape {x.shape}")
        if mask.dtype != bool and (mask.dtype.kind not in "iuf" or not bool(((mask == 0) | (mask == 1)).all())):
            raise ValueError("mask must hold only True (observed) and False (missing)")
        mask = mask.astype(bool, copy=False)
    if np.ma.is_masked(X):
        mask = ~np.ma.getmaskarray(X) if mask is None else mask & ~np.ma.getmaskarray(X)
    return Block(start, x, mask)
