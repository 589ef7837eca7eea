"""What the field says of a tile, given its observed entries (the E-step)."""

from typing import NamedTuple

import numpy as np

from ..density import CUT, PRIOR_ENTRIES
from .lattice import Stencil
from .parameters import Field
from .precision import Precision

NEIGHBOURLY = 0.5  # the weight in a row's scale of the rows before and after
TOLERANCE = 0.02  # conditional standard deviations: far below a fill's own error
IN_RUNS = 5.0  # times tighter where the gaps come in runs
ROUGH = 0.04  # the same, for a solve that only picks the outliers or draws an error


class State(NamedTuple):
    """Of a tile. X is centred and scaled, and NaN where it is missing."""

    X: np.ndarray
    F: np.ndarray  # X, with the current estimate at the free entries
    free: np.ndarray  # the gaps and the outliers
    scale: np.ndarray  # of each row's innovations


def _tightened(tolerance: float, free: np.ndarray) -> float:
    """Inside a run of eight or more free entries, a smooth error leaves next to no residual."""
    for lag in (1, 2, 4):
        free = free[lag:] & free[:-lag]
    return tolerance / IN_RUNS if free.any() else tolerance


def completed(Q: Precision, state: State, tolerance: float) -> State:
    """With the posterior mean at the free entries."""
    free, F = np.flatnonzero(state.free), state.F.copy()
    F.ravel()[free] -= Q.solve(free, Q(F).take(free), _tightened(tolerance, state.free))
    return state._replace(F=F)


def _nearby(values: np.ndarray, stencil: Stencil, combine: np.ufunc) -> np.ndarray:
    """Over the sites just before and just after each one."""
    out = np.zeros_like(values)
    if stencil.sites.shape[1] > 1:
        out[1:] = values[:-1]
        combine(out[:-1], values[1:], out=out[:-1])
    return out


def row_variance(squares: np.ndarray, counts: np.ndarray, stencil: Stencil) -> tuple[np.ndarray, np.ndarray]:
    """Its numerator and its denominator, from the sums over each row. Noisy rows come in spells."""
    return (
        squares + NEIGHBOURLY * _nearby(squares, stencil, np.add) + PRIOR_ENTRIES,
        counts + NEIGHBOURLY * _nearby(counts, stencil, np.add) + PRIOR_ENTRIES,
    )


def reweighted(Q: Precision, state: State, stencil: Stencil) -> State:
    """With the outliers and the rows' scales that the residuals call for."""
    X, F, free, scale = state
    residual = np.where(free, X - F, Q(F) / Q.diagonal)
    squares = residual**2 * Q.diagonal
    kept = np.where(free, 0, squares)
    # An outlier makes those around it look bad too, so only the worst of a neighbourhood is left out.
    around = np.maximum(_nearby(kept, stencil, np.maximum), kept.max(axis=1, keepdims=True) / 2)
    now_free = ~(squares <= CUT) & (free | (kept >= around))
    own = np.where(now_free, 0, np.minimum(squares, CUT)).sum(axis=1) * scale**2
    total, count = row_variance(own, (~now_free).sum(axis=1).astype(float), stencil)
    F = np.where(now_free, np.where(free, F, X - residual), X)
    return State(X, F, now_free, np.sqrt(total / count))


def inferred(field: Field, stencil: Stencil, state: State, sweeps: int) -> tuple[Precision, State]:
    for _ in range(sweeps):
        Q = Precision(field, stencil, state.scale)
        state = reweighted(Q, completed(Q, state, ROUGH), stencil)
    Q = Precision(field, stencil, state.scale)
    return Q, completed(Q, state, TOLERANCE)


def drawn_error(Q: Precision, free: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """A draw e of the posterior mean's error, and the draw u from N(0, Q) for which Q[free, free]·e = u[free]."""
    places, u, error = np.flatnonzero(free), Q.drawn(rng), np.zeros(free.shape)
    error.put(places, Q.solve(places, u.take(places), _tightened(ROUGH, free)))
    return error, u


class Prediction(NamedTuple):
    """Of each entry, from all the others."""

    mean: np.ndarray
    variance: np.ndarray


def predicted(Q: Precision, state: State, stencil: Stencil, draws: int, rng: np.random.Generator) -> Prediction:
    """The draws estimate only what the other free entries add to a variance (Rao–Blackwellisation).

    At a kept entry the precision is the diagonal of a Schur complement: the variance of u − Qe.
    """
    X, F, free, scale = state
    added, explained, unexplained = np.zeros((3, *X.shape))
    for _ in range(draws):
        error, u = drawn_error(Q, free, rng)
        image = Q(error)
        added += (error - image / Q.diagonal) ** 2
        explained += image**2
        unexplained += (u - image) ** 2
    least = 1 / Q.diagonal
    variance = np.where(free, least + added / draws, least * (1 + explained / np.where(free, 1, unexplained)))
    residual = np.where(free, 0, Q(F) * variance)
    # An entry must not widen its own interval through its row's scale.
    own = np.minimum(residual**2 / variance, CUT) * scale[:, None] ** 2
    total, count = row_variance(own.sum(axis=1), (~free).sum(axis=1).astype(float), stencil)
    others = (total[:, None] - own) / (count[:, None] - ~free) / scale[:, None] ** 2
    return Prediction(F - residual, variance * others)
