"""Where the residual holds more than noise: in a sample's whole spectrum, along a probe, or in a few rows."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..kernels.entries import real_type, squared
from ..kernels.fitting.problem import TINY
from ..model.summary import stacked
from .model import Model
from .objective import component_cost, edge, energy_of
from .rows import excess_variance, kept_residual
from .sweep import FREEDOM, Source, State

PROBES, POWER_STEPS = 8, 2  # the fewest directions that are looked for, and the steps that refine them
LARGEST_JUMP = 0.4  # of the dimensions that are left: with more at once, the columns' noise cannot be told
DEEPEST = 0.2  # of the noise's variance: weaker directions wait until the outliers at their level have been cut
FEWEST_ROWS = 200  # in which a direction can be told from noise: those of a sample, or the noisiest of all
PEERS = 10  # the fewest rows or columns that make a pattern


class Directions(NamedTuple):
    """Of a residual that is scaled so that pure noise would have unit variance."""

    values: np.ndarray  # its singular values, largest first
    vectors: np.ndarray  # n × count, orthonormal: it is about left · values · vectorsᵀ
    unscale: np.ndarray  # takes such a vector to loadings in whitened columns
    shape: tuple[float, float]  # the degrees of freedom that the fit leaves on each side

    of_few: bool = False  # whether only a few rows have them

    def leading(self, count: int) -> "Directions":
        return self._replace(values=self.values[:count], vectors=self.vectors[:, :count])


def residual_shape(state: State) -> tuple[float, float]:
    """The degrees of freedom that the fit leaves on each side."""
    model = state.model
    return max(state.by_row.count - model.rank, 1), max(
        np.count_nonzero(state.by_column.seen) - model.for_rows.determined.sum(), 1
    )


def _orthonormal(A: np.ndarray) -> np.ndarray:
    """A basis of A's range, from its Gram matrix. Directions that are lost in rounding become zero."""
    wide = A.astype(np.result_type(A.dtype, float))
    squares, W = np.linalg.eigh(wide.conj().T @ wide)
    return A @ (W * (squares > 1e-11 * squares[-1]) / np.sqrt(np.maximum(squares, TINY))).astype(A.dtype)


def spectrum(Z: Any, width: int, rng: np.random.Generator, graded: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """The leading singular values and directions of a dense or a sparse matrix; all of them if it is narrow.

    If they are `graded` over many orders, the bases come from QR, since a Gram matrix would lose the weak ones."""
    if Z.shape[1] <= 4 * width:
        Q, gram = np.eye(Z.shape[1]), Z.conj().T @ Z
        gram = gram.toarray() if hasattr(gram, "toarray") else gram
    else:
        Q = rng.standard_normal((Z.shape[1], width)).astype(Z.dtype)
        for _ in range(POWER_STEPS + 1 if width < Z.shape[0] or not graded else 1):
            image = ((Z @ Q).conj().T @ Z).conj().T
            Q = np.linalg.qr(image)[0] if graded else _orthonormal(image)
        B = Z @ Q
        gram = B.conj().T @ B
    squares, W = np.linalg.eigh(gram.astype(np.result_type(gram.dtype, float)))
    return np.sqrt(np.maximum(squares[::-1], 0)), (Q @ W[:, ::-1]).conj()


def in_residual(source: Source, state: State, rng: np.random.Generator) -> Directions:
    """Of a sample's residual. Its own sums of squares scale it, since the noise may be a step behind."""
    tile, (m, n) = kept_residual(source, state, slice(0, source.m)), residual_shape(state)
    Z, real = tile.y, real_type(tile.y.dtype)
    counts, left = tile.column_sums((Z != 0).astype(real)), 1 - state.model.for_rows.leverage
    factors = np.sqrt(left / (tile.column_sums(squared(Z)) + left))
    Z *= tile.by_column(factors.astype(real))
    counted = np.minimum(state.rows.parameters[:, FREEDOM], 1)
    lengths = counted * (m * n / (float(counted.sum()) + TINY))
    Z *= tile.by_row(np.sqrt(lengths / (tile.row_sums(squared(Z)) + 1e-20)).astype(real))
    values, vectors = spectrum(tile.matrix(Z), 2 * max(PROBES, state.model.rank), rng)
    return Directions(values, vectors, 1 / (factors * np.maximum(counts, 1)), (m, n))


def worthwhile(found: Directions) -> int:
    """How many of the leading directions lower the objective, each beside the noise that the stronger ones leave."""
    (m, n), before = found.shape, np.arange(min(len(found.values), math.ceil(min(found.shape) * LARGEST_JUMP)))
    values = found.values[: len(before)]
    left = np.maximum((m * n - np.cumsum(values**2) + values**2) / ((m - before) * (n - before)), DEEPEST)
    costs = component_cost(energy_of(values / np.sqrt(left), m - before, n - before), m - before, n - before)
    return int(np.cumprod(costs < 0).sum())


def probed(state: State) -> Directions:
    """What a sweep saw along its probe, from below (Nyström's estimate)."""
    model, sums, (m, n) = state.model, state.by_column, residual_shape(state)
    if not model.probe.shape[1]:
        return Directions(np.zeros(0), model.probe, model.balance, (m, n))
    # V's own error shows in the residual too, along the scores. V's step takes it out.
    probe = model.probe * model.balance[:, None]
    of_v = (sums.slope @ probe).conj().T @ np.linalg.pinv(state.by_row.gram, 1e-9) @ sums.slope
    # As on the sample, each column is scaled by its own sum of squares.
    left = 1 - model.for_rows.leverage
    factors = np.sqrt(left / (sums.squares * sums.weight / np.maximum(sums.kept, 1) + left))
    factors *= math.sqrt((sums.squares.sum() + TINY) / (factors**2 @ sums.squares + TINY))
    image = n * sums.image - of_v / model.share.mean()
    squares, W = np.linalg.eigh(image @ probe)
    usable = squares > 1e-4 * max(squares.max(), TINY)
    root = (W[:, usable] / np.sqrt(squares[usable])).conj().T @ image * factors
    _, values, vectors = np.linalg.svd(root, full_matrices=False)
    return Directions(values, vectors.T, 1 / (factors * np.maximum(sums.weight, 1)), (m, n))


def probing(model: Model, directions: np.ndarray, rng: np.random.Generator) -> Model:
    """The model with a probe that starts from these directions."""
    n, k = model.V.shape
    width = min(max(PROBES, k // 4), n - k)
    start = np.hstack([directions[:, :width], rng.standard_normal((n, width))])[:, :width]
    return replace(model, probe=np.linalg.qr(np.hstack([model.V, start]))[0][:, k:].conj())


def noisiest_rows(source: Source, state: State) -> Any:
    """On rank 0, the residuals of those that are noisier than chance allows, at equal length. None if they are few."""
    comm, n = source.comm, residual_shape(state)[1]
    raw, freedom = source.device.download(state.rows.parameters[:, : FREEDOM + 1]).T
    excess = excess_variance(raw, freedom, state.model.row_prior.freedom)
    own = np.flatnonzero(excess > 1)
    own = own[np.argsort(-excess[own], kind="stable")[:FEWEST_ROWS]]
    chosen = comm.allreduce(np.sort(excess[own]), lambda a, b: np.sort(np.append(a, b))[-FEWEST_ROWS:])
    if len(chosen) < PEERS:
        return None
    tile = kept_residual(source, state, np.sort(own[excess[own] >= chosen[0]]))
    part = tile.matrix(tile.y * tile.by_row(tile.xp.sqrt(n / (tile.row_sums(squared(tile.y)) + 1e-20))))
    return stacked(comm.collect(part if source.rows.sparse else source.device.download(part)))


def shared_by_few(Z: Any, state: State, rng: np.random.Generator) -> Directions:
    """Directions that the `noisiest_rows` have in common. Among all rows they would drown."""
    (m, n), model = residual_shape(state), state.model
    if Z is None:
        return Directions(np.zeros(0), model.V[:, :0], model.balance, (m, n))
    values, vectors = spectrum(Z, PROBES, rng)
    count = worthwhile(Directions(values, vectors, model.balance, (Z.shape[0], n)))
    count = min(count, int(np.count_nonzero(values**2 > Z.shape[0] + PEERS * n / 2)))
    return Directions(np.full(count, edge(m, n)), vectors[:, :count], np.ones(len(vectors)), (m, n), True)


def singular_values(state: State) -> np.ndarray:
    """Those of the whitened X that go with the model's components."""
    (m, n), energies = residual_shape(state), state.model.energies
    return np.sqrt((energies + m) * (energies + n) / np.maximum(energies, math.sqrt(m * n)))
