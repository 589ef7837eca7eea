"""Robust scores of new rows against a finished fit. A row's scores do not depend on the rows that come with it."""

from dataclasses import dataclass

import numpy as np

from ..kernels.devices.cpu import Cpu
from ..kernels.entries import Dense
from ..kernels.rows import cut
from . import noise
from .model import Columns, Model, RowLaw
from .parts import NOISE, ORDINARY, PLAIN, STATE, Judge
from .scores import RETRIED_ENTRIES, RETRIES, Regression
from .sweep import POOR, quietly, widened
from .update import rebased

STEPS = 4


@dataclass
class Scorer:
    """Pickled estimators hold these fields."""

    Vt: np.ndarray
    noise: np.ndarray  # of each column, in a typical row
    ordinary: np.ndarray | None
    mean: np.ndarray  # of the scores
    spread: np.ndarray  # a root of their covariance
    diversity: float
    cut: float
    fill: float

    @classmethod
    def of(cls, Vt: np.ndarray, judge: Judge, scores: np.ndarray, traits: np.ndarray) -> "Scorer":
        """`scores` and `traits` are those of some of the fitted rows."""
        plain = traits[:, STATE] == PLAIN
        scores, log = (
            (scores[plain], 2 * np.log(traits[plain, NOISE], dtype=float)) if plain.any() else (scores, np.zeros(1))
        )
        ordinary = None if judge.transposed else judge.traits[:, ORDINARY].T
        mean, centre = scores.mean(axis=0), float(np.median(log))
        spread = np.linalg.qr((scores - mean) / len(scores) ** 0.5, mode="r") if len(Vt) else scores[:0]
        diversity = (noise.MAD * float(np.median(np.abs(log - centre)))) ** 2
        scale = judge.traits[:, NOISE].astype(float) * np.exp(centre / 2)
        return cls(Vt, scale, ordinary, mean, np.asarray(spread), diversity, judge.law.cut, judge.fill)

    def _solve(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (k, n), V, device = self.Vt.shape, self.Vt.T / self.noise[:, None], Cpu(1)
        columns, law = Columns(self.noise, self.ordinary, self.fill, False), RowLaw(diversity=self.diversity)
        model = Model(columns, self.noise, np.ones(n), law, self.cut, V, self.mean, self.mean, np.eye(k), V, V)
        model = rebased(model, V, self.mean, self.spread, np.eye(k))
        rows, scores, costs = Regression(device, model, np.float64), np.empty((len(X), k)), np.empty(len(X))
        ordinary = None if self.ordinary is None else widened(self.ordinary / self.noise)
        for span in cut(len(X), max(1, RETRIED_ENTRIES // RETRIES // n)):
            tile, seen, _ = Dense(device, X[span], ordinary).whitened(1 / self.noise, self.fill, float)
            u, raw = rows.afresh(tile, seen)
            variance = rows.variance(raw, seen - rows.freedom, u)
            poor = np.flatnonzero((rows.sieve(tile, u, variance, self.cut).number < POOR * seen) | (raw > 2))
            if len(poor):
                u[poor], variance[poor] = rows.retried(tile.take(poor), seen[poor], u[poor], variance[poor])
            for _ in range(STEPS):
                u = rows.judged(tile, u, variance)[0]
            scores[span] = u @ model.V.T * self.noise @ self.Vt.T
            squares = np.nan_to_num(tile.y - u @ model.V.T) ** 2
            # Minus the log likelihood at the typical noise: normal within the cut, and with Cauchy's tail beyond.
            tails = np.log(np.maximum(squares / self.cut, 1))
            costs[span] = (np.minimum(squares, self.cut) / 2 + tails).sum(axis=1) + np.log1p(rows.distance(u))
        return scores, costs

    def scores(self, X: np.ndarray) -> np.ndarray:
        with quietly():
            return self._solve(np.asarray(X, float))[0]

    def cost(self, X: np.ndarray) -> np.ndarray:
        with quietly():
            return self._solve(np.asarray(X, float))[1]
