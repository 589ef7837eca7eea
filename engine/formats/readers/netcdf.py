"""NetCDF through xarray, with its decoding switched off. NetCDF-4 is listed as HDF5 is."""

import math
import struct
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO, Any

from ...data.places import Place
from ..errors import check_length, extra_module
from ..remote import hdf5_source, local_copy
from . import cf_labels
from .cf_labels import Group, Stored
from .entry import Entries, Entry, Opened

_TYPE_BYTES = (0, 1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8)  # by the classic format's number for each type


def _group(path: Place, engine: str, place: str) -> Group:
    import xarray

    if engine == "netcdf4":
        extra_module("netCDF4", "netcdf", "NetCDF in the CDF-5 variant, or with this compression,")
    # Not `open_groups`, which decodes even when it is told not to.
    options: dict[str, Any] = {"phony_dims": "sort"} if engine == "h5netcdf" else {}
    source: Any = path if isinstance(path, Path) else hdf5_source(path) if engine == "h5netcdf" else local_copy(path)
    dataset = xarray.open_dataset(
        source,
        engine=engine,
        group=place or None,
        decode_cf=False,
        cache=False,
        create_default_indexes=False,
        **options,
    )
    variables = {str(name): Stored(v, tuple(map(str, v.dims)), v.attrs) for name, v in dataset.variables.items()}
    return Group(variables, dict(dataset.attrs))


def variable(path: Place, engine: str, name: str) -> Opened:
    return cf_labels.opened(path, partial(_group, path, engine), name, netcdf=True)


def _classic_length(file: IO[bytes]) -> int:
    """Where the data of a CDF-1, CDF-2 or CDF-5 file ends, by its header. netCDF-C neither checks nor tells."""
    version = file.read(4)[3]

    def integer(size: int) -> int:
        return struct.unpack(">i" if size == 4 else ">q", file.read(size))[0]

    count, offset = partial(integer, 8 if version == 5 else 4), partial(integer, 4 if version == 1 else 8)

    def skip(size: int) -> None:
        file.seek(size + -size % 4, 1)

    def listed(item: Callable[[], Any]) -> list[Any]:
        """A tag, a count, and items that each begin with a name."""
        integer(4)
        items = []
        for _ in range(count()):
            skip(count())
            items.append(item())
        return items

    def attribute() -> None:
        width = _TYPE_BYTES[integer(4)]
        skip(width * count())

    def extent() -> tuple[bool, int, int]:
        """Whether a variable has records, its bytes or a record's, and where it begins."""
        ndim = count()
        sizes = [lengths[count()] for _ in range(ndim)]
        listed(attribute)
        width = _TYPE_BYTES[integer(4)]
        count()  # its stated size, which overflows in a large variable
        begin = offset()
        return sizes[:1] == [0], width * math.prod(size or 1 for size in sizes), begin

    records = count()
    lengths = listed(count)
    listed(attribute)
    extents = listed(extent)
    recorded = [size for has_records, size, _ in extents if has_records]
    stride = sum(size + -size % 4 for size in recorded) if len(recorded) > 1 else sum(recorded)
    ends = [begin + size for has_records, size, begin in extents if not has_records]
    ends += [
        begin + size + (records - 1) * stride for has_records, size, begin in extents if has_records and records > 0
    ]
    return max(ends, default=0)


def classic(path: Path) -> Entries:
    with path.open("rb") as file:
        engine = "netcdf4" if file.read(4) == b"CDF\x05" else "scipy"
        file.seek(0)
        try:
            check_length(path, _classic_length(file))
        except (struct.error, IndexError) as error:
            raise ValueError("its header is cut short or damaged") from error
    variables, attributes = _group(path, engine, "")
    aside = cf_labels.auxiliary({"": attributes} | {name: each.attrs for name, each in variables.items()})
    return {
        name: Entry(
            each.values.shape,
            each.values.dtype,
            partial(variable, path, engine, name),
            role="aside" if name in aside or each.dims == (name,) else None,
        )
        for name, each in variables.items()
    }
