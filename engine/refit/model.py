"""What all ranks know of a fit between two passes, and what each knows of its own rows.

    X_ij = L_ij + row_i · column_j · ε_ij,   or an outlier.

Columns are whitened: X_ij / column_j ≈ u_i · v_j. V has orthonormal columns, so a row's scores u have the
row's own noise, and its basis is the one in which their prior is diagonal.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..kernels.entries import squared
from ..kernels.protocols import Array

SINGLE_RANGE = 3e3  # float32 serves while L is at most this many σ: its rounding then stays under σ/1000


class Columns(NamedTuple):
    """What the sample shows of each column before anything is fitted."""

    floor: np.ndarray  # the least noise that rounding leaves
    ordinary: np.ndarray | None  # 2×n: a range of values that are never outliers, such as the two of a yes/no column
    fill: float  # a larger value is no measurement
    complex: bool


class RowLaw(NamedTuple):
    """How the rows differ from one another."""

    centre: float = 1.0  # the typical row's variance in the last pass, by which all are now divided
    diversity: float = 0.1  # the variance of the logarithms of the rows' true variances
    kurtosis: float = 3.0  # of the noise, which says how far a row's estimate strays by chance
    size: float = 1.0  # the typical row's mean square of L, in σ²
    floor: float = 0.0  # the variance that rounding leaves in such a row


@dataclass(frozen=True)
class Model:
    columns: Columns
    noise: np.ndarray  # column_j
    share: np.ndarray  # of each column's entries that the last pass kept
    rows: RowLaw
    cut: float  # the squared residual, in σ², beyond which an entry is left out
    V: np.ndarray
    mean: np.ndarray  # of the scores' prior
    variance: np.ndarray
    turn: np.ndarray  # takes the scores of the last pass to this basis
    whitener: np.ndarray  # takes the scores to orthonormal columns over all rows
    probe: np.ndarray  # directions in which the next pass looks for a missed component
    even: bool = False  # whether all rows, and all columns, may share one Hessian

    @property
    def rank(self) -> int:
        return self.V.shape[1]

    @property
    def freedom(self) -> float:
        """How many of a row's scores are left to its own entries by the prior."""
        return float((self.variance / (1 + self.variance)).sum())

    @property
    def dtype(self) -> np.dtype:
        largest = squared(self.V @ self.mean) + squared(self.V) @ self.variance
        single = largest.max() < SINGLE_RANGE**2
        return np.dtype(("c8" if single else "c16") if self.columns.complex else "f4" if single else "f8")


@dataclass
class RowState:
    """This rank's rows, on its device."""

    U: Array
    variance: Array  # each row's mean squared residual, before it is shrunk to the common value
    freedom: Array  # the degrees of freedom behind that
    seen: Array  # its count of observed entries
    doubt: Array  # its scores' covariance, packed or just the diagonal, and then its share in V's error

    def forget_doubt(self, xp: Any) -> None:
        """It is the largest of these arrays."""
        self.doubt = xp.zeros((0, 0))

    @classmethod
    def empty(cls, xp: Any, m: int, dtype: Any) -> "RowState":
        variance, freedom, seen = (xp.zeros(m, dtype=np.float32) for _ in range(3))
        return cls(xp.zeros((m, 0), dtype=dtype), variance, freedom, seen, xp.zeros((0, 0)))
