"""The judgement of a stream's samples, each from itself and from those before it."""

import math
from typing import Any

import numpy as np

from ..legacy.monitors import parts_of
from ..predictive.alarms import remembered
from ..predictive.entries import LEVEL
from ..predictive.faults.habits import Runs
from ..predictive.faults.incidents import Ongoing
from ..predictive.monitor import Monitor

BLAMED, LEAST_BLAME = 3, 0.05  # columns that are named in an alarm, and the least share for that


class Sequential:
    """A meter's samples count as evenly spaced."""

    def __init__(self, monitor: Monitor, false_alarms: float) -> None:
        self.monitor, self.recoding = monitor.of_features, monitor.recoding
        self.state, self.limit = monitor.usual.typical, monitor.limit(false_alarms)
        self.ongoing, habits = Ongoing(monitor.level(false_alarms)), monitor.usual_habits
        self.runs = Runs(habits) if habits else None
        self.last, self.levels = np.full((2, monitor.features), np.nan)  # the last sample, as read and as filled

    def _in_columns(self, features: np.ndarray) -> np.ndarray:
        """One sample's values, from its features'."""
        if not (recoding := self.recoding):
            return features[0]
        values = features[0, : recoding.width].copy()
        values[recoding.angles] = recoding.directions(features)[0]
        values[recoding.meters] = self.levels[recoding.meters] + np.maximum(values[recoding.meters], 0)
        return values

    def _faulty(self, readings: np.ndarray) -> dict[str, list[int]]:
        found = dict(zip(("dead", "stuck"), self.runs.add(readings), strict=True)) if self.runs else {}
        owners = self.recoding.owners if self.recoding else np.arange(len(readings))
        return {kind: np.unique(owners[features]).tolist() for kind, features in found.items() if len(features)}

    def __call__(self, x: np.ndarray) -> dict[str, Any]:
        """As `Predictor.stream` answers, with the columns by their numbers."""
        monitor, recoding, features = self.monitor, self.recoding, x[None]
        if recoding:
            x = recoding.without_codes(features)[0]
            features = recoding.encoded(np.stack([self.last, x]), np.arange(2.0))[1:]
        scores, self.state = remembered(monitor.scores(features), monitor.memory, self.state)
        abnormality, parts = math.exp(scores[0]), parts_of(monitor, features, LEVEL)
        faulty = self._faulty(np.where(parts.gaps[0], np.nan, features[0]))
        answer: dict[str, Any] = {"abnormality": abnormality, "alarm": abnormality > self.limit, **faulty}
        if self.ongoing.add(abnormality) or faulty:
            answer["incident"] = True
        if answer["alarm"]:
            blame, expected = (
                (recoding.by_column(parts.blame) if recoding else parts.blame)[0],
                self._in_columns(parts.expected),
            )
            worst = [j for j in np.argsort(-blame)[:BLAMED].tolist() if blame[j] >= min(LEAST_BLAME, blame.max())]
            answer["blame"] = {j: round(float(blame[j]), 3) for j in worst}
            answer["expected"] = {j: expected[j] for j in worst}
        gaps, filled = parts.gaps[0, : len(x)] & (not monitor.schema.grids), x
        if recoding:
            gaps[recoding.meters] = np.isnan(x[recoding.meters])
        if gaps.any():
            filled = np.where(gaps, self._in_columns(parts.filled), x)
            answer["filled"] = {j: filled[j] for j in np.flatnonzero(gaps).tolist()}
        self.last, self.levels = x, np.where(np.isnan(filled), self.levels, filled)
        return answer
