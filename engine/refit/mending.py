"""A component that few rows carry can be caught with wrong loadings in some columns.

Those rows' entries there are then cut as outliers, so no step corrects them. A regression that cuts nothing does.
"""

import numpy as np

from ..kernels.entries import squared
from .components import SHARERS
from .model import Model
from .passes import WORST_ROWS, Passes
from .sweep import quietly
from .update import rebased

CARRIED = 0.5  # of a component by the rows of most leverage, and of their entries in a column by what is cut
ROUNDS = 20  # of reweighting, towards the least absolute deviations


def _corrections(B: np.ndarray, R: np.ndarray, cut: float) -> np.ndarray | None:
    """For each column, in B's basis. B holds some rows of orthonormal scores, and R their residuals in σ."""
    shares, W = np.linalg.eigh(B.conj().T @ B)
    W = W[:, shares > CARRIED]
    sizes = np.sqrt(squared(B @ W).sum(axis=1))
    if not W.size or len(B) <= SHARERS:
        return None
    # No row has more say than the tenth, or one large row's own outlier would do.
    say = np.minimum(1, np.sort(sizes)[-SHARERS] / np.maximum(sizes, 1e-300))
    A, seen, R, out = B @ W, ~np.isnan(R), np.nan_to_num(R), np.zeros((R.shape[1], len(W)), B.dtype)
    weight, lost = (say * sizes) ** 2, squared(R) > cut
    for j in np.flatnonzero((weight @ lost > CARRIED * (weight @ seen)) & (lost.sum(axis=0) >= SHARERS)):
        c = np.zeros(W.shape[1], B.dtype)
        for _ in range(ROUNDS):
            root = np.sqrt(say * seen[:, j] / np.maximum(np.abs(R[:, j] - A @ c), 1))
            c = np.linalg.lstsq(A * root[:, None], R[:, j] * root)[0]
        out[j] = W @ c * (weight @ (seen[:, j] & (squared(R[:, j] - A @ c) > cut)) < 0.5 * weight @ lost[:, j])
    return out if out.any() else None


def mended(fit: Passes) -> Model | None:
    """The model with such loadings corrected, or None if it has none."""
    model, device, sweep = fit.model, fit.device, fit.sweep()
    if fit.source.rows.sparse or not model.rank or fit.m < 2 * WORST_ROWS:
        return None
    leverage = device.download(fit.state.doubt[:, -1])
    own = (
        np.argpartition(-leverage, WORST_ROWS)[:WORST_ROWS] if len(leverage) > WORST_ROWS else np.arange(len(leverage))
    )
    top = np.sort(np.concatenate(fit.comm.gather(leverage[own])))[-WORST_ROWS:]
    if top.sum() < CARRIED:
        return None
    own = np.sort(own[leverage[own] >= top[0]])
    u, raw, _ = map(device.download, sweep.resumed(device.upload(own)))
    with quietly():
        spread = np.sqrt(np.maximum(raw, 1))[:, None]
        parts = u @ model.whitener / spread, (device.download(sweep.tile(own)[0].y) - u @ model.V.T) / spread
    B, R = map(np.vstack, zip(*fit.comm.gather(parts), strict=True))

    def corrected() -> Model | None:
        change = _corrections(B, R, model.cut)
        if change is None:
            return None
        V, total = model.V + change @ model.whitener.T, np.linalg.inv(model.whitener)
        return rebased(model, V, model.mean, np.diag(np.sqrt(model.variance)), total)

    return fit.comm.decide(corrected)
