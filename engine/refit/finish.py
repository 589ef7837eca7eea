"""From the last sweep to the answer: L's thin SVD, the parameters of each row and column, and the residuals' law."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..kernels.entries import conjugate, real_type, squared
from ..kernels.fitting.entries import whitened
from ..kernels.fitting.problem import Start, quadratic_form, real_parts, shrunk
from ..kernels.protocols import Array, Sums
from ..model.summary import MAD
from . import law as laws
from .contamination import COUNT, SHARE_FACTOR, SIZE_FACTOR
from .directions import PEERS
from .model import Model
from .places import (
    EMPTY,
    NOISE,
    ORDINARY,
    PLAIN,
    SHARES,
    SIZES,
    SPREAD,
    STATE,
    TAILS,
    TYPICAL_ERROR,
    UNUSUAL,
    first_covariance,
)
from .sweep import FLOOR, FREEDOM, KEPT, RAW, SEEN, Source, State, unscreened

UNLIKE = 4.0  # an unusual row or column is so many times as noisy as the rest, and so many of their spreads away
EXPLAINED = 0.5  # of its spread: a tied column with less noise than this is judged like any other


class Finished(NamedTuple):
    """Of the matrix as it was solved. U and the rows' parameters are this rank's."""

    U: np.ndarray
    s: np.ndarray
    V: np.ndarray  # L = U·diag(s)·Vᵀ
    row_parameters: np.ndarray
    column_parameters: np.ndarray
    law: laws.Law
    outlier_share: float
    observed: int  # entries
    widths: tuple[float, ...]  # of the contamination's law, if there is one


def _multiplied(source: Source, A: Array, W: np.ndarray) -> tuple[Array, np.ndarray]:
    """A·W in float64, in A's place if it can be, and its Gram matrix over all ranks."""
    device, small = source.device, source.device.upload(W, np.result_type(A.dtype, float))
    out = A if A.dtype == small.dtype else device.xp.empty(A.shape, dtype=small.dtype)

    def work(rows: slice) -> Sums:
        out[rows] = B = A[rows] @ small
        return (conjugate(B).T @ B,)

    return out, source.comm.total(device, *device.sweep(work, device.spans(len(A), len(W))))[0]


def _orthonormalising(G: np.ndarray, V: np.ndarray, last: bool) -> tuple[np.ndarray, np.ndarray]:
    """T that makes U·T orthonormal, given UᴴU, and the V that keeps UVᵀ. If `last`, V's columns are orthogonal."""
    lengths = np.sqrt(np.maximum(np.diagonal(G).real, 1e-200))
    values, W = np.linalg.eigh(G / lengths / lengths[:, None])
    roots = np.sqrt(np.maximum(values, 1e-15))
    T, V = W / roots / lengths[:, None], V @ (W.conj() * roots * lengths[:, None])
    axes = np.linalg.svd(V, full_matrices=False)[2] if last else np.eye(len(G))
    return T @ axes.T, V @ axes.conj().T


def _thin_svd(source: Source, state: State) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Both factors are only ever multiplied by small matrices, so a row or column in tiny units keeps its digits."""
    model, U = state.model, state.rows.scores
    if not model.rank:
        return source.device.download(U).astype(model.V.dtype), np.zeros(0), model.V
    V = (model.V * model.noise[:, None] @ model.gram_root.T)[model.columns.original]
    U, G = _multiplied(source, U, model.whitener)
    for last in (False, True):
        T, V = source.comm.decide(partial(_orthonormalising, G, V, last))
        U, G = _multiplied(source, U, T)
    largest = max(float(np.abs(V).max()), 1e-300)
    s = np.linalg.norm(V / largest, axis=0) * largest
    return source.device.download(U), s, V / np.maximum(s, 1e-300)


def _unlike_limit(log_noise: np.ndarray) -> float:
    if len(log_noise) < PEERS:
        return math.inf
    centre = float(np.median(log_noise))
    return centre + max(math.log(UNLIKE), UNLIKE * MAD * float(np.median(np.abs(log_noise - centre))))


def _row_parameters(source: Source, state: State, transposed: bool) -> tuple[np.ndarray, int]:
    """Also how many entries all rows have, but for those of copies."""
    device, xp, model, rows = source.device, source.device.xp, state.model, state.rows
    (m, k), n, real = rows.scores.shape, len(model.V), real_type(rows.scores.dtype)
    first = first_covariance(model.contamination is not None)
    parameters = xp.empty((m, first + real_parts(xp, rows.covariance[:0]).shape[1] + 1), dtype=real)
    excess, ones = xp.empty(m, dtype=real), xp.ones(k, dtype=real)
    whitener, across = (device.upload(A, rows.scores.dtype) for A in (model.whitener, model.across))

    def work(span: slice) -> Sums:
        u, own = rows.scores[span], rows.parameters[span]
        variance = xp.maximum(shrunk(xp, own[:, RAW], own[:, FREEDOM], model.row_prior.freedom)[0], own[:, FLOOR])
        parameters[span, NOISE] = xp.sqrt(variance)
        parameters[span, SPREAD] = xp.sqrt(variance + squared(u @ across) @ ones) if transposed else 1.0
        if model.contamination is not None:
            parameters[span, SHARES] = rows.screened[span, SHARE_FACTOR][:, None]
            parameters[span, SIZES] = rows.screened[span, SIZE_FACTOR][:, None]
        parameters[span, first:-1] = real_parts(xp, rows.covariance[span]) * variance[:, None]
        parameters[span, -1] = xp.minimum(squared(u @ whitener) @ ones, variance)
        # A row in larger units is noisier too, so only what its L does not account for is unusual.
        size = (squared(u) @ ones - UNLIKE * k * variance * n / xp.maximum(own[:, SEEN], 1.0)) / n
        excess[span] = 0.5 * xp.log(variance / xp.maximum(size / model.row_size, 1.0))
        return ()

    device.sweep(work, device.spans(m, parameters.shape[1]))
    parameters, excess, seen = map(device.download, (parameters, excess, rows.parameters[:, SEEN]))
    watched = source.watched[seen[source.watched] > 0]
    log_noise = np.concatenate(source.comm.collect(np.log(parameters[watched, NOISE])))
    limit = source.comm.decide(partial(_unlike_limit, log_noise))
    parameters[:, STATE] = np.where(seen > 0, np.where(excess > limit, UNUSUAL, PLAIN), EMPTY)
    observed = float(seen.sum(dtype=float))
    if model.columns.totals:
        fill = np.where(model.columns.derived & ~model.columns.copies, model.columns.fill, -1.0)
        observed += float(source.counts(np.flatnonzero((seen > 0) | model.columns.zeros_count), fill).sum())
    if not model.columns.zeros_count:  # a row of zeros was not counted, but it is not empty
        blank = np.flatnonzero(seen == 0)
        counts = source.counts(blank, model.columns.fill)
        parameters[blank[counts > 0], STATE], observed = PLAIN, observed + float(counts.sum())
    if model.contamination is not None:
        observed += float(device.download(rows.screened[:, COUNT]).sum(dtype=float))
    return parameters, round(source.comm.allreduce([observed])[0])


def _column_parameters(model: Model, packed: bool, seen: np.ndarray, transposed: bool) -> np.ndarray:
    """The tails are still to come."""
    columns, n = model.columns, len(seen)
    ordinary = np.full((2, n), np.nan) if columns.ordinary is None else columns.ordinary.copy()
    ordinary[:, model.noise < EXPLAINED * columns.spread] = np.nan
    unexplained, live = np.log(model.noise / columns.spread), seen > 0
    # A column in larger units is noisier too, and one that the others hardly predict need not be noisy.
    unusual = np.isnan(ordinary[0])
    for log_noise in (unexplained, np.log(model.noise)):
        unusual &= log_noise > _unlike_limit(log_noise[live])
    parameters = [
        model.noise,
        np.where(live, np.where(unusual, UNUSUAL, PLAIN), EMPTY),
        np.full(n, np.median(model.noise)) if transposed else columns.deviation,
        *(() if model.contamination is None else (*model.contamination.share, *model.contamination.size)),
        quadratic_form(model.V, packed),
        model.loading_variance,
        np.ones(n) if columns.typical_error is None else columns.typical_error,
        *ordinary,
        np.zeros((n, 4)),
    ]
    return np.column_stack(parameters)[columns.original]


def _far_residuals(source: Source, state: State, rows: np.ndarray, columns: np.ndarray) -> laws.Far:
    """Of the sample's rows. The entries are all there on rank 0 alone."""
    model, numbers = state.model, source.watched[rows[source.watched, STATE] != EMPTY]
    start = Start(*map(source.device.download, state.rows.start(source.device.upload(numbers))))
    u, whole, own = start.scores, source.on_host(numbers), rows[numbers]
    tile, first = unscreened(whole, model, start), first_covariance(model.contamination is not None)
    everyone = model.for_rows._replace(fill=np.full(len(columns), model.columns.fill), zeros_count=True, dtype=u.dtype)
    y, precision, _, _ = whitened(tile, everyone._replace(noise=columns[:, NOISE]))
    precision = precision * tile.by_row(own[:, NOISE] ** -2)
    residual = y - tile.product(u, model.V[model.columns.original].astype(u.dtype))
    leverage = tile.product(own[:, first:], columns[:, first:TYPICAL_ERROR].astype(own.dtype)) * precision
    with np.errstate(over="ignore", invalid="ignore"):
        far = np.nonzero((squared(residual) * precision > (1 - leverage) * laws.SHOULDER**2 / 2) & (precision > 0))
    column, row = (np.broadcast_to(a, y.shape)[far] for a in (tile.column_numbers(), tile.by_row(np.arange(len(u)))))
    weight, leverage, x = np.sqrt(precision[far], dtype=float), leverage[far].astype(float), tile.y[far].real
    z = laws.standardised(residual[far] * weight, leverage, everyone.cut)
    spread = own[row, SPREAD] * columns[column, SPREAD] / columns[column, NOISE] * weight
    low, high = columns[column, ORDINARY].T
    entries = z, spread / laws.widening(leverage), column, (x >= low) & (x <= high)
    parts = zip(*source.comm.collect([a[np.abs(z) > laws.SHOULDER] for a in entries]), strict=True)
    marks = np.array(np.count_nonzero(np.abs(tile.y.real) > np.float64(model.columns.fill)))
    if model.contamination is not None:
        marks += np.count_nonzero(np.isnan(tile.y)) - np.count_nonzero(np.isnan(whole.y))
    count, fills = source.comm.added(tile.column_sums((precision > 0).astype(float)), marks)
    return laws.Far._make([*map(np.concatenate, parts), count, int(fills)])


def _outlier_share(source: Source, state: State, far: laws.Far, flagged: int) -> float:
    """Counted on the sample. Beyond it, the sample says how many are flagged for each entry that the sweep cut."""
    own = source.device.download(state.rows.parameters[source.watched_here]).astype(float)
    seen, kept, rows = source.comm.allreduce([*own[:, [SEEN, KEPT]].sum(axis=0), len(own)])
    all_seen, all_kept = state.by_column.seen.sum(), state.by_column.kept.sum()
    sampled = rows < source.m
    cut_share = (1 - all_kept / max(all_seen, 1), 1 - kept / max(seen, 1))
    count = max(float(far.entries.sum()), 1)
    beyond = sampled * (flagged + 1) / (seen - kept + 1) * seen * (cut_share[0] - cut_share[1])
    return max(flagged + far.fills + beyond, 0) / (count + far.fills)


def _with_totals(model: Model, seen: np.ndarray) -> tuple[Model, np.ndarray]:
    """Each total gets the sum of its parts' L, and of their variances. Its `seen` is that of its rarest part."""
    if not model.columns.totals:
        return model, seen
    V, noise, loading_variance, seen = (a.copy() for a in (model.V, model.noise, model.loading_variance, seen))
    for column, parts, signs in model.columns.totals:
        noise[column] = np.linalg.norm(noise[parts])
        weights = signs * noise[parts] / noise[column]
        V[column], loading_variance[column] = weights @ V[parts], weights**2 @ loading_variance[parts]
        seen[column] = seen[parts].min()
    return replace(model, V=V, noise=noise, loading_variance=loading_variance), seen


def finish(source: Source, state: State, transposed: bool) -> Finished:
    """It uses up the state's rows. `transposed` says that the user's columns were solved as rows."""
    decide, row_model = source.comm.decide, state.model.for_rows
    rows, observed = _row_parameters(source, state, transposed)
    model, seen = _with_totals(state.model, state.by_column.seen)
    state = state._replace(model=model)
    columns = decide(lambda: _column_parameters(model, source.keeps_packed(row_model), seen, transposed))
    far = _far_residuals(source, state, rows, columns)
    columns[:, TAILS], law, flagged = decide(lambda: laws.estimated(far, row_model.cut))
    share = _outlier_share(source, state, far, flagged)
    copied = state.by_column.seen[model.columns.original[model.columns.copies]].sum()
    widths = () if model.contamination is None else tuple(model.contamination.width.tolist())
    return Finished(*_thin_svd(source, state), rows, columns, law, share, observed + round(copied), widths)
