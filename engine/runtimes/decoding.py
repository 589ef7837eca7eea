"""A chunked X on disk, decoded once into plain rows.

A cube is mostly stored a time step at a time, and a row of ours is one cell at all times. Read in place, each run of
rows would decode every chunk again.
"""

import errno
import math
import os
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from ..data.arrays import is_dask
from ..data.chunking import PIECE_ENTRIES, chunks_of, pieces
from ..kernels.limits import format_bytes, free_memory
from ..kernels.rows import View, cut
from ..model.comm import Communicator

PLENTY = 6  # times the size of X: room for a copy of it, for the decoding and for the solver
SPARE_DISK = 2  # times the size of X must be free for a copy that is not strictly needed
TURNED_ENTRIES = 1 << 20  # of the rows that are gathered column by column, and then turned while they are in cache
READ_SHARE = 256  # a piece has an entry for so many bytes of free memory. Larger pieces make longer writes

Piece = tuple[slice, slice, np.ndarray]  # rows, columns and their values


def _scratch_free() -> int:
    return shutil.disk_usage(tempfile.gettempdir()).free


def room_for(shape: tuple[int, int], dtype: np.dtype, free: float) -> np.ndarray:
    """In memory if that is plentiful, and else in a temporary file that goes when the array does."""
    size = math.prod(shape) * dtype.itemsize
    if PLENTY * size <= free or not size:
        return np.empty(shape, dtype)
    if size > _scratch_free():
        raise OSError(
            errno.ENOSPC,
            f"the chunks of X cut across its rows, so it needs {format_bytes(size)} of scratch space, and "
            f"{tempfile.gettempdir()} has {format_bytes(_scratch_free())}; set TMPDIR to a larger disk",
        )
    with tempfile.TemporaryFile() as file:
        if hasattr(os, "posix_fallocate"):  # on a full disk, a write to a map is fatal
            os.posix_fallocate(file.fileno(), 0, size)
        return np.memmap(file, dtype, "r+" if hasattr(os, "posix_fallocate") else "w+", shape=shape)


def _assembled(out: np.ndarray, coming: Iterable[Piece], whole_rows: bool) -> np.ndarray:
    """Unless the pieces have `whole_rows`, each block of rows first holds its transpose, so that writes are long."""
    if whole_rows:
        for rows, _, values in coming:
            out[rows] = values
        return out
    (m, n), height = out.shape, max(1, TURNED_ENTRIES // out.shape[1])
    blocks = [(span, out[span].reshape(n, span.stop - span.start)) for span in cut(m, height)]
    for rows, columns, values in coming:
        for span, turned in blocks[rows.start // height : -(-rows.stop // height)]:
            lo, hi = max(rows.start, span.start), min(rows.stop, span.stop)
            turned[columns, lo - span.start : hi - span.start] = values[lo - rows.start : hi - rows.start].T
    for span, turned in blocks:
        out[span] = turned.copy().T
    return out


def read_piece(matrix: View, rows: slice, columns: slice) -> np.ndarray:
    return np.asarray(matrix[rows].T[columns].T)


def _grid(matrix: View, free: float) -> tuple[list[slice], list[slice]]:
    beyond_memory = PLENTY * math.prod(matrix.shape) * matrix.dtype.itemsize > free
    entries = max(PIECE_ENTRIES, int(free // READ_SHARE)) if beyond_memory else PIECE_ENTRIES
    return pieces(matrix.shape, chunks_of(matrix) or matrix.shape, entries)


def decoded_once(x: Any, sharers: int = 1) -> Any:
    """The same matrix in memory or in a scratch file, if it is a chunked one on disk. So many ranks may share this
    machine. One whose chunks follow its rows stays where it is if there is little room."""
    if not isinstance(x, View) or not (chunks := chunks_of(x)) or 0 in x.shape:
        return x
    (m, n), free = x.shape, free_memory(sharers, None)
    size, across = m * n * x.dtype.itemsize, (chunks[0] * n if m >= n else chunks[1] * m) > PIECE_ENTRIES
    if not across and PLENTY * size > free and SPARE_DISK * size * sharers > _scratch_free():
        return x
    bands, slabs = _grid(x, free)
    coming = ((rows, columns, read_piece(x, rows, columns)) for rows, columns in product(bands, slabs))
    return _assembled(room_for((m, n), x.dtype, free), coming, len(slabs) == 1)


def cuts_across(matrix: Any, ranks: int) -> bool:
    """Whether ranks that each read their own rows would decode most chunks several times."""
    if is_dask(matrix):
        return matrix.numblocks[1] > 1 and matrix.numblocks[0] < ranks
    chunks = chunks_of(matrix) if isinstance(matrix, View) else None
    return bool(ranks > 1 and chunks and chunks[0] * ranks > matrix.shape[0])


def _computed(matrix: Any, rows: slice, columns: slice) -> np.ndarray:
    values = matrix[rows, columns].compute(scheduler="synchronous")
    return (
        np.ma.filled(values.astype(np.result_type(values.dtype, np.float32)), np.nan) if np.ma.isMA(values) else values
    )


def exchanged(matrix: Any, own: slice, comm: Communicator) -> np.ndarray:
    """This rank's rows of a View or a Dask array that all ranks describe alike. Each piece is read by one rank, which
    deals its rows out to all."""
    (m, n), spans = matrix.shape, comm.gather(own)
    free = min(comm.gather(free_memory(comm.size, None)))
    read: Callable[[slice, slice], np.ndarray] = partial(_computed if is_dask(matrix) else read_piece, matrix)
    chunks: Any = tuple(map(max, matrix.chunks)) if is_dask(matrix) else chunks_of(matrix)
    bands, slabs = pieces((m, n), chunks, min(max(PIECE_ENTRIES, int(free // READ_SHARE)), 1 + m * n // comm.size))
    places, dtype = list(product(bands, slabs)), np.result_type(matrix.dtype, np.float32 if is_dask(matrix) else bool)

    def within(rows: slice, span: slice, origin: int) -> slice:
        lo = max(rows.start, span.start)
        return slice(lo - origin, max(min(rows.stop, span.stop), lo) - origin)

    def coming() -> Iterator[Piece]:
        for first in range(0, len(places), comm.size):
            dealt = dict(enumerate(places[first : first + comm.size]))
            mine = dealt.get(comm.rank)
            values = comm.together(partial(read, *mine) if mine else partial(np.empty, (0, 0)))
            given = [values[within(mine[0], span, mine[0].start)] if mine else values for span in spans]
            for peer, got in comm.exchange([part.T.astype(dtype, copy=False) for part in given].__getitem__):
                if got.size:
                    yield within(dealt[peer][0], own, own.start), dealt[peer][1], got.T

    out = comm.together(partial(room_for, (own.stop - own.start, n), dtype, free))
    return _assembled(out, coming(), len(slabs) == 1)
