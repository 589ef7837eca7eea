"""X as blocks of whole rows, and which worker gets which."""

from typing import Any

import numpy as np

from ...data.arrays import as_array, check_matrix, is_dask
from ...kernels.rows import View, is_sparse, on_gpu
from ..layout import share

BLOCK_ENTRIES = 1 << 22  # of an array that the client holds


def as_dask(X: Any, client: Any, name: str = "X") -> Any:
    import dask.array as da

    if not is_dask(X):
        X = X.get() if on_gpu(X) else X if np.ma.isMaskedArray(X) else as_array(X, name, keep_sparse=True)
        check_matrix(X, name)
        width = X.nnz // max(1, X.shape[0]) if is_sparse(X) else X.shape[1]
        chunks, X = (max(1, BLOCK_ENTRIES // max(1, width)), -1), np.asarray(X) if isinstance(X, View) else X
        X = da.from_array(X, chunks=chunks, asarray=False, name=False, meta=np.empty((0, 0), X.dtype))
    check_matrix(X, name)
    if np.isnan(X.shape).any():
        shapes = X.map_blocks(lambda b: np.reshape(b.shape, (1, 2)), chunks=(1, 2), dtype=int).compute(scheduler=client)
        sizes = tuple(shapes[:, 0].tolist()), tuple(shapes[0, 1::2].tolist())
        X = da.Array(X.dask, X.name, sizes, meta=da.utils.meta_from_array(X))
    if 0 in X.shape:
        raise ValueError(f"{name} is empty: its shape is {X.shape}")
    return X


def in_row_blocks(X: Any, workers: int) -> Any:
    """Whole rows in each chunk, no empty chunk, and chunks small enough to share out evenly."""
    if X.numblocks[0] % workers == 0 and max(X.chunks[0]) <= 1.03 * X.shape[0] / X.numblocks[0] + 1:
        most = max(X.chunks[0])
    else:
        most = -(-X.shape[0] // (16 * workers)) if workers > 1 else X.shape[0]
    cuts = [share(size, i, -(-size // most)) for size in X.chunks[0] for i in range(-(-size // most))]
    return X.rechunk((tuple(cut.stop - cut.start for cut in cuts), -1))


def deal(sizes: tuple[int, ...], holders: list[list[str]], threads: dict[str, int]) -> dict[str, list[int]]:
    """Blocks for each worker, in proportion to its strength. A block stays where it is if there is room."""
    room = {worker: sum(sizes) * count / sum(threads.values()) for worker, count in threads.items()}
    plan: dict[str, list[int]] = {worker: [] for worker in sorted(threads)}
    left = list(range(len(sizes)))
    for staying in (True, False):
        for block in list(left):
            fitting = [w for w in holders[block] if room.get(w, -1) >= 0.6 * sizes[block]] if staying else list(room)
            if fitting:
                worker = max(fitting, key=room.__getitem__)
                plan[worker].append(block)
                room[worker] -= sizes[block]
                left.remove(block)
    return {worker: sorted(blocks) for worker, blocks in plan.items() if blocks}


def futures_of_blocks(array: Any) -> list[Any]:
    from distributed import futures_of

    by_key = {future.key: future for future in futures_of(array)}
    return [by_key[array.name, i, 0] for i in range(array.numblocks[0])]
