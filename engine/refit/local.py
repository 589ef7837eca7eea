"""Components that are outliers in disguise: a block of entries, or what a single column carries.

Both are of low rank, so a convex start takes them for structure.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import null_space

from ..kernels.entries import squared
from . import components
from .finish import EVIDENT, PEERS, WILD
from .model import Model
from .passes import Passes
from .scores import Regression
from .sweep import quietly
from .update import rebased

ALIKE = 3.0  # columns whose noise differs by less are taken to share their units
SILENT, MOST_ROWS = 3.5, 0.4  # a score within so many σ of zero is none; a block has at most this share of the rows
STARTS, STEPS = 4, 12  # of the search for a direction that most rows lack
QUIET, MORE_CUT = 1.5, 0.02  # a block's rows keep their variance within the first, and lose the second of their entries


def without(model: Model, direction: np.ndarray) -> Model:
    """The model whose scores u all have u·direction = 0."""
    keep = null_space(direction.conj()[None])
    spread, total = np.diag(np.sqrt(model.variance)), np.linalg.inv(model.whitener)
    narrower = replace(model, turn=model.turn @ keep)
    return rebased(narrower, model.V @ keep.conj(), model.mean @ keep, spread @ keep, total @ keep)


def _lone_column(model: Model, m: int) -> np.ndarray | None:
    """The direction of a large component that one column carries, which is otherwise like the rest."""
    (n, k), leverage = model.V.shape, squared(model.V).sum(axis=1)
    j = int(leverage.argmax())
    if n < max(PEERS, 4 * k) or k < 2 or not 1 / ALIKE < model.noise[j] / np.median(model.noise) < ALIKE:
        return None
    direction = model.V[j] / leverage[j] ** 0.5
    strength = squared(np.linalg.solve(model.whitener, direction)).sum()
    lone = strength * (1 - leverage[j]) < components.level(m, n, k - 1) ** 2
    large = squared(model.mean @ model.V[j]) > WILD**2
    related = EVIDENT * (k + 3) / m < squared(model.V[j]) @ model.variance - 1
    return direction if lone and large and related else None


def _rare_direction(B: np.ndarray) -> np.ndarray:
    """The unit t for which B·t is sparsest, by reweighted least squares on its l1 norm. B is orthonormal."""
    lengths, found = squared(B).sum(axis=1), []
    for row in np.argsort(-lengths)[(np.geomspace(1, len(B) / 8 + 1, STARTS) - 1).astype(int)]:
        t = B[row].conj() / (lengths[row] ** 0.5 or 1)
        for _ in range(STEPS):
            sizes = np.abs(B @ t)
            weights = 1 / (sizes + 0.1 * np.median(sizes) + 1e-12)
            t = np.linalg.solve(B.conj().T @ (B * weights[:, None]) + 1e-9 * np.eye(len(t)), t)
            t /= np.linalg.norm(t) or 1
        found.append(t)
    return min(found, key=lambda t: np.abs(B @ t).sum())


def _block(fit: Passes) -> np.ndarray | None:
    """The direction of a component that few rows have, and in them only a minority of the entries."""
    model, state = fit.model, fit.state
    live = np.flatnonzero(state.freedom > 0)
    if len(live) < PEERS * model.rank:
        return None
    rows = Regression(fit.device, model)
    U = state.U[live] @ model.turn
    U /= np.sqrt(rows.variance(state.variance[live] / model.rows.centre, state.freedom[live], U))[:, None]
    B, R = np.linalg.qr(U)
    direction = np.linalg.pinv(R) @ _rare_direction(B)
    direction /= np.linalg.norm(direction) or 1
    holders = live[np.abs(U @ direction) > SILENT / model.share.mean() ** 0.5]
    if not 0 < len(holders) <= MOST_ROWS * len(live):
        return None
    trial = Regression(fit.device, without(model, direction))
    tile, seen, _ = fit.sweep().tile(holders)
    tile, seen = tile.having(tile.y.astype(trial.dtype)), seen.astype(trial.real)
    with quietly():
        u, variance = trial.afresh(tile, seen)
        u, variance = trial.retried(tile, seen, u, variance)
        kept = trial.sieve(tile, u, variance, model.cut).number
    quiet = np.median(variance) < QUIET * max(np.median(state.variance[holders]) / model.rows.centre, 1)
    lost = np.median((state.freedom[holders] + model.freedom - kept) / seen)
    return direction if quiet and lost > MORE_CUT else None


def unmasked(fit: Passes) -> Model | None:
    """The sample's model less one such component, or None if it has none."""
    if not fit.model.rank:
        return None
    direction = _lone_column(fit.model, fit.m)
    direction = _block(fit) if direction is None else direction
    return None if direction is None else without(fit.model, direction)
