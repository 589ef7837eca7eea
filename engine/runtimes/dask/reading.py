"""A file as a Dask array, which the workers read."""

import threading
import uuid
from collections.abc import Callable
from typing import Any

import numpy as np

from ...data.chunking import chunks_of, pieces
from ...data.input import Held
from ...kernels.rows import View, in_memory, is_sparse
from ..decoding import read_piece
from ..layout import chunk_height, share

TASK_ENTRIES = {True: 1 << 24, False: 1 << 22}  # by whether each task must read the whole file to get its rows
CHUNKS_A_BLOCK = 3  # with fewer, blocks of whole chunks would be too uneven
IDLE = 5.0  # seconds for which a worker keeps a file open for its next task

Source = Callable[..., Held]
_open: dict[str, tuple[View, threading.Timer]] = {}
_opening = threading.Lock()


def _read_rows(source: Source, rows: slice) -> Any:
    part = source(checked=True).matrix[rows]
    return part if is_sparse(part) else np.array(part, order="C")


def _opened(source: Source, token: str) -> View:
    """Opening a store costs many requests, so the tasks of a worker share it."""
    with _opening:
        matrix, timer = _open.pop(token, (None, None))
        if timer:
            timer.cancel()
        matrix, timer = (
            source(checked=True).matrix if matrix is None else matrix,
            threading.Timer(IDLE, _open.pop, (token, None)),
        )
        timer.daemon = True
        _open[token] = matrix, timer
        timer.start()
        return matrix


def _read_chunks(source: list[Source], token: str, block_info: Any = None) -> np.ndarray:
    rows, columns = (slice(*ends) for ends in block_info[None]["array-location"])
    return read_piece(_opened(source[0], token), rows, columns)


def read_by_workers(source: Source, matrix: Any, workers: int) -> Any:
    """`matrix` is what `source` opens. A block is a run of rows, or else whole chunks of the file."""
    import dask
    import dask.array as da

    (m, n), token = matrix.shape, uuid.uuid4().hex
    if isinstance(matrix, View) and (chunks := chunks_of(matrix)):
        grid = pieces((m, n), chunks, min(TASK_ENTRIES[False], 1 + m * n // workers))
        sizes = tuple(tuple(run.stop - run.start for run in runs) for runs in grid)
        shared, meta = dask.delayed([source], pure=False, traverse=False), np.empty((0, 0), matrix.dtype)
        return da.map_blocks(_read_chunks, shared, token, chunks=sizes, dtype=matrix.dtype, meta=meta)
    entries = matrix.nnz if is_sparse(matrix) else m * n
    count = min(m, workers * (1 + entries // (workers * TASK_ENTRIES[in_memory(matrix) or is_sparse(matrix)])))
    stored = chunk_height(m, n)  # a block of the store's whole chunks is written where it lies
    unit = stored if m >= CHUNKS_A_BLOCK * stored * count else 1
    runs = [
        slice(run.start * unit, min(run.stop * unit, m))
        for run in (share(-(-m // unit), i, count) for i in range(count))
    ]
    read = dask.delayed(_read_rows)
    return da.concatenate([da.from_delayed(read(source, r), (r.stop - r.start, n), matrix.dtype) for r in runs])
