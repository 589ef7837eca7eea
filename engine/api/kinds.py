"""The arguments `kinds` and `bounds`, checked and laid beside X's columns."""

import math
import numbers
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..data.input import Held
from ..data.stacking import column_names
from ..predictive.kinds import ANGLE, CENSORED, KINDS, METER, MOSTLY_ZERO, NAMES, SKEWED, Given
from ..runtimes.job import Job, one_of
from .answers.fit_contents import MOST_COLUMNS
from .matching import listed


def _by_column(
    argument: str, value: Any, for_all: bool, names: list[str] | None, count: int
) -> Iterator[tuple[Any, Any]]:
    """Pairs of a column's place, or a slice of all, and what was said of it."""
    if for_all:
        yield slice(None), value
    elif hasattr(value, "items"):
        for key, own in value.items():
            if names and str(key) in names:
                yield [j for j, name in enumerate(names) if name == str(key)], own
            elif str(key).isdecimal() and int(key) < count:
                yield int(key), own
            else:
                known = f"its columns are {listed(names)}" if names else f"its columns count from 0 to {count - 1}"
                raise ValueError(f"{argument} names the column {key!r}, which X lacks; {known}")
    elif hasattr(value, "__len__") and len(value) == count:
        yield from enumerate(value)
    else:
        raise ValueError(
            f"{argument} must be one for all columns, a dict by column, or a list with one for each of {count}"
        )


def _is_pair(value: Any) -> bool:
    ends = list(value) if isinstance(value, tuple | list | np.ndarray) and np.iterable(value) else []
    return len(ends) == 2 and all(end is None or isinstance(end, numbers.Real) for end in ends)


def _ends(pair: Any) -> tuple[float, float]:
    if not _is_pair(pair):
        raise TypeError(f"a column's bounds are a pair such as (0, 100) or (0, None), not {pair!r}")
    low, high = (math.nan if end is None else float(end) for end in pair)
    if low == math.inf or high == -math.inf:
        raise ValueError(f"no value lies within the bounds {tuple(pair)}")
    if low > high:
        raise ValueError(f"the bounds {tuple(pair)} are the wrong way round")
    return low, high


def resolved(kinds: Any, bounds: Any, names: list[str] | None, count: int) -> Given:
    given = Given.nothing(count)
    for place, kind in _by_column("kinds", kinds, isinstance(kinds, str), names, count) if kinds is not None else ():
        if kind is not None:
            one_of("kind", kind, KINDS)
            given.kind[place] = NAMES.index(kind)
    for place, pair in _by_column("bounds", bounds, _is_pair(bounds), names, count) if bounds is not None else ():
        if pair is not None:
            given.low[place], given.high[place] = _ends(pair)
    if ((given.kind == ANGLE) & (given.low == given.high)).any():
        raise ValueError("an angle's bounds are the two ends of one turn, such as (0, 360)")
    return given


def given_of(kinds: Any, bounds: Any, held: Held, job: Job) -> Given | None:
    """A cube's has one entry, which stands for all its cells."""
    if kinds is None and bounds is None:
        return None
    matrix, form, _ = held
    if np.dtype(matrix.dtype).kind == "c" and not job.known_errors:
        raise TypeError("X is complex, so its columns have no kinds and no bounds")
    if form.axis is not None and not (
        (kinds is None or isinstance(kinds, str)) and (bounds is None or _is_pair(bounds))
    ):
        raise ValueError("a cube has no columns; give one kind, or one pair of bounds, for all its cells")
    given = resolved(kinds, bounds, *((column_names(form), matrix.shape[1]) if form.axis is None else (None, 1)))
    if form.axis is not None or job.sparse or job.known_errors or matrix.shape[1] > MOST_COLUMNS:
        for kind in sorted({SKEWED, CENSORED, MOSTLY_ZERO, ANGLE, METER} & set(given.kind.tolist())):
            advice = {ANGLE: "its cosine and its sine", METER: "its steps"}.get(kind, "its logarithm")
            raise ValueError(
                f"the kind {NAMES[kind]!r} needs a dense table of up to {MOST_COLUMNS} columns, without sigma; "
                f"for such data of another shape, fit {advice}"
            )
    return given
