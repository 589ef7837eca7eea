"""X as blocks of whole rows, and which worker gets which."""

from typing import Any

import numpy as np

from ...data.arrays import as_array, check_matrix, is_dask
from ..layout import share


def as_dask(X: Any, client: Any, name: str = "X") -> Any:
    import dask.array as da

    if not is_dask(X):
        X = X if np.ma.isMaskedArray(X) else np.asarray(as_array(X, name))
        check_matrix(X, name)
        X = da.from_array(X, chunks=(max(1, 2**22 // max(1, X.shape[1])), -1), asarray=False, name=False)
    check_matrix(X, name)
    if np.isnan(X.shape).any():
        X = client.persist(X)
        shapes = client.compute(X.map_blocks(lambda b: np.reshape(b.shape, (1, 2)), chunks=(1, 2), dtype=int)).result()
        X._chunks = (
            tuple(shapes[:, 0].tolist()),
            tuple(shapes[0, 1::2].tolist()),
        )  # as compute_chunk_sizes does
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
