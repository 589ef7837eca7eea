"""An update: the same EM step as in learning, from the stored sums and some new samples."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from . import components, regimes
from .alarms import Usual, correlation_time
from .components import Subspace
from .density import Mixture
from .detection import codes_in
from .entries import EntryLaws
from .kinds import Given
from .learning import Completed, with_moments
from .model import Model
from .moments import factors_of, merged
from .monitor import Monitor, held_out, with_tails
from .sample import Sample

STEPS = 3  # of EM
CHANGED = 0.25  # of the new samples, or of one feature's entries, must be far off for the state to count as changed
FEW, RAREST = 12, 1e-6  # among fewer new samples, one is left out if it is twice as far as so rare a one
GROSS = 8.0  # standard deviations, beyond which an entry of an update is a fault and no tail


def _forgetting(model: Model, kept_share: float) -> Model:
    moments = model.moments._replace(weight=model.moments.weight * kept_share)
    return replace(
        model, moments=moments, regimes=model.regimes and model.regimes._replace(sums=model.regimes.sums * kept_share)
    )


def _by_their_own_fit(Z: np.ndarray, sample: Sample) -> Completed:
    linear, patch = sample.linear, sample.patch
    low, noise = np.nan_to_num(linear.low_rank(*patch)), np.nan_to_num(linear.noise(*patch))
    free = np.isnan(Z) | linear.outlying(*patch)
    return Completed(np.where(free, low, Z), free, free * noise**2, sample.usual_rows)


def _stepped(old: Model, model: Model, new: Completed) -> Model:
    """The M-step, from the `old` model's sums and the `new` samples. `model` is the last step's."""
    model = with_moments(model, [old.moments, new.moments(old.moments.floor)])
    if model.regimes is None or old.regimes is None:
        return model
    assert isinstance(model.pooled, Mixture)
    # The regimes may have been learnt from a sample of the history, beside which a new row counts for less than one.
    each = min(old.regimes.rows / max(old.moments.weight, 1e-300), 1)
    found = regimes.refined(
        model.regimes, model.pooled, old.moments.floor, new.F[new.usable], each * new.weights, old.regimes.sums, steps=2
    )
    return replace(model, regimes=found)


def _in_a_new_state(old: Model, new: Completed) -> tuple[Model, Model]:
    """The old model with room for that state, and a first model that has it."""
    model = with_moments(old, [old.moments, new.moments(old.moments.floor)])
    if old.regimes is None:
        return old, model
    earlier, both = regimes.with_another(old.regimes, new.F[new.usable])
    return replace(old, regimes=earlier), replace(model, regimes=both)


def _subspace(monitor: Monitor, old: Model, model: Model, new: Completed) -> Subspace:
    before = monitor.subspace
    if monitor.transformed_subspace or not model.kinds.skewed.any():
        return components.of_moments(model.moments, model.factors, model.centre, model.spread, before.weakest, model)
    # L is linear in X's own units, where the model keeps no sums. The old subspace stands in for them.
    x = model.kinds.backward(model.centre + model.spread * new.F)
    raw = new._replace(F=(x - before.mean) / before.noise, variance=1.0 * new.free)
    ones = np.ones(len(before.mean))
    moments = merged([before.moments(old.moments), raw.moments(0 * ones)], ones, len(before.s))
    return components.of_moments(moments, factors_of(moments, ones), before.mean, before.noise, before.weakest, model)


def updated(monitor: Monitor, x: np.ndarray, kept_share: float, fit: Callable[[np.ndarray], Sample]) -> Monitor:
    """With these samples too, after the weight of all earlier ones has been cut to `kept_share`.

    Where many do not suit the old model, it cannot tell their outliers from a new component, so they get a `fit` first.
    """
    old, x = _forgetting(monitor.model, kept_share), monitor.model.narrowed(x)
    x = old.kinds.without_codes(np.where(np.abs(x) > np.float64(old.fill), np.nan, x))
    codes = replace(old.kinds, codes=codes_in(x, Given.nothing(x.shape[1])))
    with np.errstate(invalid="ignore"):
        x = np.where(codes.coded(x) & (np.abs(old.scaled(x)) > GROSS), np.nan, x)
    x, unchanged = x[~np.isnan(x).all(axis=1)], replace(monitor, model=old)
    if not len(x):
        return unchanged
    model, entries = old, EntryLaws(old, x)
    Z, new, strangest = old.informative(x, entries.Z), Completed.of(entries), np.log(monitor.limit(RAREST))
    strange = np.mean((new.scores(old.density) > strangest) | ~new.usable)
    if len(x) >= FEW and max(strange, entries.outlying.mean(axis=0).max()) > CHANGED:
        new = _by_their_own_fit(Z, fit(Z))
        old, model = _in_a_new_state(old, new)
    suspects, usual = new.free, new.usable
    for _ in range(STEPS):
        new = Completed.of(EntryLaws(model, x, suspects))
        if len(x) >= FEW:
            new = new.without_faults(model.density, usual)
        else:  # a few samples cannot show that they are a new state and no fault, so the history judges them
            new = new._replace(usable=new.usable & (new.scores(model.density) < strangest + np.log(2)))
        if not new.usable.any():
            return unchanged
        model = _stepped(old, model, new)

    x, Z, new = x[new.usable], Z[new.usable], new.take(new.usable)
    Z = Z if monitor.stops is None else np.where(x == old.narrowed(monitor.stops), np.nan, Z)
    scored = with_tails(new, Z, GROSS**2 * new.variance < (Z - new.F) ** 2)
    scores, before = held_out(model, new, scored, monitor.memory, old), monitor.usual
    weight = old.moments.weight
    weights = np.append(np.full(len(before.quantiles), weight / len(before.quantiles)), np.ones(len(scores)))
    total, lasting = before.samples * kept_share + len(scores), before.lasting
    if monitor.memory:
        lasting += len(scores) / total * (correlation_time(scores) - lasting)
    law = Usual.of(np.append(before.quantiles, scores), weights, total, lasting)
    model = replace(model, kinds=model.kinds.admitting(np.where(new.free, np.nan, x)))
    return replace(monitor, model=model, usual=law, subspace=_subspace(monitor, old, model, new))
