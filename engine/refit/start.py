"""Where a fit starts: Split-SPCP on the sample, once its rows and columns are alike in size."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..kernels.devices.cpu import Cpu
from ..kernels.entries import Dense, Operand, squared
from ..kernels.rows import is_sparse
from ..model.survey import column_medians, stacked
from ..solvers.pilot import rough_factors
from . import components, noise
from .columns import PRECISION, describe, filled_in, typical
from .model import Columns, Model, RowLaw
from .source import count_observed
from .sweep import LOPSIDED
from .update import LEAST_SHARE, is_even, rebased

CLIP = 0.7  # λ_S, in spreads of the entries
WILDEST = 1e6  # spreads, at which an entry is held
OUTLIERS = 0.1  # their share, until a pass has counted them


def _convex(Y: Any, host: Cpu, cap: int, seed: Any) -> tuple[np.ndarray, np.ndarray]:
    """A and B of Split-SPCP's L = ABᵀ, for entries of unit spread. Complex ones stand as two real matrices."""
    if Y.dtype.kind == "c":
        both = stacked([Y.real.T, Y.imag.T]).T
        A, B = _convex(both.tocsr() if is_sparse(both) else np.ascontiguousarray(both), host, 2 * cap, seed)
        return A, B[: Y.shape[1]] + 1j * B[Y.shape[1] :]
    m, n = Y.shape
    lam_l = CLIP * math.sqrt(count_observed(Y) / (m * n)) * components.edge(m, n, 0)
    U, s, V = rough_factors(Y.astype(np.float32), host, lam_l, CLIP, cap, seed)
    return U * s, V


def _model(
    columns: Columns, scale: np.ndarray, share: np.ndarray, A: np.ndarray, B: np.ndarray, size: np.ndarray, cap: int
) -> Model:
    """For L = size·ABᵀ in whitened columns, cut to the components that may stand above the noise."""
    m, n, root = len(A), len(B), math.sqrt(share.mean())
    Q, R = np.linalg.qr(B)
    left, values, right = np.linalg.svd(A @ R.T, full_matrices=False)
    k = min(cap, int(np.count_nonzero(values * root > components.edge(m, n, 0))))
    U, V = left[:, :k] * values[:k] * size, Q @ right[:k].T
    mean = np.median(U.real, axis=0) + (1j * np.median(U.imag, axis=0) if columns.complex else 0)
    rows = RowLaw(size=max(float(np.median(squared(U).sum(axis=1))) / n, 1e-20))
    cut, nothing = noise.cut_for(OUTLIERS, columns.complex), np.zeros((0, k))
    model = Model(columns, scale, share, rows, cut, V, mean, mean, nothing, nothing, np.zeros((n, 0)))
    spread = np.vstack([(U - mean) / size / math.sqrt(m), np.eye(k)])
    return rebased(model, V, mean, 1.5 * spread, np.vstack([U / size * root, np.eye(k)]))  # convex scores are shrunk


def first_model(sample: Dense, eps: float, host: Cpu, cap: int, rng: np.random.Generator) -> Model:
    columns, centre, spread = describe(sample.down(sample.y), eps)
    live, nothing = np.abs(sample.y) <= columns.fill, complex(np.nan, np.nan) if columns.complex else np.nan
    Y = np.where(live, (sample.y - sample.by_column(centre)) / sample.by_column(spread), nothing)
    size = np.maximum(noise.MAD * np.nan_to_num(column_medians(sample.across(np.abs(Y)))), 1)
    Y *= WILDEST / np.maximum(np.abs(Y), WILDEST * sample.by_row(size))
    A, B = _convex(sample.matrix(Y), host, cap, rng.integers(2**32))
    residual = Y - sample.product(A.astype(Y.dtype), Operand.of(host, B, Y.dtype))
    left = filled_in(noise.MAD * typical(sample.down(np.abs(residual))), PRECISION)
    scale = np.maximum(spread * np.maximum(left, 0.2 * np.median(left)), columns.floor)
    by_row, share = sample.row_sums(live * 1.0), sample.under(np.ones((len(A), 1)), live * 1.0)[0] / len(A)
    share = np.maximum(share, LEAST_SHARE * share.mean())
    A, B = np.column_stack([A, 1 / size]), np.column_stack([B * spread[:, None], centre]) / scale[:, None]
    model = _model(columns, scale, share, A, B, size[:, None], cap)
    return replace(model, even=is_even(model.V, share, by_row.sum(), by_row.min() < LOPSIDED * len(B)))
