"""What a model says of each entry of some samples. No sample's parts depend on another."""

from functools import cached_property

import numpy as np

from ..refit import contamination
from ..refit import law as laws
from .censoring import beyond
from .density import Laws, row_level
from .model import Model, Outliers

MARGINAL = 3.5  # standard deviations of its column, beyond which an entry starts as an outlier
PREDICTED = 3.0  # standard deviations from what the others predict, within which it does not
CHANCE_ROWS = 1e-4  # of the rows may have so many outliers by chance that they count as off as a whole
LEVEL = 0.95  # of an interval, unless another is asked for


def off_as_a_whole(outlying: np.ndarray, seen: np.ndarray, share: float) -> np.ndarray:
    """The rows in which most entries are outliers, and more than this share of them would give by chance."""
    count, entries = np.count_nonzero(outlying, axis=1), np.count_nonzero(seen, axis=1)
    found = (2 * count > entries) & (count > 2)
    if found.any():
        from scipy.special import bdtrc

        found[found] = bdtrc(count[found] - 1, entries[found], share) < CHANCE_ROWS
    return found


class EntryLaws:
    """The law of each entry of x, given the others in its row that are kept. Arrays are samples × live features.

    `mean` and `variance` are on the scale of Z. The search for outliers starts from `suspects`. A value beyond `fill`
    counts as a code for a gap.
    """

    def __init__(self, model: Model, x: np.ndarray, suspects: np.ndarray | None = None, fill: float = np.inf) -> None:
        self.model, self.x, self.Z = model, x, model.scaled(x)
        if fill < np.inf:
            self.Z[np.abs(x) > np.float64(fill)] = np.nan
        informative = model.informative(x, self.Z)
        settled = np.isnan(informative)
        found = model.density.conditioned(informative, settled | (False if suspects is None else suspects))
        if not model.plain:
            self._free_extremes(informative, found)
        if model.outliers.contamination.size and not model.plain:
            settled = settled | (found.free & self._among_many(found))
        found = model.density.judged(informative, found, settled, model.outliers.row_prior)
        self.whole_rows = np.zeros(len(x), bool)
        if not model.plain:
            self.whole_rows = self._keep_whole_rows(informative, found)
        self.mean, self.variance, self.free = found
        self.outlying = self.free & ~np.isnan(informative)
        copies, originals = model.kinds.copies, model.kinds.original[model.kinds.copies]
        for part in (self.mean, self.variance, self.free) if len(copies) else ():
            part[:, copies] = np.where(x[:, copies] == x[:, originals], part[:, originals], part[:, copies])

    def _free_extremes(self, Z: np.ndarray, found: Laws) -> None:
        """Several outliers make their row look noisy, which could hide them all. So the search starts without any entry
        that is extreme for its column, unless the others predict it. In place."""
        extreme = (np.abs(Z) > MARGINAL) & ~found.free
        extreme[extreme] = (Z[extreme] - found.mean[extreme]) ** 2 > PREDICTED**2 * found.variance[extreme]
        if len(rows := np.flatnonzero(extreme.any(axis=1))):
            found.mean[rows], found.variance[rows], found.free[rows] = self.model.density.conditioned(
                Z[rows], found.free[rows] | extreme[rows]
            )

    def _among_many(self, found: Laws) -> np.ndarray:
        """Where outliers are many, one may lie within the cut and still be likelier an outlier than not."""
        model = self.model
        expected = model.kinds.backward(model.centre + model.spread * found.mean)
        deviation = np.sqrt(found.variance)
        z = np.minimum(np.abs(self.Z - found.mean) / deviation, 30)
        return self._density_of_many(expected) * deviation > np.exp(-z * z / 2) / np.sqrt(2 * np.pi)

    def _density_of_many(self, expected: np.ndarray) -> np.ndarray:
        """Of the contamination that the linear fit has found, on the scale of Z and over the share that it leaves."""
        model, law = self.model, self.model.outliers.contamination
        with np.errstate(over="ignore", invalid="ignore"):
            residual = np.nan_to_num(self.x - expected)
            share, size, width = (np.where(residual > 0, above, below) for below, above in law)
            density = contamination.density(residual, share, size, width) * model.kinds.stretch(self.x) * model.spread
        return np.nan_to_num(density) / (1 - np.minimum(law[0].sum(axis=0), contamination.MOST_SCREENED))

    def _keep_whole_rows(self, Z: np.ndarray, found: Laws) -> np.ndarray:
        """A row that is off as a whole is a finding. Its entries are judged by one another, and by its own noise."""
        seen = ~np.isnan(Z)
        rows = off_as_a_whole(found.free & seen, seen, self.model.outliers.expected_share)
        if rows.any():
            found.mean[rows], found.variance[rows], found.free[rows] = self.model.density.conditioned(
                Z[rows], ~seen[rows]
            )
        return rows

    @cached_property
    def sides(self) -> np.ndarray:
        """As `Kinds.sides`."""
        return self.model.kinds.sides(self.x)

    @cached_property
    def standardised(self) -> np.ndarray:
        """Each residual in its own standard deviations. That of an entry at a limit or a bound is zero if its mean
        lies beyond."""
        kinds, z = self.model.kinds, (self.Z - self.mean) / np.sqrt(self.variance)
        if not self.model.plain:
            below = (self.x == kinds.low) | (self.sides < 0)
            above = (self.x == kinds.high) | (self.sides > 0)
            z[(below & (z > 0)) | (above & (z < 0))] = 0
        return z

    @cached_property
    def scale(self) -> np.ndarray:
        """Of each sample's noise, as a column. It is never below the usual one."""
        squares = self.standardised**2
        level = row_level(squares, self.free, self.model.outliers.row_prior)
        if self.whole_rows.any():
            level[self.whole_rows] = np.maximum(np.nanmean(squares[self.whole_rows], axis=1), 1)
        return np.sqrt(level)[:, None]

    @cached_property
    def expected(self) -> np.ndarray:
        """In X's units. A censored entry's lies beyond its limit, unless that limit is itself an outlier."""
        mean, variance = self.truncated
        model = self.model
        return model.kinds.expectation(model.centre + model.spread * mean, variance * model.spread**2)

    @cached_property
    def truncated(self) -> tuple[np.ndarray, np.ndarray]:
        """`mean` and `variance`, given too that each censored entry lies beyond its limit."""
        if not self.model.kinds.censored.any():
            return self.mean, self.variance
        at = (self.sides != 0) & (np.abs(self.standardised) < MARGINAL)
        mean, variance = self.mean.copy(), self.variance.copy()
        mean[at], variance[at] = beyond(mean[at], np.sqrt(variance[at]), self.Z[at], self.sides[at])

        # That says something of the row's gaps too.
        rows = np.flatnonzero(at.any(axis=1) & np.isnan(self.Z).any(axis=1))
        at, gaps = at[rows], np.isnan(self.Z[rows])
        given = self.model.density.conditioned(np.where(at, mean[rows], self.Z[rows]), self.free[rows] & ~at)
        left = np.mean(variance[rows] / self.variance[rows], axis=1, keepdims=True, where=at)
        mean[rows] = np.where(gaps, given.mean, mean[rows])
        variance[rows] = np.where(gaps, given.variance + left * (variance[rows] - given.variance), variance[rows])
        return mean, variance

    @cached_property
    def spread_of_column(self) -> np.ndarray:
        """In the units of each entry's residual, as `law.probability` takes it."""
        return 1 / (np.sqrt(self.variance) * self.scale)

    @cached_property
    def contamination(self) -> np.ndarray | float:
        """The density of the many outliers that the linear fit has found, as `law.probability` takes it."""
        if not self.model.outliers.contamination.size:
            return 0.0
        return self._density_of_many(self.expected) / self.spread_of_column

    @cached_property
    def ordinary(self) -> np.ndarray:
        """Whether each entry has a value that its column has by nature."""
        low, high = self.model.outliers.ordinary
        return (self.x >= low) & (self.x <= high)

    @cached_property
    def outlier_probability(self) -> np.ndarray:
        """It is 0 for a gap, and 1 for its code."""
        return self.probability_under(self.model.outliers)

    def probability_under(self, outliers: Outliers) -> np.ndarray:
        z = np.nan_to_num(self.standardised) / self.scale
        chance = laws.probability(z, self.spread_of_column, list(outliers.tails), outliers.law, self.contamination)
        chance[self.ordinary] *= outliers.law.ordinary
        return np.where(np.isnan(self.Z), ~np.isnan(self.x), chance)

    @property
    def replaced(self) -> np.ndarray:
        """The gaps and the outliers."""
        return np.isnan(self.x) | (self.outlier_probability > 0.5)

    @property
    def cleaned(self) -> np.ndarray:
        return np.where(self.replaced, self.model.kinds.possible(self.expected), self.x)

    @property
    def sparse(self) -> np.ndarray:
        return np.where(self.outlier_probability > 0.5, self.x - self.cleaned, 0)

    def interval(self, half_width: np.ndarray | float) -> np.ndarray:
        """Its two ends in X's units, stacked. `half_width` is in each entry's standard deviations."""
        model, (mean, variance) = self.model, self.truncated
        return model.kinds.interval(model.centre + model.spread * mean, half_width * np.sqrt(variance) * model.spread)

    @property
    def blame(self) -> np.ndarray:
        """Outliers have no part in the predictions, so one bad entry casts no blame on those that it would mislead."""
        squares = np.nan_to_num(self.standardised) ** 2
        return squares / np.maximum(squares.sum(axis=1, keepdims=True), 1e-300)
