"""Everything that a finished fit says of single entries. It needs only those entries, and a few numbers for
each row and each column. Saved fits rely on these formulas, so a change needs a new format version."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..kernels.fitting.problem import QUIETEST
from . import law as laws
from .contamination import MOST_SCREENED, density
from .law import Law

PLAIN, UNUSUAL, EMPTY = 0, 1, 2  # the state of a row or a column
NOISE, STATE, SPREAD = 0, 1, 2  # places in a side's parameters
SHARES, SIZES = slice(3, 5), slice(5, 7)  # only with a contamination: factors of each side's
TYPICAL_ERROR, ORDINARY, TAILS = -7, slice(-6, -4), slice(-4, None)  # of the solved columns alone
PARTS = ("low_rank", "sparse", "cleaned", "residual", "outlier_probability", "noise", "standard_error")
NEEDS_X = ("sparse", "cleaned", "residual", "outlier_probability", "standardised")


def first_covariance(contaminated: bool) -> int:
    """Where the factors of L's variance begin in a side's parameters."""
    return SIZES.stop if contaminated else SPREAD + 1


@dataclass(frozen=True)
class LinearModel:
    """The user's columns. The rows come with each call: their entries x, their part of U, and their parameters."""

    right: np.ndarray  # diag(s)·Vt
    parameters: np.ndarray
    law: Law
    fill: float
    transposed: bool
    known_errors: bool = False  # whether x comes paired with its errors, as x + iσ
    widths: tuple[float, ...] = ()  # of the contamination's law below and above, if there is one

    def needs_x(self, part: str) -> bool:
        return part in NEEDS_X or (part == "noise" and self.known_errors)

    def _values(self, x: np.ndarray) -> np.ndarray:
        return x.real if self.known_errors else x

    def _sides(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The parameters of what was solved as rows, and as columns."""
        return (self.parameters, parameters) if self.transposed else (parameters, self.parameters)

    def _turned(self, solved: np.ndarray) -> np.ndarray:
        return solved.T if self.transposed else solved

    def _blanked(self, values: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        values[parameters[:, STATE] == EMPTY] = np.nan
        values[:, self.parameters[:, STATE] == EMPTY] = np.nan
        return values

    def low_rank(self, x: Any, U: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        return self._blanked(U @ self.right, parameters)

    def noise(self, x: Any, U: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        noise = np.outer(parameters[:, NOISE].astype(float), self.parameters[:, NOISE])
        if self.known_errors:
            relative = (
                self._turned(np.where(np.isnan(x), np.nan, x.imag)) / self._sides(parameters)[1][:, TYPICAL_ERROR]
            )
            noise *= self._turned(np.maximum(np.nan_to_num(relative, nan=1), QUIETEST**0.5))
        return self._blanked(noise, parameters)

    def standard_error(self, x: Any, U: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        rows, columns = self._sides(parameters)
        first = first_covariance(bool(self.widths))
        posterior_variance = np.maximum(rows[:, first:].astype(float) @ columns[:, first:TYPICAL_ERROR].T, 0)
        return self._blanked(self._turned(np.sqrt(posterior_variance) * columns[:, NOISE]), parameters)

    def _standardised(self, x: np.ndarray, U: np.ndarray, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Also the spread that an outlier's residual is measured in."""
        noise = self.noise(x, U, parameters)
        with np.errstate(over="ignore", invalid="ignore"):
            leverage = (self.standard_error(x, U, parameters) / noise) ** 2
            z = laws.standardised((self._values(x) - U @ self.right) / noise, leverage, self.law.cut)
        return z, noise * laws.widening(leverage)

    def standardised(self, x: np.ndarray, U: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """Each residual as the other entries would predict it, in spreads of that prediction."""
        return self._standardised(x, U, parameters)[0]

    def left_out(self, x: np.ndarray, U: np.ndarray, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """L as it would be without each entry, and the variance of the entry about that."""
        low, noise = self.low_rank(x, U, parameters), self.noise(x, U, parameters)
        leverage, residual = (self.standard_error(x, U, parameters) / noise) ** 2, self._values(x) - low
        kept = np.abs(residual) < self.law.cut**0.5 * noise
        factor = np.where(kept, 1 / np.maximum(1 - leverage, laws.LEAST_FREEDOM), 1 + leverage)
        return np.where(kept, self._values(x) - residual * factor, low), noise**2 * factor

    def _contamination(self, residual: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """Its density at each residual, over the share of the entries that it leaves."""
        upper = residual > 0
        shares, sizes = (
            [
                np.outer(parameters[:, place][:, side].astype(float), self.parameters[:, place][:, side])
                for side in (0, 1)
            ]
            for place in (SHARES, SIZES)
        )
        share, size, width = (np.where(upper, above, below) for below, above in (shares, sizes, self.widths))
        with np.errstate(over="ignore", invalid="ignore"):
            return density(residual, share, size, width) / (1 - np.minimum(shares[0] + shares[1], MOST_SCREENED))

    def outlier_probability(self, x: np.ndarray, U: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        (z, unit), x, columns = self._standardised(x, U, parameters), self._values(x), self._sides(parameters)[1]
        spread = np.outer(parameters[:, SPREAD].astype(float), self.parameters[:, SPREAD]) / unit
        tails = list(columns[:, TAILS].T)
        bump = self._turned(unit * self._contamination(x - U @ self.right, parameters)) if self.widths else 0.0
        chance = self._turned(laws.probability(self._turned(z), self._turned(spread), tails, self.law, bump))
        if self.law.whole_lines:
            chance[parameters[:, STATE] == UNUSUAL] = chance[:, self.parameters[:, STATE] == UNUSUAL] = 1
        low, high = columns[:, ORDINARY].T
        if np.isfinite(low).any():
            chance[self._turned((self._turned(x) >= low) & (self._turned(x) <= high))] *= self.law.ordinary
        chance[np.abs(x) > np.float64(self.fill)] = 1
        chance[np.isnan(x)] = 0
        return chance

    def sparse(self, x: np.ndarray, U: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        return np.where(self.outlier_probability(x, U, parameters) > 0.5, self._values(x) - U @ self.right, 0)

    def cleaned(self, x: np.ndarray, U: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        replaced = (self.outlier_probability(x, U, parameters) > 0.5) | np.isnan(x)
        return np.where(replaced, self.low_rank(x, U, parameters), self._values(x))

    def residual(self, x: np.ndarray, U: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        return self._values(x) - self.low_rank(x, U, parameters)

    def narrowed(self, columns: np.ndarray) -> "LinearModel":
        return replace(self, right=self.right[:, columns], parameters=self.parameters[columns])

    def dtype(self, part: str) -> np.dtype:
        return self.right.dtype if part in PARTS[:4] else np.dtype(float)
