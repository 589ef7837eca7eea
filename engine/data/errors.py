"""Each entry's known error. It travels with its value as X + iσ, so that every runtime and store carries both."""

from typing import Any

import numpy as np

from ..kernels.rows import View, in_memory, is_sparse, on_gpu
from .arrays import as_array, is_dask, with_nan
from .chunking import widest


def _pair(x: Any, sigma: Any) -> Any:
    """An entry whose error is unknown or infinite is missing."""
    xp = __import__("cupy") if on_gpu(x) else np
    if isinstance(sigma, np.ndarray):  # one error for all entries, or for each column, is not spelt out
        sigma = sigma[tuple(slice(None) if stride else slice(1) for stride in sigma.strides)]
    x, sigma = xp.asarray(x), xp.asarray(sigma.get() if on_gpu(sigma) and xp is np else sigma)
    if bool(((sigma <= 0) & (x == x)).any()):
        raise ValueError("sigma is zero or negative where X has a value; make it NaN there to leave that entry out")
    known = (sigma > 0) & (sigma < np.inf)
    out = xp.where(known, x, np.float32("nan")).astype(np.result_type(x.dtype, sigma.dtype, np.complex64))
    out += 1j * xp.where(known, sigma, 1).astype(out.real.dtype)
    return out


class Paired:
    """The same for arrays on disk, as they are read."""

    ndim = 2

    def __init__(self, x: Any, sigma: Any) -> None:
        self.parts, self.shape, self.dtype = (x, sigma), x.shape, np.result_type(x.dtype, sigma.dtype, np.complex64)
        self.chunks = widest(self.parts)

    def __getitem__(self, index: tuple[slice, slice]) -> np.ndarray:
        rows, columns = index
        return _pair(*(np.asarray(part[rows].T[columns].T) for part in self.parts))


def paired(matrix: Any, sigma: Any, mask: Any = None) -> Any:
    """`sigma` has the matrix's shape, or is a number, or has one for each column."""
    matrix, sigma = (with_nan(a) if np.ma.isMaskedArray(a) else a for a in (matrix, sigma))
    matrix, sigma = (a if is_dask(a) or is_sparse(a) else as_array(a, "sigma") for a in (matrix, sigma))
    if matrix.dtype.kind == "c" or sigma.dtype.kind not in "iuf":
        raise ValueError(f"sigma needs real numbers in both, but X is {matrix.dtype} and sigma is {sigma.dtype}")
    sigma = sigma.get() if on_gpu(sigma) and not on_gpu(matrix) else sigma
    if tuple(sigma.shape) in ((), tuple(matrix.shape[1:])):
        sigma = np.broadcast_to(np.asarray(sigma), matrix.shape)
    if tuple(sigma.shape) != tuple(matrix.shape):
        raise ValueError(f"sigma has shape {tuple(sigma.shape)}, but X has shape {tuple(matrix.shape)}")
    if isinstance(sigma, np.ndarray) and isinstance(mask, np.ndarray) and mask.shape == sigma.shape:
        sigma = np.where(mask, sigma, np.float32("nan"))  # a masked entry's error is often given as zero
    if is_sparse(matrix):
        at = matrix.tocoo()
        own = (as_array(sigma, keep_sparse=True) if is_sparse(sigma) else np.asarray(sigma))[at.row, at.col]
        return type(matrix)((_pair(matrix.data, own), matrix.indices, matrix.indptr), matrix.shape)
    sigma = as_array(sigma, "sigma") if is_sparse(sigma) else sigma
    if is_dask(matrix):
        import dask.array as da

        if is_sparse(da.utils.meta_from_array(matrix)):
            raise ValueError("sigma cannot go with a sparse Dask array; give the sparse matrix itself")
        dtype = np.result_type(matrix.dtype, sigma.dtype, np.complex64)
        sigma = sigma.rechunk(matrix.chunks) if is_dask(sigma) else da.from_array(np.asarray(sigma), matrix.chunks)
        return da.map_blocks(_pair, matrix, sigma, dtype=dtype, meta=np.empty((0, 0), dtype))
    sigma = np.asarray(sigma) if is_dask(sigma) else sigma
    if on_gpu(matrix):
        with matrix.device:
            return _pair(matrix, sigma)
    return _pair(matrix, sigma) if in_memory(matrix) else View(Paired(matrix, sigma))
