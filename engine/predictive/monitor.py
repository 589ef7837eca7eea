"""A fit without its data: the model of a sample, and what its history says of abnormality."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from . import components, learning, regimes
from .alarms import MEMORY, Usual, correlation_time, log_scores, remembered
from .choice import Choice
from .components import Subspace
from .density import LARGEST, Mixture
from .faults.habits import Habits, habits_of
from .faults.incidents import MOST_FALSE_ALARMS, Level
from .field.lattice import sequence
from .field.order import find_order
from .field.survey import SERIES
from .learning import Completed
from .model import Model
from .moments import Moments, leading, merged
from .recoding.columns import Recoding
from .sample import Sample
from .schema import Schema
from .wandering import mostly_wander, widening

FOLDS, FEWEST_FOLDS = 10, 3
FOLD_ROWS = 200  # where samples are in order. A shorter fold would be too like the samples on either side of it
STOPPED, OFTEN = 1.0, 0.02  # standard deviations from what the others predict, and a share of the samples
GLANCED = 32  # rows of a block, which show whether it has many gaps


@dataclass
class Monitor:
    model: Model
    subspace: Subspace
    memory: float  # as `remembered` takes it. It is zero unless the history was in order
    usual: Usual
    schema: Schema
    samples: int  # that it has seen
    transformed_subspace: bool = False  # whether L is that of the transformed columns, as `spcp table` 0.2 had it
    habits: Habits | None = None  # of a table's columns. A model of release 0.2 has none
    recoding: Recoding | None = None  # if the model's features are not the columns that the schema has
    stops: np.ndarray | None = None  # as `_stops` gives them

    @property
    def features(self) -> int:
        """That a new sample has."""
        return self.recoding.width if self.recoding else self.model.features

    @cached_property
    def of_features(self) -> "Monitor":
        """For samples that have been recoded."""
        return replace(self, recoding=None, schema=Schema(ordered=self.schema.ordered)) if self.recoding else self

    @cached_property
    def optimism(self) -> float:
        """How many times the model's variance new samples have, as the history's held-out distances show."""
        if self.model.regimes is not None:
            return self.model.optimism
        return max(float(np.mean(np.exp(self.usual.quantiles))), 1)

    def without_stops(self, x: np.ndarray) -> np.ndarray:
        """With a gap for each reading that says nothing of a sample's health."""
        return x if self.stops is None else np.where(x == self.stops, np.nan, x)

    def scores(self, x: np.ndarray, compiled: bool = False) -> np.ndarray:
        """Each sample's own, as `log_scores` gives them."""
        model, x = self.model, self.model.narrowed(self.without_stops(x))
        density, kinds = model.density, model.kinds
        if (
            compiled
            and isinstance(density, Mixture)
            and model.regimes is None
            and not (kinds.censored.any() or len(kinds.copies))
        ):
            from ..kernels.distances import distances, factored_distances

            origin, y = model.centre + model.spread * density.means[0], kinds.forward(kinds.without_codes(x))
            if (factored := density.factored) and density.by_scores(np.isnan(y[:GLANCED])).mean() > 0.5:
                squares, counts = factored_distances(y, origin, model.spread * factored.noise, factored.W, LARGEST)
            else:
                squares, counts = distances(y, origin, model.spread, density.precisions[0], LARGEST)
        else:
            free = np.isnan(Z := model.informative(x, model.scaled(x)))
            squares, counts = density.distances(Z, free), np.count_nonzero(~free, axis=1)
        return log_scores(squares, counts, len(model.live))

    @cached_property
    def usual_habits(self) -> Habits | None:
        """None where a feature is no sensor, or where the samples are in no order."""
        if self.schema.grids or self.schema.sparse or not self.schema.ordered:
            return None
        return self.habits or habits_of(np.zeros((0, len(self.model.live))), self.model)

    def level(self, false_alarms: float) -> Level:
        """By which incidents are found. A limit that is often crossed by chance would make many."""
        return Level(float(np.exp(self.usual.typical)), self.limit(min(false_alarms, MOST_FALSE_ALARMS)))

    def limit(self, false_alarms: float) -> float:
        return self.usual.limit(false_alarms, len(self.model.live))


def _in_order(F: np.ndarray, noise: np.ndarray) -> bool:
    Z = (F - F.mean(axis=0)) / noise
    values, V = leading(Z, SERIES)
    return 1 in find_order(Z @ V[:, values > 1e-12 * values[0]], sequence(len(F)), len(F)).lags


def with_tails(completed: Completed, Z: np.ndarray, faults: np.ndarray) -> Completed:
    """With the entries back that were left out for being large, but are no faults. New samples will have such too."""
    free = np.isnan(Z) | (completed.free & faults)
    return completed._replace(F=np.where(free, completed.F, Z), free=free)


def held_out(
    model: Model,
    samples: Completed,
    scored: Completed,
    memory: float,
    earlier: Model | None = None,
) -> np.ndarray:
    """Each stretch's scores under a model from the other stretches, and from the `earlier` model if there is one.

    Without one, the widening too is found from those stretches. `scored` are the same samples with their natural tails.
    """
    count, floor, rank = len(samples.F), model.moments.floor, len(model.factors.strengths)
    wanted = int(np.clip(count // FOLD_ROWS, FEWEST_FOLDS, FOLDS)) if memory else FOLDS
    # Where most features wander, only long folds lie as far from the rest as the future will.
    wanted = FEWEST_FOLDS if memory and mostly_wander(samples.F) else wanted
    folds = np.array_split(np.arange(count), min(count, wanted))
    parts = [merged([samples.take(fold).moments(floor)], model.factors.noise, rank) for fold in folds]
    before: list[Moments] = [earlier.moments] if earlier else []
    if model.regimes is not None:
        assert isinstance(model.pooled, Mixture)
        rows = regimes.statistics(samples.F)
        shares = regimes.responsibilities(model.regimes, model.pooled, floor, rows) * samples.weights
        sums = [shares[:, fold] @ rows[fold] for fold in folds]
    found = []
    for number, fold in enumerate(folds):
        others = learning.with_moments(model, before + parts[:number] + parts[number + 1 :] or parts)
        if earlier is None:
            others = replace(others, widening=widening(np.delete(samples.F, fold, axis=0), memory > 0))
        if model.regimes is not None:
            total = sum(sums) - sums[number] + (earlier.regimes.sums if earlier and earlier.regimes else 0)
            others = replace(others, regimes=model.regimes._replace(sums=total))
        found.append(scored.take(fold).scores(others.density))
    scores = np.concatenate(found)
    return remembered(scores, memory, float(np.median(scores)))[0]


def _centred(model: Model, samples: Completed) -> Model:
    """With the offset that gives the regimes' distances the mean of one Gaussian's."""
    if model.regimes is None:
        return model
    entries = max(int((~samples.free).sum()), 1)
    offset = model.regimes.offset + 1 - float(model.density.distances(samples.F, samples.free).sum()) / entries
    return replace(model, regimes=model.regimes._replace(offset=offset))


def _stops(model: Model, x: np.ndarray, completed: Completed) -> np.ndarray:
    """For each live feature, the value at which it often rests whatever the others say, or NaN.

    A turbine that was often stopped in good wind will be so again. Those samples would raise the limit above most
    faults. A machine that rested only when the others did is still abnormal when it stops alone."""
    low, high = model.outliers.ordinary
    resting = (x == low) & (low == high)
    if not resting.any():
        return np.full(len(low), np.nan)
    departures = model.pooled.conditioned(completed.F, completed.free).mean - model.scaled(x)
    return np.where(np.mean(resting & (np.abs(departures) > STOPPED), axis=0) >= OFTEN, low, np.nan)


def learn(sample: Sample, samples: int, choice: Choice, basis: np.ndarray, s: np.ndarray, schema: Schema) -> Monitor:
    """`sample` has some of the history's `samples`, in the order of time."""
    if (model := choice.model) is None:
        kinds = choice.kinds.take(sample.live)
        kinds = kinds.admitting(np.where(sample.flagged, np.nan, kinds.without_codes(sample.x)))
        model, entries, completed = learning.gaussian(sample, kinds, sample.x, samples / len(sample.x), plain=True)
        # The linear fit has allowed for values that a column has by nature; here the floor of its variance does.
        none = model.outliers.contamination[:0]
        model = replace(
            model, outliers=model.outliers._replace(ordinary=np.nan * model.outliers.ordinary, contamination=none)
        )
        faults = sample.flagged
    else:
        _, entries, completed = learning.expectation(model, sample, sample.x, sample.flagged)
        faults = entries.outlier_probability > 0.5
    usable = completed.usable
    stops = _stops(model, sample.x, completed)
    measured = np.where(sample.x == stops, np.nan, model.informative(sample.x, entries.Z))
    scored = with_tails(completed, measured, faults).take(usable)
    completed = completed.take(usable)
    memory = MEMORY * (schema.ordered and _in_order(completed.F, model.factors.noise))
    subspace = components.of_the_fit(sample, usable, model, basis, s)
    model = _centred(replace(model, widening=widening(completed.F, memory > 0)), completed)
    scores = held_out(model, completed, scored, memory)
    usual = Usual.of(scores, np.ones(len(scores)), len(scores), correlation_time(scores) if memory else 1.0)
    habits = None if schema.grids or schema.sparse else habits_of(model.kinds.without_codes(sample.x), model)
    return Monitor(
        model,
        subspace,
        memory,
        usual,
        schema,
        samples,
        habits=habits,
        stops=None if np.isnan(stops).all() else model.widened(stops),
    )
