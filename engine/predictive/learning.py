"""A model from a sample, by EM from the linear fit. Gaps and outliers are the missing data."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..model.summary import MAD
from ..refit import law as laws
from ..refit.columns import sorted_columns, ties
from . import regimes
from .alarms import log_scores
from .censoring import completed_beyond_limits
from .density import CUT, Density, Mixture
from .detection import ENOUGH
from .entries import MARGINAL, EntryLaws, off_as_a_whole
from .kinds import Kinds
from .model import Model
from .moments import DENSE_FEATURES, QUIETEST, Factors, Moments, Widening, factors_of, merged, of_samples
from .sample import Sample

LEAST_STEPS, MOST_STEPS = 2, 8  # of EM for one Gaussian
SETTLED = 0.05  # the change in the mean logarithm of the entries' variance at which those steps end
FAULTY = 5.0  # robust spreads of the scores, beyond which a sample of the history is itself a fault
TICK = 2.5  # standard deviations, at most, that one step of a coarse sensor counts for
TAIL_OF_SKEWED = 2.0  # standard errors by which a tail must show on a skewed column's long side, where one is expected
RESTING = 0.1  # of a column's entries have the value at which it rests
ADJOINING = 0.3  # of their median distance from it: so near lies that same share of the other values
ROUNDING = 1e-12  # of its level: a feature that varies by less is constant


class Completed(NamedTuple):
    """Samples on the model's scale."""

    F: np.ndarray  # Z, with the gaps and the outliers filled
    free: np.ndarray
    variance: np.ndarray  # of those fills, and zero elsewhere
    usable: np.ndarray  # the rows that are not faults as a whole

    @classmethod
    def of(cls, entries: EntryLaws) -> "Completed":
        mean, variance = entries.truncated
        seen = ~np.isnan(entries.Z)
        free = entries.free
        whole = entries.whole_rows | off_as_a_whole(entries.outlying, seen, entries.model.outliers.expected_share)
        return cls(np.where(entries.free, mean, entries.Z), free, entries.free * variance, ~whole & seen.any(axis=1))

    def take(self, rows: np.ndarray) -> "Completed":
        return Completed(*(array[rows] for array in self))

    def within(self, usable: np.ndarray) -> "Completed":
        return self._replace(usable=self.usable & usable if (self.usable & usable).any() else usable)

    def scores(self, density: Density) -> np.ndarray:
        """As `log_scores`, of the entries that are kept."""
        squares = density.distances(self.F, self.free)
        return log_scores(squares, np.count_nonzero(~self.free, axis=1), self.F.shape[1])

    def without_faults(self, density: Density, usual: np.ndarray | bool = True) -> "Completed":
        """With only those of the `usual` rows usable whose kept entries are like the others'."""
        usable = self.usable & usual
        if not usable.any():
            return self._replace(usable=~usable)
        scores = self.scores(density)
        middle = np.median(scores[usable])
        limit = middle + FAULTY * MAD * np.median(np.abs(scores[usable] - middle)) + np.log(2)
        return self._replace(usable=usable & (scores <= limit))

    def moments(self, floor: np.ndarray, each: float = 1.0) -> Moments:
        return of_samples(self.F[self.usable], self.variance[self.usable], floor, each)

    @property
    def weights(self) -> np.ndarray:
        """Of the usable rows in the regimes. A row counts for less the more of it has been guessed."""
        guessed = self.variance[self.usable].sum(axis=1)
        return 1 / (1 + guessed / (2 * guessed.mean() + 1e-300))


def _coarse_steps(y: np.ndarray) -> np.ndarray:
    """For a column that mostly rests at one level, the step from there to the nearest other that recurs. Else zero."""
    steps = np.zeros(y.shape[1])
    for j, levels, counts in ties(*sorted_columns(y)) if y.shape[1] <= DENSE_FEATURES else ():
        others = np.abs(levels[counts > 1] - levels[counts.argmax()])
        if counts.max() > counts.sum() / 2 and others.any():
            steps[j] = others[others > 0].min()
    return steps


def _start(sample: Sample, kinds: Kinds, x: np.ndarray) -> tuple[Model, Completed]:
    """A model that has its units but no moments yet, and x as L completes it."""
    x, usual, n = kinds.without_codes(x), sample.usual_rows, len(sample.live)
    free = np.isnan(x) | sample.flagged
    kept = np.where(free | ~usual[:, None], np.nan, x)
    least, most = np.fmin.reduce(kept), np.fmax.reduce(kept)
    # A logarithm would blow up an L that lies outside its column's range. Elsewhere the truth may well lie there.
    low = np.where(kinds.skewed, np.fmax(np.fmin(sample.low_rank, most), least), sample.low_rank)
    F = kinds.forward(np.where(free, low, x))
    noise = sample.noise / kinds.stretch(np.median(low, axis=0))
    steps = _coarse_steps(np.where(kinds.censored, np.nan, kinds.forward(x)))
    variance = free * noise**2
    if kinds.censored.any():
        sides = kinds.sides(x) * ~free
        F, variance = completed_beyond_limits(F, variance, sides, free)
        free = free | (sides != 0)
    centre = F[usual].mean(axis=0)
    spread = np.hypot(np.hypot(F[usual].std(axis=0), noise * free.mean(axis=0) ** 0.5), steps / TICK)
    spread = np.where(spread > ROUNDING * np.abs(centre), spread, np.abs(centre) + (centre == 0))
    floor = (steps / TICK / spread) ** 2 + QUIETEST**2
    noise = np.clip(noise / spread, floor**0.5, 1)
    none = np.zeros(n)
    model = Model(
        features=len(sample.linear.parameters),
        live=sample.live,
        kinds=kinds,
        centre=centre,
        spread=spread,
        fill=sample.linear.fill,
        moments=Moments(0.0, 0.0, none, np.zeros((0, n)), none, floor),
        factors=Factors(noise, np.zeros((n, 0)), np.zeros(0)),
        widening=Widening.none(n),
        outliers=sample.outliers,
    )
    return model, Completed((F - centre) / spread, free, np.minimum(variance / spread / spread, 1), usual)


def with_moments(model: Model, parts: list[Moments], rank: int = 0) -> Model:
    """The M-step of the one Gaussian. At least `rank` directions are worth keeping."""
    moments = merged(parts, model.factors.noise, max(rank, len(model.factors.strengths)))
    return replace(model, moments=moments, factors=factors_of(moments, model.factors.noise))


class Learnt(NamedTuple):
    model: Model
    entries: EntryLaws  # of the sample, under that model
    completed: Completed


def expectation(model: Model, sample: Sample, x: np.ndarray, suspects: np.ndarray) -> Learnt:
    """The E-step."""
    entries = EntryLaws(model, x, suspects)
    return Learnt(model, entries, Completed.of(entries).without_faults(model.density, sample.usual_rows))


def with_reach(learnt: Learnt) -> Model:
    """The exponential would blow up a prediction that lies beyond all that was seen, so it ends there."""
    model, entries = learnt.model, learnt.entries
    y = np.where(entries.free, np.nan, model.centre + model.spread * entries.Z)
    reach = np.fmax.reduce(y * np.sign(model.kinds.unit), initial=0)
    return replace(model, kinds=replace(model.kinds, reach=np.minimum(reach, 300)))


def gaussian(sample: Sample, kinds: Kinds, x: np.ndarray, each: float, plain: bool) -> Learnt:
    """The model with one Gaussian. x is the sample's, or has more gaps. Each of its rows stands for `each` samples."""
    model, completed = _start(sample, kinds, x)
    model, before = replace(model, plain=plain), np.inf
    for step in range(MOST_STEPS):
        model = with_moments(model, [completed.moments(model.moments.floor, each)], sample.patch.U.shape[1])
        learnt = expectation(model, sample, x, completed.free)
        completed, level = learnt.completed, float(np.log(learnt.entries.variance).mean())
        if step + 1 >= LEAST_STEPS and abs(level - before) < SETTLED:
            break
        before = level
    return learnt


def _stepped(model: Model, completed: Completed, found: regimes.Regimes | None, each: float) -> Model:
    """The M-step from these samples, with the regimes that EM reaches from those `found`."""
    model = with_moments(model, [completed.moments(model.moments.floor, each)])
    if found is not None:
        assert isinstance(model.pooled, Mixture)
        found = regimes.refined(
            found, model.pooled, model.moments.floor, completed.F[completed.usable], completed.weights
        )
    return replace(model, regimes=found)


def with_regimes(learnt: Learnt, sample: Sample, sizes: list[int], each: float) -> Learnt:
    """One Gaussian takes the far ends of a curve for outliers. So the regimes start with the entries back that are
    known to be curved, and with those that are ordinary for their columns and that L has passed."""
    entries, completed, curved = learnt.entries, learnt.completed, sample.curved
    ordinary = (np.abs(entries.Z) < MARGINAL) & (entries.contamination < 1e-3) & ~sample.flagged
    back = entries.outlying & (ordinary | curved)
    F = np.where(back, entries.Z, completed.F)
    usable = completed.usable | ((np.abs(F) < MARGINAL) | curved).all(axis=1) & sample.usual_rows
    completed = Completed(F, completed.free & ~back, completed.variance * ~back, usable)
    found = regimes.started(completed.F[completed.usable], completed.weights, sizes)
    model = _stepped(learnt.model, completed, found, each)
    entries = EntryLaws(model, entries.x, completed.free)
    return Learnt(model, entries, Completed.of(entries).within(completed.usable))


def again(learnt: Learnt, sample: Sample, each: float) -> Learnt:
    """After one more step, in which the entries that were hidden count too."""
    old, Z = learnt.completed, learnt.model.scaled(sample.x)
    shown = np.isnan(learnt.entries.Z) & ~sample.screened & (CUT * old.variance > (Z - old.F) ** 2)
    completed = Completed(np.where(shown, Z, old.F), old.free & ~shown, old.variance * ~shown, old.usable)
    model = _stepped(learnt.model, completed, learnt.model.regimes, each)
    entries = EntryLaws(model, sample.x, completed.free)
    return Learnt(model, entries, Completed.of(entries).within(completed.usable))


def afresh(model: Model, completed: Completed) -> Model:
    """A model like this one from these samples alone. Its regimes start anew, or they would recall the others."""
    if model.regimes is None:
        return _stepped(model, completed, None, 1.0)
    F = completed.F[completed.usable]
    sizes = np.minimum(np.unique(model.regimes.mixture, return_counts=True)[1], len(F)).tolist()
    model = _stepped(model, completed, regimes.started(F, completed.weights, sizes), 1.0)
    return _stepped(model, completed, model.regimes, 1.0)


def _rests(x: np.ndarray) -> np.ndarray:
    """The value at which each column often rests, as a machine's power does at zero, or NaN. Its other values run up
    to that one, which they would not do to a dropout's."""
    values, counts = sorted_columns(x)
    found = np.full(x.shape[1], np.nan)
    for j in np.flatnonzero(counts >= ENOUGH).tolist() if x.shape[1] <= DENSE_FEATURES else ():
        levels, repeats = np.unique(values[: counts[j], j], return_counts=True)
        if repeats.max() >= RESTING * counts[j] and len(levels) >= ENOUGH:
            distances = np.abs(np.delete(levels, repeats.argmax()) - levels[repeats.argmax()])
            found[j] = (
                levels[repeats.argmax()]
                if np.quantile(distances, RESTING) < ADJOINING * np.median(distances)
                else np.nan
            )
    return found


def with_outliers(learnt: Learnt) -> Model:
    """With the law of the outliers and the columns' natural tails, as the model's own residuals show them."""
    entries, outliers = learnt.entries, learnt.model.outliers
    z, seen = entries.standardised / entries.scale, ~np.isnan(entries.Z)
    of_many = seen & (entries.outlier_probability > 0.5) & (entries.contamination > 1e-3)
    far = np.nonzero((np.abs(z) > laws.SHOULDER) & ~of_many)
    counts = np.count_nonzero(seen & ~of_many, axis=0)
    found = laws.Far(z[far], entries.spread_of_column[far], far[1], entries.ordinary[far], counts, 0)
    unit = learnt.model.kinds.unit
    significant = np.where([unit < 0, unit > 0], TAIL_OF_SKEWED, laws.SIGNIFICANT)
    # Between regimes, a residual has long tails by nature. They hardly show in the fitted rows, so any excess counts.
    significant = significant * (learnt.model.regimes is None)
    tails, law, _ = laws.estimated(found, CUT, np.where(outliers.tails[::2] > laws.RAREST, -np.inf, significant))
    # Regimes widen an entry's law, which can hide a column's long tail. One that the linear fit has seen stays.
    longer = np.repeat(outliers.tails[::2] > tails.T[::2], 2, axis=0) & ~learnt.model.kinds.skewed
    outliers = outliers._replace(law=law, tails=np.where(longer, outliers.tails, tails.T))
    outliers = outliers._replace(ordinary=np.where(np.isnan(outliers.ordinary), _rests(entries.x), outliers.ordinary))
    share = (entries.probability_under(outliers) > 0.5).sum() / max(int((~np.isnan(entries.x)).sum()), 1)
    return replace(with_reach(learnt), outliers=outliers._replace(share=float(share)))
