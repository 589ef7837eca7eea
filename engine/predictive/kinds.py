"""What each column is: the scale on which its noise is even, and the values that it can take."""

from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np

# Stores hold a kind by its number, so a new one goes last.
NAMES = (
    "real", "positive", "skewed", "count", "yes/no", "mostly zero", "censored", "mostly censored", "constant", "empty",
    "angle", "meter",
)  # fmt: skip
REAL, POSITIVE, SKEWED, COUNT, BINARY, MOSTLY_ZERO, CENSORED, MOSTLY_CENSORED, CONSTANT, EMPTY, ANGLE, METER = range(12)
KINDS = (*NAMES[:MOSTLY_CENSORED], *NAMES[ANGLE:])  # that a user may give
DETECT = -1


class Given(NamedTuple):
    """What the user has said of each column."""

    kind: np.ndarray  # its number in NAMES, or DETECT
    low: np.ndarray  # NaN where nothing was said
    high: np.ndarray
    codes: bool = True  # whether codes for a gap are looked for. A table's reader has done that already

    @classmethod
    def nothing(cls, count: int, codes: bool = True) -> "Given":
        return cls(np.full(count, DETECT), np.full(count, np.nan), np.full(count, np.nan), codes)

    def of_each(self, count: int) -> "Given":
        """With an entry for each of so many columns, where one may have stood for all."""
        return self.take(np.arange(count) % len(self.kind))

    def take(self, columns: np.ndarray) -> "Given":
        return Given(self.kind[columns], self.low[columns], self.high[columns], self.codes)

    @property
    def insists(self) -> bool:
        """Whether it asks for what L cannot give."""
        return bool(np.isin(self.kind, (SKEWED, CENSORED)).any())


@dataclass
class Kinds:
    """Each array has the columns for its last axis, and so has each argument of a method.

    A skewed column is modelled as log((x − origin)/unit) beyond `unit` from the origin, and as the tangent of that on
    the near side. Past the origin it is a logarithm again, so that any x maps and no outlier there is blown up.
    """

    kind: np.ndarray  # its number in NAMES
    low: np.ndarray  # the bounds of its values
    high: np.ndarray
    stated: np.ndarray  # 2 × columns: whether the user gave each bound, which no entry then overrules
    whole: np.ndarray  # whether its fills are whole numbers
    least: np.ndarray  # a fill that is less than this above the lower bound becomes that bound
    origin: np.ndarray
    unit: np.ndarray  # zero if it is not skewed, and negative if the long tail is the lower one
    reach: np.ndarray  # the largest logarithm that was seen. Beyond it, what is expected goes on along the tangent
    limits: np.ndarray  # 2 × columns: the values that stand for "this or below", and for "this or above"; else NaN
    codes: np.ndarray  # some × columns: the values that mark a gap, padded with NaN
    original: np.ndarray  # the first column with the same values: itself, unless it is a copy

    @classmethod
    def real(cls, count: int) -> "Kinds":
        return cls(
            kind=np.full(count, REAL),
            low=np.full(count, -np.inf),
            high=np.full(count, np.inf),
            stated=np.zeros((2, count), bool),
            whole=np.zeros(count, bool),
            least=np.zeros(count),
            origin=np.zeros(count),
            unit=np.zeros(count),
            reach=np.full(count, 300.0),
            limits=np.full((2, count), np.nan),
            codes=np.zeros((0, count)),
            original=np.arange(count),
        )

    def take(self, columns: np.ndarray) -> "Kinds":
        """Of these columns alone, of which none counts as a copy. One column may stand for all."""
        columns = columns * (len(self.kind) > 1)
        taken = type(self)(*(getattr(self, field.name)[..., columns] for field in fields(self)))
        return replace(taken, original=np.arange(len(columns)))

    def with_columns(self, columns: np.ndarray, others: "Kinds") -> "Kinds":
        """With the `others` in these places, and no codes but theirs."""
        arrays = {field.name: getattr(self, field.name).copy() for field in fields(self)}
        arrays["codes"] = np.full((len(others.codes), len(self.kind)), np.nan)
        for name, values in arrays.items():
            values[..., columns] = columns[others.original] if name == "original" else getattr(others, name)
        return Kinds(**arrays)

    def untransformed(self) -> "Kinds":
        return replace(self, unit=0 * self.unit)

    @property
    def skewed(self) -> np.ndarray:
        return self.unit != 0

    @property
    def censored(self) -> np.ndarray:
        return ~np.isnan(self.limits).all(axis=0)

    @property
    def copies(self) -> np.ndarray:
        return np.flatnonzero(self.original != np.arange(len(self.original)))

    def names(self) -> list[str]:
        kinds = np.where(self.kind == SKEWED, np.where(self.low >= 0, POSITIVE, REAL), self.kind)
        return [NAMES[kind] + ", skewed" * bool(skewed) for kind, skewed in zip(kinds, self.skewed, strict=True)]

    def coded(self, x: np.ndarray) -> np.ndarray:
        """Which entries are codes for a gap."""
        found = np.zeros(x.shape, bool)
        for codes in self.codes:
            found |= x == codes
        return found

    def without_codes(self, x: np.ndarray) -> np.ndarray:
        return np.where(self.coded(x), np.nan, x) if len(self.codes) else x

    def sides(self, x: np.ndarray) -> np.ndarray:
        """−1 for an entry that is known only to lie at or below its value, 1 for at or above, and 0 for the rest."""
        return (x == self.limits[1]).astype(np.int8) - (x == self.limits[0])

    def forward(self, x: np.ndarray) -> np.ndarray:
        """To the scale on which the columns are modelled."""
        skewed = self.skewed
        if not skewed.any():
            return x
        y = np.array(x, float)
        ratio = (y[..., skewed] - self.origin[skewed]) / self.unit[skewed]
        logarithms = np.log(np.maximum(ratio, 1)) - np.log(np.maximum(1 - ratio, 1))
        y[..., skewed] = (logarithms + np.clip(ratio, 0, 1) - 1) * np.sign(self.unit[skewed])
        return y

    def backward(self, y: np.ndarray) -> np.ndarray:
        """The way back. Past the origin and past the `reach` it keeps to the tangent, so that no error is blown up."""
        skewed = self.skewed
        if not skewed.any():
            return y
        x = np.array(y, float)
        upwards = x[..., skewed] * np.sign(self.unit[skewed])
        within = np.clip(upwards, 0, self.reach[skewed])
        ratio = np.exp(within) * (1 + upwards - within)
        x[..., skewed] = self.origin[skewed] + self.unit[skewed] * ratio
        return x

    def stretch(self, x: np.ndarray) -> np.ndarray:
        """dx/dy at these values."""
        unit = np.where(self.skewed, self.unit, 1)
        ratio = (x - self.origin) / unit
        return np.where(self.skewed, np.maximum(np.maximum(ratio, 1 - ratio), 1) * np.abs(unit), 1)

    def expectation(self, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """In the columns' own units and within their bounds, of a law on the modelled scale. Two points stand for that
        law, since the exact mean of a logarithm's normal law would rest on its far tail."""
        if self.skewed.any():
            spread = np.sqrt(np.minimum(variance, 1)) * self.skewed
            mean = (self.backward(mean - spread) + self.backward(mean + spread)) / 2
        return np.clip(mean, self.low, self.high)

    def possible(self, x: np.ndarray) -> np.ndarray:
        """The nearest values that the columns take, for expectations that are to be written among them."""
        if self.whole.any():
            x = np.clip(np.where(self.whole, np.rint(x) + 0.0, x), self.low, self.high)
        if self.least.any():
            x = np.where(x < self.low + self.least, self.low, x)
            x = np.where((self.kind == BINARY) & (self.least > 0) & (x > self.low), self.high, x)
        return x

    def interval(self, mean: np.ndarray, half_width: np.ndarray) -> np.ndarray:
        """Its two ends in the columns' own units, stacked. `mean` and `half_width` are on the modelled scale.

        Cut at the bounds, an interval beyond one would shrink to a point. So its centre first moves to that bound.
        """
        centre = np.clip(mean, self.forward(self.low), self.forward(self.high))
        ends = self.backward(np.stack([centre - half_width, centre + half_width]))
        if self.whole.any():
            ends = np.where(self.whole, np.rint(ends) + 0.0, ends)
        return np.clip(ends, self.low, self.high)

    def admitting(self, x: np.ndarray) -> "Kinds":
        """Without the detected bounds that these entries pass. An empty column goes by all the others."""
        least, most = (end.reduce(x, dtype=float, initial=np.nan) for end in (np.fmin, np.fmax))
        under, over = least < self.low, most > self.high
        under |= np.isnan(least) & (least < 0).any()
        low = np.where(under & ~self.stated[0], -np.inf, self.low)
        high = np.where(over & ~self.stated[1], np.inf, self.high)
        return replace(self, low=low, high=high, least=self.least * ((low == self.low) & (high == self.high)))
