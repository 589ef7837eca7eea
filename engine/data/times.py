"""Times in the CF conventions: numbers in some unit since some date."""

from contextlib import suppress
from typing import Any

import numpy as np

from .cautions import ignoring


def time_units(variable: Any) -> str | None:
    """Of an xarray.Variable whose times are still numbers."""
    units = str(variable.attrs.get("units", ""))
    return units if " since " in units else None


def has_calendar(variable: Any) -> bool:
    """Whether it holds cftime's dates, which NumPy keeps as objects."""
    return bool(variable.dtype == object and variable.size and hasattr(variable.to_numpy().flat[0], "calendar"))


def spelled(labels: np.ndarray) -> list[str]:
    """Labels as text, with dates no longer than they need be."""
    return list(map(str, np.datetime_as_string(labels, "auto") if labels.dtype.kind == "M" else labels))


def dated(variable: Any) -> Any:
    """Its times as dates, where their calendar and their units allow it. "Months since" do not."""
    import xarray

    for use_cftime in (False, True) if time_units(variable) else ():
        coder, dataset = xarray.coders.CFDatetimeCoder(use_cftime=use_cftime), xarray.Dataset({"t": variable})
        with suppress(ValueError, TypeError, OverflowError, ImportError), ignoring("Ambiguous reference date"):
            return xarray.decode_cf(dataset, decode_times=coder, decode_timedelta=False)["t"].variable.load()
    return variable
