"""Between two passes, on one host: V's step, the noise of the columns, the prior, and the new basis."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..kernels.entries import squared, unpacked
from . import noise
from .model import Model, RowLaw
from .scores import STABLE, usual_distance
from .sweep import Totals

LEAST_PRIOR = 0.1  # the scores' variance, in their noise's, below which a large row could not break free
MOST_LEVERAGE = 0.9  # of a column on its own fit. Its noise is held that high, or it would become a component
FALL = 1 / 25  # of a column's sum of squares: what V's step is expected to gain is trusted only so far
LEAST_SHARE = 0.01  # of the mean share, for a column that is nearly empty
EXACT_RANK = 32  # beyond it, a Hessian for each row costs more than the further passes that it saves
EXACT_WORK = 5e6  # entries × rank² below which it costs nothing to speak of
EVEN_LEVERAGE = 0.2  # no column has more where one Hessian serves


class Watched(NamedTuple):
    """The sample's rows, as the last pass left them."""

    U: np.ndarray
    variance: np.ndarray
    freedom: np.ndarray


class Progress(NamedTuple):
    change: float  # of L in the last pass, squared, over the squared error that noise causes anyway
    drift: float  # of the noise: the log variance of the column that moved most, beyond chance
    strengths: np.ndarray  # the singular values of the whitened L


def _v_step(model: Model, totals: Totals) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """EM's step. Returns it, each column's gain, and the sum of its entries' leverage through the scores."""
    V, T, k = model.V, model.whitener, model.rank
    if not k:
        return V, np.zeros(len(V)), np.zeros(len(V))
    if model.even:
        relative = totals.kept / max(totals.kept.mean(), 1)
        pulled = relative[:, None] * V * totals.covariance[:, 0].real
        slope = totals.slope.T - pulled @ T.conj()
        hessian = totals.gram + T.conj().T @ (totals.covariance.real * T)
        damped = np.maximum(relative, min(1.5, STABLE / model.share.mean()))
        step = slope @ np.linalg.inv(hessian + 1e-9 * np.eye(k)).T / damped[:, None]
    else:
        covariance = unpacked(totals.covariance.T, k).conj()
        pulled = np.einsum("jab,jb->ja", covariance, V)
        # A column with few entries leans on the others: a weak prior, which widens for one that stands out.
        loadings = np.linalg.solve(T, V.T).T
        away = loadings - loadings.mean(axis=0)
        prior = 1 / (squared(away).mean(axis=0) + squared(away) + totals.voters + 1)
        hessian = unpacked(totals.hessians.T, k) + T.conj().T @ covariance @ T
        ridge = prior + 1e-6 * np.einsum("jaa->ja", hessian).real
        slope = totals.slope.T - pulled @ T.conj() - prior * away
        step = np.linalg.solve(hessian + ridge[:, :, None] * np.eye(k), slope[:, :, None])[:, :, 0]
    return step @ T.T, np.maximum((step.conj() * slope).sum(axis=1).real, 0), (pulled * V.conj()).sum(axis=1).real


def _column_noise(model: Model, totals: Totals, gain: np.ndarray, leverage: np.ndarray, kurtosis: float) -> np.ndarray:
    kept, short = totals.kept, totals.kept < 0.5 * totals.seen
    freedom = np.maximum(kept - leverage, 0) * np.maximum(1 - model.rank / np.maximum(kept, 1), 0)
    squares = np.maximum(totals.squares - gain, FALL * totals.squares)
    ratio = squares / np.maximum(freedom, 1e-3) / noise.retained(model.cut, model.columns.complex)
    ratio = np.where(short, noise.growth(np, kept, totals.seen), np.maximum(ratio, FALL**2))
    freedom, log = np.where(short, totals.seen, freedom), np.log(ratio) + 2 * np.log(model.noise)
    centre, diversity = noise.common(log, freedom, kurtosis)
    scale = np.exp(0.5 * (centre + noise.shrunk(np, log - centre, freedom, diversity, kurtosis)))
    own = np.clip(leverage / np.maximum(kept, 1), 0, 0.999)
    odds = own / (1 - own) * (1 - MOST_LEVERAGE) / MOST_LEVERAGE
    alike = model.noise * min(1.0, float(np.median((scale / model.noise)[freedom > 0])) if freedom.any() else FALL)
    scale = np.maximum(scale, alike * np.sqrt(np.minimum(odds, 4)))
    return np.maximum(np.where(freedom > 0, scale, alike), model.columns.floor)


def _prior(model: Model, watched: Watched, posterior: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The scores' mean, and a root R of their covariance RᴴR. Rows that lie far out count for less."""
    U = watched.U[watched.freedom > 0] if (watched.freedom > 0).any() else watched.U
    distance = squared(U - model.mean) @ (1 / model.variance)
    usual = max(usual_distance(model.rank), 4 * float(np.median(distance)))
    weight = usual / np.maximum(distance, usual)
    mean = weight @ U / weight.sum()
    root = np.linalg.qr((U - mean) * np.sqrt(weight / len(U))[:, None], mode="r") if model.rank else U[:0]
    return mean, np.vstack([root, np.diag(np.sqrt(posterior))])


def rebased(model: Model, V: np.ndarray, mean: np.ndarray, spread: np.ndarray, total: np.ndarray) -> Model:
    """The model for whitened loadings V, in the standard basis.

    `spread` and `total` are roots of the scores' covariance and of their weighted Gram matrix. These, `mean`
    and `model.turn` refer to V's columns.
    """
    if not V.shape[1]:
        return replace(model, V=V, mean=mean, variance=np.zeros(0), whitener=np.zeros((0, 0)))
    Q, R = np.linalg.qr(V)
    _, sizes, axes = np.linalg.svd(np.vstack([spread @ R.T, np.zeros_like(R)]), full_matrices=False)
    turn = R.T @ axes.conj().T
    _, strengths, principal = np.linalg.svd(np.vstack([total @ turn, np.zeros_like(R)]), full_matrices=False)
    return replace(
        model,
        V=Q @ axes.T,
        mean=mean @ turn,
        variance=np.maximum(sizes**2, LEAST_PRIOR),
        turn=model.turn @ turn,
        whitener=principal.conj().T / np.maximum(strengths, 1),
    )


def _root(G: np.ndarray) -> np.ndarray:
    values, W = np.linalg.eigh(G)
    return np.sqrt(np.maximum(values, 0))[:, None] * W.conj().T


def is_even(V: np.ndarray, share: np.ndarray, entries: float, lopsided: bool) -> bool:
    """Whether one Hessian serves all rows and one all columns, or must."""
    k = V.shape[1]
    if k > EXACT_RANK or entries * k * k < EXACT_WORK:
        return k > EXACT_RANK
    return bool(not lopsided and share.min() > STABLE and squared(V).sum(axis=1).max() < EVEN_LEVERAGE)


def advance(model: Model, totals: Totals, watched: Watched, m: int, edge: float) -> tuple[Model, Progress]:
    """`edge` is the singular value below which a component is dropped."""
    (n, k), voters = model.V.shape, max(totals.voters, 1)
    kurtosis = max(2.0 if model.columns.complex else 3.0, totals.kurtosis / voters)
    step, gain, leverage = _v_step(model, totals)
    scale = _column_noise(model, totals, gain, leverage, kurtosis)
    V = (model.V + step) * (model.noise / scale)[:, None]
    share = np.maximum(totals.kept / voters, LEAST_SHARE * max(totals.kept.mean(), 1) / voters)

    mean, spread = _prior(model, watched, totals.posterior / voters)
    total = _root(totals.strength) @ np.linalg.inv(model.whitener)
    strengths, keep = np.zeros(0), np.eye(k)
    if k:
        R = np.asarray(np.linalg.qr(V * np.sqrt(share / share.mean())[:, None], mode="r"))
        _, strengths, axes = np.linalg.svd(total @ R.T)
        if (strengths < edge).any():
            axes = axes[strengths >= edge]
            keep, V = R.T @ axes.conj().T, V @ (np.linalg.pinv(R, 1e-15) @ axes.T)
    new = rebased(replace(model, turn=keep), V, mean @ keep, spread @ keep, total @ keep)

    centre, diversity = noise.common(np.log(watched.variance + noise.TINY, dtype=float), watched.freedom, kurtosis)
    floor, rested = (float(np.median(model.columns.floor / each)) ** 2 for each in (scale, model.noise))
    sizes = squared(watched.U @ new.turn).sum(axis=1) / n
    size = float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0
    new = replace(
        new,
        noise=scale,
        share=share,
        rows=RowLaw(max(math.exp(centre), rested, 1e-12), diversity, kurtosis, max(size, 1e-20), floor),
        cut=noise.cut_for(1 - totals.kept.sum() / max(totals.seen.sum(), 1), model.columns.complex),
        even=is_even(new.V, share, totals.seen.sum(), totals.lopsided > 0),
    )
    chance = np.sqrt((kurtosis - 1) / np.maximum(totals.kept, 1))
    drift = float(np.maximum(np.abs(2 * np.log(scale / model.noise)) - chance, 0).max())
    return new, Progress((totals.moved + gain.sum()) / (max(k, 1) * (m + n)), drift, strengths)
