"""One pass over the rows: fit each to V while it is in cache, and add up what V's own step needs."""

from typing import Any, NamedTuple

import numpy as np

from ..kernels.entries import LEAST_FREEDOM, Ask, Dense, Operand, conjugate, squared
from ..kernels.protocols import Array, Sums
from ..model.comm import Communicator
from . import noise
from .model import Model, RowState
from .scores import Regression, pairs
from .source import Source

TILE_ENTRIES = {True: 2_000_000, False: 400_000}  # by `even`. Large, as each tile costs hundreds of small calls
PACKED_NUMBERS, PACKED_RANK = 1 << 22, 8  # whole covariances of the scores are stored if either holds
POOR = 0.8  # a row that keeps less than this share of its entries is tried again
SUSPECT = 2.5  # and so is one whose log variance is this many spreads above the others'
LOPSIDED = 0.6  # a row that keeps less than this share of all columns needs a Hessian of its own
QUIET_LEVERAGE = 0.25  # a row gains no more by seeming quiet, or V would fit it ever better
DOMINANT = 0.4  # with a row of more leverage, so does each column


class Totals(NamedTuple):
    """Sums over all rows that vote. B is the scores times the model's whitener, and E the kept residuals."""

    voters: Any
    moved: Any  # the squared change of L through the scores, in σ²; no row counts for more than its own error
    lopsided: Any  # rows
    restless: Any  # rows that V depends on, and whose noise is still falling
    infinite: Any  # rows with an infinite entry
    kurtosis: Any
    kept: np.ndarray  # each column's entries
    seen: np.ndarray
    squares: np.ndarray  # each column's Σ|E|²/row²
    posterior: np.ndarray  # the variances of the scores, each row by the prior's weight in it
    slope: np.ndarray  # BᴴE/row²
    gram: np.ndarray  # BᴴB/row², each row by its kept share
    strength: np.ndarray  # the same before the prior has shrunk the scores
    covariance: np.ndarray  # of the scores over row², packed for each column; if even, one diagonal for all
    hessians: np.ndarray  # packed BᴴB/row² of each column; empty if even
    image: np.ndarray  # QᴴZᴴZ for the probe Q and the normalised residual Z


_REAL = Totals._fields[: Totals._fields.index("slope")]


def stores_packed(model: Model, m: int) -> bool:
    return not model.even and (model.rank <= PACKED_RANK or m * model.rank**2 <= 2 * PACKED_NUMBERS)


def quietly() -> Any:
    """A wild entry's square may overflow. It is then cut."""
    return np.errstate(over="ignore", invalid="ignore")


class Sweep:
    """`cold` ignores the scores that the rows have, and `retry` gives badly fitting rows further starts."""

    def __init__(self, source: Source, model: Model, state: RowState, m: int, cold: bool, retry: bool) -> None:
        self.source, self.model, self.state, self.cold, self.retry = source, model, state, cold, retry
        self.device, self.xp = source.device, source.device.xp
        self.rows = rows = Regression(self.device, model)
        up, ordinary = self.device.upload, model.columns.ordinary
        self.wide = np.result_type(rows.dtype, np.float64)
        self.scale, self.turn, self.whitener = up(1 / model.noise), up(model.turn), up(model.whitener)
        self.ordinary = None if ordinary is None else up(widened(ordinary / model.noise), rows.real)
        self.balance = np.sqrt(model.share.mean() / model.share)
        self.probe = Operand.of(self.device, model.probe * self.balance[:, None], rows.dtype)
        self.packed = stores_packed(model, m)

    def tile(self, index: slice | np.ndarray) -> tuple[Dense, Array, Array]:
        with quietly():
            return self.source.read(index, self.ordinary).whitened(self.scale, self.model.columns.fill, self.rows.dtype)

    def resumed(self, index: Any) -> tuple[Array, Array, Array]:
        """Scores, raw variance and its degrees of freedom, as the last pass left them."""
        state, rows = self.state, self.rows
        raw, freedom = (a[index].astype(rows.real) for a in (state.variance, state.freedom))
        return (state.U[index] @ self.turn).astype(rows.dtype), raw / self.model.rows.centre, freedom

    def _start(self, tile: Dense, seen: Array, span: slice) -> tuple[Array, Array]:
        xp, rows, law = self.xp, self.rows, self.model.rows
        u, raw, freedom = (*rows.afresh(tile, seen), seen - rows.freedom) if self.cold else self.resumed(span)
        variance = rows.variance(raw, freedom, u)
        if self.retry:
            kept = rows.sieve(tile, u, variance, self.model.cut).number
            chance = law.diversity + (law.kurtosis - 1) / xp.maximum(freedom, 1)
            poor = xp.flatnonzero((kept < POOR * seen) | (raw > xp.exp(SUSPECT * xp.sqrt(chance))))
            if len(poor):
                u[poor], variance[poor] = rows.retried(tile.take(poor), seen[poor], u[poor], variance[poor])
        return u, variance

    def _normaliser(self, variance: Array, freedom: Array) -> Array:
        """The square of the factor that would give a row of pure noise the length of a whole one."""
        length = (self.rows.n - self.model.rank) / self.rows.retained
        return (freedom > 0).astype(self.rows.real) * length / self.xp.maximum(freedom, 1) / variance

    def _work(self, span: slice, U: Array) -> Sums:
        xp, rows, model, state, n = self.xp, self.rows, self.model, self.state, self.rows.n
        tile, seen, total = self.tile(span)
        u, variance = self._start(tile, seen, span)
        # A row of zeros, such as a pixel outside a mask, has no noise and says nothing of the others'.
        vote = (seen > 0 if self.ordinary is not None else (seen > 0) & (total > 0)).astype(rows.real)
        of_v = squared((u @ self.whitener).astype(rows.dtype)) @ rows.ones * vote
        variance = xp.maximum(variance, xp.minimum(of_v / QUIET_LEVERAGE, 1.0))
        u, step, moved = rows.judged(tile, u, variance)
        u, weight = u * vote[:, None], 1 / variance
        shrinkage, b = step.pull * rows.variances(step), (u @ self.whitener).astype(rows.dtype)
        taken, left = model.rank - shrinkage @ rows.ones, vote * xp.maximum(1 - of_v * weight, LEAST_FREEDOM)
        normal = self._normaliser(variance, left * xp.maximum(step.sieved.number - taken, 0))
        ask = Ask(vote, b * weight[:, None], self.probe, normal, entries=not model.even)
        sieved, tally, both = tile.sums(u, rows.V, variance, model.cut, ask)
        share, freedom = sieved.number / n, left * xp.maximum(sieved.number - taken, 0)
        raw, short = sieved.squares / xp.maximum(freedom, 1e-3) / rows.retained, sieved.number < rows.needed(seen)
        raw = xp.where(short, variance * noise.growth(xp, sieved.number, seen), raw)
        state.variance[span], state.freedom[span] = xp.minimum(raw, noise.VAST), xp.where(short, vote * seen, freedom)
        U[span], state.seen[span] = u, seen
        state.doubt[span] = rows.doubt(step, variance, of_v, self.packed) * vote[:, None]

        heft = (vote * share * weight)[:, None]
        unshrunk = (u + step.pull * (u - rows.mean) / xp.maximum(share, 1 / n)[:, None]) @ self.whitener
        if model.even:
            covariance, hessians = ((vote * share)[None] @ step.inverse).T, b[:0]
        else:
            covariance = tile.under(step.inverse * vote[:, None], sieved.kept)
            hessians = tile.under(pairs(b, rows.index) * weight[:, None], sieved.kept)
        return Totals(
            voters=vote.sum(),
            moved=vote @ xp.minimum(moved, model.rank),
            lopsided=vote @ ((share < LOPSIDED) | (of_v * weight > DOMINANT)).astype(rows.real),
            restless=vote @ ((of_v * weight > DOMINANT) & (raw * weight < 0.5)).astype(rows.real),
            infinite=(total == float("inf")).sum(),
            kurtosis=vote @ (tally.fourths * sieved.number / xp.maximum((sieved.squares * weight) ** 2, 1e-20)),
            kept=tally.kept,
            seen=tally.seen,
            squares=tally.squares,
            posterior=vote @ shrinkage * rows.prior_variance,
            slope=both[: model.rank],
            gram=conjugate(b).T @ (b * heft),
            strength=conjugate(unshrunk).T @ (unshrunk * heft),
            covariance=covariance,
            hessians=hessians,
            image=both[model.rank :],
        )

    def run(self, comm: Communicator) -> Totals:
        xp, model, state, (m, n) = self.xp, self.model, self.state, self.source.shape
        k, is_complex = model.rank, model.columns.complex
        width = 1 + (k * (k + 1) // 2 * (1 + is_complex) if self.packed else k)
        U = state.U if state.U.shape[1] == k else xp.empty((m, k), dtype=self.wide)
        if state.doubt.shape != (m, width):
            state.forget_doubt(xp)
            state.doubt = xp.empty((m, width), dtype=np.float32)

        def work(span: slice) -> Sums:
            with quietly():
                return tuple(a.reshape(1) if not a.ndim else a for a in self._work(span, U))

        # A tile outweighs the sums that it adds to, and its rows' Hessians count as entries.
        depth, hessian = (2 * k + 8, 0) if model.even else (k * k, k * k // 2)
        spans = self.device.spans(m, self.source.stored + hessian + 1, 0, max(TILE_ENTRIES[model.even], 2 * depth * n))
        totals = Totals(*comm.total(self.device, *self.device.sweep(work, spans)))
        state.U, real = U, {name: getattr(totals, name).real for name in _REAL}
        real |= {name: real[name].item() for name in _REAL[: _REAL.index("kept")]}
        return totals._replace(**real, image=totals.image * self.balance)

    def residual(self, index: slice | np.ndarray) -> Any:
        """The kept residuals of some rows, scaled so that pure noise would have unit variance throughout."""
        rows, tile = self.rows, self.tile(index)[0]
        with quietly():
            u, raw, freedom = self.resumed(index if isinstance(index, slice) else self.device.upload(index))
            variance = rows.variance(raw, freedom, u)
            E = rows.sieve(tile, u, variance, self.model.cut).residual
        E *= tile.by_row(self.xp.sqrt(self._normaliser(variance, freedom)))
        E *= tile.by_column(self.device.upload(self.balance, rows.real))
        return tile.matrix(E)


def widened(ranges: np.ndarray) -> np.ndarray:
    """By a little, as the data is rounded on its way to the same units."""
    margin = 1e-6 * np.abs(ranges).max(axis=0)
    return np.stack([ranges[0] - margin, ranges[1] + margin])
