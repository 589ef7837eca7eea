"""The M-step, on one host: V, the columns' noise and the priors, from the sums of a sweep."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..kernels.entries import squared
from ..kernels.fitting.problem import LEAST_FREEDOM, NARROW_CUT, shrunk, unpacked
from . import scales
from .model import Model, ScalePrior, rebased, root
from .objective import best_cut
from .sweep import State

FASTEST_FALL = 0.04  # of a column's sum of squares in a step: what V's step is expected to gain is trusted so far
WIDEST_RANGE = 1e-3  # of noise over spread, between two columns: an exact total beside noisy columns stops there


class Step(NamedTuple):
    model: Model
    gain: float  # in nats, that the step in V and in the columns' noise is expected to bring


class Loadings(NamedTuple):
    """Each column's regression on the scores B = U·T."""

    change: np.ndarray  # n×k, in B's basis
    gain: np.ndarray  # in the cost
    saved: np.ndarray  # in the sum of squared residuals
    spent: np.ndarray  # the degrees of freedom that the scores and the loadings take from the column
    posterior_variance: np.ndarray  # b
    gram: np.ndarray  # the mean Hessian, which is the inverse of the loadings' shared covariance


def _dots(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    return np.einsum("ja,ja->j", A.conj(), B).real


def _loadings(state: State, length: float) -> Loadings:
    model, sums, k = state.model, state.by_column, state.model.rank
    V, T = model.V, model.whitener
    in_basis = V @ T.conj() * model.energies
    live = sums.seen > 0
    prior = np.count_nonzero(model.loading_variance) / (model.energies + model.loading_variance.sum())
    if state.exact:
        covariance = unpacked(sums.covariance.T, k).conj()
        fitted = unpacked(sums.hessian.T, k)
        pulled = (covariance @ V[:, :, None])[:, :, 0]
        hessian = fitted + T.conj().T @ covariance @ T + np.diag(prior)
        slope = sums.slope.T - pulled @ T.conj() - prior * in_basis
        trace = np.einsum("jaa->j", hessian).real
        hessian += 1e-6 * trace[:, None, None] / max(k, 1) * np.eye(k)
        change = length * np.linalg.solve(hessian, slope[:, :, None])[:, :, 0]
        curvature = _dots(change, (fitted @ change[:, :, None])[:, :, 0])
        posterior_variance = live * max(k, 1) / (trace + (k == 0))
        gram = np.tensordot(posterior_variance, hessian, 1) / live.sum()
    else:
        share = (sums.weight / sums.weight[live].mean())[:, None]
        pulled = share * (V @ state.by_row.covariance.T)
        shared = state.by_row.gram + T.conj().T @ state.by_row.covariance @ T
        slope = sums.slope.T - pulled @ T.conj() - prior * in_basis
        # In the basis where both are diagonal, each column has its own mix of that Hessian and the prior.
        values, W = np.linalg.eigh(shared / np.sqrt(np.outer(prior, prior)))
        W = W / np.sqrt(prior)[:, None]
        change = length * (slope @ W.conj() / (share * values + 1)) @ W.T
        curvature = share[:, 0] * _dots(change, change @ state.by_row.gram.T)
        posterior_variance = live * max(k, 1) / (share[:, 0] * np.trace(shared).real + prior.sum() + (k == 0))
        gram = (posterior_variance @ share[:, 0] * shared + posterior_variance.sum() * np.diag(prior)) / live.sum()
    saved = 2 * _dots(change, sums.slope.T) - curvature
    spent = _dots(V, pulled) + squared(in_basis) @ prior
    gauge = float(np.mean(1 / posterior_variance[live]))
    return Loadings(change, _dots(change, slope), saved, spent, posterior_variance * gauge, gram * gauge)


def _between(old: Any, new: Any, length: float) -> Any:
    """In this form a huge `old` does not swallow `new`."""
    return (1 - length) * old + length * new


def _column_noise(state: State, loadings: Loadings, row_centre: float, length: float) -> tuple[np.ndarray, float]:
    """Each column's noise, and the cost that the change should save. It takes over the logarithm `row_centre` of the
    variance that all rows have in common."""
    model, sums = state.model, state.by_column
    squares = np.maximum(sums.squares - loadings.saved, FASTEST_FALL * sums.squares)
    freedom = np.maximum(sums.kept - loadings.spent, LEAST_FREEDOM * sums.kept)
    short = 2 * sums.kept < sums.seen  # unless most of the entries agree, the cut is too narrow
    ratio = np.where(short, model.cut, np.maximum(squares / np.maximum(freedom, 1e-9), FASTEST_FALL**2))
    # The rows' variances have seen the same residuals. What all have in common is counted once, as their centre.
    common = max(float(sums.squares.sum() / freedom.sum()), FASTEST_FALL**2)
    ratio, freedom = ratio / common, np.where(short, sums.seen, freedom)
    unit = 1.0 if model.columns.typical_error is None else model.columns.typical_error
    current, least = 2 * np.log(model.noise / unit), 2 * np.log(model.columns.least_noise / unit)
    before = current + max(row_centre, np.log(FASTEST_FALL))
    measured, spread = before + np.log(ratio), 2 * np.log(model.columns.spread / unit)
    noisiest = min(float((measured - spread)[freedom > 0].max()), 0.0)
    least = np.maximum(least, spread + noisiest + 2 * np.log(WIDEST_RANGE))
    measured = np.maximum(measured, least)
    prior = scales.estimated(measured, freedom)
    raw = scales.relative(measured, prior.log_centre)
    after = measured + np.log(shrunk(np, raw, freedom, prior.freedom)[0] / raw)
    after = np.maximum(np.where(freedom > 0, after, before), least)
    gain = float(0.5 * freedom @ (after - before) ** 2)
    return unit * np.exp(_between(current, after, length) / 2), gain


def _row_prior(state: State) -> ScalePrior:
    """The prior of the rows' variances. Its centre passes to the columns' noise, as far as their floor leaves room."""
    log_variance, freedom, count, _ = state.census
    prior = scales.estimated(log_variance, freedom, count)
    room = 2 * float(np.median(np.log(state.model.columns.floor / state.model.noise)))
    return prior._replace(log_centre=max(prior.log_centre, room))


def _score_moments(state: State) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the scatter of the scores, in the coordinates in which their prior is standard."""
    sums, spread = state.by_row, np.sqrt(state.model.variance)
    mean = sums.first / sums.prior_weight
    second = sums.second + sums.posterior / np.outer(spread, spread)
    return mean, (second - sums.prior_weight * np.outer(mean.conj(), mean)) / sums.count


def m_step(state: State, length: float = 1.0) -> Step:
    """Every shared parameter goes `length` of the way to its new value, so a length of 0 leaves the model as it is."""
    model, by_column = state.model, state.by_column
    n, k = model.V.shape
    identity = np.eye(k)

    loadings = _loadings(state, length)
    best_prior = _row_prior(state)
    noise, noise_gain = _column_noise(state, loadings, best_prior.log_centre, length)
    V = (model.V + loadings.change @ model.whitener.T) * (model.noise / noise)[:, None]
    row_freedom = model.row_prior.freedom * (best_prior.freedom / model.row_prior.freedom) ** length
    row_prior = ScalePrior(length * best_prior.log_centre, row_freedom)

    # The rows' variances are about to be divided by their centre, and what scales with them follows.
    centre = np.exp(row_prior.log_centre / 2)
    spread = np.sqrt(model.variance)
    shift, scatter = _score_moments(state)
    new = rebased(
        replace(model, turn=identity, afresh=False),
        V,
        mean=model.mean + length * shift * spread,
        scatter=root(_between(identity, scatter, length)) * spread * centre**0.5,
        gram=root(_between(identity, loadings.gram, length)) @ model.gram_root * centre,
    )

    rows = state.by_row.count
    share = (by_column.weight + by_column.weight.mean() / rows) / rows
    cut_share = 1 - by_column.kept.sum() / max(by_column.seen.sum(), 1)
    cut = model.cut if model.cut == NARROW_CUT else best_cut(cut_share)
    growth = float(np.median(model.noise / noise)) ** 2
    size = state.census.size
    row_size = model.row_size if size is None else max(size * growth / n, 1.0)
    new = replace(
        new,
        noise=noise,
        loading_variance=(by_column.seen > 0) * _between(model.loading_variance, loadings.posterior_variance, length),
        share=_between(model.share, share, length),
        cut=_between(model.cut, cut, length),
        row_prior=row_prior,
        length=length,
        row_size=_between(model.row_size, row_size, length),
    )
    return Step(new, 0.5 * (float(loadings.gain.sum()) + noise_gain))
