"""Householder QR of one rank's rows, as cache-sized leaves that threads share."""

import ctypes
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np

LEAF_BYTES = 1 << 20
# cuSOLVER counts its workspace in 32 bits, which overflows near 16 million rows. A GPU's leaves stay far below that.
DEVICE_LEAF_ROWS, DEVICE_LEAF_ENTRIES = 1 << 20, 1 << 26
PANEL = 16  # columns at a time when only R is wanted, which spares the full T


@cache
def _routine(name: str) -> Any:
    """A LAPACK routine of SciPy's through ctypes, which releases the GIL; its Python wrappers do not."""
    from scipy.linalg import cython_lapack

    capsule = cython_lapack.__pyx_capi__[name]
    label = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    return ctypes.CFUNCTYPE(None)(pointer(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, label(capsule)))


@cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    _routine("dgeqrt")
    return ThreadpoolController().select(user_api="blas")


class Leaf:
    """A = QR with Q = I − WTWᵀ kept as its reflectors W, so that Q times a matrix is one product."""

    def __init__(self, A: np.ndarray, keep_q: bool = True) -> None:
        m, n = A.shape
        k = min(m, n)
        width = k if keep_q else min(k, PANEL)
        W, self.T = np.array(A, order="F"), np.zeros((width, k), A.dtype, order="F")
        if k:
            work, info = np.empty(k * n, A.dtype), ctypes.c_int()
            rows, columns, block = (ctypes.byref(ctypes.c_int(v)) for v in (m, n, width))
            a, t, w = (ctypes.c_void_p(v.ctypes.data) for v in (W, self.T, work))
            geqrt = _routine("sgeqrt" if A.dtype == np.float32 else "dgeqrt")
            geqrt(rows, columns, block, a, rows, t, block, w, ctypes.byref(info))
            if info.value:
                raise np.linalg.LinAlgError(f"geqrt refused its argument {-info.value}")
        self.R = np.triu(W[:k])
        if keep_q:
            self.W = W[:, :k]
            self.W[:k] = np.tril(self.W[:k], -1) + np.eye(k, dtype=A.dtype)

    def apply(self, C: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """The thin Q times C."""
        k = len(self.T)
        out = np.matmul(self.W, -self.T @ (self.W[:k].T @ C), out=out)
        out[:k] += C
        return out


@contextmanager
def _threads(count: int) -> Iterator[Callable[..., Any]]:
    with _blas().limit(limits=1), ThreadPoolExecutor(count) as pool:
        yield pool.map if count > 1 else map


class Leaves:
    """The same, for any number of rows: leaves, and then the leaves of their stacked R factors."""

    def __init__(self, A: np.ndarray, threads: int | None, keep_q: bool = True) -> None:
        m, n = A.shape
        count = max(1, m // max(LEAF_BYTES // max(n * A.itemsize, 1), 8 * n))
        self.edges = [m * i // count for i in range(count + 1)]
        self.threads = min(count, threads or _allowed_threads())

        def factor(i: int) -> Leaf:
            return Leaf(A[self.edges[i] : self.edges[i + 1]], keep_q)

        with _threads(self.threads) as each:
            self.leaves = list(each(factor, range(count)))
        self.top = None if count == 1 else Leaves(np.vstack([f.R for f in self.leaves]), threads, keep_q)
        self.R: np.ndarray = (self.top or self.leaves[0]).R

    def apply(self, C: np.ndarray) -> np.ndarray:
        if self.top is None:
            return self.leaves[0].apply(C)
        parts = np.split(self.top.apply(C), len(self.leaves))
        out = np.empty((self.edges[-1], C.shape[1]), C.dtype)
        with _threads(self.threads) as each:
            list(each(Leaf.apply, self.leaves, parts, np.split(out, self.edges[1:-1])))
        return out


def _allowed_threads() -> int:
    """As many as BLAS was given, within the process's affinity."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([cores, *(library.num_threads for library in _blas().lib_controllers)])


class DeviceLeaves:
    """The same for rows on a GPU. The array's own library factors each leaf, and the host their stacked R factors."""

    def __init__(self, A: Any, xp: Any, threads: int | None, keep_q: bool = True) -> None:
        m, n = A.shape
        count = max(1, -(-m // max(min(DEVICE_LEAF_ROWS, DEVICE_LEAF_ENTRIES // max(n, 1)), 2 * n)))
        self.xp, self.spans = xp, [slice(m * i // count, m * (i + 1) // count) for i in range(count)]
        self.Qs, Rs = [], []
        for leaf in (A[span] for span in self.spans):
            if not leaf.size:
                Q, R = leaf[:, :0], leaf[:0]
            else:
                Q, R = xp.linalg.qr(leaf) if keep_q else (None, xp.linalg.qr(leaf, mode="r"))
            self.Qs.append(Q)
            Rs.append(xp.asnumpy(R))
        self.top = None if count == 1 else Leaves(np.vstack(Rs), threads, keep_q)
        self.R: np.ndarray = self.top.R if self.top else Rs[0]

    def apply(self, C: np.ndarray) -> Any:
        if self.top is None:
            return self.Qs[0] @ self.xp.asarray(C)
        parts = self.xp.asarray(self.top.apply(C).reshape(len(self.Qs), -1, C.shape[1]))
        out = self.xp.empty((self.spans[-1].stop, C.shape[1]), dtype=C.dtype)
        for i, (Q, span) in enumerate(zip(self.Qs, self.spans, strict=True)):
            self.xp.matmul(Q, parts[i], out=out[span])
        return out
