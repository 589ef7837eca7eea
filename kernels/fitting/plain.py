"""Each row's update in an array library, with a tile's rows side by side. It is the reference for the compiled
twins, and serves small jobs, complex data and sparse data."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from ..entries import Dense, conjugate, real_type, squared
from ..protocols import Array, Device, Sums
from . import problem as p
from .entries import Whitened, tie_floor, whitened
from .inverse import inverted
from .problem import ColumnSums, RowModel, RowSums, Solved, Start


@dataclass
class Batch:
    """Rows in the middle of their update. The arrays after `tile` hold entries, and those from `scores` on, rows."""

    tile: Dense  # of residuals
    precision: Array  # from a known error, or 1. It is 0 for a missing entry
    tested: Array  # the same, but 0 for an ordinary value too
    weights: Array
    inside: Array  # 1 for an entry within the cut, and for a missing one
    scores: Array
    covariance: Array
    log_determinant: Array
    variance: Array
    prior_weight: Array
    raw: Array
    freedom: Array
    seen: Array
    tie_floor: Array

    def take(self, rows: Array) -> tuple["Batch", Array]:
        tile, entries = self.tile.take(rows)
        arrays = [getattr(self, name)[entries if i < 4 else rows] for i, name in enumerate(_ARRAYS)]
        return Batch(tile, *arrays), entries

    def put(self, rows: Array, entries: Array, part: "Batch") -> None:
        self.tile.y[entries] = part.tile.y
        for i, name in list(enumerate(_ARRAYS))[2:-2]:
            getattr(self, name)[entries if i < 4 else rows] = getattr(part, name)


_ARRAYS = [field.name for field in fields(Batch)][1:]


class RowUpdate:
    """A model's operands on a device."""

    threaded = False  # whether a small tile is worth splitting: threads would wait for the interpreter

    def __init__(self, device: Device, model: RowModel) -> None:
        self.device, self.xp, self.model = device, device.xp, model
        self.n, self.k = model.V.shape
        self.dtype, self.real = model.dtype, real_type(model.dtype)
        self.rounding = p.ROUNDING * float(np.finfo(self.real).eps)
        importance, omega = squared(model.V).sum(axis=1) + 1e-9, model.whitener.conj() @ model.whitener.T
        weights, V = (
            np.array([model.loading_variance, importance / importance.sum()]),
            model.V[:, : self.k * model.exact],
        )
        operands = {
            "V": model.V,
            "whitener": model.whitener,
            "probe": model.probe,
            "pairs": p.pairs(V),
            "form": p.quadratic_form(V, packed=True),
            "omega": omega[p.upper(self.k)] if model.exact else np.diagonal(omega).real,
            "mean": model.mean,
            "prior": 1 / model.variance,
            "loading_errors": weights[0],
            "importance": weights[1],
            "left": 1 - model.leverage,
            "predictive": model.predictive,
        }
        *self._arrays, self.ones, self.column_weights = self.held(*operands.values(), np.ones(self.k), weights.T)
        self.V, self.whitener, self.probe, self.pairs, self.form, self.omega, self.mean, self.prior = self._arrays[:8]
        self.left, self.predictive = self._arrays[-2:]

    @cached_property
    def diagonal(self) -> Array:
        """Where a covariance holds it."""
        return self.device.upload(np.diagonal(p.places(self.k)) if self.model.exact else np.arange(self.k))

    def held(self, *arrays: np.ndarray) -> list[Array]:
        return [self.device.upload(a, self.dtype if a.dtype.kind == "c" else self.real) for a in arrays]

    def arrays(self) -> list[Array]:
        """With `numbers`, the operands of the compiled twins, in the order of `cpu_rows.Operands`."""
        return self._arrays

    def numbers(self) -> list[float]:
        model = self.model
        given = model.cut, model.row_freedom, model.row_size, model.resolution, self.rounding
        derived = np.log(model.variance).sum(), model.predictive.mean()
        return [*map(float, (*given, *derived, model.step_tolerance))]

    def distance(self, scores: Array) -> Array:
        return squared(scores - self.mean) @ self.prior

    def prior_weight(self, rows: Batch) -> tuple[Array, Array]:
        """The weight g·√ρ of the scores' prior beside unit noise, which is less for a row that lies far out.
        Also the cost of g, with Laplace's term for integrating it out."""
        xp, freedom = self.xp, p.SCORE_FREEDOM
        determined = (1 / (1 + self.prior * (self.n / xp.maximum(rows.seen, 1.0))[:, None])) @ self.ones
        deviation = xp.sqrt(rows.variance)
        g = (freedom + determined) / (freedom + self.distance(rows.scores) / deviation)
        return g * deviation, freedom * (g - 1 - xp.log(g)) + xp.log(1 + determined / freedom)

    def floor(self, rows: Batch) -> Array:
        xp, model = self.xp, self.model
        size = squared(rows.scores) @ self.ones / self.n
        relative, leverage = size / model.row_size, squared(rows.scores @ self.whitener) @ self.ones
        rounding = xp.maximum(model.resolution * relative, self.rounding**2 * size)
        quietest = xp.maximum(p.QUIETEST * xp.minimum(relative, 1.0), xp.minimum(leverage / p.MOST_LEVERAGE, 1.0))
        return xp.maximum(quietest, xp.maximum(rounding, rows.tie_floor)) + p.TINY

    def noise(self, rows: Batch) -> Array:
        return self.xp.maximum(p.shrunk(self.xp, rows.raw, rows.freedom, self.model.row_freedom)[0], self.floor(rows))

    def tested_squares(self, rows: Batch) -> Array:
        return squared(rows.tile.y) * rows.tested * rows.tile.by_row(1 / rows.variance)

    def weigh(self, rows: Batch, z2: Array, inside: Array) -> None:
        """An entry beyond the cut has the weight 1/z², which is the slope of its cost there."""
        rows.inside = inside.astype(self.real)
        rows.weights = rows.precision * self.xp.maximum(rows.inside, 1 / (z2 + 1))

    def reweigh(self, rows: Batch, cut: float) -> None:
        """Judge each entry by what the others predict for it: one inside the cut has pulled the fit its way, and
        one outside bears the fit's error too."""
        xp, tile, z2 = self.xp, rows.tile, self.tested_squares(rows)
        if not self.model.exact:
            left = tile.by_column(self.left)
            self.weigh(rows, z2, z2 < rows.inside * (cut * left - cut / left) + cut / left)
            return
        leverage = tile.product(p.real_parts(xp, rows.covariance), self.form) * rows.precision
        left_out = z2 / xp.maximum(1 + leverage * (1 - 2 * rows.inside), p.LEAST_FREEDOM)
        # Only the worst entry leaves for its leverage, as it may be why the others look wrong.
        spared = (left_out < tile.by_row(tile.row_maxima(left_out * rows.inside))) & (z2 < cut * rows.inside)
        self.weigh(rows, z2, (left_out < cut) | spared)

    def step(self, rows: Batch, annealing: bool = False) -> Array:
        """Weighted least squares, with the prior. Returns the cost saved. V's error pulls too little to
        matter while `annealing`."""
        xp, tile, u = self.xp, rows.tile, rows.scores
        loading_error, share = tile.times(rows.weights, self.column_weights).T
        prior = rows.prior_weight[:, None] * self.prior
        slope = tile.times(rows.weights * tile.y, conjugate(self.V)) - prior * (u - self.mean)
        if not annealing:
            slope -= loading_error[:, None] * (u @ self.whitener @ conjugate(self.whitener).T)
        ridge = prior + self.rounding * (share[:, None] + 1 / self.n)  # for a row with too few entries
        if self.model.exact:
            hessian = tile.times(rows.weights, self.pairs) + loading_error[:, None] * self.omega
            rows.covariance, change, rows.log_determinant = inverted(self.device, hessian, ridge, slope)
            image = tile.product(change, self.V)
        else:
            hessian = share[:, None] + loading_error[:, None] * self.omega + ridge
            rows.covariance, rows.log_determinant = 1 / hessian, xp.log(hessian).sum(axis=1)
            change = slope * rows.covariance
            image = tile.product(change, self.V)
            curvature = tile.row_sums(rows.weights * squared(image)) + (ridge * squared(change)).sum(axis=1)
            curvature += loading_error * (squared(change) @ self.omega)
            length = (conjugate(change) * slope).real.sum(axis=1) / (curvature + p.TINY)
            change, image = change * length[:, None], image * tile.by_row(length)
        rows.scores, tile.y = u + change, tile.y - image
        return (conjugate(change) * slope).real.sum(axis=1)

    def measure(self, rows: Batch, cut: float) -> tuple[Array, Array]:
        """The row's mean squared residual and its degrees of freedom. Returns how many entries it keeps, and whether
        those are too few."""
        xp, tile = self.xp, rows.tile
        kept = rows.seen - tile.row_sums(1 - rows.inside)
        squares = tile.row_sums(squared(tile.y) * rows.precision * rows.inside)
        determined = self.k - rows.prior_weight * (rows.covariance[:, self.diagonal].real @ self.prior)
        freedom = xp.maximum(kept - determined, p.LEAST_FREEDOM * kept)
        # Unless most of the entries agree, the cut is too narrow.
        short = 2 * kept < xp.minimum(rows.seen + determined, 2 * rows.seen) - 0.5
        rows.raw = xp.where(short, cut * rows.variance / p.MEDIAN, squares / (freedom + p.TINY))
        rows.freedom = xp.where(short, rows.seen, freedom)
        return kept, short

    def _annealing_step(self, rows: Batch) -> Array:
        """A row that is noisier than the prior expects may be hiding outliers, so its cut goes on closing in."""
        xp, before = self.xp, rows.variance
        self.step(rows, annealing=True)
        short = self.measure(rows, p.NARROW_CUT)[1]
        rows.raw = rows.raw / p.NARROW_RETAINED
        variance = self.noise(rows)
        suspect = variance > 1 + p.SUSPECT * xp.sqrt(2 / self.model.row_freedom + 2 / (rows.freedom + 1))
        going = ~short & (suspect | (variance < p.SLOWEST_FALL * before))
        falling = xp.clip(variance, p.FASTEST_FALL * before, p.SLOWEST_FALL * before)
        rows.variance = xp.where(going, falling, variance)
        rows.prior_weight = xp.minimum((p.SCORE_FREEDOM + self.k) / (p.SCORE_FREEDOM + self.distance(rows.scores)), 1.0)
        self.reweigh(rows, p.NARROW_CUT)
        return going

    def anneal(self, rows: Batch) -> None:
        """From the prior's mean, with a cut that closes in as the row's residual falls."""
        xp, tile = self.xp, rows.tile
        z2 = squared(tile.y) * rows.precision / tile.by_column(self.predictive)
        logs = tile.row_sums(xp.log(xp.where(z2 > p.TINY, z2, 1.0)))
        size = xp.exp(logs / xp.maximum(rows.seen, 1.0)) / p.GEOMETRIC_MEAN
        rows.variance = size * float(self.model.predictive.mean())
        rows.prior_weight = 1 / xp.maximum(rows.variance, 1.0)  # a row far from the prior must be able to break free
        z2 = squared(tile.y) * rows.tested / tile.by_column(self.predictive) / tile.by_row(size)
        self.weigh(rows, z2, z2 < p.NARROW_CUT)
        self._repeat(self._annealing_step, rows, p.ANNEALING_STEPS)

    def _reweighting_step(self, rows: Batch) -> Array:
        gain, before = self.step(rows), rows.inside
        self.reweigh(rows, self.model.cut)
        if self.model.exact:
            return rows.tile.row_sums(abs(rows.inside - before)) > 0
        return gain > self.model.step_tolerance * self.k * rows.variance

    def _repeat(self, step: Any, rows: Batch, most: int) -> None:
        """Each row until its `step` says that it has arrived, so that no row depends on those beside it."""
        going = self.xp.flatnonzero(step(rows))
        if len(going) == len(rows.seen) and most > 1 and len(going):
            self._repeat(step, rows, most - 1)
        elif len(going) and most > 1:
            part, entries = rows.take(going)
            self._repeat(step, part, most - 1)
            rows.put(going, entries, part)

    def batch(self, tile: Dense, entries: Whitened, start: Start | None) -> Batch:
        xp, (y, precision, tested, _) = self.xp, entries
        live = (precision > 0).astype(self.real)
        seen, floor = tile.row_sums(live), tie_floor(tile, y, self.model)
        ones = xp.ones(len(seen), dtype=self.real)
        u, raw, freedom = start or (ones[:, None] * self.mean, ones, ones)
        u, raw, freedom = u.astype(self.dtype), raw.astype(self.real), freedom.astype(self.real)
        residual = tile.having(y - tile.product(u, self.V))
        return Batch(residual, precision, tested, precision, live, u, u, ones, ones, ones, raw, freedom, seen, floor)

    def solve(self, tile: Dense, entries: Whitened, start: Start | None) -> tuple[Solved, Dense, Array, Array]:
        """The rows, and their residuals with those entries' weights and whether they are kept."""
        xp, cut, rows = self.xp, self.model.cut, self.batch(tile, entries, start)
        if start is None:
            self.anneal(rows)
        rows.variance = self.noise(rows)
        rows.prior_weight, cost = self.prior_weight(rows)
        cost += p.scale_cost(xp, rows.variance, rows.freedom, self.model.row_freedom)
        if start is None:
            self.reweigh(rows, cut)
        else:
            z2 = self.tested_squares(rows)
            self.weigh(rows, z2, z2 < cut)
        self._repeat(self._reweighting_step, rows, p.reweighting_steps(self.model.exact, start is None))

        tile, variance, prior_weight = rows.tile, rows.variance, rows.prior_weight
        kept, short = self.measure(rows, cut)
        loading_error, share = tile.times(rows.weights, self.column_weights).T
        of_v = loading_error * squared(rows.scores @ self.whitener).sum(axis=1) / variance
        # The scores and the loadings take their degrees of freedom: as many as they cost.
        of_u = prior_weight * self.distance(rows.scores) / variance
        freedom = xp.maximum(0.5 * (kept - of_u + rows.freedom) - of_v, p.LEAST_FREEDOM * kept)
        freedom = xp.where(short, rows.freedom, freedom)
        z2, tested = squared(tile.y) * rows.precision * tile.by_row(1 / variance), self.tested_squares(rows)
        cost += tile.row_sums(xp.minimum(tested, cut) + xp.log(xp.maximum(tested / cut, 1.0)) + (z2 - tested))
        cost += of_v + rows.seen * xp.log(variance) + rows.log_determinant - self.k * xp.log(prior_weight)
        cost += of_u
        cost += float(np.log(self.model.variance).sum())
        counted = (rows.seen > 0).astype(self.real)
        solved = Solved(
            scores=rows.scores * counted[:, None],
            raw=rows.raw * rows.freedom / (freedom + p.TINY),
            freedom=freedom,
            covariance=rows.covariance * counted[:, None],
            variance=variance,
            prior_weight=prior_weight * counted,
            weight=share,
            floor=self.floor(rows),
            seen=rows.seen,
            kept=kept,
            cost=cost * counted,
        )
        return solved, tile, rows.weights, rows.inside

    def rows(self, tile: Dense, start: Start | None) -> Solved:
        with np.errstate(over="ignore", invalid="ignore"):
            return self.solve(tile, whitened(tile, self.model), start)[0]

    def __call__(self, tile: Dense, start: Start | None) -> tuple[Solved, ColumnSums]:
        xp = self.xp
        with np.errstate(over="ignore", invalid="ignore"):
            entries = whitened(tile, self.model)
            solved, residual, weights, inside = self.solve(tile, entries, start)
        live = (weights > 0).astype(self.real)
        B, E = solved.scores @ self.whitener, weights * residual.y
        scaled = conjugate(B) / solved.variance[:, None]
        probed = residual.times(E, self.probe) / (residual.row_sums(squared(E))[:, None] + p.TINY)
        both = residual.under(xp.concatenate([scaled, conjugate(probed)], axis=1), E)
        hessian = covariance = both[:0]
        if self.model.exact:
            a, b = map(self.device.upload, p.upper(self.k))
            hessian = residual.under(scaled[:, a] * B[:, b], weights)
            covariance = residual.under(solved.covariance, weights)
        return solved, ColumnSums(
            beyond=entries.beyond.reshape(1),
            seen=residual.column_sums(live),
            kept=residual.column_sums(live * inside),
            weight=residual.column_sums(weights),
            squares=residual.under(1 / solved.variance, weights * inside * squared(residual.y)),
            slope=both[: self.k],
            hessian=hessian,
            covariance=covariance,
            image=both[self.k :],
        )

    def summed(self, tile: Dense, start: Start | None) -> tuple[Solved, Sums]:
        """The rows, and all that they add to a sweep's sums, as `arranged` takes it."""
        rows, by_column = self(tile, start)
        z = (rows.scores - self.mean) * self.xp.sqrt(self.prior)
        precision, B = rows.prior_weight / rows.variance, rows.scores @ self.whitener
        by_row = RowSums(
            count=(rows.seen > 0).sum().reshape(1),
            cost=rows.cost.astype(np.float64).sum().reshape(1),
            prior_weight=precision.sum().reshape(1),
            first=precision @ z,
            second=conjugate(z * precision[:, None]).T @ z,
            posterior=rows.prior_weight @ rows.covariance,
            gram=conjugate(B).T @ (B * (rows.weight / rows.variance)[:, None]),
            covariance=rows.weight @ rows.covariance,
        )
        return rows, (*by_row, *by_column)

    def arranged(self, sums: list[np.ndarray]) -> tuple[RowSums, ColumnSums]:
        """From those sums on the host."""
        return RowSums(*sums[: len(RowSums._fields)]), ColumnSums(*sums[len(RowSums._fields) :])
