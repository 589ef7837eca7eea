"""The problem that each row solves, given V: what goes in and what comes out. docs/method.md has the equations.

Costs are twice the objective's, so a kept entry costs its squared residual in σ².
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ..entries import squared
from ..protocols import Array

NARROW_CUT = 2.5**2  # while a fit is still being found: narrow enough that 30% of outliers cannot hold the noise up
NARROW_RETAINED = 0.91  # the variance of unit noise that is cut there
SCORE_FREEDOM = 8.0  # ν of the scores' Student prior, whose tails let a row be of any size
UNLIKE_COST, UNLIKE_SLOPE = 20.0, 6.0  # of a variance that is unlike the others, and for each e-fold above them
QUIETEST = 4e-4  # no row of ordinary size has less of the typical variance, or V would be fitted to it alone
MOST_LEVERAGE = 0.25  # of a row on V. Beyond it a row gains nothing by seeming quiet, or V would fit it ever better
LEAST_FREEDOM = 0.02  # of an entry's variance that stays in its residual, however much it pulls the fit
FASTEST_FALL, SLOWEST_FALL = 0.1, 0.5  # of a row's variance in a step of annealing. Faster hides rare components
SUSPECT = 3.0  # spreads by which a row's variance exceeds what the prior and chance allow, if it fits badly
GEOMETRIC_MEAN, MEDIAN = 0.281, 0.455  # of a squared standard normal variable
ROUNDING = 20.0  # times the working precision: the error of a sum over a row
STEP_TOLERANCE = 0.02  # a row has converged when a step gains less than this for each of its scores
EVEN_STEP_TOLERANCE = 0.4  # the same where a diagonal Hessian is so near the row's own that a step leaves a twentieth
ANNEALING_STEPS, REWEIGHTING_STEPS = 40, 6  # at most
TINY = 1e-30  # stands for zero in a logarithm or a denominator, within float32
PARAMETERS = "raw", "freedom", "floor", "seen", "kept", "cost"


class RowModel(NamedTuple):
    """In whitened columns: y_j = x_j / column_j ≈ u · v_j."""

    V: np.ndarray  # n×k, with orthonormal columns
    mean: np.ndarray  # μ of the scores' prior
    variance: np.ndarray  # Λ, its diagonal scatter
    whitener: np.ndarray  # T: the posterior covariance of v_j is b_j·T·Tᴴ
    loading_variance: np.ndarray  # b
    probe: np.ndarray  # n×p: directions in which a sweep measures the residual
    noise: np.ndarray  # column_j
    ordinary: np.ndarray | None  # 2×n: a range of values that are never cut
    typical_error: np.ndarray | None  # of each column, if X is paired with known errors as X + iσ
    fill: np.ndarray  # a larger value is no measurement. It is negative for a column that is set aside
    zeros_count: bool  # whether a row of zeros is a measurement, as of counts, or a blank, as outside a mask
    tied_rows: bool  # whether some rows are mostly one value
    cut: float  # t²
    row_freedom: float  # ν of the prior on the rows' variances
    row_size: float  # a typical row's mean square of L
    resolution: float  # the variance that the rounding of X leaves in such a row
    exact: bool  # whether each row has a Hessian of its own, or a diagonal one stands for it
    dtype: np.dtype
    step_tolerance: float = STEP_TOLERANCE

    @property
    def determined(self) -> np.ndarray:
        """The share of each score that a whole row of typical noise determines. The prior gives the rest."""
        return self.variance / (1 + self.variance)

    @property
    def leverage(self) -> np.ndarray:
        """Of each column on the fit of such a row."""
        return np.minimum(squared(self.V) @ self.determined, 1 - LEAST_FREEDOM)

    @property
    def predictive(self) -> np.ndarray:
        """Each column's variance under the prior."""
        return 1 + squared(self.V) @ self.variance


class Start(NamedTuple):
    """What rows bring from the last sweep."""

    scores: Array
    raw: Array  # the mean squared residual
    freedom: Array  # its degrees of freedom


class Solved(NamedTuple):
    """One entry or one row for each row."""

    scores: Array
    raw: Array
    freedom: Array
    covariance: Array  # of the scores, over the row's variance: the packed upper triangle, or the diagonal
    variance: Array  # with which the row was solved
    prior_weight: Array  # g, the weight of the scores' prior
    weight: Array  # the mean weight of its entries, by leverage; 0 for a row that is not counted
    floor: Array  # under its variance
    seen: Array
    kept: Array
    cost: Array
    screened: Array | None = None  # what a screen before the update has found

    def take(self, rows: Array) -> "Solved":
        return Solved._make(None if values is None else values[rows] for values in self)

    def as_start(self) -> Start:
        return Start(self.scores, self.raw, self.freedom)

    def parameters(self, xp: Any) -> Array:
        """What a row keeps until the next sweep, with a column for each of PARAMETERS."""
        return xp.stack([getattr(self, name) for name in PARAMETERS], axis=1)


class RowSums(NamedTuple):
    """Over a tile's rows. With g a row's prior_weight, ρ its variance, C its covariance, z = (u − μ)/√Λ and B = U·T:"""

    count: Any  # of rows that are counted
    cost: Any
    prior_weight: Any  # Σ g
    first: Array  # Σ g·z
    second: Array  # Σ g·z̄zᵀ
    posterior: Array  # Σ g·ρ·C
    gram: Array  # Σ weight·B̄Bᵀ/ρ
    covariance: Array  # Σ weight·C


class ColumnSums(NamedTuple):
    """Over a tile's rows. With ρ a row's variance, w an entry's weight, r its residual and B = U·T:"""

    beyond: Array  # one number: how many entries are infinite, or too large for the working type
    seen: Array
    kept: Array
    weight: Array  # Σ w
    squares: Array  # Σ w·r²/ρ over the kept entries
    slope: Array  # Σ B̄·w·r/ρ, k×n
    hessian: Array  # Σ B̄Bᵀ·w/ρ, packed; no rows unless exact
    covariance: Array  # Σ w·covariance, packed; no rows unless exact
    image: Array  # (Z·probe)ᴴZ, for Z = w·r with rows of unit length


def reweighting_steps(exact: bool, cold: bool) -> int:
    """At most. A row that has a start goes on in the next sweep, and a step by a diagonal Hessian does less."""
    return REWEIGHTING_STEPS if cold else REWEIGHTING_STEPS // (2 if exact else 3)


@cache
def upper(k: int) -> tuple[np.ndarray, np.ndarray]:
    """The order in which a Hermitian k×k matrix is packed."""
    return np.triu_indices(k)


@cache
def places(k: int) -> np.ndarray:
    """Where each entry of the matrix lies in the packed one."""
    a, b = upper(k)
    place = np.zeros((k, k), np.int64)
    place[a, b] = place[b, a] = np.arange(len(a))
    return place


def unpacked(packed: Array, k: int, xp: Any = np) -> Array:
    full = packed[:, xp.asarray(places(k).ravel())].reshape(len(packed), k, k)
    return xp.where(xp.asarray(np.tri(k, k, -1, bool)), full.conj(), full) if full.dtype.kind == "c" else full


def pairs(V: np.ndarray) -> np.ndarray:
    """Each row's packed outer product, v̄·vᵀ."""
    a, b = upper(V.shape[1])
    return V.conj()[:, a] * V[:, b]


def quadratic_form(V: np.ndarray, packed: bool) -> np.ndarray:
    """Times `real_parts` of a covariance of u, packed or diagonal, it gives the variance of each u · v_j."""
    if not packed:
        return squared(V)
    a, b = upper(V.shape[1])
    return real_parts(np, pairs(V) * np.where(a == b, 1, 2))


def real_parts(xp: Any, A: Array) -> Array:
    return xp.concatenate([A.real, A.imag], axis=1) if A.dtype.kind == "c" else A


def scale_cost(xp: Any, variance: Array, freedom: Array, prior_freedom: Any) -> Array:
    """Of a variance under its prior: inverse gamma about 1, with Laplace's term for integrating it out, or else
    unlike the others."""
    log = xp.log(variance)
    alike = prior_freedom * (log + 1 / variance - 1) + xp.log(1 + freedom / prior_freedom)
    return xp.minimum(alike, UNLIKE_COST + UNLIKE_SLOPE * xp.maximum(log, 0.0))


def shrunk(xp: Any, raw: Array, freedom: Array, prior_freedom: Any) -> tuple[Array, Array, Array]:
    """Given a mean square: the variance of least cost, that cost less a constant, and whether it is like the rest."""
    raw = xp.maximum(raw, TINY)
    drawn_in = (prior_freedom + freedom * raw) / (prior_freedom + freedom)
    alike = (prior_freedom + freedom) * xp.log(drawn_in) + xp.log(1 + freedom / prior_freedom)
    own = xp.minimum(raw, xp.maximum(raw * (freedom / (freedom + UNLIKE_SLOPE)), 1.0))
    log = xp.log(own)
    unlike = freedom * (log + raw / own - 1) + UNLIKE_COST + UNLIKE_SLOPE * xp.maximum(log, 0.0)
    return xp.where(alike < unlike, drawn_in, own), xp.minimum(alike, unlike), alike < unlike
