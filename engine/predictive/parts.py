"""The parts of an answer as a model gives them: of new samples, and of the fit's own."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..refit.linear import LinearModel
from ..refit.places import EMPTY, STATE
from .entries import LEVEL, EntryLaws
from .model import Model
from .monitor import Monitor
from .sample import Patch, laws_of

PARTS = (
    "low_rank", "sparse", "cleaned", "residual", "outlier_probability", "noise", "standard_error", "standardised",
    "expected", "filled", "below", "above", "blame",
)  # fmt: skip
JUDGEMENTS = ("sparse", "cleaned", "outlier_probability", "standardised")  # a fit's parts that its model may give


@dataclass(frozen=True)
class Judgements:
    """Those parts, with the interface of a `LinearModel`. The search for outliers starts from that one's."""

    linear: LinearModel
    model: Model

    @property
    def width(self) -> int:
        return self.linear.width

    def dtype(self, part: str, data: np.dtype) -> np.dtype:
        return self.linear.dtype(part, data)

    def _entries(self, x: np.ndarray, U: np.ndarray, parameters: np.ndarray) -> EntryLaws:
        return laws_of(self.model, self.linear, Patch(x, U, parameters))

    def sparse(self, x: np.ndarray, U: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        return self.model.widened(self._entries(x, U, parameters).sparse, 0)

    def cleaned(self, x: np.ndarray, U: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        cleaned = self.model.widened(self._entries(x, U, parameters).cleaned)
        return np.where(parameters[:, [STATE]] == EMPTY, np.nan, cleaned)

    def outlier_probability(self, x: np.ndarray, U: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        return self.model.widened(self._entries(x, U, parameters).outlier_probability, 0)

    def standardised(self, x: np.ndarray, U: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        entries = self._entries(x, U, parameters)
        return self.model.widened(entries.standardised / entries.scale)


class Parts:
    """Of new samples x. Each is samples × features, in X's units. `level` is that of `below` and `above`."""

    def __init__(self, monitor: Monitor, x: np.ndarray, level: float = LEVEL) -> None:
        self.monitor, self.model, self.x, self.level = monitor, monitor.model, x, level

    @cached_property
    def entries(self) -> EntryLaws:
        return EntryLaws(self.model, self.model.narrowed(self.x))

    def _predicted(self, values: np.ndarray) -> np.ndarray:
        """Of the live features. A sample without any entry gets none."""
        return np.where(np.isnan(self.x).all(axis=1, keepdims=True), np.nan, self.model.widened(values))

    @cached_property
    def completed(self) -> np.ndarray:
        """The live features on their transformed scale, with the gaps and the outliers filled."""
        entries = self.entries
        return self.model.centre + self.model.spread * np.where(entries.free, entries.truncated[0], entries.Z)

    @cached_property
    def low_rank(self) -> np.ndarray:
        return self._predicted(self.monitor.subspace.projected(self.model.kinds.backward(self.completed)))

    @property
    def residual(self) -> np.ndarray:
        return self.x - self.low_rank

    @property
    def standardised(self) -> np.ndarray:
        return self.model.widened(self.entries.standardised)

    @cached_property
    def outlier_probability(self) -> np.ndarray:
        return self.model.widened(self.entries.outlier_probability, 0)

    @cached_property
    def expected(self) -> np.ndarray:
        return self._predicted(self.entries.expected)

    @cached_property
    def _fills(self) -> np.ndarray:
        return self._predicted(self.model.kinds.possible(self.entries.expected))

    @property
    def _replacements(self) -> np.ndarray:
        return self.low_rank if self.model.plain else self._fills

    @property
    def sparse(self) -> np.ndarray:
        return np.where(self.outlier_probability > 0.5, self.x - self._replacements, 0)

    @property
    def cleaned(self) -> np.ndarray:
        return np.where((self.outlier_probability > 0.5) | np.isnan(self.x), self._replacements, self.x)

    @property
    def gaps(self) -> np.ndarray:
        return np.isnan(self.x) | self.model.widened(np.isnan(self.model.scaled(self.model.narrowed(self.x))), False)

    @property
    def readings(self) -> np.ndarray:
        return np.where(self.gaps, np.nan, self.x)

    @property
    def filled(self) -> np.ndarray:
        return np.where(self.gaps, self._fills, self.x)

    @property
    def without_outliers(self) -> np.ndarray:
        return np.where(self.gaps | (self.outlier_probability > 0.5), self._fills, self.x)

    @property
    def noise(self) -> np.ndarray:
        return self.model.widened(self.entries.scale * self.monitor.subspace.noise)

    @property
    def standard_error(self) -> np.ndarray:
        subspace, free = self.monitor.subspace, self.entries.free
        used = np.maximum(np.mean(~free, axis=1, keepdims=True), 1 / free.shape[1])
        of_loadings = (subspace.W.shape[1] + 1) / self.model.moments.evidence
        leverage = np.einsum("jk,jk->j", subspace.gain, subspace.W) / used + of_loadings
        return self.noise * self.model.widened(np.sqrt(leverage))

    @cached_property
    def _interval(self) -> np.ndarray:
        from scipy.special import ndtri

        return self._predicted(self.entries.interval(ndtri(0.5 + self.level / 2) * self.monitor.optimism**0.5))

    @property
    def below(self) -> np.ndarray:
        return self._interval[0]

    @property
    def above(self) -> np.ndarray:
        return self._interval[1]

    @property
    def blame(self) -> np.ndarray:
        measured = self if self.monitor.stops is None else Parts(self.monitor, self.monitor.without_stops(self.x))
        return self.model.widened(measured.entries.blame, 0)
