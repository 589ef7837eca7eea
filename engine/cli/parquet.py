"""A Parquet INPUT on many processes: each rank or worker reads its own row groups."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ..data import margins
from ..data.input import Held
from ..formats.tables import row_groups
from ..formats.tables.row_groups import Columns, Evidence, InMemory, Piece
from ..formats.tables.table import Table
from ..kernels.limits import free_memory
from ..kernels.rows import cut
from ..model.comm import Communicator
from ..runtimes.dask.waiting import computed
from ..runtimes.decoding import PLENTY, room_for

UNEVEN = 0.25  # of a rank's share: by so much an end of it moves to meet the end of a piece
FAN_IN = 8  # pieces whose evidence one task merges
CHUNK_ENTRIES = 1 << 23  # a larger piece is cut into columns, which costs a shuffle and spares the workers' memory
T = TypeVar("T")
Tell = Callable[[Table], None]


def _released(function: Callable[..., T], *args: Any) -> T:
    """Arrow keeps the memory that it has freed, which a worker would count against its limit."""
    import pyarrow as pa

    try:
        return function(*args)
    finally:
        pa.default_memory_pool().release_unused()


def _evidence(pieces: list[Piece], number: int, step: int) -> Evidence:
    return _released(row_groups.evidence_of, pieces[number], step)


def _numbers(pieces: list[Piece], number: int, columns: list[Columns], span: slice) -> np.ndarray:
    return _released(columns[0].numbers, pieces[number], span)


def on_workers(path: Path, client: Any, options: dict[str, Any], tell: Tell) -> Held | None:
    """None for a table that cannot be read in pieces. A large piece comes as several chunks, side by side."""
    import dask
    import dask.array as da

    pieces = row_groups.pieces_of(path, max(1, len(client.nthreads())))
    if not pieces:
        return None
    # What all tasks need is in the graph once, and each names its piece by number.
    opaque = partial(dask.delayed, pure=False, traverse=False)
    shared, step = opaque(pieces), row_groups.sampling_step(pieces)
    tasks = [dask.delayed(_evidence)(shared, number, step) for number in range(len(pieces))]
    while len(tasks) > 1:
        tasks = [dask.delayed(row_groups.merged)(tasks[run]) for run in cut(len(tasks), FAN_IN)]
    table, columns, form = row_groups.decided(path, pieces, computed(tasks[0], client), options)
    tell(table)
    decision = opaque([columns])

    def chunk(number: int, span: slice) -> Any:
        read = dask.delayed(_numbers)(shared, number, decision, span)
        return da.from_delayed(read, (pieces[number].height, span.stop - span.start), float)

    spans = cut(form.shape[1], max(1, CHUNK_ENTRIES // max(piece.height for piece in pieces)))
    matrix = da.block([[chunk(number, span) for span in spans] for number in range(len(pieces))])
    return Held(matrix, row_groups.with_labels_in_place(form, columns, pieces))


def _snapped(rows: slice, pieces: list[Piece], ranks: Communicator) -> slice:
    """So that no two ranks decode the same piece, unless the pieces are too few to be shared out evenly."""
    spans, ends = ranks.gather(rows), np.array([0, *(piece.rows.stop for piece in pieces)])
    slack = UNEVEN * min(span.stop - span.start for span in spans)
    nearest = [int(ends[np.abs(ends - end).argmin()]) for end in (rows.start, rows.stop)]
    lo, hi = (
        new if abs(new - old) <= slack else old for new, old in zip(nearest, (rows.start, rows.stop), strict=True)
    )
    return slice(lo, hi)


def _own_part(piece: Piece, rows: slice) -> InMemory:
    lo, hi = max(rows.start, piece.rows.start), min(rows.stop, piece.rows.stop)
    (table,) = piece.read([range(len(piece.schema))])
    return InMemory(table.slice(lo - piece.rows.start, hi - lo), piece.schema, slice(lo, hi))


def on_ranks(
    path: Path, ranks: Communicator, share: Callable[[int, int], slice], options: dict[str, Any], tell: Tell
) -> tuple[Held, slice] | None:
    """This rank's rows, and which they are. `share` gives its fair ones in a table of some shape.

    The rows are read once if memory is plentiful, and else once for the evidence and once for their numbers.
    """
    pieces = ranks.broadcast(ranks.together(lambda: [] if ranks.rank else row_groups.pieces_of(path, ranks.size)))
    if not pieces:
        return None
    width, step = len(pieces[0].schema), row_groups.sampling_step(pieces)
    rows, free = _snapped(share(pieces[-1].rows.stop, width), pieces, ranks), free_memory(ranks.size)
    own = [piece for piece in pieces if max(rows.start, piece.rows.start) < min(rows.stop, piece.rows.stop)]
    plentiful, kept = PLENTY * 8 * (rows.stop - rows.start) * width <= free, dict[int, InMemory]()

    def survey() -> list[Evidence]:
        found = []
        for number, piece in enumerate(own):
            found.append(row_groups.evidence_of(part := _own_part(piece, rows), step))
            kept.update({number: part} if plentiful else {})
        return [row_groups.merged(found)] if found else []

    everyones = [each for found in ranks.collect(ranks.together(survey)) for each in found]

    def decide() -> Any:
        table, *decision = row_groups.decided(path, pieces, row_groups.merged(everyones), options)
        tell(table)
        return decision

    columns, form = ranks.broadcast(ranks.together(lambda: [] if ranks.rank else decide()))

    def convert() -> tuple[np.ndarray, list[margins.Margins]]:
        matrix, labels = room_for((rows.stop - rows.start, form.shape[1]), np.dtype(float), free), []
        for number, piece in enumerate(own):
            part = kept.pop(number, None) or _own_part(piece, rows)
            matrix[part.rows.start - rows.start : part.rows.stop - rows.start] = _released(columns.numbers, part)
            labels.append(columns.margins(part))
        return matrix, labels

    matrix, labels = ranks.together(convert)
    labels = [each for found in ranks.gather(labels) for each in found]
    whole = labels[0]._replace(beside=margins.stacked([each.beside for each in labels]))
    return Held(matrix, row_groups.with_labels(form, whole)), rows
