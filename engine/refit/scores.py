"""Given V, each row is a small robust regression of its own. A tile's rows are solved side by side."""

from typing import Any, NamedTuple

import numpy as np

from ..kernels.entries import Dense, Operand, Sieved, conjugate, real_type, squared, upper
from ..kernels.protocols import Array, Device
from . import noise
from .model import Model

NARROW = 2.5**2  # the cut while a row is still looking for its fit
FALL = {True: 1 / 16, False: 1 / 5}  # of its variance in a step, by `even`: slower where single entries weigh much
RESTING, CREEPING = 0.5, 0.85  # a variance that keeps more in a step has arrived: if it is near the typical one, if not
OVERSHOOT = 9.0  # of a variance that has to grow: a row of its own size needs nearly all its entries to find it
FREED = 0.25  # a row whose prior's weight falls by this factor in a step was held back by it, and goes on
MOST_STEPS = 60
STABLE = 0.55  # a shared Hessian of at least half the whole one can never overshoot
RETRIES, LEFT_OUT = 16, 0.45  # starts from a part of a row's entries, and the share that each leaves out
RETRIED_ENTRIES = 1 << 17  # in one tile, which bounds the cost where many rows fit badly
ROUNDING = 20  # times the working precision: the error of a sum over a row


class Step(NamedTuple):
    sieved: Sieved  # before the step
    slope: Array  # of the sum of squares
    change: Array  # in the scores
    inverse: Array  # of the Hessian: packed, or its diagonal if the model is even
    pull: Array  # the prior's part of that diagonal


def pairs(A: Array, index: tuple[Array, Array]) -> Array:
    """Each row's packed outer product."""
    return conjugate(A)[:, index[0]] * A[:, index[1]]


def usual_distance(k: int) -> float:
    """The prior's χ² stays below this. Beyond it, the prior's pull fades."""
    return k + 3 * (2 * k) ** 0.5 + 3


class Regression:
    def __init__(self, device: Device, model: Model, dtype: Any = None) -> None:
        self.device, self.xp, self.model = device, device.xp, model
        self.dtype = np.dtype(dtype or model.dtype)
        self.real = real_type(self.dtype)
        (self.n, k), up = model.V.shape, device.upload
        self.V, self.adjoint = Operand.of(device, model.V, self.dtype), Operand.of(device, model.V.conj(), self.dtype)
        self.mean, self.precision = up(model.mean, self.dtype), up(1 / model.variance, self.real)
        self.prior_variance, self.freedom, self.usual = up(model.variance, self.real), model.freedom, usual_distance(k)
        self.ones, self.rounding = up(np.ones(k), self.real), ROUNDING * float(np.finfo(self.real).eps)
        self.least_share = min(STABLE, 1.5 * float(model.share.mean()))
        self.retained = noise.retained(model.cut, model.columns.complex)
        self.spread = 1 + float(model.variance.sum()) / self.n
        if not model.even:
            a, b = upper(k)
            self.index, self.diagonal = (up(a), up(b)), up(np.flatnonzero(a == b))
            self.pairs = up(pairs(model.V, (a, b)), self.dtype)
            self.doubts = Operand.of(device, doubt_weights(model, packed=True), self.real)

    def size(self, u: Array) -> Array:
        return squared(u) @ self.ones / self.n

    def variance(self, raw: Array, freedom: Array, u: Array) -> Array:
        size = self.size(u)
        return self.xp.maximum(
            noise.row_variance(self.xp, self.model.rows, raw, freedom, size), self.rounding**2 * size
        )

    def distance(self, u: Array) -> Array:
        return squared(u - self.mean) @ self.precision

    def trust(self, u: Array, variance: Array | None = None) -> Array:
        """The prior's weight in each row. A row that lies far out, by more than its noise, has its own size."""
        distance = self.distance(u)
        if variance is not None:
            chance = self.usual * self.xp.maximum(variance - 1, 0) / self.least_share
            distance = distance * (
                1 - chance / self.xp.maximum(squared(u - self.mean) @ self.ones, chance + noise.TINY)
            )
        return self.usual / self.xp.maximum(distance, self.usual)

    def sieve(self, tile: Dense, u: Array, variance: Array, cut: float) -> Sieved:
        return tile.sieve(tile.product(u, self.V), variance, cut)

    def step(self, tile: Dense, u: Array, variance: Array, cut: float, weight: Array) -> Step:
        if self.model.even:
            return self._newton(tile, *tile.pull(u, self.V, self.adjoint, variance, cut), u, weight)
        sieved = self.sieve(tile, u, variance, cut)
        return self._newton(tile, sieved, tile.times(sieved.residual, self.adjoint.plain), u, weight)

    def _newton(self, tile: Dense, sieved: Sieved, slope: Array, u: Array, weight: Array) -> Step:
        """Newton's step on the kept entries, with the prior at this weight beside unit noise."""
        xp, pull = self.xp, weight[:, None] * self.precision
        g = slope - pull * (u - self.mean)
        if self.model.even:
            inverse = 1 / (xp.maximum(sieved.number / self.n, self.least_share)[:, None] + pull)
            change = inverse * g
        else:
            G = tile.times(sieved.kept, self.pairs)
            ridge = self.rounding * (
                G[:, self.diagonal].real @ self.ones + 1 / self.n
            )  # for a row with too few entries
            inverse, change = self.device.solve_packed(G, pull + ridge[:, None], g)
        return Step(sieved, slope, change, inverse, pull)

    def needed(self, seen: Array) -> Array:
        """So many of a row's entries must agree, or no fit is better than another."""
        return self.xp.minimum(0.5 * (seen + self.freedom) - 0.25, seen)

    def afresh(self, tile: Dense, seen: Array) -> tuple[Array, Array]:
        """The scores and the variance that each row reaches as its cut closes in, from the prior's mean."""
        xp, fall, ones = self.xp, FALL[self.model.even], self.xp.ones(len(seen), dtype=self.real)
        u, variance, needed = ones[:, None] * self.mean, ones * self.spread, self.needed(seen)
        found, scales, active, grew = u.copy(), variance.copy(), xp.arange(len(u)), ones < 0
        alive = ~grew
        for _ in range(MOST_STEPS):
            step = self.step(tile, u, variance, NARROW, trust := self.trust(u))
            sieved, short = step.sieved, step.sieved.number < needed
            freedom = sieved.number - self.freedom
            left = (sieved.squares - (conjugate(step.change) * step.slope).real @ self.ones) / xp.maximum(freedom, 0.5)
            u = u + step.change * (~short)[:, None].astype(self.real)
            left = xp.maximum(xp.maximum(left, fall * variance), self.variance(left, freedom, u))
            freed = self.trust(u) < FREED * trust
            going = short | grew | freed | (left < xp.where(left > 2, CREEPING, RESTING) * variance)
            grown = xp.minimum(variance * OVERSHOOT * noise.growth(xp, sieved.number, seen), noise.VAST)
            variance, grew = xp.where(short, grown, left), short
            # A row that has arrived stays, so that its answer does not depend on the rows beside it.
            found[active] = xp.where(alive[:, None], u, found[active])
            scales[active], going = xp.where(alive, variance, scales[active]), going & alive
            count, alive = int(going.sum()), going
            if not count:
                break
            if 2 * count < len(active):
                rows = xp.flatnonzero(going)
                tile = tile.take(rows)
                seen, needed, u, variance, active = (a[rows] for a in (seen, needed, u, variance, active))
                grew, alive = grew[rows], alive[rows]
        return found, scales

    def retried(self, tile: Dense, seen: Array, u: Array, variance: Array) -> tuple[Array, Array]:
        """For rows that fit badly: a better fit at the typical noise, from parts of their entries, if there is one."""
        xp, count, cut = self.xp, len(u), self.model.cut
        tries = max(1, min(1 if self.model.even else RETRIES, RETRIED_ENTRIES // max(tile.y.size, 1)))
        copies = xp.asarray(np.tile(np.arange(count), tries))
        many, attempt = tile.take(copies), xp.asarray(np.repeat(np.arange(tries), count))
        left_out = np.random.default_rng(0).random((tries, min(self.n, 1009))) < LEFT_OUT
        left_out[0] = False
        hidden = xp.asarray(left_out)[many.by_row(attempt), many.column_numbers() % left_out.shape[1]]
        part = many.having(xp.where(hidden, float("nan"), many.y))
        guess = self.afresh(part, part.row_sums((part.y == part.y).astype(self.real)))[0]
        many, guess = tile.take(xp.concatenate([xp.arange(count), copies])), xp.concatenate([u, guess])
        ones = xp.ones(len(guess), dtype=self.real)
        typical, all_seen = self.variance(ones, 0 * ones, guess), xp.concatenate([seen, seen[copies]])
        unusual = self.usual * xp.log(1 + self.distance(u) / self.usual)
        for _ in range(2):
            guess = guess + self.step(many, guess, typical, cut, self.trust(guess) * typical).change
        sieved = self.sieve(many, guess, typical, cut)
        cost = sieved.squares / typical + cut * (all_seen - sieved.number)
        cost = cost + self.usual * xp.log(1 + self.distance(guess) / self.usual)
        cost = xp.where(sieved.number >= self.needed(all_seen), cost, float("inf"))
        best = xp.argmin(cost.reshape(tries + 1, count), axis=0) * count + xp.arange(count)
        # Against the row as it stands, with a noise of its own.
        own, excess = self.sieve(tile, u, variance, cut), xp.log(xp.maximum(variance, 1.0))
        before = own.squares / variance + cut * (seen - own.number) + own.number * excess + unusual
        better = cost[best] < before + xp.minimum(excess**2 / (self.model.rows.diversity + 1e-3), 2 * cut)
        return xp.where(better[:, None], guess[best], u), xp.where(better, typical[best], variance)

    def judged(self, tile: Dense, u: Array, variance: Array) -> tuple[Array, Step, Array]:
        """A step at the model's cut. Where single entries weigh much, each is then judged by what the others
        predict for it, so that none can hide by pulling the fit. Also returns each row's squared move, in σ²."""
        weight = self.trust(u, variance) * variance
        step = self.step(tile, u, variance, self.model.cut, weight)
        moved = u + step.change
        if not self.model.even:
            doubt = tile.product(self.doubt(step, variance, 0 * variance, packed=True), self.doubts)
            sieved = tile.sieve(tile.product(moved, self.V), variance, self.model.cut, doubt, step.sieved.kept)
            step = self._newton(tile, sieved, tile.times(sieved.residual, self.adjoint.plain), moved, weight)
            moved = moved + step.change
        return moved, step, self.size(moved - u) * step.sieved.number / variance

    def variances(self, step: Step) -> Array:
        """The diagonal of the inverse Hessian."""
        return step.inverse if self.model.even else step.inverse[:, self.diagonal].real

    def doubt(self, step: Step, variance: Array, of_v: Array, packed: bool) -> Array:
        """Times `doubt_weights`, the variance of L's entries in whitened columns."""
        own = (step.inverse if packed else self.variances(step)) * variance[:, None]
        parts = [own.real, own.imag] if own.dtype.kind == "c" else [own]
        return self.xp.ascontiguousarray(self.xp.concatenate([*parts, of_v[:, None]], axis=1))


def doubt_weights(model: Model, packed: bool) -> np.ndarray:
    """The columns' side of `Regression.doubt`."""
    own = squared(model.V)
    if packed:
        a, b = upper(model.rank)
        own = pairs(model.V, (a, b)) * np.where(a == b, 1, 2)
    parts = [own.real, own.imag] if own.dtype.kind == "c" else [own]
    return np.column_stack([*parts, model.share.mean() / model.share])
