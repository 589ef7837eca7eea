"""Robust scores of new rows against a learned subspace.

Each row x gets the c that minimises φ(x − c·Vt) + ½λ_L·Σc²/s. For a row of the fitted X that is its row
of U·diag(s). Where Newton's method does not serve, the rows run ADMM side by side, each with its own ρ and its own
stopping time, so a row's scores do not depend on the rows that come with it.
"""

from dataclasses import dataclass

import numpy as np

from ..penalties import base as hooks
from ..penalties.base import Penalty
from ..penalties.norms import L1
from .huber_scores import newton_scores

STEPS, RELAX = 3000, 1.6
NEWTON_RANK = 64  # above it, a few k×k systems for each row cost more than ADMM does
NEWTON_TOL = 1e-6  # of λ_S: a step so short clips no other entries, and leaves far less behind


@dataclass
class Projection:
    s: np.ndarray
    Vt: np.ndarray
    lam_l: float
    lam_s: float
    penalty: Penalty
    centre: np.ndarray  # a typical row's scores
    spread: float  # of the entries about that row
    tol: float = 1e-9

    def _remainder(self, R: np.ndarray, step: np.ndarray) -> np.ndarray:
        """R − prox(R), with a step for each row; the steps are powers of two, so there are few."""
        out = np.empty_like(R)
        for value in np.unique(step):
            rows = step == value
            out[rows] = hooks.remainder(self.penalty, R[rows], self.lam_s, float(value))
        return out

    def scores(self, X: np.ndarray) -> np.ndarray:
        out = np.empty((len(X), len(self.s)))
        size = max(16, 2**16 // X.shape[1])
        for lo in range(0, len(X) if len(self.s) else 0, size):
            out[lo : lo + size] = self._solve(np.asarray(X[lo : lo + size], float))
        return out

    def _solve(self, X: np.ndarray) -> np.ndarray:
        if type(self.penalty) is not L1 or len(self.s) > NEWTON_RANK:
            return self._by_admm(X)
        out = newton_scores(X, self.centre, self.Vt, self.lam_l / self.s, self.lam_s, self.spread, NEWTON_TOL)
        if (left := np.isnan(out[:, 0])).any():
            out[left] = self._by_admm(X[left])
        return out

    def _by_admm(self, X: np.ndarray) -> np.ndarray:
        out, live = np.empty((len(X), len(self.s))), np.arange(len(X))
        clean, Y = np.tile(self.centre @ self.Vt, (len(X), 1)), np.zeros_like(X)  # X − E, and the multiplier
        missing, X = np.isnan(X), np.nan_to_num(X)
        rho = np.full((len(X), 1), min(0.3, self.lam_s / self.spread))
        for step in range(STEPS):
            c = (rho * clean + Y) @ self.Vt.T / (rho + self.lam_l / self.s)
            L = c @ self.Vt
            miss = L - clean
            A = clean + RELAX * miss - Y / rho
            Y = rho / (1 + rho) * self._remainder(np.where(missing, 0, X - A), 1 + 1 / rho[:, 0])
            before, clean = clean, A + Y / rho
            if step % 4 < 3:
                continue
            out[live] = c
            motion = np.abs(miss).max(axis=1) + np.abs(clean - before).max(axis=1)
            going = motion > self.tol * min(self.spread, self.lam_s * 1e3) + 1e-13 * np.abs(L).max(axis=1)
            if step < 400:  # then ρ rests, as ADMM converges for any fixed one
                R = np.where(missing, 0, X - L)
                Z = hooks.remainder(self.penalty, R, self.lam_s, 1.0)
                pull = (Z * np.clip(R, -3 * self.lam_s / rho, 3 * self.lam_s / rho)).sum(axis=1, keepdims=True)
                wanted = 0.3 * ((Z * Z).sum(axis=1, keepdims=True) + 1e-300) / (pull + 1e-300)
                rho = 2 ** np.round(np.log2(np.clip(wanted, rho / 4, np.minimum(4 * rho, 0.5))))
            live, X, missing, clean, Y, rho = (a[going] for a in (live, X, missing, clean, Y, rho))
            if not len(live):
                break
        return out

    def cost(self, X: np.ndarray) -> np.ndarray:
        """Each row's share of the objective."""
        c = self.scores(X)
        R = np.nan_to_num(np.asarray(X, float) - c @ self.Vt)
        Z = hooks.remainder(self.penalty, R, self.lam_s, 1.0)
        outliers = [float(self.penalty.value(row[None], self.lam_s)) for row in R - Z]
        return 0.5 * (Z * Z).sum(axis=1) + 0.5 * self.lam_l * (c * c / self.s).sum(axis=1) + np.array(outliers)
