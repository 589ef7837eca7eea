"""The parts of a table with recoded columns, from those of its features."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..faults.events import DEAD, OFFSET, outside, worst_first
from . import angles, meters
from .columns import Readings, Recoding

Features = Callable[[str], np.ndarray]  # the model's part of this name


class Decoded:
    """x has NaN for its gaps and codes. It and all parts are whole, and in the order of time."""

    def __init__(
        self, recoding: Recoding, x: np.ndarray, times: np.ndarray, before: Readings, features: Features
    ) -> None:
        self.recoding, self.x, self.times, self.features = recoding, x, times, features
        self.before, self.impossible = before, recoding.impossible(x, times)
        self.recoded = recoding.recoded[: recoding.width]

    def _or_as_modelled(self, own: np.ndarray, features: np.ndarray) -> np.ndarray:
        return np.where(self.recoded, own, features[:, : self.recoding.width])

    @cached_property
    def outlier_probability(self) -> np.ndarray:
        """A meter's large step is an event and no outlier, since all later readings bear it out."""
        recoding, of_features = self.recoding, self.features("outlier_probability")
        chance = np.zeros(self.x.shape)
        for number, (j, (low, high)) in enumerate(zip(recoding.angles, recoding.ranges, strict=True)):
            lone = angles.may_be_outliers(np.where(self.impossible[:, j], np.nan, self.x[:, j]), high - low)
            chance[:, j] = lone * np.maximum(of_features[:, j], of_features[:, recoding.width + number])
        return self._or_as_modelled(np.maximum(chance, self.impossible), of_features)

    def _turned_by(self, expected: np.ndarray, half_width: np.ndarray) -> np.ndarray:
        """The angle by which these features' errors may turn each direction."""
        recoding = self.recoding
        cosine, sine = expected[:, recoding.angles], expected[:, recoding.width :]
        across = np.hypot(sine * half_width[:, recoding.angles], cosine * half_width[:, recoding.width :])
        return np.minimum(across / np.maximum(cosine**2 + sine**2, 1e-300), np.pi) / recoding.radians

    def band(self, below: np.ndarray, above: np.ndarray) -> np.ndarray:
        """Below, above and the expected value, from the ends of the features' intervals. An angle's ends lie on either
        side of that value, so they may pass the ends of its range."""
        recoding, expected, half_width = self.recoding, self.features("expected"), (above - below) / 2
        out = np.stack([below, above, expected])[:, :, : recoding.width]
        sides = np.array([-1, 1, 0])[:, None, None]
        out[:, :, recoding.angles] = recoding.directions(expected) + sides * self._turned_by(expected, half_width)
        for j in recoding.meters.tolist():
            kept = np.where(self.impossible[:, j], np.nan, self.x[:, j])
            rate, doubt = (np.append([np.nan, np.nan], values[:, j]) for values in (expected, half_width))
            out[:, :, j] = meters.bridged(*self.before.with_column(j, kept, self.times), rate, doubt)[:, 2:]
        return out

    @cached_property
    def expected(self) -> np.ndarray:
        return self.band(self.features("expected"), self.features("expected"))[2]

    @cached_property
    def _band(self) -> np.ndarray:
        return self.band(self.features("below"), self.features("above"))

    @property
    def below(self) -> np.ndarray:
        return self._band[0]

    @property
    def above(self) -> np.ndarray:
        return self._band[1]

    def _replaced(self, outliers: bool, of_features: str) -> np.ndarray:
        wanted = (np.isnan(self.x) | (outliers and self.outlier_probability > 0.5)) & self.recoded
        own = np.where(wanted, self._fills, self.x) if wanted.any() else self.x
        return self._or_as_modelled(own, self.features(of_features))

    @property
    def _fills(self) -> np.ndarray:
        """A meter that counts in whole numbers gets such."""
        whole = np.isin(np.arange(self.x.shape[1]), self.recoding.meters) & ~(self.x % 1 > 0).any(axis=0)
        return np.where(whole, np.rint(self.expected), self.expected)

    @property
    def filled(self) -> np.ndarray:
        return self._replaced(False, "filled")

    @property
    def without_outliers(self) -> np.ndarray:
        return self._replaced(True, "without_outliers")

    @property
    def cleaned(self) -> np.ndarray:
        return self._replaced(True, "cleaned")

    @property
    def sparse(self) -> np.ndarray:
        own = np.where(self.outlier_probability > 0.5, self.x - self.cleaned, 0)
        return self._or_as_modelled(own, self.features("sparse"))

    @property
    def readings(self) -> np.ndarray:
        return self._or_as_modelled(self.x, self.features("readings"))

    @property
    def standardised(self) -> np.ndarray:
        """An angle's is the larger of its features', with the sign of its turn. A meter's is that of its step."""
        recoding, z = self.recoding, self.features("standardised")
        out, at = z[:, : recoding.width].copy(), recoding.angles
        out[:, at] = np.copysign(np.maximum(np.abs(z[:, at]), np.abs(z[:, recoding.width :])), self._turns[:, at])
        return out

    @property
    def blame(self) -> np.ndarray:
        return self.recoding.by_column(self.features("blame"))

    @property
    def low_rank(self) -> np.ndarray:
        """Of new samples. A recoded column has no part in a linear subspace, so it has its expected value."""
        return self._or_as_modelled(self.expected, self.features("low_rank"))

    @property
    def residual(self) -> np.ndarray:
        return self.x - self.low_rank

    def _spread(self, name: str) -> np.ndarray:
        out = self.features(name)[:, : self.recoding.width].copy()
        out[:, self.recoding.angles] = self._turned_by(self.features("expected"), self.features(name))
        return out

    @property
    def noise(self) -> np.ndarray:
        return self._spread("noise")

    @property
    def standard_error(self) -> np.ndarray:
        return self._spread("standard_error")

    def events(self, of_features: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """An angle has one event where its cosine and its sine have two, and its size is in the angle's units."""
        recoding, found = self.recoding, of_features.copy()
        sines = found["series"] >= recoding.width
        found["series"] = recoding.owners[found["series"]]
        found = np.concatenate([found[~sines], outside(found[sines], found[~sines])])
        for number in np.flatnonzero(np.isin(found["series"], recoding.angles) & (found["kind"] != DEAD)).tolist():
            series, start, end, kind, *_ = found[number].tolist()
            turns = self._turns[slice(*np.searchsorted(positions, [start, end])), series]
            found["size"][number] = turns.mean() if kind == OFFSET else turns[np.abs(turns).argmax()]
        return worst_first(found)

    @cached_property
    def _turns(self) -> np.ndarray:
        """Each angle less what was expected, the shorter way round, and zero elsewhere."""
        out, at = np.zeros(self.x.shape), self.recoding.angles
        out[:, at] = angles.wrapped(self.x[:, at] - self.expected[:, at], 2 * np.pi / self.recoding.radians)
        return np.nan_to_num(out)
