"""Soft EM for a factor model with many outliers, which leads a start to where the contamination stands apart.

No entry is cut here. Each is noise or an outlier by some chance, the noise falls slowly, and components enter shrunk,
so no early step commits to a wrong set of outliers. The matrix is a sample, with robustly scaled columns.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..kernels.devices.cpu import Cpu
from ..kernels.fitting.inverse import inverted
from ..kernels.fitting.problem import TINY, pairs, quadratic_form
from ..model.summary import MAD, column_medians
from . import contamination
from .contamination import BORROWED_OUTLIERS, MOST_SCREENED, Contamination, density, row_factor
from .directions import spectrum
from .halves import densest_halves
from .objective import edge

NOISE_FREEDOM = 6.0  # of the noise's Student law, whose tails keep natural ones out of the contamination
SLOWEST_FALL = 0.8  # of the noise in a step
MOST_STEPS, TOLERANCE = 45, 0.003  # the latter in nats for each entry
MOST_RANK = 16  # weaker components are left to the descent, and count as noise here
QUIETEST_COLUMN = 0.1  # of the typical variance: a column that one component fits alone would take in its outliers
LEAST_NOISE = 1e-3  # in spreads. Any contamination stands apart from noise so small
LEAST_FIRST_NOISE = 0.1  # in spreads: a loose start is no nearer to the truth, whatever its residual
MOST_LEVERAGE = 0.9  # of an entry on its own fit, or leaving it out would magnify its residual without bound
LEAST_FREEDOM = 0.2  # of a column's entries, that the fit leaves to show its noise
RIDGE = 1e-3  # for a column with too few entries
FIRST_CUT = 2.5  # σ, beyond which the entries of a start count as outliers
PATIENCE, MOST_RESTARTS = 12, 4  # steps until the columns are restarted in any case, and how often
CONCENTRATION_STEPS = 5  # of a restart, as in least trimmed squares, which settles in a few
FAR_LESS = 0.6  # of a column's noise. The densest half of a long-tailed law gives no less than this
ENTRIES_A_LOADING = 3  # in half of a column. With fewer, that half can be fitted by chance
DIVERGED = 1e12  # spreads, of L. Its squares must still add up in single precision
ROW_FREEDOM = 3.0  # of the rows' factors on the share, which stay loose until the outliers are known


class Separated(NamedTuple):
    """L = scores·loadingsᵀ, where the last score is 1."""

    scores: np.ndarray
    loadings: np.ndarray
    noise: np.ndarray  # of each column
    spread: np.ndarray  # of each column's true entries
    residual: np.ndarray  # of each entry, from what the others predict for it


def _regression(host: Cpu, Y: np.ndarray, W: np.ndarray, B: np.ndarray, ridge: float) -> tuple[np.ndarray, np.ndarray]:
    """Of each row of Y on the columns of B, with the weights W. Also the coefficients' packed covariance."""
    slope = (W * Y) @ B
    covariance, coefficients, _ = inverted(host, W @ pairs(B), np.full_like(slope, ridge), slope)
    return coefficients, covariance


def _components(
    Z: np.ndarray, L: np.ndarray, weight: np.ndarray, noise: np.ndarray, clearance: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The columns' means, and shrunk loadings for scores of unit variance, from L plus the weighted residual."""
    (m, n), kept = Z.shape, weight.mean(axis=0) + 1e-6
    filled = L + weight * (Z - L) / kept
    mean, whitening = filled.mean(axis=0), np.sqrt(kept) / noise
    values, vectors = spectrum((filled - mean) * whitening, MOST_RANK + MOST_RANK // 2, rng)
    rank = max(min(np.count_nonzero(values > clearance * edge(m, n)), MOST_RANK, min(m, n) // 2), 1)
    strength = np.sqrt(np.maximum(values[:rank] ** 2 - m - n, 1) / m)
    return mean, (vectors[:, :rank] * strength / whitening[:, None]).astype(Z.dtype)


def _column_noise(squares: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    """Drawn towards that of the typical column."""
    typical = np.median((squares / freedom)[squares > 0]) if squares.any() else 0.0
    variance = (squares + BORROWED_OUTLIERS * typical) / (freedom + BORROWED_OUTLIERS)
    return np.sqrt(np.maximum(variance, max(QUIETEST_COLUMN * typical, LEAST_NOISE**2)))


def spreads(Z: np.ndarray, true: np.ndarray) -> np.ndarray:
    """The standard deviation of each column, whose entries have the weights `true`."""
    count = true.sum(axis=0) + TINY
    centre = (true * Z).sum(axis=0) / count
    return np.sqrt((true * (Z - centre) ** 2).sum(axis=0) / count) + LEAST_NOISE


def _student(z2: np.ndarray, variance: np.ndarray) -> np.ndarray:
    freedom = NOISE_FREEDOM
    height = math.exp(math.lgamma((freedom + 1) / 2) - math.lgamma(freedom / 2)) / math.sqrt(freedom * math.pi)
    return height / np.sqrt(variance) * np.exp(np.log(1 + z2 / freedom) * (-(freedom + 1) / 2))  # faster than a power


def first_noise(residual: np.ndarray) -> np.ndarray:
    """Of each column about a start, whose residual may be too small where it has fitted a column alone."""
    noise = MAD * np.nan_to_num(column_medians(np.abs(residual)))
    return np.maximum(noise, max(QUIETEST_COLUMN**0.5 * float(np.median(noise)), LEAST_FIRST_NOISE))


class Mixture:
    """The state of the EM, from the start L. Z has NaN in its gaps, and its `natural` entries are no outliers for sure.
    A component must stand `clearance` times as high as the noise edge."""

    def __init__(self, Z: np.ndarray, L: np.ndarray, natural: np.ndarray, clearance: float, host: Cpu) -> None:
        self.clearance, self.host, self.rng = clearance, host, np.random.default_rng(0)
        self.gappy, self.Z, self.L = Z, np.nan_to_num(Z), L.astype(np.float32)
        self.live = (Z == Z).astype(np.float32)
        self.eligible = self.live * ~natural
        self.noise = first_noise(Z - L).astype(np.float32)
        self.row_factor = np.ones((len(Z), 1), np.float32)
        self.chance = self.eligible * (np.abs(self.Z - self.L) > FIRST_CUT * self.noise)  # of being an outlier
        self.weight = self.live - self.chance

    def _fit_factors(self) -> np.ndarray:
        """The rank, the scores and the loadings. Returns the posterior variance of each entry of L."""
        Z, precision = self.Z, self.weight / self.noise**2
        mean, V = _components(Z, self.L, self.weight, self.noise, self.clearance, self.rng)
        scores = _regression(self.host, Z - mean, precision, V, 1.0)[0]
        self.scores = np.column_stack([scores, np.ones(len(Z), np.float32)])
        self.loadings = _regression(self.host, Z.T, self.weight.T, self.scores, RIDGE)[0]
        V, mean = self.loadings[:, :-1], self.loadings[:, -1]
        self.scores[:, :-1], covariance = _regression(self.host, Z - mean, precision, V, 1.0)
        self.L = self.scores @ self.loadings.T
        return np.maximum(covariance @ quadratic_form(V, packed=True).T.astype(covariance.dtype), 0)

    def step(self) -> float:
        """Returns minus the log likelihood, in nats for each entry."""
        posterior_variance = self._fit_factors()
        fitted_residual, true = self.Z - self.L, self.live - self.chance

        # Each entry is judged by what the others predict for it.
        left = 1 - np.minimum(posterior_variance * self.weight / self.noise**2, MOST_LEVERAGE)
        self.residual, variance = fitted_residual / left, self.noise**2 + posterior_variance / left

        freedom = np.maximum((true * left).sum(axis=0) - self.scores.shape[1], LEAST_FREEDOM * true.sum(axis=0))
        measured = _column_noise((self.weight * fitted_residual**2).sum(axis=0), freedom + TINY)
        self.noise = np.maximum(measured, SLOWEST_FALL * self.noise).astype(np.float32)
        self.spread = spreads(self.Z, true)
        return self._expect(contamination.estimated(self.residual, self.chance, self.live, self.spread), variance)

    def _expect(self, law: Contamination, variance: np.ndarray) -> float:
        """The E-step: each entry's chance of being an outlier, and its weight as noise of this variance."""
        share, size, width = (array.astype(np.float32) for array in (law.share, law.size, law.width))
        upper, z2 = (self.residual > 0).astype(np.float32), self.residual**2 / variance
        lower = 1 - upper
        own_side = (lower * below + upper * above for below, above in (share, size, width))
        outlier = self.eligible * self.row_factor * density(self.residual, *own_side)
        true_share = 1 - np.minimum(share.sum(axis=0) * self.row_factor, MOST_SCREENED)
        either = outlier + true_share * _student(z2, variance) + TINY
        self.chance = outlier / either
        self.weight = (self.live - self.chance) * (NOISE_FREEDOM + 1) / (NOISE_FREEDOM + z2)
        self.row_factor = row_factor(self.chance.sum(axis=1), self.live @ share.sum(axis=0), ROW_FREEDOM)[:, None]
        return -float(np.vdot(self.live, np.log(either))) / float(self.live.sum())

    def restart_columns(self) -> bool:
        """A column may rest between its true entries and its outliers, with noise that covers both. So each is fitted
        again to the densest half of its residual, over and over. It takes that fit if its noise is then far less.
        Returns whether any did."""
        L = self.L
        for _ in range(CONCENTRATION_STEPS):
            residual = self.gappy - L
            half = densest_halves(residual)
            inside = ((residual >= half.low) & (residual <= half.high)).astype(np.float32)
            L = self.scores @ _regression(self.host, self.Z.T, inside.T, self.scores, RIDGE)[0].T
        spread = densest_halves(self.gappy - L).spread
        testable = self.eligible.sum(axis=0) > 2 * ENTRIES_A_LOADING * self.scores.shape[1]
        floor = np.sqrt(QUIETEST_COLUMN) * np.median(self.noise)
        spread = np.maximum(spread, floor)
        better = np.flatnonzero((spread < FAR_LESS * self.noise) & testable)
        self.L[:, better], self.noise[better] = L[:, better], spread[better]
        self.chance[:, better] = (self.eligible * (np.abs(self.Z - L) > FIRST_CUT * self.noise))[:, better]
        self.weight[:, better] = (self.live - self.chance)[:, better]
        return len(better) > 0


@np.errstate(over="ignore", invalid="ignore", divide="ignore")
def separated(em: Mixture, stopped: Callable[[], bool]) -> Separated | None:
    """Until the likelihood stops rising and no column gains by a restart. None if it diverges, as single precision
    may where the rows' sizes span many decades."""
    cost, restarts = math.inf, 0
    for step in range(1, MOST_STEPS + 1):
        before, cost = cost, em.step()
        if not (math.isfinite(cost) and np.abs(em.L).max() < DIVERGED):
            return None
        if stopped():
            break
        if abs(before - cost) < TOLERANCE or step % PATIENCE == 0:
            restarts += 1
            if not (restarts <= MOST_RESTARTS and em.restart_columns()) and abs(before - cost) < TOLERANCE:
                break
    return Separated(em.scores.astype(float), em.loadings.astype(float), em.noise, em.spread, em.residual)
