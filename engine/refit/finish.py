"""From the last pass to the answer: L's thin SVD, and the traits of each row and column."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..kernels.entries import Operand, conjugate, squared
from ..kernels.protocols import Array, Sums
from . import law as laws
from .noise import MAD
from .parts import EMPTY, NOISE, PLAIN, SPOILED, STATE
from .passes import Passes
from .scores import doubt_weights
from .sweep import Totals, quietly, stores_packed
from .update import MOST_LEVERAGE

WILD, WILD_SPREADS = 5.0, 6.0  # a spoiled row or column is so many times as noisy as the rest, and spreads of theirs
PEERS = 10  # the fewest rows or columns among which one can be called spoiled
SKEWED = 0.025  # a column with more of its entries in one tail is noisy by nature
EVIDENT = 4.0  # a row's or a column's L counts only beyond this many times the square that its noise explains


class Finished(NamedTuple):
    """Of the matrix as it was solved. U and the rows' traits are this rank's."""

    U: np.ndarray
    s: np.ndarray
    V: np.ndarray  # L = U·diag(s)·Vᵀ
    row_traits: np.ndarray
    column_traits: np.ndarray
    law: laws.Law
    fill: float


def _multiply(fit: Passes, A: Array, W: np.ndarray) -> tuple[Array, np.ndarray]:
    """A·W, in A's place if it has the same shape, and its Gram matrix over all ranks."""
    device, small = fit.device, fit.device.upload(W, A.dtype)
    out = A if len(W) == W.shape[1] else device.xp.empty((len(A), W.shape[1]), dtype=A.dtype)

    def work(rows: slice) -> Sums:
        out[rows] = B = A[rows] @ small
        return (conjugate(B).T @ B,)

    return out, fit.comm.total(device, *device.sweep(work, device.spans(len(A), max(len(W), 1))))[0]


def _orthonormalising(G: np.ndarray, V: np.ndarray, last: bool) -> tuple[np.ndarray, np.ndarray]:
    """T that makes U·T orthonormal, given UᴴU, and the V that keeps UVᵀ. If `last`, V's columns are orthogonal."""
    lengths = np.sqrt(np.maximum(np.diagonal(G).real, 1e-200))
    values, W = np.linalg.eigh(G / lengths / lengths[:, None])
    roots = np.sqrt(np.maximum(values, 1e-15))
    T, V = W / roots / lengths[:, None], V @ (W.conj() * roots * lengths[:, None])
    axes = np.linalg.svd(V, full_matrices=False)[2] if last else np.eye(len(G))
    return T @ axes.T, V @ axes.conj().T


def _thin_svd(fit: Passes, U: Array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Both factors are only ever multiplied by small matrices, so a row or column in tiny units keeps its digits."""
    model, device = fit.model, fit.device
    if not model.rank:
        return device.download(U), np.zeros(0), model.V
    V = np.linalg.solve(model.whitener, (model.V * model.noise[:, None]).T).T
    U, G = _multiply(fit, U, model.whitener)
    for last in (False, True):
        T, V = fit.comm.decide(partial(_orthonormalising, G, V, last))
        U, G = _multiply(fit, U, T)
    largest = max(float(np.abs(V).max()), 1e-300)
    s = np.linalg.norm(V / largest, axis=0) * largest
    return device.download(U), s, V / np.maximum(s, 1e-300)


def _limit(log_noise: np.ndarray) -> float:
    centre = float(np.median(log_noise))
    return centre + max(math.log(WILD), WILD_SPREADS * MAD * float(np.median(np.abs(log_noise - centre))))


def _spoiled_columns(fit: Passes, live: np.ndarray, tails: np.ndarray) -> np.ndarray:
    """Far noisier than the rest, and yet in their units: its share of L is evident, and is no larger."""
    model = fit.model
    if live.sum() < PEERS or not model.rank:
        return np.zeros(len(live), bool)
    signal = squared(np.linalg.solve(model.whitener, model.V.T)).sum(axis=0)
    log_size = np.log(model.noise) + 0.5 * np.log(np.maximum(signal, 1e-300))
    excess = np.log(model.noise) - np.maximum(log_size - np.quantile(log_size[live], 0.9), 0)
    natural = tails[:, ::2].max(axis=1) > max(SKEWED, 2 * np.median(tails[:, ::2].max(axis=1)))
    natural |= False if model.columns.ordinary is None else np.isfinite(model.columns.ordinary[0])
    evident = signal * model.share / model.share.mean() > EVIDENT * (model.rank + 3)
    return live & ~natural & evident & (excess > _limit(np.log(model.noise[live])))


def _row_traits(fit: Passes, U: Array) -> np.ndarray:
    xp, state, rows, law = fit.device.xp, fit.state, fit.sweep().rows, fit.model.rows
    traits = xp.zeros((len(U), 2 + state.doubt.shape[1]), dtype=np.float32)
    excess = xp.empty(len(U), dtype=np.float32)

    def work(span: slice) -> Sums:
        variance = rows.variance(state.variance[span].astype(float) / law.centre, state.freedom[span], U[span])
        size = rows.size(U[span]) - EVIDENT * fit.model.rank * variance / xp.maximum(state.seen[span], 1)
        excess[span] = 0.5 * xp.log(variance / xp.maximum(size / law.size, 1))
        traits[span, NOISE], traits[span, 2:] = xp.sqrt(variance), state.doubt[span]
        traits[span, -1] = xp.minimum(traits[span, -1], MOST_LEVERAGE * variance)
        return ()

    fit.device.sweep(work, fit.device.spans(len(U), traits.shape[1]))
    traits, excess, seen, freedom = map(fit.device.download, (traits, excess, state.seen, state.freedom))
    usual = np.concatenate(fit.comm.gather(np.log(traits[fit.watched, NOISE][freedom[fit.watched] > 0])))
    traits[:, STATE] = np.where(seen == 0, EMPTY, SPOILED * (excess > _limit(usual) if len(usual) >= PEERS else 0))
    return traits


def _wide_residuals(fit: Passes, U: Array, traits: np.ndarray, weights: np.ndarray) -> list[np.ndarray]:
    """Of the watched rows: the standardised residuals beyond the shoulder, their columns, and each column's count."""
    model, device, sweep, up = fit.model, fit.device, fit.sweep(), fit.device.upload
    numbers, real = fit.watched[traits[fit.watched, STATE] == PLAIN], sweep.rows.real
    tile, own = sweep.tile(numbers)[0], traits[numbers].astype(float)
    with quietly():
        residual = tile.y - tile.product(U[up(numbers)].astype(sweep.rows.dtype), sweep.rows.V)
        residual = residual / tile.by_row(up(own[:, NOISE], real))
        leverage = tile.product(up(own[:, 2:] / own[:, [NOISE]] ** 2, real), Operand.of(device, weights, real))
        usable = tile.y == tile.y if tile.ordinary is None else (tile.y == tile.y) & ~tile.is_ordinary()
        wide = usable & (squared(residual) > (1 - leverage) * laws.SHOULDER**2 / 2)
    count = tile.under(device.xp.ones((len(own), 1), dtype=real), (tile.y == tile.y).astype(real))[0]
    column = device.xp.broadcast_to(tile.column_numbers(), usable.shape)
    residual, leverage, column = (device.download(a[wide]) for a in (residual, leverage, column))
    z = laws.standardised(residual, leverage, model.cut)
    parts = zip(*fit.comm.gather([a[np.abs(z) > laws.SHOULDER] for a in (z, column)]), strict=True)
    return [*map(np.concatenate, parts), fit.comm.allreduce(device.download(count).astype(float))]


def finish(fit: Passes, totals: Totals) -> Finished:
    model, U = fit.model, _multiply(fit, fit.state.U, fit.model.turn)[0]
    # The doubts are those of the last pass, in its basis.
    weights, traits = doubt_weights(fit.measured, stores_packed(fit.measured, fit.m)), _row_traits(fit, U)
    fit.state.forget_doubt(fit.device.xp)
    z, column, count = _wide_residuals(fit, U, traits, weights)

    def columns() -> tuple[np.ndarray, laws.Law]:
        tails, live = laws.long_tails(z, column, count, 1 if model.columns.complex else 2), totals.seen + count > 0
        state = np.where(live, SPOILED * _spoiled_columns(fit, live, tails), EMPTY)
        ordinary: Any = np.full((2, fit.n), np.nan) if model.columns.ordinary is None else model.columns.ordinary
        law = laws.estimated(z, column, count.sum(), tails, model.cut)
        return np.column_stack([model.noise, state, weights, *ordinary, tails]), law

    column_traits, law = fit.comm.decide(columns)
    return Finished(*_thin_svd(fit, U), traits, column_traits, law, model.columns.fill)
