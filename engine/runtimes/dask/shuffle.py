"""Chunks that cut across the rows, turned into blocks of whole rows by way of the workers' disks.

Each chunk is written where Dask computes it. Each block then collects its rows from all of them, so a task holds one
chunk or one block. Dask's peer-to-peer rechunking has buffers of several hundred MB, and kills a small worker.
"""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from ...kernels.rows import View
from . import stashes


class Piece(NamedTuple):
    """A chunk on a worker's disk, and its place in X."""

    address: str
    view: View
    row: int
    column: int


def located(cells: np.ndarray, chunks: tuple[tuple[int, ...], ...]) -> list[Piece]:
    """`cells` has what `stashes.stash` returned for each of these chunks."""
    rows, columns = (np.cumsum([0, *sizes]).tolist() for sizes in chunks)
    return [Piece(address, view, rows[i], columns[j]) for (i, j), (address, view) in np.ndenumerate(cells)]


def _collected(pieces: list[Piece], block_info: Any = None) -> np.ndarray:
    block = block_info[None]
    (first, last), out = block["array-location"][0], np.empty(block["chunk-shape"], block["dtype"])
    wanted: dict[str, list[Piece]] = defaultdict(list)
    for address, view, row, column in pieces:
        lo, hi = max(first, row), min(last, row + view.shape[0])
        if lo < hi:
            wanted[address].append(Piece(address, view[lo - row : hi - row], lo - first, column))
    for address, parts in wanted.items():
        for part, values in zip(parts, stashes.read(address, [part.view for part in parts]), strict=True):
            out[part.row :, part.column :][: values.shape[0], : values.shape[1]] = values
    return out


def row_blocks(pieces: list[Piece], chunks: tuple[tuple[int, ...], ...]) -> Any:
    """The pieces as a Dask array in these chunks. A task that needs a lost worker's piece raises WorkerLost."""
    import dask
    import dask.array as da

    shared, dtype = dask.delayed(pieces, pure=False, traverse=False), np.result_type(*{p.view.dtype for p in pieces})
    return da.map_blocks(_collected, shared, chunks=chunks, dtype=dtype, meta=np.empty((0, 0), dtype))
