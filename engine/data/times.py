"""Times in the CF conventions: numbers in some unit since some date."""

from contextlib import suppress
from typing import Any

from .cautions import ignoring


def time_units(variable: Any) -> str | None:
    """Of an xarray.Variable whose times are still numbers."""
    units = str(variable.attrs.get("units", ""))
    return units if " since " in units else None


def dated(variable: Any) -> Any:
    """Its times as dates, where their calendar and their units allow it. "Months since" do not."""
    import xarray

    for use_cftime in (False, True) if time_units(variable) else ():
        coder, dataset = xarray.coders.CFDatetimeCoder(use_cftime=use_cftime), xarray.Dataset({"t": variable})
        with suppress(ValueError, TypeError, OverflowError, ImportError), ignoring("Ambiguous reference date"):
            return xarray.decode_cf(dataset, decode_times=coder, decode_timedelta=False)["t"].variable.load()
    return variable
