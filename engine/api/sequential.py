"""The judgement of a stream's samples, each from itself and from those before it."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..data.calendars import nanoseconds
from ..legacy.monitors import parts_of
from ..predictive.alarms import remembered
from ..predictive.entries import LEVEL
from ..predictive.faults.habits import Runs
from ..predictive.faults.incidents import Ongoing
from ..predictive.monitor import Monitor
from ..predictive.recoding.columns import Readings

BLAMED, LEAST_BLAME = 3, 0.05  # columns that are named in an alarm, and the least share for that


class Sequential:
    def __init__(self, monitor: Monitor, false_alarms: float) -> None:
        self.monitor, self.recoding = monitor.of_features, monitor.recoding
        self.state, self.limit = monitor.usual.typical, monitor.limit(false_alarms)
        self.ongoing, habits = Ongoing(monitor.level(false_alarms)), monitor.usual_habits
        self.runs = Runs(habits) if habits else None
        self.before = self.filled = Readings.none(monitor.features)  # the last readings, and the same with the fills

    def _time(self, labels: Iterable[Any]) -> float:
        """Of a sample, as its meters count it: by the first of its labels that is a date, or else by its number."""
        step = self.recoding.step if self.recoding and len(self.recoding.meters) else 0
        stamps = (nanoseconds(np.array([label], object)) for label in labels if step and np.ndim(label) == 0)
        return next((float(own[0] / step) for own in stamps if own is not None), self.before.latest + 1)

    def _in_columns(self, features: np.ndarray, time: float) -> np.ndarray:
        """One sample's values, from its features'."""
        if not (recoding := self.recoding):
            return features[0]
        values = features[0, : recoding.width].copy()
        values[recoding.angles] = recoding.directions(features)[0]
        risen = self.filled.values + np.maximum(values, 0) * (time - self.filled.times)
        values[recoding.meters] = risen[recoding.meters]
        return values

    def _faulty(self, readings: np.ndarray) -> dict[str, list[int]]:
        found = dict(zip(("dead", "stuck"), self.runs.add(readings), strict=True)) if self.runs else {}
        owners = self.recoding.owners if self.recoding else np.arange(len(readings))
        return {kind: np.unique(owners[features]).tolist() for kind, features in found.items() if len(features)}

    def __call__(self, x: np.ndarray, labels: Iterable[Any]) -> dict[str, Any]:
        """As `Predictor.stream` answers, with the columns by their numbers."""
        monitor, recoding, features = self.monitor, self.recoding, x[None]
        time = self._time(labels)
        if recoding:
            x = recoding.without_codes(features)[0]
            features = recoding.encoded(x[None], np.array([time]), self.before)
        scores, self.state = remembered(monitor.scores(features), monitor.memory, self.state)
        abnormality, parts = math.exp(scores[0]), parts_of(monitor, features, LEVEL)
        readings = np.where(parts.gaps[0], np.nan, features[0])
        if recoding:  # a meter without a step, as after a reset, has still been read
            at = recoding.meters
            readings[at] = np.where(np.isnan(readings[at]), x[at], readings[at])
        faulty = self._faulty(readings)
        answer: dict[str, Any] = {"abnormality": abnormality, "alarm": abnormality > self.limit, **faulty}
        if self.ongoing.add(abnormality) or faulty:
            answer["incident"] = True
        if answer["alarm"]:
            blame, expected = (
                (recoding.by_column(parts.blame) if recoding else parts.blame)[0],
                self._in_columns(parts.expected, time),
            )
            worst = [j for j in np.argsort(-blame)[:BLAMED].tolist() if blame[j] >= min(LEAST_BLAME, blame.max())]
            answer["blame"] = {j: round(float(blame[j]), 3) for j in worst}
            answer["expected"] = {j: expected[j] for j in worst}
        gaps, filled = parts.gaps[0, : len(x)] & (not monitor.schema.grids), x
        if recoding:
            gaps[recoding.meters] = np.isnan(x[recoding.meters])
        if gaps.any():
            filled = np.where(gaps, self._in_columns(parts.filled, time), x)
            answer["filled"] = {j: filled[j] for j in np.flatnonzero(gaps).tolist()}
        if recoding:
            self.before = self.before.after(x[None], np.array([time]))
            self.filled = self.filled.after(filled[None], np.array([time]))
        return answer
