"""The simplest model that predicts hidden entries nearly as well as any: L itself, one Gaussian, or regimes."""

from dataclasses import replace
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from ..refit.places import NOISE
from . import detection, learning, regimes
from .kinds import EMPTY, Given, Kinds
from .learning import ROUNDING, Learnt
from .model import Model
from .moments import DENSE_FEATURES, QUIETEST
from .sample import Sample, low_rank_without

GLANCED_ENTRIES, GLANCED_ROWS = 1 << 16, 200  # that show the kinds, and whether L leaves anything to explain
TRIED_ENTRIES, TRIED_ROWS = 1 << 14, 400  # on which the scales are compared
FEWEST_ROWS = 30  # with fewer, hidden entries cannot tell two models apart
CURVED_SCORES = 4  # leading ones, whose squares and cubes may explain the residual
CURVED = 0.02  # of the residual's variance: if they explain less beyond chance, there is no curve
HIDDEN = 0.08  # of the entries
SEED = 20_260_331  # for those. With a common one, they could be the very entries that a user has hidden for a test
NEARLY = 0.96  # of the simpler model's squared error must be undercut
SIGNIFICANT = 2.0  # standard errors, by which it must be
WORK = 6e7  # components × the entries of X, so that judging a large X takes seconds
FREEDOM = 5.0  # of Student's law, by whose likelihood the scales are compared


class Derived(NamedTuple):
    """The columns that the linear fit has left out."""

    copies: list[list[int]]  # each with its original
    totals: list[int]


class Choice(NamedTuple):
    kinds: Kinds  # of all columns
    model: Model | None = None  # None where L is as good
    tried: bool = False  # whether that was put to the test, so that the field need not look for weaker directions


def loss(errors: np.ndarray) -> float:
    """The mean square, but for the worst few, which would decide every comparison alone."""
    squares = errors**2
    return float(np.minimum(squares, np.quantile(squares, 0.998)).mean()) if errors.size else 0.0


def clearly_less(errors: np.ndarray, others: np.ndarray, significant: float, share: float = 1.0) -> bool:
    """Whether the squared `errors` are under this share of the `others`, by so many standard errors."""
    gains = others**2 - errors**2
    if not gains.size or loss(errors) >= share * loss(others):
        return False
    gains = np.clip(gains, *np.quantile(gains, [0.002, 0.998]))
    return bool(gains.mean() * len(gains) ** 0.5 > significant * gains.std())


def _leaves_structure(sample: Sample) -> bool:
    """Whether the linear fit's residual curves in the scores, or its outliers are the ends of a curve."""
    if sample.curved.any():
        return True
    linear, patch = sample.linear, sample.patch
    z = linear.standardised(*patch)[:, sample.live]
    kept = ~np.isnan(z) & ~sample.flagged
    z = np.where(kept, z, 0)
    scores = patch.U[:, : CURVED_SCORES + 1].astype(float)
    scores = np.linalg.svd(scores - scores.mean(axis=0), full_matrices=False)[0][:, :CURVED_SCORES]
    terms = np.column_stack([np.ones(len(z)), np.clip(scores * len(z) ** 0.5, -3, 3)]).T
    products = np.array([a * b * c for a, b, c in combinations_with_replacement(terms, 3)]).T
    basis = np.linalg.qr(products)[0]
    z = np.clip(z * patch.parameters[:, [NOISE]] / np.median(patch.parameters[:, NOISE]), -4, 4)
    explained = ((basis.T @ z) ** 2).sum(axis=0) / np.maximum((z**2).sum(axis=0), 1e-300)
    chance = basis.shape[1] / len(z)
    return bool(explained.mean() > chance * (1 + 3 * (2 / basis.shape[1] / z.shape[1]) ** 0.5) + CURVED)


def _cost(learnt: Learnt, x: np.ndarray, ceiling: np.ndarray) -> float:
    """Minus the log likelihood of these entries in their own units, each as the others predict it. No entry costs more
    than its column's `ceiling`, which is what an outlier does."""
    entries, model = learnt.entries, learnt.model
    spread = np.sqrt(entries.variance) * model.spread * model.kinds.stretch(x)
    unseen = (model.scaled(x) - entries.mean) / np.sqrt(entries.variance)
    squares = np.where(np.isnan(entries.Z), unseen, entries.standardised) ** 2 * FREEDOM / (FREEDOM - 2)
    cost = np.log(spread) + (FREEDOM + 1) / 2 * np.log1p(squares / FREEDOM)
    return float(np.minimum(cost, ceiling)[~np.isnan(x)].sum())


def _error(learnt: Learnt, x: np.ndarray, outlying: np.ndarray) -> float:
    """The `loss` of these entries in their columns' own spreads, each as the others predict it."""
    model, entries = learning.with_reach(learnt), learnt.entries
    expected = model.kinds.expectation(model.centre + model.spread * entries.mean, entries.variance * model.spread**2)
    spread = np.ma.masked_invalid(np.where(outlying, np.nan, entries.x)).std(axis=0).filled(0)
    kept = ~np.isnan(x) & ~outlying & (spread > ROUNDING * np.abs(expected).max(axis=0))
    return loss((expected - x)[kept] / np.broadcast_to(spread, x.shape)[kept])


def _places(x: np.ndarray) -> np.ndarray:
    """A number for each column that depends neither on its place nor on its units."""
    rises = np.diff(x[:GLANCED_ROWS], axis=0) > 0
    return np.argsort(np.lexsort(rises[::-1])) if len(rises) else np.arange(x.shape[1])


def _hidden(sample: Sample, kinds: Kinds) -> np.ndarray:
    """Entries for a test. They are the same however the table is laid out."""
    hidden = (np.random.default_rng(SEED).random(sample.x.shape) < HIDDEN)[:, _places(sample.x)]
    hidden[:, kinds.copies] = hidden[:, kinds.original[kinds.copies]]
    return hidden & sample.usual_rows[:, None]


def _best_scale(sample: Sample, candidates: list[Kinds]) -> Kinds:
    """With few rows for each column, a wrong scale fits the entries that it has seen by more components. So the scales
    are then compared on hidden entries."""
    if len(candidates) == 1:
        return candidates[0]
    sample = sample.thinned(max(TRIED_ROWS, TRIED_ENTRIES // len(sample.live)))
    x = candidates[0].without_codes(sample.x)
    reach = np.fmax.reduce(x) - np.fmin.reduce(x)
    ceiling = np.log(np.where(reach > 0, reach, np.inf) / max(float(sample.flagged.mean()), 0.01))
    hidden = _hidden(sample, candidates[0]) & (FEWEST_ROWS <= len(x) < detection.SHORT * x.shape[1])
    tried = [learning.gaussian(sample, kinds, np.where(hidden, np.nan, x), 1.0, plain=False) for kinds in candidates]
    outlying = sample.flagged if hidden.any() else np.all([each.entries.free for each in tried], axis=0)
    x = np.where((candidates[0].sides(x) == 0) & (hidden if hidden.any() else sample.usual_rows[:, None]), x, np.nan)
    errors = [_error(each, x, outlying) for each in tried]
    good = [each for each, error in zip(tried, errors, strict=True) if not error > errors[0] / NEARLY]
    return min(good, key=lambda each: _cost(each, x, ceiling)).model.kinds


def _of_all_columns(kinds: Kinds, sample: Sample, given: Given) -> Kinds:
    """With the columns that are empty too."""
    empty = replace(detection.signs_alone(given), kind=np.full(len(given.kind), EMPTY))
    return empty.with_columns(sample.live, kinds)


def _with_copies(kinds: Kinds, sample: Sample, copies: list[list[int]]) -> Kinds:
    original = np.arange(len(sample.linear.parameters))
    for copy, first in copies:
        original[copy] = first
    return replace(kinds, original=np.searchsorted(sample.live, original[sample.live]))


def _optimism(learnt: Learnt, hidden: np.ndarray, truth: np.ndarray) -> float:
    """The hidden entries' standardised error over that of the entries that were seen, in variance."""
    entries = learnt.entries
    unseen = np.minimum((truth - entries.mean[hidden]) ** 2 / entries.variance[hidden], 9)
    seen = np.minimum(entries.standardised[~entries.free] ** 2, 9)
    return float(np.clip(unseen.mean() / seen.mean(), 1, 4)) if unseen.size and seen.any() else 1.0


def _tried(sample: Sample, kinds: Kinds, samples: int) -> Model | None:
    """The best model on this scale, or None if L is nearly as good."""
    n, each = len(sample.live), samples / len(sample.x)
    if kinds.censored.any():  # neither L nor regimes can follow that, so there is nothing to compare
        return learning.with_outliers(learning.gaussian(sample, kinds, sample.x, each, plain=False))
    hidden = _hidden(sample, kinds)
    best = learning.gaussian(sample, kinds, np.where(hidden | sample.screened, np.nan, sample.x), each, plain=False)
    Z = best.model.informative(sample.x, best.model.scaled(sample.x))
    tested = hidden & ~np.isnan(Z) & ~sample.flagged
    truth, needed = Z[tested], kinds.skewed.any()
    errors = best.entries.mean[tested] - truth
    sizes = regimes.sizes_for(int(best.completed.usable.sum()), n, WORK / (samples * n))
    if sizes and n > 1:
        richer = learning.with_regimes(best, sample, sizes, each)
        if clearly_less(richer.entries.mean[tested] - truth, errors, SIGNIFICANT, NEARLY):
            best, errors = richer, richer.entries.mean[tested] - truth
    if not needed:
        low = low_rank_without(sample.linear, sample.patch, best.model.widened(hidden, False))
        of_fit = best.model.scaled(best.model.narrowed(low))[tested] - truth
        if loss(of_fit) < QUIETEST**2 or not clearly_less(errors, of_fit, SIGNIFICANT, NEARLY):
            return None
    model = learning.with_outliers(learning.again(best, sample, each))
    return replace(model, optimism=_optimism(best, tested, truth))


def choose(sample: Sample, samples: int, given: Given, derived: Derived) -> Choice:
    """`sample` has some of X's `samples`."""
    m, n = sample.x.shape
    glance = sample.thinned(max(GLANCED_ROWS, GLANCED_ENTRIES // n))
    own = given.take(sample.live)
    kinds = _with_copies(
        detection.detected(glance.x, glance.flagged | ~glance.usual_rows[:, None], own), sample, derived.copies
    )
    insisted = own.insists
    candidates = detection.scales_to_try(kinds, glance.x, own)
    narrow = n <= min(m, DENSE_FEATURES)
    as_it_stands = Choice(_of_all_columns(kinds.untransformed(), sample, given), None, narrow)
    if not insisted and (m < FEWEST_ROWS and len(candidates) == 1):
        return as_it_stands._replace(tried=False)
    if not (
        insisted or len(candidates) > 1 or narrow and (len(kinds.codes) or derived.totals or _leaves_structure(glance))
    ):
        return as_it_stands
    kinds = _best_scale(sample, candidates)
    model = _tried(sample, kinds, samples) if narrow or insisted or kinds.skewed.any() else None
    return Choice(_of_all_columns(kinds, sample, given), model, True) if model else as_it_stands
