"""Zarr 3 in xarray's conventions, here or at a URL. The part follows its labels, in whole chunks."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from ...data.cautions import ignoring
from ...data.places import Place
from ...kernels.rows import cut, is_sparse
from ..output import EXPORTED
from ..remote import zarr_store
from ..remote_output import staged_store, writing
from ..signals import held_back
from ..stores.labels import plain
from .export import Exported, Spread
from .netcdf import laid_out

CHUNK_ENTRIES = 1 << 20


def _box(part: Exported) -> tuple[tuple[int, ...], list[int]]:
    """The sizes of the dimensions that make the matrix's rows, and those of a box that is a run of rows."""
    form = part.form
    cells = form.shape[:1] if form.axis is None else form.cells
    room, sides = max(1, part.block_entries * math.prod(cells) // math.prod(form.shape)), list[int]()
    for size in reversed(cells):
        sides.insert(0, min(size, max(1, room)))
        room //= size
    return cells, sides


def _sample_axis(part: Exported) -> int:
    return 1 if part.form.axis is None else part.form.axis


def _chunks(part: Exported) -> list[int]:
    sides, axis = _box(part)[1], _sample_axis(part)
    return [*sides[:axis], min(part.form.shape[axis], max(1, CHUNK_ENTRIES // math.prod(sides))), *sides[axis:]]


def _boxes(part: Exported) -> Iterator[tuple[tuple[slice, ...], np.ndarray]]:
    (cells, sides), axis = _box(part), _sample_axis(part)
    for box in part.own(list(product(*map(cut, cells, sides)))):
        shape = [run.stop - run.start for run in box]
        first = sum(run.start * math.prod(cells[i + 1 :]) for i, run in enumerate(box))
        block = part.read(slice(first, first + math.prod(shape)))
        block = block.toarray() if is_sparse(block) else block
        yield (*box[:axis], slice(None), *box[axis:]), np.moveaxis(block.reshape(*shape, -1), -1, axis)


def _fill(place: Place, names: list[str], part: Exported) -> None:
    import zarr

    for name, each in zip(names, part.members().values() or [part], strict=True):
        target = zarr.open_array(zarr_store(place / name, writable=True), mode="r+", zarr_format=3)
        for box, values in _boxes(each):
            with held_back(), writing(place):
                target[box] = values


def write(place: Place, force: bool, sources: Sequence[Place], part: Exported, spread: Spread | None) -> None:
    import zarr
    from zarr.codecs import ZstdCodec

    around, variables = laid_out(part)
    codec = ZstdCodec(level=1)  # measured values shrink nearly as far as by default, in half of the time
    for described in (around, *around.variables.values()):
        described.attrs = plain(described.attrs)
    with staged_store(place, force, sources) as stage:
        with held_back(), ignoring(".*"):  # Zarr warns of text types and consolidated metadata, which xarray reads
            around.to_zarr(stage.folder, mode="a", zarr_format=3, consolidated=False)
            group = zarr.open_group(stage.folder, mode="r+")
            for name, (each, dims, attributes) in variables.items():
                layout: Any = {"shape": each.form.shape, "chunks": _chunks(each), "dimension_names": dims}
                dtype = each.picture_type
                layout |= {"compressors": codec, "fill_value": np.nan}
                group.create_array(name, dtype=dtype, attributes=plain(attributes), **layout)
            zarr.consolidate_metadata(stage.folder)
        for name in (*around.variables, *variables):
            (stage.folder / str(name) / EXPORTED).touch()
        stage.send()
        fill = partial(_fill, stage.place, list(variables))
        spread(fill) if spread else fill(part)
