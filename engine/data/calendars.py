"""Labels as instants, where they are dates."""

import re
from contextlib import suppress
from typing import Any

import numpy as np

from .cautions import ignoring

DAY = 86_400 * 10**9  # nanoseconds
_DATE = re.compile(r"\s*(\d{4}[-/.]\d\d?([-/.]\d\d?)?|\d\d?[-/.]\d\d?[-/.]\d{4})([ T]\d\d?:\d\d.*)?\s*")


def _parsed(texts: Any) -> Any:
    """Day or month first, whichever reads them all and leaves them closer together."""
    import pandas

    readings = []
    for day_first in (False, True)[: 1 if str(texts[0]).strip()[:4].isdigit() else 2]:
        with suppress(ValueError, TypeError, OverflowError), ignoring(".*"):
            readings.append(pandas.to_datetime(list(map(str, texts)), dayfirst=day_first, utc=True))
    return min(readings, key=lambda dates: dates.max() - dates.min(), default=None)


def nanoseconds(labels: Any) -> np.ndarray | None:
    """Since a fixed date, of dates, durations, periods or dates in text. None for others, or if any is missing."""
    if labels is None or not len(labels) or getattr(labels, "nlevels", 1) > 1:
        return None
    first, kind = labels[0], str(labels.dtype)
    typed = kind.startswith(("datetime", "timedelta", "period", "timestamp", "date32")) or hasattr(first, "year")
    if not (typed or (isinstance(first, str) and _DATE.fullmatch(first))):
        return None
    import pandas

    with suppress(ValueError, TypeError, OverflowError, AttributeError):
        if hasattr(first, "calendar"):  # cftime's
            origin = first.replace(year=2000, month=1, day=1, hour=0, minute=0, second=0, microsecond=0)
            index = pandas.to_timedelta([label - origin for label in labels])
        elif kind.startswith(("period", "timedelta")):
            index = labels.to_timestamp() if kind.startswith("period") else pandas.to_timedelta(labels)
        else:
            index = pandas.to_datetime(labels, utc=True) if typed else _parsed(labels)
        return None if index.hasnans else index.as_unit("ns").asi8
    return None
