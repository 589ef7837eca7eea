"""Proposals to change the rank. A sweep then shows whether the objective falls."""

import math
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from ..kernels.entries import squared
from ..kernels.fitting.problem import LEAST_FREEDOM, TINY
from .directions import DEEPEST, Directions, residual_shape
from .model import LEAST_VARIANCE, Model, rebased, triangle
from .objective import component_cost, energy_of
from .sweep import KEPT, SEEN, State
from .update import FASTEST_FALL

OFFSET = 100.0  # times its variance is the squared mean of a score that is an offset
BLOCK = 0.02  # the rows that carry a block of outliers lose at least this much more of their entries than others do


def most_rank(state: State) -> int:
    """The rank at which the factors would hold four fifths as many numbers as were observed."""
    m, n, observed = state.by_row.count, np.count_nonzero(state.by_column.seen), state.by_column.seen.sum()
    discriminant = (m + n) ** 2 - 4 * 0.8 * observed
    return max(1, int(min(min(m, n) - 1, (m + n - math.sqrt(max(discriminant, 0))) / 2)))


def grown(model: Model, added: Directions) -> Model:
    """With more components, whose scores start at zero, and without the noise that they explain."""
    count, (m, n) = len(added.values), added.shape
    left = max((m * n - float(added.values @ added.values)) / (max(m - count, 1) * max(n - count, 1)), FASTEST_FALL)
    energy = left * np.maximum(energy_of(added.values / left**0.5, m, n), math.sqrt(m * n))
    # Each column keeps what its own residual shows, as far as the new directions leave it any freedom to show that.
    freedom = np.maximum(1 - model.for_rows.leverage - squared(added.vectors).sum(axis=1), 0)
    explained = squared(added.vectors) @ (added.values**2 / m - 1)
    own = np.clip(1 - (explained + LEAST_FREEDOM * (1 - left)) / (freedom + LEAST_FREEDOM), left / 2, 1)
    noise = np.maximum(model.noise * np.sqrt(own), model.columns.least_noise)
    loadings = added.vectors * added.unscale[:, None]
    V = np.hstack([model.V, loadings / (np.linalg.norm(loadings, axis=0) + TINY)]) * (model.noise / noise)[:, None]
    scatter = block_diag(np.diag(np.sqrt(model.variance)), np.diag(np.sqrt(energy / m / model.share.mean())))
    gram = block_diag(model.gram_root, np.diag(np.sqrt(energy)))
    wider = replace(
        model,
        turn=np.pad(model.turn, ((0, 0), (0, count))),
        noise=noise,
        row_size=model.row_size / left,
        afresh=left < DEEPEST or added.of_few,
    )
    return rebased(wider, V, np.pad(model.mean, (0, count)), scatter, gram)


def _projected(model: Model, axes: np.ndarray, rank: int, as_noise: bool = True) -> Model:
    """With only the first `rank` of these unitary `axes` among the whitened scores B. What the others varied by
    may become noise."""
    keep, lost = model.whitener @ axes[:, :rank], model.whitener @ axes[:, rank:]
    loadings, spread = model.V @ model.gram_root.T @ axes.conj(), np.sqrt(model.variance - LEAST_VARIANCE)[:, None]
    growth = np.sqrt(1 + as_noise * squared(loadings[:, rank:] @ (spread * lost).T).sum(axis=1))
    narrower = replace(model, turn=model.turn @ keep, noise=model.noise * growth)
    scatter = np.sqrt(model.variance)[:, None] * keep
    return rebased(narrower, loadings[:, :rank] / growth[:, None], model.mean @ keep, scatter, np.eye(rank))


def reduced(model: Model, rank: int) -> Model:
    """With only its strongest components."""
    return _projected(model, np.eye(model.rank), rank)


def without_lone_columns(state: State, model: Model, most: int) -> Model | None:
    """Where a component would not stand without one certain column, the model in which it is that column's own noise,
    for at most `most` columns. The likelihood is nearly flat between the two, so steps would take long to get there."""
    if not 0 < model.rank < len(model.V):
        return None
    shape, leverage = residual_shape(state), squared(model.V).sum(axis=1)
    loadings = model.gram_root @ model.V.T
    offsets, variances = squared(model.V @ model.mean), squared(model.V) @ model.variance
    has_the_offset = offsets > OFFSET * (variances + offsets[np.argsort(offsets)[:-1]].sum())
    suspects = np.flatnonzero((leverage > 0.5) & ~has_the_offset)
    left = np.array([np.linalg.svd(np.delete(loadings, j, axis=1), compute_uv=False)[-1] ** 2 for j in suspects])
    weakest = 0.5 * model.energies[-1]
    lone = [
        j
        for energy, j in sorted(zip(left, suspects, strict=True))
        if energy < weakest and component_cost(energy, *shape) > 0
    ][:most]
    if not lone:
        return None
    axes, values, _ = np.linalg.svd(triangle(np.delete(loadings, lone, axis=1).conj().T).conj().T)
    return _projected(
        model, axes, max(int(np.count_nonzero(component_cost(values**2, *shape) < 0)), model.rank - len(lone))
    )


def with_steady_offset(model: Model) -> Model | None:
    """An offset that is mostly one column's is a component that this column carries alone, but which cannot go. Its
    score would take in the column's noise and outliers. Returns the model in which those are the column's again."""
    leverage = squared(model.V).sum(axis=1)
    j = int(np.argmax(np.abs(model.V @ model.mean)))
    if leverage[j] < 0.5:
        return None
    direction = model.V[j].conj() / leverage[j] ** 0.5
    own_variance = 1 / (squared(direction) @ (1 / model.variance))  # given the other scores
    seen_by_others = (1 - leverage[j]) * own_variance > 1
    if seen_by_others or own_variance < 2 * LEAST_VARIANCE or squared(model.V[j] @ model.mean) < OFFSET * own_variance:
        return None
    growth = np.ones(len(model.V))
    growth[j] = np.sqrt(1 + leverage[j] * own_variance)
    scatter, whitened = np.diag(np.sqrt(model.variance)), direction.conj() / np.sqrt(model.variance)
    scatter = scatter - own_variance * np.outer(whitened, direction)
    steady = replace(model, noise=model.noise * growth, afresh=True)
    return rebased(steady, model.V / growth[:, None], model.mean, scatter, model.gram_root)


def without_block(state: State) -> Model | None:
    """A block of outliers is of low rank itself, and may have drawn components. Few rows then carry those, and more
    of their entries are cut all the same. Returns the model without them, for rows that start afresh."""
    model, parameters = state.model, state.rows.parameters
    if not model.rank:
        return None
    B = state.rows.scores @ model.whitener
    # The eigenvectors of the fourth moments are the directions of most and least kurtosis (Cardoso's FOBI).
    axes = np.linalg.eigh(B.conj().T @ (B * squared(B).sum(axis=1)[:, None]))[1]
    carried, cut = squared(B @ axes), 1 - parameters[:, KEPT] / np.maximum(parameters[:, SEEN], 1)
    block = cut @ carried > carried.sum(axis=0) * (cut.mean() + BLOCK)
    if not block.any():
        return None
    axes, rank = axes[:, np.argsort(block, kind="stable")], int(np.count_nonzero(~block))
    unmoved = replace(model, turn=np.eye(model.rank), row_prior=model.row_prior._replace(log_centre=0.0))
    return replace(_projected(unmoved, axes, rank, as_noise=False), afresh=True)


def supported_rank(state: State, model: Model) -> int:
    """How many of the model's components lower the objective."""
    return int(np.count_nonzero(component_cost(model.energies, *residual_shape(state)) < 0))
