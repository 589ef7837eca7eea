"""How an estimator with `refit=True` from release 0.1 scores new rows. Its numbers are frozen with those pickles."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

NARROW, FALL, RESTING, CREEPING = 2.5**2, 0.2, 0.5, 0.85  # the cut and the pace of annealing
RETRIES, LEFT_OUT, TILE_ENTRIES = 16, 0.45, 1 << 13  # starts from a part of a row's entries
ROUNDING, TINY, VAST = 20 * float(np.finfo(float).eps), 1e-30, 1e33


class Step(NamedTuple):
    kept: np.ndarray
    left: np.ndarray  # the sum of squares that the step should leave
    change: np.ndarray
    inverse: np.ndarray


class Regression:
    """Of whitened rows y, with NaN for a gap, on the orthonormal V."""

    def __init__(self, V: np.ndarray, mean: np.ndarray, variance: np.ndarray, scorer: "Scorer") -> None:
        self.V, self.mean, self.prior, self.cut, self.diversity = V, mean, 1 / variance, scorer.cut, scorer.diversity
        self.n, k = V.shape
        self.freedom, self.usual = float((variance / (1 + variance)).sum()), k + 3 * (2 * k) ** 0.5 + 3
        self.spread = 1 + float(variance.sum()) / self.n
        self.pairs = (V[:, :, None] * V[:, None, :]).reshape(self.n, -1)
        ranges = np.full((2, self.n), np.nan) if scorer.ordinary is None else scorer.ordinary / scorer.noise
        self.low, self.high = ranges + np.outer([-1e-6, 1e-6], np.abs(ranges).max(axis=0))

    def variance(self, raw: np.ndarray, freedom: np.ndarray, u: np.ndarray) -> np.ndarray:
        size, freedom = (u * u).sum(axis=1) / self.n, np.maximum(freedom, 1e-3)
        chance = 2 / freedom
        log, stray = np.log(np.maximum(raw, TINY)) + np.minimum(0.5 * chance, 0.5), 3 * np.sqrt(chance)
        log = np.clip(log * self.diversity / (self.diversity + chance), log - stray, log + stray + 20 / freedom)
        return np.maximum(np.clip(np.exp(log), 4e-4 * np.minimum(size, 1) + TINY**0.5, VAST), ROUNDING**2 * size)

    def distance(self, u: np.ndarray) -> np.ndarray:
        return (u - self.mean) ** 2 @ self.prior

    def unusual(self, u: np.ndarray) -> np.ndarray:
        return self.usual * np.log1p(self.distance(u) / self.usual)

    def trust(self, u: np.ndarray, variance: np.ndarray | float = 1.0) -> np.ndarray:
        chance = self.usual * np.maximum(variance - 1, 0) / 0.55
        beyond_noise = 1 - chance / np.maximum(((u - self.mean) ** 2).sum(axis=1), chance + TINY)
        return self.usual / np.maximum(self.distance(u) * beyond_noise, self.usual)

    def within(self, y: np.ndarray, u: np.ndarray, limit: np.ndarray) -> np.ndarray:
        return ((y - u @ self.V.T) ** 2 < limit[:, None]) | ((y >= self.low) & (y <= self.high))

    def squares(self, y: np.ndarray, u: np.ndarray, kept: np.ndarray) -> np.ndarray:
        return (np.where(kept, y - u @ self.V.T, 0) ** 2).sum(axis=1)

    def step(self, y: np.ndarray, u: np.ndarray, kept: np.ndarray, weight: np.ndarray) -> Step:
        k, pull = u.shape[1], weight[:, None] * self.prior
        slope, G = np.where(kept, y - u @ self.V.T, 0) @ self.V, (kept @ self.pairs).reshape(len(y), k, k)
        ridge = ROUNDING * (np.einsum("iaa->i", G) + 1 / self.n)
        inverse = np.linalg.inv(G + (pull + ridge[:, None])[:, :, None] * np.eye(k))
        change = np.einsum("iab,ib->ia", inverse, slope - pull * (u - self.mean))
        return Step(kept, self.squares(y, u, kept) - (change * slope).sum(axis=1), change, inverse)

    def needed(self, seen: np.ndarray) -> np.ndarray:
        return np.minimum(0.5 * (seen + self.freedom) - 0.25, seen)

    def afresh(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        seen, scores = (y == y).sum(axis=1), np.tile(self.mean, (len(y), 1))
        variances, active, grew = np.full(len(y), self.spread), np.arange(len(y)), np.zeros(len(y), bool)
        for _ in range(60):
            u, variance, trust = scores[active], variances[active], self.trust(scores[active])
            step = self.step(y[active], u, self.within(y[active], u, NARROW * variance), trust)
            kept = step.kept.sum(axis=1)
            short, freedom = kept < self.needed(seen[active]), kept - self.freedom
            u, left = u + step.change * ~short[:, None], step.left / np.maximum(freedom, 0.5)
            left = np.maximum(np.maximum(left, FALL * variance), self.variance(left, freedom, u))
            falling = left < np.where(left > 2, CREEPING, RESTING) * variance
            going = short | grew | falling | (self.trust(u) < 0.25 * trust)
            grown = 9 * variance * np.clip(0.8 * seen[active] / np.maximum(kept, 1e-3), 1.5, 30) ** 2
            scores[active], variances[active] = u, np.where(short, np.minimum(grown, VAST), left)
            active, grew = active[going], short[going]
            if not len(active):
                break
        return scores, variances

    def retried(self, y: np.ndarray, u: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        count, tries = len(u), max(1, min(RETRIES, RETRIES * TILE_ENTRIES // y.size))
        left_out = np.random.default_rng(0).random((tries, min(self.n, 1009))) < LEFT_OUT
        left_out[0] = False
        hidden = np.repeat(left_out[:, np.arange(self.n) % left_out.shape[1]], count, axis=0)
        guess = np.vstack([u, self.afresh(np.where(hidden, np.nan, np.tile(y, (tries, 1))))[0]])
        many = np.tile(y, (tries + 1, 1))
        seen, typical = (many == many).sum(axis=1), self.variance(np.ones(len(many)), np.zeros(len(many)), guess)
        for _ in range(2):
            kept = self.within(many, guess, self.cut * typical)
            guess = guess + self.step(many, guess, kept, self.trust(guess) * typical).change
        kept = self.within(many, guess, self.cut * typical)
        cost = self.squares(many, guess, kept) / typical + self.cut * (seen - kept.sum(axis=1)) + self.unusual(guess)
        cost = np.where(kept.sum(axis=1) >= self.needed(seen), cost, np.inf)
        best = cost.reshape(tries + 1, count).argmin(axis=0) * count + np.arange(count)
        kept, excess = self.within(y, u, self.cut * variance), np.log(np.maximum(variance, 1))
        before = self.squares(y, u, kept) / variance + self.cut * (seen[:count] - kept.sum(axis=1))
        before += kept.sum(axis=1) * excess + self.unusual(u)
        better = cost[best] < before + np.minimum(excess**2 / (self.diversity + 1e-3), 2 * self.cut)
        return np.where(better[:, None], guess[best], u), np.where(better, typical[best], variance)

    def judged(self, y: np.ndarray, u: np.ndarray, variance: np.ndarray) -> np.ndarray:
        weight = self.trust(u, variance) * variance
        step = self.step(y, u, self.within(y, u, self.cut * variance), weight)
        u, leverage = u + step.change, step.inverse.reshape(len(y), -1) @ self.pairs.T
        z2 = (y - u @ self.V.T) ** 2 / variance[:, None]
        z2 /= np.where(step.kept, np.maximum(1 - leverage, 0.02), 1 + leverage)
        spared = step.kept & (z2 < np.where(step.kept, z2, 0).max(axis=1, keepdims=True))
        return u + self.step(y, u, (z2 < self.cut) | spared | ((y >= self.low) & (y <= self.high)), weight).change

    def solve(self, y: np.ndarray) -> np.ndarray:
        seen, (u, raw) = (y == y).sum(axis=1), self.afresh(y)
        variance = self.variance(raw, seen - self.freedom, u)
        poor = (self.within(y, u, self.cut * variance).sum(axis=1) < 0.8 * seen) | (raw > 2)
        if poor.any():
            u[poor], variance[poor] = self.retried(y[poor], u[poor], variance[poor])
        for _ in range(4):
            u = self.judged(y, u, variance)
        return u


@dataclass
class Scorer:
    """The fields are those in the pickles."""

    Vt: np.ndarray
    noise: np.ndarray  # of each column, in a typical row
    ordinary: np.ndarray | None
    mean: np.ndarray  # of the scores
    spread: np.ndarray  # a root of their covariance
    diversity: float
    cut: float
    fill: float

    def _regression(self) -> Regression:
        V = self.Vt.T / self.noise[:, None]
        if not len(self.Vt):
            return Regression(V, self.mean, self.mean, self)
        Q, R = np.linalg.qr(V)
        _, sizes, axes = np.linalg.svd(np.vstack([self.spread @ R.T, np.zeros_like(R)]), full_matrices=False)
        return Regression(Q @ axes.T, self.mean @ R.T @ axes.T, np.maximum(sizes**2, 0.1), self)

    def _solve(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows, scores, costs = self._regression(), np.empty((len(X), len(self.Vt))), np.empty(len(X))
        height = max(1, TILE_ENTRIES // rows.n)
        for span in (slice(i * height, (i + 1) * height) for i in range(math.ceil(len(X) / height))):
            with np.errstate(over="ignore", invalid="ignore"):
                y = np.where(np.abs(X[span]) <= self.fill, X[span] / self.noise, np.nan).clip(-1e15, 1e15)
                u = rows.solve(y)
            scores[span], squares = u @ rows.V.T * self.noise @ self.Vt.T, np.nan_to_num(y - u @ rows.V.T) ** 2
            entries = np.minimum(squares, self.cut) / 2 + np.log(np.maximum(squares / self.cut, 1))
            costs[span] = entries.sum(axis=1) + np.log1p(rows.distance(u))
        return scores, costs

    def scores(self, X: np.ndarray) -> np.ndarray:
        return self._solve(np.asarray(X, float))[0]

    def cost(self, X: np.ndarray) -> np.ndarray:
        return self._solve(np.asarray(X, float))[1]
