"""Everything that a finished fit says of single entries. It needs only those entries, and a few numbers for
each row and each column. Saved fits rely on these formulas, so a change needs a new format version."""

import sys
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..kernels.fitting.problem import QUIETEST
from ..kernels.rows import on_gpu
from . import law as laws
from .judging import Judged, precision
from .law import Law
from .places import EMPTY, NOISE, STATE, TYPICAL_ERROR, first_covariance

PARTS = ("low_rank", "sparse", "cleaned", "residual", "outlier_probability", "noise", "standard_error")
NEEDS_X = ("sparse", "cleaned", "residual", "outlier_probability", "standardised")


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
    compiled: bool = False  # whether entries are judged by compiled loops. It is never stored

    @property
    def width(self) -> int:
        return self.right.shape[1]

    def beside(self, x: Any) -> "LinearModel":
        """On the device that holds x."""
        if not on_gpu(x):
            return self
        upload = sys.modules["cupy"].asarray
        return replace(self, right=upload(self.right), parameters=upload(self.parameters))

    def upload(self, array: np.ndarray) -> Any:
        """To this model's device."""
        return sys.modules["cupy"].asarray(array) if on_gpu(self.right) else array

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

    def relative_errors(self, x: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """Each entry's known error over its column's typical one."""
        errors = self._turned(np.where(np.isnan(x), np.nan, x.imag)) / self._sides(parameters)[1][:, TYPICAL_ERROR]
        return self._turned(np.maximum(np.nan_to_num(errors, nan=1), QUIETEST**0.5))

    def noise(self, x: Any, U: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        noise = np.outer(parameters[:, NOISE].astype(float), self.parameters[:, NOISE])
        if self.known_errors:
            noise *= self.relative_errors(x, parameters)
        return self._blanked(noise, parameters)

    def leverage(self, parameters: np.ndarray, dtype: Any) -> np.ndarray:
        """The posterior variance of each entry of L, over that of the noise without known errors."""
        rows, columns = self._sides(parameters)
        first = first_covariance(bool(self.widths))
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            left = (rows[:, first:] / np.square(rows[:, NOISE, None].astype(dtype))).astype(dtype, copy=False)
            right = columns[:, first:TYPICAL_ERROR].astype(dtype)
            return right @ left.T if self.transposed else left @ right.T

    def standard_error(self, x: Any, U: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        noise = np.outer(parameters[:, NOISE].astype(float), self.parameters[:, NOISE])
        return self._blanked(np.sqrt(np.maximum(self.leverage(parameters, float), 0)) * noise, parameters)

    def judged(self, x: np.ndarray, U: np.ndarray, parameters: np.ndarray) -> Judged:
        return Judged(self, x, U, parameters)

    def standardised(self, x: np.ndarray, U: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """Each residual as the other entries would predict it, in spreads of that prediction."""
        return self.judged(x, U, parameters).standardised()

    def left_out(self, x: np.ndarray, U: np.ndarray, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """L as it would be without each entry, and the variance of the entry about that."""
        low, noise = self.low_rank(x, U, parameters), self.noise(x, U, parameters)
        leverage, residual = (self.standard_error(x, U, parameters) / noise) ** 2, self._values(x) - low
        kept = np.abs(residual) < self.law.cut**0.5 * noise
        factor = np.where(kept, 1 / np.maximum(1 - leverage, laws.LEAST_FREEDOM), 1 + leverage)
        return np.where(kept, self._values(x) - residual * factor, low), noise**2 * factor

    def outlier_probability(self, x: np.ndarray, U: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        return self.judged(x, U, parameters).probability()

    def outlying(self, x: np.ndarray, U: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """Whether that exceeds a half, at a small part of its cost."""
        return self.judged(x, U, parameters).outlying()

    def sparse(self, x: np.ndarray, U: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        judged = self.judged(x, U, parameters)
        out, at = np.zeros_like(judged.whitened, self.dtype("sparse", x.dtype), order="C"), judged.outliers
        out.reshape(-1)[at] = judged.x.reshape(-1)[at] - judged.low_rank.reshape(-1)[at]
        return out

    def cleaned(self, x: np.ndarray, U: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        judged = self.judged(x, U, parameters)
        out, low_rank = (
            judged.x.astype(self.dtype("cleaned", x.dtype), order="C"),
            self._blanked(judged.low_rank, parameters),
        )
        for at in (judged.outliers, np.flatnonzero(np.isnan(x))):
            out.reshape(-1)[at] = low_rank.reshape(-1)[at]
        return out

    def residual(self, x: np.ndarray, U: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        return self._values(x) - self.low_rank(x, U, parameters)

    def narrowed(self, columns: np.ndarray) -> "LinearModel":
        return replace(self, right=self.right[:, columns], parameters=self.parameters[columns], compiled=False)

    def dtype(self, part: str, data: Any = float) -> np.dtype:
        """Of a part, where X has the type `data`. Those that judge its entries have its precision."""
        if part in ("sparse", "cleaned") and np.dtype(data).kind in "fc":  # integers may be packed values
            return np.result_type(precision(data), np.complex64 if self.right.dtype.kind == "c" else np.float32)
        if part in ("outlier_probability", "standardised"):
            return precision(data)
        return self.right.dtype if part in PARTS[:4] else np.dtype(float)
