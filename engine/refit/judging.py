"""One pass over a tile of X, from which its residuals, its outliers and their probabilities all follow.

L is formed in double precision, and the rest in X's own. Every entry gets a whitened residual and a leverage. A large
job then has compiled loops. Otherwise only the few entries that could be outliers get more work, unless all
probabilities are asked for. The arrays may be NumPy's or CuPy's.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..kernels.rows import on_gpu
from . import law as laws
from .contamination import MOST_SCREENED, density
from .places import EMPTY, NOISE, ORDINARY, SHARES, SIZES, SPREAD, STATE, TAILS, UNUSUAL


def precision(dtype: Any) -> np.dtype:
    """The real type in which entries of this type are judged."""
    return np.finfo(np.result_type(dtype, np.float32)).dtype


class Entries(NamedTuple):
    """Some entries of a tile, in the order of its rows. With no `flat` places, all of them."""

    flat: Any = None
    row: Any = (slice(None), None)
    column: Any = slice(None)

    def of(self, tile: np.ndarray) -> np.ndarray:
        return tile if self.flat is None else tile.reshape(-1)[self.flat]


ALL = Entries()


class Judged:
    """Of the entries x, whose rows have this part of U and these parameters. `LinearModel.judged` makes it."""

    def __init__(self, linear: Any, x: np.ndarray, U: np.ndarray, parameters: np.ndarray) -> None:
        self.linear, self.x, self.parameters = linear, x.real if linear.known_errors else x, parameters
        self.real = precision(x.dtype)
        self.low_rank = U @ linear.right
        self._relative = linear.relative_errors(x, parameters) if linear.known_errors else None
        self._sides = parameters, linear.parameters
        self._gains = [
            1 / np.where(side[:, STATE] == EMPTY, np.nan, side[:, NOISE].astype(float)) for side in self._sides
        ]
        self.leverage = linear.leverage(parameters, self.real)
        if self._relative is not None:
            self.leverage /= self._relative**2
        self._compiled = linear.compiled and x.dtype.kind != "c" and not on_gpu(x)
        self.whitened = self._whitened()

    @np.errstate(over="ignore", invalid="ignore")
    def _whitened(self) -> np.ndarray:
        """(X − L)/σ."""
        if self._compiled:
            from ..kernels.judging import whiten

            return whiten(self.x, self.low_rank, self._gains[0], self._gains[1], self.real)
        whitened = self.x - self.low_rank
        whitened *= self._gains[1]
        whitened *= self._gains[0][:, None]
        if self._relative is not None:
            whitened /= self._relative
        return whitened.astype(np.result_type(self.x.dtype, self.real), copy=False)

    def standardised(self, at: Entries = ALL) -> np.ndarray:
        """Each residual as the other entries would predict it, in spreads of that prediction."""
        with np.errstate(over="ignore", invalid="ignore"):
            return laws.standardised(at.of(self.whitened), at.of(self.leverage), self.linear.law.cut)

    def unexplained(self, at: Entries) -> np.ndarray:
        """The same in X's units."""
        kept = np.abs(at.of(self.whitened)) < self.linear.law.cut**0.5
        freedom = np.where(kept, np.maximum(1 - at.of(self.leverage), laws.LEAST_FREEDOM), 1)
        return (at.of(self.x) - at.of(self.low_rank)) / freedom

    def _product(self, place: int, at: Entries, in_noise: bool) -> np.ndarray:
        """Of a row's parameter and a column's, in σ if it is `in_noise`."""
        row, column = (
            (side[:, place] * gain if in_noise else side[:, place]).astype(self.real)
            for side, gain in zip(self._sides, self._gains, strict=True)
        )
        product = row[at.row] * column[at.column]
        return product / at.of(self._relative) if in_noise and self._relative is not None else product

    def _of_solved_columns(self, places: slice, at: Entries, dtype: Any) -> list[np.ndarray]:
        side, index = (self.parameters, at.row) if self.linear.transposed else (self.linear.parameters, at.column)
        return [values[index] for values in side[:, places].T.astype(dtype, order="C")]

    def _is_code(self, x: np.ndarray) -> np.ndarray:
        """Whether each entry is so large that it marks a gap."""
        return np.abs(x) > self.real.type(min(self.linear.fill, float(np.finfo(self.real).max)))

    def _contamination(self, at: Entries) -> np.ndarray:
        """Its density at each whitened residual, over the share of the entries that it leaves."""
        residual = at.of(self.whitened)
        shares = [self._product(place, at, False) for place in range(SHARES.start, SHARES.stop)]
        sizes = [self._product(place, at, True) for place in range(SIZES.start, SIZES.stop)]
        widths = map(self.real.type, self.linear.widths)
        share, size, width = (np.where(residual > 0, above, below) for below, above in (shares, sizes, widths))
        return density(residual, share, size, width) / (1 - np.minimum(shares[0] + shares[1], MOST_SCREENED))

    def _by_the_law(self, at: Entries, z: np.ndarray | None) -> np.ndarray:
        widening = laws.widening(at.of(self.leverage))
        bump = widening * self._contamination(at) if self.linear.widths else 0.0
        spread, tails = self._product(SPREAD, at, True) / widening, self._of_solved_columns(TAILS, at, self.real)
        return laws.probability(self.standardised(at) if z is None else z, spread, tails, self.linear.law, bump)

    def _by_the_kernel(self) -> np.ndarray:
        """The same for all entries."""
        from ..kernels.judging import probabilities

        linear, law, factors = self.linear, self.linear.law, []
        for number, (side, gain) in enumerate(zip(self._sides, self._gains, strict=True)):
            tails = np.ones((4, len(side))) if number == linear.transposed else side[:, TAILS].T
            many = (side[:, SHARES].T, side[:, SIZES].T * gain) if linear.widths else ()
            factors.append(np.vstack([side[:, SPREAD] * gain, tails, *many]))
        numbers = [law.cut, law.share, law.reach, law.broad, law.broad_reach, laws.NEAREST, laws.SHOULDER]
        numbers += [MOST_SCREENED, *linear.widths]
        return probabilities(self.whitened, self.leverage, factors[0], factors[1], numbers)

    @np.errstate(over="ignore", invalid="ignore")
    def probability(self, at: Entries = ALL, z: np.ndarray | None = None) -> np.ndarray:
        """Of being an outlier. `z` is `standardised`, if that is at hand."""
        linear, x = self.linear, at.of(self.x)
        chance = self._by_the_kernel() if self._compiled and at is ALL else self._by_the_law(at, z)
        if linear.law.whole_lines:
            rows, columns = (side[:, STATE] == UNUSUAL for side in self._sides)
            chance[rows[at.row] | columns[at.column]] = 1
        if np.isfinite(self._sides[not linear.transposed][:, ORDINARY.start]).any():
            low, high = self._of_solved_columns(ORDINARY, at, float)
            chance[(x >= low) & (x <= high)] *= linear.law.ordinary
        chance[self._is_code(x)] = 1
        chance[np.isnan(x)] = 0
        return chance

    def _entries(self, chosen: np.ndarray) -> Entries:
        flat = np.flatnonzero(chosen)
        row = flat // self.x.shape[1]
        return Entries(flat, row, flat - row * self.x.shape[1])

    @np.errstate(over="ignore", invalid="ignore")
    def _may_exceed(self, size: float) -> np.ndarray:
        """True for every real entry whose standardised residual has at least this size, and for few others."""
        bound = self.leverage + np.square(self.whitened / size)
        return bound >= 1

    def beyond(self, size: float) -> Entries:
        return self._entries(self._may_exceed(size))

    @cached_property
    def outliers(self) -> np.ndarray:
        """The flat places of the entries that are likelier outliers than not."""
        linear = self.linear
        any_entry = linear.widths or linear.law.whole_lines or self.x.dtype.kind == "c"  # may be one
        if any_entry or self._compiled:
            return np.flatnonzero(self.probability() > 0.5)
        candidates = self._may_exceed(laws.least_outlier(linear.law))
        at = self._entries(candidates | self._is_code(self.x))
        return at.flat[self.probability(at) > 0.5]

    def outlying(self) -> np.ndarray:
        """The same as a mask."""
        mask = np.zeros_like(self.leverage, bool, order="C")
        mask.reshape(-1)[self.outliers] = True
        return mask
