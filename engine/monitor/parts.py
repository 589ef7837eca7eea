"""What a monitor says of each entry of some new samples. No sample's parts depend on another."""

from functools import cached_property

import numpy as np

from ..data.kinds import Kind, restored, restored_interval, warped
from ..neighbours.answers import floored_interval
from ..neighbours.gaussian import row_level
from ..refit import law as laws
from .model import Monitor

PARTS = (
    "low_rank", "sparse", "cleaned", "residual", "outlier_probability", "noise", "standard_error", "standardised",
    "expected", "filled", "below", "above", "blame",
)  # fmt: skip


class Parts:
    """Each is samples × features, in X's units. `kinds` are a table's: the monitor then sees its columns warped."""

    def __init__(self, monitor: Monitor, kinds: list[Kind] | None, x: np.ndarray, level: float = 0.95) -> None:
        self.monitor, self.kinds, self.x, self.level = monitor, kinds, x, level
        self.Z = monitor.whitened(warped(x, kinds) if kinds else x)
        self.mean, self.variance, self.free = monitor.normal.judged(self.Z)

    def _widened(self, values: np.ndarray, elsewhere: float = np.nan) -> np.ndarray:
        if len(self.monitor.live) == self.monitor.features:
            return values
        out = np.full(self.x.shape, elsewhere, float)
        out[:, self.monitor.live] = values
        return out

    def _restored(self, Z: np.ndarray, floored: bool = True) -> np.ndarray:
        values = self.monitor.origin + Z * self.monitor.unit
        if self.kinds:
            return restored(self._widened(values), self.kinds)
        return self._widened(np.maximum(values, np.where(self.monitor.negative, -np.inf, 0)) if floored else values)

    @cached_property
    def _z(self) -> np.ndarray:
        return (self.Z - self.mean) / np.sqrt(self.variance)

    @cached_property
    def scale(self) -> np.ndarray:
        """Of each sample's noise, as a column. It is never below the history's."""
        return np.sqrt(row_level(self._z**2, self.free))[:, None]

    @cached_property
    def _gain(self) -> np.ndarray:
        W = self.monitor.subspace.W
        return W @ np.linalg.inv(np.eye(W.shape[1]) + W.T @ W)

    @cached_property
    def low_rank(self) -> np.ndarray:
        normal, subspace = self.monitor.normal, self.monitor.subspace
        F = normal.centre + np.where(self.free, self.mean, self.Z) * normal.noise
        low = subspace.mean + (F - subspace.mean) / subspace.noise @ self._gain @ subspace.W.T * subspace.noise
        values = self._restored((low - normal.centre) / normal.noise, floored=False)
        values[np.isnan(self.x).all(axis=1)] = np.nan
        return values

    @property
    def residual(self) -> np.ndarray:
        return self.x - self.low_rank

    @property
    def standardised(self) -> np.ndarray:
        return self._widened(self._z)

    @cached_property
    def outlier_probability(self) -> np.ndarray:
        monitor = self.monitor
        spread = 1 / (monitor.normal.noise * np.sqrt(self.variance) * self.scale)
        chance = laws.probability(np.nan_to_num(self._z) / self.scale, spread, list(monitor.tails), monitor.law)
        return self._widened(np.where(np.isnan(self.Z), 0, chance), 0)

    @property
    def sparse(self) -> np.ndarray:
        return np.where(self.outlier_probability > 0.5, self.residual, 0)

    @property
    def cleaned(self) -> np.ndarray:
        return np.where((self.outlier_probability > 0.5) | np.isnan(self.x), self.low_rank, self.x)

    @property
    def noise(self) -> np.ndarray:
        """Of a warped column, through the warp's slope at L."""
        noise = self._widened(self.scale * self.monitor.subspace.noise * self.monitor.spread)
        for j, kind in enumerate(self.kinds or ()):
            noise[:, j] *= np.exp(-kind.warp.log_slope(self.low_rank[:, j])) if kind.warp else 1
        return noise

    @property
    def standard_error(self) -> np.ndarray:
        W, used = self.monitor.subspace.W, np.maximum(np.mean(~self.free, axis=1, keepdims=True), 1 / self.Z.shape[1])
        leverage = np.einsum("jk,jk->j", self._gain, W) / used + (W.shape[1] + 1) / self.monitor.moments.evidence
        return self.noise * self._widened(np.sqrt(leverage))

    def _predicted(self, Z: np.ndarray) -> np.ndarray:
        values = self._restored(Z)
        values[np.isnan(self.x).all(axis=1)] = np.nan
        return values

    @cached_property
    def expected(self) -> np.ndarray:
        return self._predicted(self.mean)

    @property
    def filled(self) -> np.ndarray:
        return np.where(np.isnan(self.x), self.expected, self.x)

    @property
    def without_outliers(self) -> np.ndarray:
        return np.where(np.isnan(self.x) | (self.outlier_probability > 0.5), self.expected, self.x)

    @property
    def _half_width(self) -> np.ndarray:
        from scipy.special import ndtri

        return ndtri(0.5 + self.level / 2) * np.sqrt(self.monitor.optimism * self.variance)

    def _interval(self) -> np.ndarray:
        ends = self.monitor.origin + (self.mean + np.multiply.outer([-1, 1], self._half_width)) * self.monitor.unit
        if not self.kinds:
            ends = floored_interval(ends, np.where(self.monitor.negative, -np.inf, 0))
        ends = np.stack([self._widened(end) for end in ends])
        ends[:, np.isnan(self.x).all(axis=1)] = np.nan
        return restored_interval(ends[0], ends[1], self.kinds) if self.kinds else ends

    @property
    def below(self) -> np.ndarray:
        return self._interval()[0]

    @property
    def above(self) -> np.ndarray:
        return self._interval()[1]

    @property
    def blame(self) -> np.ndarray:
        """Outliers have no part in the predictions, so one bad entry casts no blame on those that it would mislead."""
        squares = np.where(np.isnan(self.Z), 0, self._z**2)
        return self._widened(squares / np.maximum(squares.sum(axis=1, keepdims=True), 1e-300), 0)
