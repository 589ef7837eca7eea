"""Which columns of a table are recoded, and the table that the model then sees."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..detection import codes_in
from ..kinds import ANGLE, DETECT, METER, REAL, Given, Kinds
from . import angles, meters

OFF_THE_CIRCLE = 20.0  # radii


class Readings(NamedTuple):
    """The last of each column before some samples, or NaN."""

    values: np.ndarray
    times: np.ndarray
    latest: float = -1.0  # the time of the last sample, with or without readings

    @classmethod
    def none(cls, width: int) -> "Readings":
        return cls(*np.full((2, width), np.nan))

    def with_column(self, j: int, x: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """That column's values and times after two more rows: its last reading, and a gap if one followed that."""
        if not self.times[j] < times[0]:
            return np.append([np.nan, np.nan], x), np.append(times[0] - np.array([2, 1]), times)
        front = [self.values[j], np.nan] if self.times[j] < self.latest else [np.nan, self.values[j]]
        return np.append(front, x), np.append([self.times[j], self.times[j]], times)

    def after(self, x: np.ndarray, times: np.ndarray) -> "Readings":
        """Those before the samples that follow these."""
        seen, last = ~np.isnan(x).all(axis=0), len(x) - 1 - np.argmax(~np.isnan(x[::-1]), axis=0)
        values = np.where(seen, x[last, np.arange(x.shape[1])], self.values)
        return Readings(values, np.where(seen, times[last], self.times), float(times[-1]))


class Recoding(NamedTuple):
    """The model's features are the columns, with a cosine or a meter's rate in its place, and then the sines.

    Arrays of samples are in the order of time."""

    angles: np.ndarray  # their columns
    ranges: np.ndarray  # angles × 2
    meters: np.ndarray
    codes: np.ndarray  # for a gap in those columns, as `Kinds.codes`
    reaches: np.ndarray  # of the meters, as `meters.usual_reach` gives them
    step: float = 0.0  # the history's usual one in nanoseconds, which is the unit of time. Zero if it had no dates

    @classmethod
    def none(cls) -> "Recoding":
        return cls(np.zeros(0, int), np.zeros((0, 2)), np.zeros(0, int), np.zeros((0, 0)), np.zeros(0))

    def __bool__(self) -> bool:
        return bool(len(self.angles) or len(self.meters))

    @property
    def width(self) -> int:
        """Of the table."""
        return self.codes.shape[1]

    @property
    def columns(self) -> np.ndarray:
        return np.append(self.angles, self.meters)

    @property
    def owners(self) -> np.ndarray:
        """The column of each feature."""
        return np.append(np.arange(self.width), self.angles)

    @property
    def recoded(self) -> np.ndarray:
        """Whether each feature is that of an angle or a meter."""
        return np.isin(self.owners, self.columns)

    @property
    def radians(self) -> np.ndarray:
        """In one unit of each angle."""
        return 2 * np.pi / np.diff(self.ranges)[:, 0]

    def without_codes(self, x: np.ndarray) -> np.ndarray:
        return np.where((x[:, None] == self.codes).any(axis=1), np.nan, x) if len(self.codes) else x

    def impossible(self, x: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The angles outside their ranges, and the meters' readings that are out of line."""
        found = np.zeros(x.shape, bool)
        found[:, self.angles] = angles.outside(x[:, self.angles], *self.ranges.T)
        for j in self.meters.tolist():
            found[:, j] = meters.faults(x[:, j], times)
        return found

    def encoded(self, x: np.ndarray, times: np.ndarray, before: Readings) -> np.ndarray:
        """An angle outside its range is put off the circle, where the model takes it for the outlier that it is."""
        turned, radius = (
            x[:, self.angles] * self.radians,
            1 + OFF_THE_CIRCLE * angles.outside(x[:, self.angles], *self.ranges.T),
        )
        features = np.hstack([x, radius * np.sin(turned)])
        features[:, self.angles] = radius * np.cos(turned)
        for j, reach in zip(self.meters.tolist(), self.reaches, strict=True):
            features[:, j] = meters.rates(*before.with_column(j, x[:, j], times), reach)[2:]
        return features

    def directions(self, features: np.ndarray) -> np.ndarray:
        """The angles, in their own ranges."""
        low, high = self.ranges.T
        return (np.arctan2(features[:, self.width :], features[:, self.angles]) / self.radians - low) % (
            high - low
        ) + low

    def by_column(self, values: np.ndarray) -> np.ndarray:
        """With each sine's added to its cosine's."""
        out = values[:, : self.width].copy()
        out[:, self.angles] += values[:, self.width :]
        return out

    def given(self, given: Given) -> Given:
        """What the user has said of the columns, for the features."""
        own, recoded = given.take(self.owners), self.recoded
        kind = np.where(np.isin(self.owners, self.angles), REAL, np.where(recoded, DETECT, own.kind))
        return own._replace(kind=kind, low=np.where(recoded, np.nan, own.low), high=np.where(recoded, np.nan, own.high))

    def kinds(self, of_features: Kinds) -> Kinds:
        """Those of the columns."""
        own = Kinds.real(len(self.columns))
        own.kind = np.repeat([ANGLE, METER], [len(self.angles), len(self.meters)])
        kinds = of_features.take(np.arange(self.width))
        codes = np.vstack([np.where(self.recoded[: self.width], np.nan, kinds.codes), self.codes])
        return replace(kinds.with_columns(self.columns, own), codes=codes)


def _range(x: np.ndarray, name: str, given: Given) -> tuple[float, float] | None:
    """Of one column, if it holds angles. Its bounds, if both are given, are that range."""
    if given.kind == ANGLE:
        return angles.range_of(x) if np.isnan(given.low + given.high) else (float(given.low), float(given.high))
    return angles.detected(x, name) if given.kind == DETECT else None


def found_in(
    x: np.ndarray, stamps: np.ndarray | None, names: list[str] | None, given: Given, ordered: bool
) -> Recoding:
    """x has rows that follow one another, and `stamps` their dates. Nothing is detected unless an order may be used."""
    stated = np.isin(given.kind, (ANGLE, METER))
    codes = codes_in(x, given._replace(kind=np.where(stated, DETECT, given.kind)))
    x, ranges, counting = Recoding.none()._replace(codes=codes).without_codes(x), {}, []
    for j in np.flatnonzero(stated | (ordered & (given.kind == DETECT))).tolist():
        name, own = names[j] if names else "", given.take(np.array(j))
        if own.kind == METER or (own.kind == DETECT and meters.detected(x[:, j], name, stamps is not None)):
            counting.append(j)
        elif ends := _range(x[:, j], name, own):
            ranges[j] = ends
    intervals = np.zeros(0) if stamps is None else np.diff(stamps)
    step = float(np.median(intervals[intervals > 0])) if (intervals > 0).any() else 0.0
    times = stamps / step if stamps is not None and step else np.arange(len(x))
    reaches = np.array([meters.usual_reach(x[:, j], times) for j in counting])
    turning = np.array(list(ranges), int), np.reshape(list(ranges.values()), (-1, 2))
    found = Recoding(*turning, np.array(counting, int), codes, reaches, step)
    own_codes = np.where(np.isin(np.arange(x.shape[1]), found.columns), codes, np.nan)
    return found._replace(codes=own_codes) if found else Recoding.none()
