"""Where a descent on the sample starts: from Split-SPCP, from the columns' medians, or from where the soft EM of
mixture.py has led Split-SPCP or the columns' densest halves."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..kernels.devices.cpu import Cpu
from ..solvers.pilot import loose_optimum
from . import bumps, components, contamination, mixture
from .columns import centres_and_spreads, ordinary_ranges, sorted_columns
from .contamination import Contamination
from .halves import densest_halves
from .model import CUT, Columns, Model, ScalePrior, rebased, triangle
from .objective import component_cost
from .sweep import FREEDOM, HELD, RAW, RowState

CONVEX, HALVES, MEDIANS = "Split-SPCP", "densest halves", "medians"
# Of a component over the noise edge, in the EM. Outliers in runs or blocks make weak components of their own, which the
# convex L has taken in, so that start keeps only strong ones. The other keeps weak ones too, which real tables need.
CLEARANCES = {CONVEX: 3.0, HALVES: 1.5}
FARTHEST = 1e4  # spreads. An entry further out is moved here, so that float32 holds its square
TAILS, LONG_TAILS = (4.5, 10.0), 0.002  # in σ of the convex residual, and the share of the entries there
APART = 0.5  # of the entries beyond that range, that it may hold instead. Even Cauchy's tail has more there than beyond
FEW_OUTLIERS = 0.07  # of the entries, at most, may be beyond it then. More need a law of their own
FEW_ENTRIES = 300_000  # on which the convex solver's kernels would take far longer to compile than they save
CODE_DISTANCE = 20.0  # spreads of the other values. No floor of a measurement lies so far below them
REPEATS = 3  # of a value, for it to be a level of a column of counts


class Guess(NamedTuple):
    model: Model
    rows: RowState | None = None  # to start from, on the host


def _model(columns: Columns, noise: np.ndarray, V: np.ndarray, row_size: float) -> Model:
    """Its loadings V are not yet in the standard basis."""
    n, k = V.shape
    nothing = np.zeros(0)
    return Model(
        columns=columns,
        noise=noise,
        V=V,
        mean=nothing,
        variance=nothing,
        whitener=nothing,
        loading_variance=np.ones(n),
        share=np.ones(n),
        row_prior=ScalePrior(0.0, 8.0),
        row_size=max(row_size, 1.0),
        turn=np.eye(k),
        probe=np.zeros((n, 0)),
        cut=CUT,
    )


def from_medians(columns: Columns, m: int) -> Guess:
    """Each column is its median, and all the rest is noise."""
    noise = np.maximum(columns.spread, columns.least_noise)
    V = (~columns.derived * columns.centre / noise)[:, None]
    size = float(np.linalg.norm(V))
    k = int(size * size * m > len(V))
    V = V[:, :k] / max(size, 1e-300)
    gram = np.eye(k) * (m * (1 + size * size)) ** 0.5
    model = _model(columns, noise, V, size * size / len(V))
    return Guess(rebased(model, V, np.full(k, size, V.dtype), np.eye(k), gram))


def from_factors(
    columns: Columns, scores: np.ndarray, loadings: np.ndarray, row_noise: np.ndarray, noise: np.ndarray
) -> Guess:
    """From L = scores·loadingsᵀ, without the components that do not stand above the noise. An entry's noise is its
    row's factor times its column's."""
    m, n = len(scores), len(loadings)
    noise = np.maximum(noise, columns.least_noise)
    V, R = np.linalg.qr(loadings * (~columns.derived / noise)[:, None])
    scores = scores @ R.T
    mean = np.average(scores, axis=0, weights=1 / row_noise)
    model = _model(columns, noise, V, float(np.median((scores**2).sum(axis=1))) / n)
    # The scores' prior widens as the root of a row's variance.
    scatter = triangle((scores - mean) / np.sqrt(m * row_noise)[:, None])
    model = rebased(model, V, mean, scatter, triangle(scores / row_noise[:, None]))
    supported = int(np.count_nonzero(component_cost(model.energies, m, n) < 0))
    given = np.zeros((m, HELD + 1))
    given[:, RAW], given[:, FREEDOM] = row_noise**2, n
    rows = RowState(scores, scores[:, :0], given, scores[:, :0], given)
    return Guess(components.reduced(model, supported) if supported < model.rank else model, rows)


class Starts:
    """Of a dense, real sample. They are found with the user's columns scaled by their MADs, so if X is solved as its
    transpose, on the transpose of the sample."""

    def __init__(
        self, sample: np.ndarray, columns: Columns, transposed: bool, host: Cpu, stopped: Callable[[], bool]
    ) -> None:
        self.columns, self.transposed, self.host, self.stopped = columns, transposed, host, stopped
        values = sample.real.astype(float)
        values[(np.abs(values) > columns.fill) | columns.derived] = np.nan
        if not columns.zeros_count:
            values[~np.nan_to_num(values).any(axis=1)] = np.nan
        self.values, self.table = values, self._turned(values)
        self.centre, self.spread = centres_and_spreads(self.table) if transposed else (columns.centre, columns.spread)
        self.Z = np.clip((self.table - self.centre) / self.spread, -FARTHEST, FARTHEST).astype(np.float32)

    def _turned(self, array: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(array.T) if self.transposed else array

    def _in_units(self, scores: np.ndarray, loadings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The scores and the loadings of the sample, from those of Z, whose last score is 1."""
        loadings = loadings * self.spread[:, None]
        loadings[:, -1] += self.centre
        return (loadings, scores) if self.transposed else (scores, loadings)

    def _guess(self, scores: np.ndarray, loadings: np.ndarray, noise: np.ndarray) -> Guess:
        noise, ones = noise * self.spread, np.ones(len(scores))
        typical = np.median(noise)
        sides = (noise / typical, typical * ones) if self.transposed else (ones, noise)
        return from_factors(self.columns, *self._in_units(scores, loadings), *sides)

    @cached_property
    def _convex(self) -> tuple[np.ndarray, np.ndarray]:
        """The factors of Z's convex L."""
        scores, loadings = loose_optimum(self.Z, self.host if self.Z.size > FEW_ENTRIES else Cpu(1), self.stopped)
        return np.column_stack([scores, np.ones(len(scores))]), np.column_stack([loadings, np.zeros(len(loadings))])

    @cached_property
    def _convex_residual(self) -> tuple[np.ndarray, np.ndarray]:
        """Also its columns' noise."""
        scores, loadings = (factor.astype(np.float32) for factor in self._convex)
        residual = self.Z - scores @ loadings.T
        return residual, mixture.first_noise(residual)

    def convex_is_plain(self) -> bool:
        """Whether a cut about the convex L is safe. It would take long tails for outliers at once, and never let them
        back."""
        residual, noise = self._convex_residual
        sizes = np.abs(residual) / noise
        in_tails = np.count_nonzero((sizes > TAILS[0]) & (sizes < TAILS[1]))
        beyond, entries = np.count_nonzero(sizes >= TAILS[1]), np.count_nonzero(sizes == sizes)
        apart = in_tails <= APART * beyond <= APART * FEW_OUTLIERS * entries
        # On a wide X, the end that this leads to can fill the gaps worse.
        return bool(in_tails <= LONG_TAILS * entries or apart and not self.transposed)

    def is_discrete(self) -> bool:
        """Whether most entries are levels, as counts are, whose residuals are skewed by nature."""
        return bool(2 * self._natural.sum() > np.count_nonzero(self.Z == self.Z))

    def has_a_code(self) -> bool:
        """Whether most columns are tied at one value far below all their others, as at a code for a gap."""
        ties, counts = np.unique(self._ordinary[0], return_counts=True)
        tie = ties[counts.argmax()]
        if np.isnan(tie) or tie == 0 or 2 * counts.max() <= len(self.centre):
            return False
        others = densest_halves(self.table[self.table > tie][:, None])
        return bool(others.centre[0] - tie > CODE_DISTANCE * others.spread[0] > 0)

    def convex(self) -> Guess:
        return self._guess(*self._convex, self._convex_residual[1])

    @cached_property
    def _ordinary(self) -> np.ndarray:
        """As `Columns.ordinary`, for the user's columns. It is NaN for one that is not tied."""
        ranges = ordinary_ranges(self.table) if self.transposed else self.columns.ordinary
        return np.full((2, len(self.centre)), np.nan) if ranges is None else ranges

    @cached_property
    def _natural(self) -> np.ndarray:
        """The entries of Z that are no outliers for sure: those that repeat, in a column of few levels or among the
        values that a tied column has by nature, and those of a row that is one value throughout."""
        table, (low, high) = self.table, self._ordinary
        ordered, count = sorted_columns(table)
        levels = 1 + np.count_nonzero(ordered[1:] > ordered[:-1], axis=0)
        natural = (levels**2 <= count) | ((table >= low) & (table <= high))
        for j in np.flatnonzero(natural.any(axis=0)):
            first, end = (np.searchsorted(ordered[: count[j], j], table[:, j], side) for side in ("left", "right"))
            natural[:, j] &= end - first >= REPEATS
        flat = np.fmin.reduce(table, axis=1) == np.fmax.reduce(table, axis=1)
        return natural | flat[:, None]

    def _separated(self, L: np.ndarray, clearance: float) -> Guess | None:
        """None if the EM from this L, in Z's units, ends with no bump."""
        end = mixture.separated(mixture.Mixture(self.Z, L, self._natural, clearance, self.host), self.stopped)
        return end and self._with_bumps(end)

    def contaminated(self, name: str) -> Guess | None:
        if name == HALVES:
            return self._separated(np.broadcast_to(densest_halves(self.Z).centre, self.Z.shape), CLEARANCES[name])
        return self._separated(self._convex[0] @ self._convex[1].T, CLEARANCES[name])

    def _with_bumps(self, end: mixture.Separated) -> Guess | None:
        """The end of the EM with the law of the bumps in its residual, if that has any."""
        residual, noise, spread = end.residual, end.noise, end.spread
        # Outliers may scale with their column's values or with its noise, or have one size in all columns.
        units, seen = [spread, noise, np.median(noise * self.spread) / self.spread], ~np.isnan(self.Z)
        described = bumps.Residual(residual, seen, self._natural, np.isfinite(self._ordinary[0]), noise, spread)
        outliers, unit = bumps.beyond_a_valley(described, units)
        # Where all that is left is one value, it is that value which stands for a gap or a fault.
        true = (seen & ~outliers)[:, ~described.tied]
        if not outliers.any() or 2 * np.count_nonzero(true & (self.Z[:, ~described.tied] == 0)) > true.sum():
            return None
        if self.transposed:
            by_row = unit < len(units) - 1
            relative = (residual / spread if by_row else residual * self.spread).T
            law = contamination.estimated(relative, 1.0 * outliers.T, seen.T, np.ones(len(seen)))._replace(
                by_row=by_row
            )
        else:
            law = contamination.estimated(residual * self.spread, 1.0 * outliers, seen, units[unit] * self.spread)
        model, rows = self._guess(end.scores, end.loadings, noise)
        return Guess(self._with_law(model, law, self._turned(outliers)), rows)

    def _with_law(self, model: Model, law: Contamination, outliers: np.ndarray) -> Model:
        """The values that a tied column has by nature then end before its first outlier."""
        ordinary = model.columns.ordinary
        if ordinary is not None:
            first = np.where(outliers & (self.values > ordinary[0]), self.values, np.inf).min(axis=0)
            last = np.where(self.values < first, self.values, -np.inf).max(axis=0)
            ordinary = np.array([ordinary[0], np.where(first < np.inf, np.minimum(ordinary[1], last), ordinary[1])])
        share = 1 - np.minimum(law.share.sum(axis=0), contamination.MOST_SCREENED)
        return replace(model, contamination=law, columns=model.columns._replace(ordinary=ordinary), share=share)
