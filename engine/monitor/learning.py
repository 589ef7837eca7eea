"""A monitor from a sample of the history and its fit, and from an earlier monitor and new samples."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..model.summary import MAD
from ..neighbours.field import leading
from ..neighbours.lattice import sequence
from ..neighbours.order import find_order
from ..neighbours.patch import LARGEST, Tile
from ..neighbours.survey import SERIES
from ..refit.linear import EMPTY, NOISE, STATE, TAILS, UNUSUAL
from .model import Monitor, Subspace
from .moments import DENSE_FEATURES, Moments, merged, of_samples
from .normal import QUIETEST, Factors, Normal, factors_of, normal_of
from .scores import MEMORY, Usual, log_scores, remembered

STEPS = 3  # of EM
CHANGED = 0.25  # of the new samples, or of one feature's entries, must be far off for the state to count as changed
FOLDS, FOLDS_IN_ORDER = 10, 3  # in order, a short fold would be too like the samples on either side of it
ASTRAY = 5.0  # robust spreads of the scores, beyond which a sample of the history is itself a fault
SEASONS = 4  # stretches of the history, between which a feature's level may have moved
STEADY = 0.3  # of its variance may lie between them by chance
WANDERING = 10.0  # times its movement so far, over what stays within a stretch, is added to its variance
LEAST_WITHIN = 0.02  # of its variance; a straight ramp has a sixteenth
FEW, RAREST = 12, 1e-6  # among fewer new samples, one is left out if it is twice as far as so rare a one
TICK = 2.5  # standard deviations, at most, that one step of a coarse sensor counts for
ROUNDING = 1e-12  # of its level: a feature that varies by less is constant
GROSS = 8.0  # standard deviations, beyond which an entry of an update is a fault and no tail
OUTGROWN = 0.25  # of the evidence: the scores of a model that had less say nothing of this one
OUTSIDE = 2.0  # times what chance leaves of the mean outside the components: more makes it one of its own


class Cleaned(NamedTuple):
    """Samples on the monitor's scale."""

    F: np.ndarray  # with the gaps and the outliers filled
    free: np.ndarray
    doubt: np.ndarray  # the variance of those fills

    def take(self, rows: np.ndarray) -> "Cleaned":
        return Cleaned(*(array[rows] for array in self))

    def scores(self, normal: Normal) -> np.ndarray:
        squares = normal.distances((self.F - normal.centre) / normal.noise, self.free)
        return log_scores(squares, np.count_nonzero(~self.free, axis=1), self.F.shape[1])


def _cleaned(normal: Normal, X: np.ndarray, suspects: np.ndarray | None = None) -> Cleaned:
    mean, variance, free = normal.judged((X - normal.centre) / normal.noise, suspects)
    return Cleaned(np.where(free, normal.centre + mean * normal.noise, X), free, free * variance * normal.noise**2)


def _with_tails(clean: Cleaned, X: np.ndarray, faults: np.ndarray) -> Cleaned:
    """With the entries back that were left out for being large, but are no faults. New samples will have such too."""
    free = np.isnan(X) | (clean.free & faults)
    return Cleaned(np.where(free, clean.F, X), free, clean.doubt)


def _step(values: np.ndarray) -> float:
    """From the level at which a coarse sensor mostly rests to the nearest other that recurs. Else zero."""
    levels, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    if counts.max(initial=0) <= counts.sum() / 2:
        return 0.0
    steps = np.abs(levels[counts > 1] - levels[counts.argmax()])
    return float(steps[steps > 0].min()) if steps.any() else 0.0


def _ordinary(scores: np.ndarray) -> np.ndarray:
    """Which samples are not faults as a whole."""
    middle = np.median(scores)
    return scores <= middle + ASTRAY * MAD * np.median(np.abs(scores - middle)) + np.log(2)


def _widening(F: np.ndarray, memory: float) -> np.ndarray:
    """A feature that wandered during the history will go on wandering."""
    if not memory or len(F) < SEASONS * SERIES:
        return np.zeros(F.shape[1])
    variance = np.maximum(F.var(axis=0), QUIETEST**2)
    between = np.var([season.mean(axis=0) for season in np.array_split(F, SEASONS)], axis=0) / variance
    return variance * WANDERING * np.maximum(between - STEADY, 0) / np.maximum(1 - between, LEAST_WITHIN)


def _held_out(
    samples: Cleaned,
    scored: Cleaned,
    floor: np.ndarray,
    earlier: list[Moments],
    factors: Factors,
    memory: float,
    widening: np.ndarray | None,
) -> np.ndarray:
    """Each stretch's scores under a law from the other stretches and the `earlier` moments. Its widening is found
    from those stretches too, unless it is given. `scored` are the same samples with their natural tails."""
    count, rank = len(samples.F), len(factors.strengths)
    folds = np.array_split(np.arange(count), min(count, FOLDS_IN_ORDER if memory else FOLDS))
    parts, found = [merged([of_samples(samples.F[f], samples.doubt[f], floor)], factors.noise, rank) for f in folds], []
    for number, fold in enumerate(folds):
        others = merged(earlier + parts[:number] + parts[number + 1 :] or parts, factors.noise, rank)
        wider = _widening(np.delete(samples.F, fold, axis=0), memory) if widening is None else widening
        found.append(scored.take(fold).scores(normal_of(others, factors_of(others, factors.noise), wider)))
    scores = np.concatenate(found)
    return remembered(scores, memory, float(np.median(scores)))[0]


def _in_order(F: np.ndarray, factors: Factors) -> bool:
    Z = (F - F.mean(axis=0)) / factors.noise
    values, V = leading(Z, factors.V)
    series = Z @ V[:, values > 1e-12 * values[0]][:, :SERIES]
    return 1 in find_order(series, sequence(len(F)), len(F)).lags


def _of_the_fit(
    tile: Tile, U: np.ndarray, live: np.ndarray, centre: np.ndarray, spread: np.ndarray, noise: np.ndarray
) -> Subspace:
    right, mean = tile.linear.right[:, live].astype(float), U.mean(axis=0)
    root = np.linalg.qr((U - mean) / len(U) ** 0.5, mode="r")
    return Subspace((mean @ right - centre) / spread, noise, (root @ right / spread / noise).T, right, np.zeros(0))


def learn(tile: Tile, samples: int, basis: np.ndarray, s: np.ndarray, ordered: bool) -> Monitor:
    """`tile` has some of the history's `samples`, in the order of time, and none that is empty."""
    linear, parameters = tile.linear, tile.patch.parameters
    x = np.where(np.abs(tile.x) > np.float64(linear.fill), np.nan, tile.x)
    live = np.flatnonzero(linear.parameters[:, STATE] != EMPTY)
    x, low = x[:, live], linear.low_rank(*tile.patch)[:, live].astype(float)
    free = np.isnan(x) | (linear.outlier_probability(*tile.patch)[:, live] > 0.5)
    kept = (parameters[:, STATE] != UNUSUAL) | (parameters[:, STATE] == UNUSUAL).all()
    F, noise = (
        np.where(free, low, x),
        float(np.median(parameters[:, NOISE])) * linear.parameters[live, NOISE].astype(float),
    )
    centre, spread = F[kept].mean(axis=0), np.hypot(F[kept].std(axis=0), noise * free.mean(axis=0) ** 0.5)
    steps = np.array([_step(column) for column in x.T]) if len(live) <= DENSE_FEATURES else np.zeros(len(live))
    spread = np.hypot(spread, steps / TICK)
    spread = np.where(spread > ROUNDING * np.abs(centre), spread, np.abs(centre) + (centre == 0))
    floor = (steps / TICK / spread) ** 2 + QUIETEST**2
    X, noise = np.clip((x - centre) / spread, -LARGEST, LARGEST), np.clip(noise / spread, floor**0.5, 1)

    clean, rank, none = Cleaned((F - centre) / spread, free, free * noise**2), len(s), np.zeros(len(live))
    factors = Factors(noise, np.zeros((len(live), 0)), np.zeros(0))
    for step in range(STEPS + 1):
        moments = merged([of_samples(clean.F[kept], clean.doubt[kept], floor, samples / len(X))], factors.noise, rank)
        factors = factors_of(moments, factors.noise)
        if step < STEPS:
            normal, rank = normal_of(moments, factors, none), max(rank, len(factors.strengths))
            clean = _cleaned(normal, X, clean.free)
            kept = _ordinary(clean.scores(normal))

    subspace = _of_the_fit(tile, tile.patch.U[kept].astype(float), live, centre, spread, noise)._replace(
        basis=basis, s=s
    )
    clean = clean.take(kept)
    memory = MEMORY * (ordered and _in_order(clean.F, factors))
    scores = _held_out(clean, _with_tails(clean, X[kept], free[kept]), floor, [], factors, memory, None)
    tails = (
        np.median(parameters[:, TAILS], axis=0) * np.ones((len(live), 1))
        if linear.transposed
        else linear.parameters[live, TAILS]
    )
    strengths, k = factors.strengths, len(s) - _mean_stands_apart(moments, factors, centre / spread)
    return Monitor(
        features=len(linear.parameters),
        live=live,
        centre=centre,
        spread=spread,
        negative=np.any(x < 0, axis=0),
        tails=tails.T.astype(float),
        law=linear.law,
        fill=linear.fill,
        moments=moments,
        factors=factors,
        widening=_widening(clean.F, memory),
        subspace=subspace,
        weakest=float(np.sqrt(strengths[k - 1] * strengths[k])) if 0 < k < len(strengths) else 0.0,
        memory=memory,
        usual=Usual.of(scores, np.ones(len(scores)), len(scores)),
    )


def _outside(moments: Moments, factors: Factors, offset: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """X's mean in units of the noise: its scores on the components, and what they leave."""
    mean = (offset + moments.mean) / factors.noise
    scores = mean @ factors.V
    return scores, mean - factors.V @ scores


def _mean_stands_apart(moments: Moments, factors: Factors, offset: np.ndarray) -> bool:
    """L is not centred, so such a mean counts as a component. The loadings' doubt adds to its own."""
    (scores, rest), (p, k) = _outside(moments, factors, offset), factors.V.shape
    doubt = (1 + float(scores**2 @ (1 / np.maximum(factors.strengths, 1e-12)))) / moments.evidence
    return bool(k < p and rest @ rest > OUTSIDE * (p - k + SERIES) * doubt)


def _subspace(monitor: Monitor) -> Subspace:
    """From the moments alone."""
    moments, strong, offset = (
        monitor.moments,
        monitor.factors.strengths > monitor.weakest,
        monitor.centre / monitor.spread,
    )
    factors = Factors(monitor.factors.noise, monitor.factors.V[:, strong], monitor.factors.strengths[strong])
    apart = _mean_stands_apart(moments, factors, offset)
    mean = moments.mean - (0 if apart else _outside(moments, factors, offset)[1] * factors.noise)
    rows = np.vstack([factors.W.T * factors.noise, offset + mean]) * monitor.spread * moments.weight**0.5
    (_, s, Vt), rank = np.linalg.svd(rows, full_matrices=False), int(strong.sum()) + apart
    basis = np.zeros((rank, monitor.features))
    basis[:, monitor.live] = Vt[:rank]
    return Subspace(mean, factors.noise, factors.W, basis, s[:rank])


def _by_their_own_fit(X: np.ndarray, tile: Tile) -> Cleaned:
    low, noise = (np.nan_to_num(part(*tile.patch)) for part in (tile.linear.low_rank, tile.linear.noise))
    free = np.isnan(X) | (tile.linear.outlier_probability(*tile.patch) > 0.5)
    return Cleaned(np.where(free, low, X), free, free * noise**2)


def updated(monitor: Monitor, x: np.ndarray, kept_share: float, fit: Callable[[np.ndarray], Tile]) -> Monitor:
    """With these samples too, after the weight of all earlier ones has been cut to `kept_share`.

    Where many do not suit the old law, it cannot tell their outliers from a new component, so they get a `fit` first.
    """
    x = monitor.narrowed(x)
    X = np.where(np.abs(x) > np.float64(monitor.fill), np.nan, (x - monitor.centre) / monitor.spread)
    X = np.clip(X[~np.isnan(X).all(axis=1)], -LARGEST, LARGEST)
    old = monitor.moments._replace(weight=monitor.moments.weight * kept_share)
    if not len(X):
        return replace(monitor, moments=old)
    normal, factors = monitor.normal, monitor.factors
    clean = _cleaned(normal, X)
    strange = np.mean(clean.scores(normal) > np.log(monitor.limit(RAREST)))
    lasting = np.mean(clean.free & ~np.isnan(X), axis=0).max()
    if len(X) >= FEW and max(strange, lasting) > CHANGED:
        clean = _by_their_own_fit(X, fit(X))
        factors = factors_of(
            moments := merged(
                [old, of_samples(clean.F, clean.doubt, old.floor)], factors.noise, len(factors.strengths)
            ),
            factors.noise,
        )
        normal = normal_of(moments, factors, monitor.widening)
    suspects = clean.free
    for _ in range(STEPS):
        clean = _cleaned(normal, X, suspects)
        scores = clean.scores(normal)
        # A few samples cannot show that they are a new state and no fault, so the history judges them.
        kept = _ordinary(scores) if len(scores) >= FEW else scores < np.log(2 * monitor.limit(RAREST))
        if not kept.any():
            return replace(monitor, moments=old)
        clean = clean.take(kept)
        moments = merged([old, of_samples(clean.F, clean.doubt, old.floor)], factors.noise, len(factors.strengths))
        factors = factors_of(moments, factors.noise)
        normal = normal_of(moments, factors, monitor.widening)
    scored = _with_tails(clean, X[kept], (X[kept] - clean.F) ** 2 > GROSS**2 * clean.doubt)
    scores, usual = _held_out(clean, scored, old.floor, [old], factors, monitor.memory, monitor.widening), monitor.usual
    trust = old.weight * (old.evidence > OUTGROWN * moments.evidence) + 1e-9
    weights = np.append(np.full(len(usual.quantiles), trust / len(usual.quantiles)), np.ones(len(scores)))
    usual = Usual.of(np.append(usual.quantiles, scores), weights, usual.samples * kept_share + len(scores))
    negative = monitor.negative | np.any(x < 0, axis=0)
    new = replace(monitor, moments=moments, factors=factors, usual=usual, negative=negative)
    return replace(new, subspace=_subspace(new))
