"""Readings at any times, beside a regular grid of times."""

import re
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .calendars import DAY, nanoseconds
from .forms import PandasForm
from .input import Held, admit

ON_TIME = 0.1  # of a step: a reading that is so near a time of the grid counts as taken then
IN_PHASE = 0.9  # if this share of the readings lie on one grid, that is the grid, even if it is not on the hour
DISTINCT = 0.8  # of the readings' times, at least
MOST_STEPS_A_READING, FEW_STEPS = 50, 100_000  # a finer grid is a slip of the unit


def step_of(every: Any) -> int:
    """In nanoseconds."""
    import pandas

    step = pandas.NaT
    # A bare number has no unit, and pandas would read the months of "1MS" as milliseconds.
    if not isinstance(every, int | float) and not re.fullmatch(r"[\d.\s]*(?:M|MS|ME)?", str(every)):
        with suppress(ValueError, TypeError):
            step = pandas.Timedelta(f"1{every}" if str(every)[:1].isalpha() else every)
    if step is pandas.NaT or step.value <= 0:
        raise ValueError(f"every must be a fixed length of time, such as '15min', '1h' or '1D'; not {every!r}")
    return int(step.value)


class Merged(NamedTuple):
    """The times of the readings and of the grid together, rising."""

    stamps: np.ndarray
    rows: np.ndarray  # of each reading
    on_grid: np.ndarray  # whether each time is the grid's


def merged(stamps: np.ndarray, every: Any) -> Merged:
    step = step_of(every)
    if len(np.unique(stamps)) < DISTINCT * len(stamps):
        raise ValueError(
            "every needs a time for each row, but many rows share theirs; join the date and the time of day"
        )
    phases, counts = np.unique(stamps % step, return_counts=True)
    phase, slack = int(phases[counts.argmax()]) * bool(counts.max() >= IN_PHASE * len(stamps)), int(ON_TIME * step)
    first, last = -((phase + slack - int(stamps.min())) // step), (int(stamps.max()) + slack - phase) // step
    if last < first:
        raise ValueError(f"every is {every}, which is longer than all the readings take")
    if last - first > max(MOST_STEPS_A_READING * len(stamps), FEW_STEPS):
        raise ValueError(f"every is {every}, which makes {last - first + 1:,} rows of {len(stamps):,} readings")
    grid = phase + step * np.arange(first, last + 1)
    slots = np.clip((stamps - grid[0] + step // 2) // step, 0, len(grid) - 1)
    distances = np.abs(stamps - grid[slots])
    order = np.lexsort((distances, slots))
    nearest = order[np.diff(slots[order], prepend=-1) != 0]
    between = np.ones(len(stamps), bool)
    between[nearest[distances[nearest] <= slack]] = False
    every_time = np.append(grid, stamps[between])
    places = np.argsort(np.argsort(every_time, kind="stable"))
    slots[between] = len(grid) + np.arange(np.count_nonzero(between))
    return Merged(np.sort(every_time), places[slots], np.argsort(places) < len(grid))


def with_grid(X: Any, every: Any) -> Held:
    """A pandas frame with an empty row at each time of the grid that it lacks. Its parts show the grid's rows alone."""
    import pandas

    frame = X.to_frame() if isinstance(X, pandas.Series) else X
    columns = [frame.index, *(own for _, own in frame.items())] if isinstance(frame, pandas.DataFrame) else []
    place = next((j for j, own in enumerate(columns) if own.dtype.kind == "M"), None)
    if place is None or (stamps := nanoseconds(dates := pandas.DatetimeIndex(columns[place]))) is None:
        raise TypeError("every needs a pandas data frame with a date for each row, in its index or in a column")
    by_the_wall = dates.tz is not None and step_of(every) >= DAY  # days then stay days when the clocks change
    found = merged(dates.tz_localize(None).as_unit("ns").asi8 if by_the_wall else stamps, every)
    times = pandas.DatetimeIndex(found.stamps.astype("datetime64[ns]"), name=dates.name)
    if by_the_wall:
        times = times.tz_localize(dates.tz, np.ones(len(times), bool), "shift_forward")
    elif dates.tz is not None:
        times = times.tz_localize("UTC").tz_convert(dates.tz)
    whole = frame.set_axis(found.rows).reindex(range(len(times)))
    if place:
        whole.isetitem(place - 1, times)
        whole.index = np.cumsum(found.on_grid) - 1
    else:
        whole.index = times
    held = admit(whole)
    assert isinstance(held.form, PandasForm)
    return held._replace(form=replace(held.form, shown=found.on_grid))
