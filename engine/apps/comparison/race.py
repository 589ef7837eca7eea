"""One method on one problem, against the clock. It is scored with the clock stopped.

Which steps are scored depends on their numbers and values and never on the time, so repeats count the same traffic.
"""

import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...kernels.compiler.preparation import preparation
from ...kernels.devices.cuda import Cuda
from ...kernels.rows import Rows
from ...model.certificate import relative_gap
from ...model.factors import Factors, zero
from ...model.problem import Lambda, Problem
from ...runtimes.job import Job
from ...runtimes.layout import Layout
from .entrants import Course, Entrant, Lap
from .reference import Reference, afresh
from .scores import Truth, criteria, objective
from .stopwatch import OutOfTime, Stopwatch, TimedCommunicator

REACHED, OWN_END, TIME_LIMIT, INTERRUPTED = (
    "reached the last target",
    "its own stopping rule",
    "time limit",
    "interrupted",
)
SPACING = 40  # after so many steps, one more passes between two looks for each so many that have been taken
ESTIMATE_ROUNDING = 1e-6  # of an objective that was summed in float32
LATE = 1.15  # of the limit: a step that is still running then is dropped
SHORT_RUN = 2.0  # seconds. Loading a kernel is off the clock, but would show in such a run's memory and time split
NO_LIMIT = 1e6  # seconds
SMALL = 1 << 22  # entries of X, up to which every look is scored exactly: it then takes milliseconds


@dataclass
class Track:
    """A problem that is ready for races."""

    problem: Problem
    layout: Layout
    rows: Rows
    job: Job
    reference: Reference
    truth: Truth | None
    tolerances: Sequence[float]
    stopped: Callable[[], bool] = lambda: False
    overran: Callable[[float], None] | None = None  # hears the seconds of a method that cannot be stopped
    keep: Callable[[dict[str, Any]], None] = lambda _: None  # gets what stands even if the method then fails
    in_full: bool = False  # whether every method is scored on the objective, and its last L by `criteria`


class _Race:
    def __init__(self, track: Track, entrant: Entrant) -> None:
        self.track, self.entrant = track, entrant
        self.comm = TimedCommunicator(track.problem.comm)
        self.problem = problem = afresh(track.problem, self.comm, track.job.seed)
        problem.lam = Lambda(track.reference.lam_l, track.reference.lam_s)
        problem.tuner.active = False
        self.limit = track.job.settings.time_limit or NO_LIMIT
        self.watch = Stopwatch(problem, self.limit, track.overran)
        self.on_objective = entrant.on_objective or track.in_full
        self.waiting = sorted(track.tolerances, reverse=True) if self.on_objective else []
        self.iterations, self.facts = 0, dict[str, Any]()
        self.last: Factors | None = None  # the last L that was scored, if `criteria` will want it
        self.scores: dict[str, Any] = {"objective": None, "error": None, "truth_error": None, "rank": None}
        self.reached: dict[str, dict[str, Any]] = {}
        self.curves: dict[str, list[tuple[float, float]]] = {"objectives": [], "curve": [], "truth_curve": []}

    def _overdue(self) -> bool:
        return self.watch.origin is not None and self.watch.left() < (1 - LATE) * self.limit

    def _error(self, value: float) -> float:
        return relative_gap(value, self.track.reference.lower_bound)

    def _note_objective(self, value: float) -> None:
        seconds = self.watch.spent["seconds"]
        self.curves["objectives"].append((seconds, value))
        self.curves["curve"].append((seconds, self._error(value)))

    def _score(self, lap: Lap) -> None:
        problem, track, given = self.problem, self.track, lap.as_given
        if lap.factors:
            L = lap.factors()
            self.last = L if track.in_full else None
            if self.on_objective:
                value = self.comm.broadcast(objective(problem, L))
                self.scores |= {"objective": value, "error": self._error(value)}
                self._note_objective(value)
            self.scores["rank"] = len(L.s)
            given = track.layout.to_user(problem.device.download(L.U), L.V * L.s) if track.truth else None
        elif given:
            self.scores["rank"] = given[1].shape[1]
        if track.truth and given:
            self.scores["truth_error"] = track.truth.error(*given)
            self.curves["truth_curve"].append((self.watch.spent["seconds"], self.scores["truth_error"]))
        while lap.factors and self.waiting and self.scores["error"] <= self.waiting[0]:
            self.reached[f"{self.waiting.pop(0):g}"] = self._standing()
            track.keep({"at": dict(self.reached), **{name: list(curve) for name, curve in self.curves.items()}})

    def _standing(self) -> dict[str, Any]:
        costs = self.watch.costs()
        return {**costs, "passes": costs["passes"] or None, "iterations": self.iterations, **self.scores, **self.facts}

    def _is_worth_scoring(self, lap: Lap) -> bool:
        """A score costs several steps of a fast method, so its own estimate stands until it nears a tolerance."""
        if lap.estimate is None or self.iterations == 1 or self.problem.m * self.problem.n <= SMALL:
            return True
        return self.comm.broadcast(self._error(lap.estimate) <= lap.slack * self.waiting[0] + ESTIMATE_ROUNDING)

    def _advance(self, laps: Iterator[Lap], count: int) -> tuple[Lap | None, str | None]:
        """The last of up to `count` steps, if its L is still there, and why the method has ended, if it has."""
        lap: Lap | None = None
        with self.watch.running():
            try:
                for _ in range(count):
                    if lap and lap.estimate is not None:
                        lap = None  # one of ours, which refers to arrays that the next step replaces
                    lap = next(laps)
                    self.iterations += 1
                    self.facts |= lap.facts or {}
                    if lap.final:
                        return lap, OWN_END
            except StopIteration:
                return lap, OWN_END
            except OutOfTime:
                return None, TIME_LIMIT
        return lap, None

    def run(self) -> dict[str, Any]:
        track, watch, count = self.track, self.watch, 1
        self.comm.overdue = self._overdue
        laps = self.entrant.laps(Course(self.problem, track.job, track.reference, track.rows, watch.left))
        ended = None
        while not ended:
            before = watch.left()
            lap, ended = self._advance(laps, count)
            if lap is None:
                break
            pace = (before - watch.left()) / count
            stop = self.comm.allreduce([track.stopped()], np.maximum)[0]
            ended = ended or (INTERRUPTED if stop else TIME_LIMIT if watch.left() <= 0 else None)
            may_be_last = watch.left() + (LATE - 1) * self.limit < 2 * pace  # a step that is dropped spoils this L
            if ended or may_be_last or self._is_worth_scoring(lap):
                self._score(lap)
            elif lap.estimate is not None:
                self._note_objective(lap.estimate)
            if self.on_objective and lap.factors and not self.waiting:
                ended = REACHED
            count = 1 + self.iterations // SPACING
            count = count if 2 * count * pace < watch.left() else 1
            del lap
        return self._record(ended)

    def _record(self, ended: str | None) -> dict[str, Any]:
        record = {"ended": ended, **self._standing(), **self.curves, "at": self.reached}
        if self.track.in_full and self.entrant.needs_reference:
            L = self.last or zero(self.problem)
            value = objective(self.problem, L)
            record |= {"objective": value, "error": self._error(value), "rank": len(L.s), **criteria(self.problem, L)}
        return record


def _compilations() -> int:
    jit = sys.modules.get("splitspcp.kernels.compiler.jit")  # a small job never loads it
    return jit.compilations() if jit else 0


def race(track: Track, entrant: Entrant) -> dict[str, Any]:
    """The run's record, on every rank. It is run again if a kernel was compiled meanwhile, or loaded in a short run.

    CuPy compiles each of its own kernels when it is first used, and does not say so. So on a GPU, it may have been.
    """
    comm, compiled, prepared = track.problem.comm, _compilations(), preparation.seconds()
    record = _Race(track, entrant).run()
    loaded = preparation.seconds() > prepared and record["seconds"] < SHORT_RUN
    disturbed = loaded or _compilations() > compiled or isinstance(track.problem.device, Cuda)
    if any(comm.gather(disturbed)) and record["ended"] != INTERRUPTED:
        record = _Race(track, entrant).run()
    return comm.broadcast(record)
