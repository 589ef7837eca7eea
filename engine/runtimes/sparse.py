"""S, built on demand from X and the factors."""

from dataclasses import dataclass

import numpy as np

from ..kernels.rows import Rows, cut
from .layout import host_values


@dataclass
class SparsePart:
    """Refers to X and does not copy it."""

    rows: Rows
    U: np.ndarray
    right: np.ndarray  # diag(s)·Vt
    threshold: float

    def __call__(self, span: slice) -> np.ndarray:
        S = np.empty((span.stop - span.start, self.rows.shape[1]))
        for part in cut(len(S), max(64, 2**16 // S.shape[1])):
            rows = slice(span.start + part.start, span.start + part.stop)
            R = np.matmul(self.U[rows], self.right, out=S[part])
            np.subtract(host_values(self.rows, rows), R, out=R)
            R -= np.clip(R, -self.threshold, self.threshold)
            R[np.isnan(R)] = 0
        return S


@dataclass
class Stored:
    """An S that had to be computed all at once."""

    S: np.ndarray

    def __call__(self, span: slice) -> np.ndarray:
        return self.S[span].copy()
