"""The parameters that all ranks share. docs/method.md has the model and the objective.

    X_ij / column_j = u_i · v_j + row_i · ε_ij,   or an outlier.

V has orthonormal columns, so a row's scores u have the row's own noise, and its basis is the one in which their prior
is diagonal.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..kernels.entries import squared
from ..kernels.fitting.problem import EVEN_STEP_TOLERANCE, STEP_TOLERANCE, RowModel
from .contamination import Contamination
from .totals import Total

CUT = 4.2**2  # t², in σ². Normal noise passes it once in 40,000 times, and most of a natural tail stays within it
SINGLE_RANGE = 2e3  # float32 serves while L is at most this many σ: its rounding then stays under σ/1000
SINGLE_CONDITION = 1e5  # and while no row's Hessian can have a larger condition number
LEAST_VARIANCE = 0.1  # of a score under the prior, in its noise's: with less, a large row could not break free
ROUNDING_SHARE = 0.04  # of the noise's variance. One step of the noise can fall that far
EXACT_RANK = 24  # beyond it, a Hessian for each row costs more than the sweeps that it saves
EVEN_LEVERAGE = 0.12, 0.4  # with no column above it one Hessian serves all rows: of the sample, and beyond it
FEW_GAPS = 0.3  # and then only if no row or column lacks this share of its entries, and half as many are cut


class Columns(NamedTuple):
    """What the sample shows before anything is fitted."""

    centre: np.ndarray
    spread: np.ndarray  # from the median deviation
    deviation: np.ndarray  # the standard deviation, winsorised
    floor: np.ndarray  # the least noise that rounding leaves in each column
    least_noise: np.ndarray  # that or, in a tied column, enough for its usual other values to lie within the cut
    ordinary: np.ndarray | None  # 2×n: a range of values that are never cut, such as the two of a yes/no column
    typical_error: np.ndarray | None  # of each column, where each entry's error is known
    original: np.ndarray  # the first column with the same values: itself, unless it is a copy
    fill: float  # a larger value is no measurement
    complex: bool
    even: bool  # whether all entries weigh alike, and no row or column lacks many
    tied_rows: bool  # whether some rows are mostly one value
    zeros_count: bool  # whether a row of zeros is a measurement
    totals: tuple[Total, ...] = ()

    @property
    def copies(self) -> np.ndarray:
        return self.original != np.arange(len(self.original))

    @property
    def derived(self) -> np.ndarray:
        """The copies and the totals, which have no part in the fit."""
        derived = self.copies
        derived[[total.column for total in self.totals]] = True
        return derived


class ScalePrior(NamedTuple):
    """Variances are inverse gamma about a centre, but for a few that are unlike the rest."""

    log_centre: float
    freedom: float


@dataclass(frozen=True)
class Model:
    columns: Columns
    noise: np.ndarray  # column_j
    V: np.ndarray
    mean: np.ndarray  # μ of the scores' prior
    variance: np.ndarray  # Λ
    whitener: np.ndarray  # T. It takes the scores to orthonormal columns, and v_j has the covariance b_j·T·Tᴴ
    loading_variance: np.ndarray  # b. It is 0 for a column without entries
    share: np.ndarray  # the mean weight of each column's entries
    row_prior: ScalePrior  # its centre is in the units of the last sweep, and is 1 from here on
    row_size: float  # a typical row's mean square of L, in σ²
    turn: np.ndarray  # takes the scores of the last sweep to this basis
    probe: np.ndarray  # directions in which the next sweep looks for a missed component
    cut: float
    contamination: Contamination | None = None
    length: float = 1.0  # of the step that led here, which each row's variance is to take too
    found: bool = False  # whether the sample has been left for all rows
    afresh: bool = False  # whether the last sweep's scores are too far off to start from
    double: bool = False  # whether some entry has been too large for float32

    @property
    def rank(self) -> int:
        return self.V.shape[1]

    @property
    def energies(self) -> np.ndarray:
        """The squared singular values of the whitened L, with their posterior variance."""
        return 1 / squared(self.whitener).sum(axis=0)

    @property
    def gram_root(self) -> np.ndarray:
        """T⁻¹, a root of the scores' weighted Gram matrix."""
        return self.whitener.conj().T * self.energies[:, None]

    @property
    def balance(self) -> np.ndarray:
        """The factors that give each column's weighted residuals the same variance."""
        return np.sqrt(self.share.mean() / self.share)

    @property
    def only_rounding(self) -> bool:
        """Whether the noise is hardly more than the rounding of X."""
        return self.for_rows.resolution > ROUNDING_SHARE

    @property
    def across(self) -> np.ndarray:
        """|u·across|² is the variance of a row of L along the row, in units of the typical column's noise."""
        loadings = self.V * (self.noise / np.median(self.noise))[:, None]
        return triangle((loadings - loadings.mean(axis=0)) / len(loadings) ** 0.5).T

    @cached_property
    def for_rows(self) -> RowModel:
        columns = self.columns
        largest = squared(self.V @ self.mean) + squared(self.V) @ self.variance
        leverage = squared(self.V).sum(axis=1).max()
        even = columns.even and np.median(self.share) > 1 - FEW_GAPS / 2 and leverage < EVEN_LEVERAGE[self.found]
        exact = self.rank <= EXACT_RANK and not even
        conditioned = not exact or self.variance.max(initial=0) < SINGLE_CONDITION
        single = largest.max() < SINGLE_RANGE**2 and conditioned and not self.double
        return RowModel(
            V=self.V,
            mean=self.mean,
            variance=self.variance,
            whitener=self.whitener,
            loading_variance=self.loading_variance,
            probe=self.probe * self.balance[:, None],
            noise=self.noise,
            ordinary=columns.ordinary,
            typical_error=columns.typical_error,
            fill=np.where(columns.derived, -1.0, columns.fill),
            zeros_count=columns.zeros_count,
            tied_rows=columns.tied_rows,
            cut=self.cut / 2 + 1.5 if columns.complex else self.cut,  # the same tail of |z|²'s exponential law
            row_freedom=self.row_prior.freedom,
            row_size=self.row_size,
            resolution=float(np.median(columns.floor / self.noise)) ** 2,
            exact=exact,
            dtype=np.dtype(("c8" if single else "c16") if columns.complex else "f4" if single else "f8"),
            step_tolerance=EVEN_STEP_TOLERANCE if even and self.found else STEP_TOLERANCE,
        )


def root(G: np.ndarray) -> np.ndarray:
    """R with RᴴR = G."""
    values, W = np.linalg.eigh(G)
    return np.sqrt(np.maximum(values, 0))[:, None] * W.conj().T


def triangle(A: np.ndarray) -> np.ndarray:
    """R with RᴴR = AᴴA, without squaring A."""
    return np.asarray(np.linalg.qr(A, mode="r")) if A.size else A[:0]


class Basis(NamedTuple):
    """The one in which V is orthonormal and the scores' prior is diagonal."""

    V: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    turn: np.ndarray  # takes scores to it


def standard_basis(V: np.ndarray, mean: np.ndarray, scatter: np.ndarray) -> Basis:
    """`scatter` is a root of the scores' scatter, since an offset of 1e8 σ would not survive squaring."""
    if not V.shape[1]:
        return Basis(V, mean, np.zeros(0), np.eye(0))
    Q, R = np.linalg.qr(V)
    _, spreads, axes = np.linalg.svd(scatter @ R.T, full_matrices=False)
    turn = R.T @ axes.conj().T
    return Basis(Q @ axes.T, mean @ turn, np.maximum(spreads**2, LEAST_VARIANCE), turn)


def rebased(model: Model, V: np.ndarray, mean: np.ndarray, scatter: np.ndarray, gram: np.ndarray) -> Model:
    """The model with the whitened loadings V, in the standard basis. `gram` is a root of the scores' weighted Gram
    matrix. It, `mean`, `scatter` and `model.turn` refer to V's columns."""
    basis, whitener = standard_basis(V, mean, scatter), np.eye(0)
    if V.shape[1]:
        _, strengths, principal = np.linalg.svd(gram @ basis.turn, full_matrices=False)
        whitener = principal.conj().T / np.maximum(strengths, 1)
    turn = model.turn @ basis.turn
    return replace(model, V=basis.V, mean=basis.mean, variance=basis.variance, whitener=whitener, turn=turn)
