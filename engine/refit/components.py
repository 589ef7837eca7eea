"""The rank: a component counts if it stands above the largest singular value of pure noise.

That edge is Marchenko and Pastur's, and it holds once rows and columns are both whitened (Landa, Zhang and Kluger).
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ..kernels.entries import squared
from .model import Model
from .sweep import Totals
from .update import rebased

MARGIN, CHANCE = 1.07, 0.7  # the edge is raised by this factor for the model's faults, and this term for chance
DROP = 0.96  # of that level: a component leaves below it
WHOLE_SPECTRUM = 100  # columns up to which all singular values are computed
PROBES, POWER_STEPS = 8, 3
HOLLOW = 0.6  # a median singular value below this share of pure noise's shows that σ still holds signal
PICKED = 1.15  # rows that were picked for fitting badly must clear the level by this much more
SHARERS = 10  # so many rows must share a direction before it is structure


class Directions(NamedTuple):
    values: np.ndarray  # singular values of the normalised residual, largest first
    vectors: np.ndarray  # n × count: the residual is about left · values · vectorsᵀ

    def only(self, which: Any) -> "Directions":
        return Directions(self.values[which], self.vectors[:, which])


def edge(m: int, n: int, k: int) -> float:
    return math.sqrt(max(m - k, 1)) + math.sqrt(max(n - k, 1))


def level(m: int, n: int, k: int) -> float:
    """The singular value above which a component joins the k that there are."""
    return MARGIN * edge(m, n, k) + CHANCE


def most_rank(m: int, n: int, observed: float) -> int:
    """The rank at which the factors would hold four fifths as many numbers as were observed."""
    root = (m + n) ** 2 - 4 * 0.8 * observed
    return max(1, min(min(m, n) - 1, int((m + n - math.sqrt(max(root, 0))) / 2)))


def spectrum(Z: Any, width: int, rng: np.random.Generator) -> tuple[np.ndarray, Directions]:
    """The leading left vectors and directions of a dense or a sparse matrix; all directions if it is narrow."""
    if Z.shape[1] <= max(WHOLE_SPECTRUM, width):
        Q = np.eye(Z.shape[1], dtype=Z.dtype)
    else:
        Q = rng.standard_normal((Z.shape[1], width)).astype(Z.dtype)
        for _ in range(POWER_STEPS):
            Q = np.linalg.qr(((Z @ Q).conj().T @ Z).conj().T)[0]
    B = (Z @ Q).astype(np.result_type(Z.dtype, float))
    squares, W = np.linalg.eigh(B.conj().T @ B)
    values, W = np.sqrt(np.maximum(squares[::-1], 0)), W[:, ::-1]
    return B @ (W[:, :width] / np.maximum(values[:width], 1e-10)), Directions(values, (Q @ W).conj())


def _extent(vectors: np.ndarray) -> np.ndarray:
    """The share of its entries that carry each vector: 1 for a normal one, 3p for a block of the share p."""
    power = squared(vectors)
    return 3 * power.sum(axis=0) ** 2 / np.maximum((power**2).sum(axis=0), 1e-300) / len(vectors)


def standing_out(Z: Any, k: int, rng: np.random.Generator) -> tuple[Directions, Directions]:
    """Of the normalised residual Z at rank k: the directions to add now, and all that were found."""
    m, n = Z.shape
    left, found = spectrum(Z, max(PROBES, k) + 4, rng)
    least, free = level(m, n, k), min(m, n) - k
    if len(found.values) == n and free > 2:
        # Many components of like size lift σ so far that none stands out. The rest of the spectrum shows it.
        hollow = found.values[free // 2] / math.sqrt(max(m, n) - k - free / 3)
        least *= max(hollow / HOLLOW, 0.1) if hollow < HOLLOW else 1
    above = np.flatnonzero(found.values[: left.shape[1]] > least)
    return found.only(above), found


def shared_by_few(Z: Any, k: int, rng: np.random.Generator) -> Directions:
    """Directions that the worst-fitting rows Z have in common. Among all rows they would drown."""
    m, n = Z.shape
    left, found = spectrum(Z, PROBES, rng)
    found = found.only(slice(left.shape[1]))
    return found.only((found.values > PICKED * level(m + k, n, k)) & (_extent(left) * m >= SHARERS))


def probed(model: Model, totals: Totals) -> tuple[Directions, np.ndarray]:
    """What a pass over all rows saw along its probe, from below (Nyström's estimate), and where to look next."""
    Q, slope = model.probe, totals.slope * np.sqrt(model.share.mean() / model.share)
    if not Q.shape[1]:
        return Directions(np.zeros(0), Q), Q
    # V's own error shows in the residual too, along the scores. V's step takes it out.
    image = totals.image - (slope @ Q).conj().T @ np.linalg.pinv(totals.gram, 1e-9) @ slope
    squares, W = np.linalg.eigh(image @ Q)
    usable = squares > 1e-4 * max(squares.max(), 1e-30)
    root = (W[:, usable] / np.sqrt(squares[usable])).conj().T @ image
    _, values, vectors = np.linalg.svd(root, full_matrices=False)
    # A power step. The noise's own eigenvalues lie about this shift, so that it nearly cancels them.
    m, n = totals.voters, len(Q)
    return Directions(values, vectors.T), (image - (m + n - math.sqrt(m * n)) * Q.conj().T).T


def probing(model: Model, directions: np.ndarray, rng: np.random.Generator) -> Model:
    """The model with a probe that starts from these directions."""
    n, k = model.V.shape
    width = min(max(PROBES, k // 2), n - k)
    start = np.hstack([directions, rng.standard_normal((n, width))])[:, :width]
    return replace(model, probe=np.linalg.qr(np.hstack([model.V, start]))[0][:, k:].conj())


def grown(model: Model, added: Directions, m: int) -> Model:
    """With more components, whose scores start at zero under a wide prior."""
    count, mean_share = len(added.values), model.share.mean()
    V = np.hstack([model.V, added.vectors * np.sqrt(mean_share / model.share)[:, None]])
    values = np.maximum(added.values, math.sqrt(m))
    spread = block_diag(np.diag(np.sqrt(model.variance)), np.diag(values / math.sqrt(m * mean_share)))
    total = block_diag(np.linalg.inv(model.whitener), np.diag(values))
    wider = replace(model, turn=np.pad(model.turn, ((0, 0), (0, count))))
    return rebased(wider, V, np.pad(model.mean, (0, count)), spread, total)
