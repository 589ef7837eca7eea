"""The same QR and randomized SVD for a Dask array, as tasks on its cluster. Only small matrices reach the client."""

from typing import Any

import numpy as np

from .links import Alone
from .tree import as_real_matrix, factor

FAN_IN = 16  # R factors that one task merges


def is_lazy(rows: Any) -> bool:
    return type(rows).__module__.split(".")[0] in ("dask", "dask_expr")


def as_row_blocks(rows: Any) -> Any:
    """A Dask array, or a Dask DataFrame of numbers, in blocks of whole rows and in the type that is factored."""
    rows = rows.to_dask_array(lengths=True) if hasattr(rows, "to_dask_array") else rows
    rows = rows.copy().compute_chunk_sizes() if np.isnan(rows.shape).any() else rows
    if rows.ndim != 2 or rows.dtype.kind not in "biuf":
        raise ValueError(f"rows must be a real 2-D array, not a {rows.ndim}-D array of {rows.dtype}")
    dtype = np.float32 if rows.dtype == np.float32 else np.float64
    rows = rows.map_blocks(np.asarray, meta=np.empty((0, 0), rows.dtype))  # without any mask, as a local array is read
    return rows.astype(dtype).rechunk({0: "auto", 1: -1} if rows.numblocks[1] > 1 else rows.chunks)


def _factored(parts: list[np.ndarray], threads: int | None, with_q: bool) -> tuple[list[np.ndarray] | None, np.ndarray]:
    """The QR of these parts, stacked. Q is cut as they were."""
    Q, R = factor(as_real_matrix(np.vstack(parts) if len(parts) > 1 else parts[0]), Alone(), threads or 1, with_q)
    return np.split(Q, np.cumsum([len(part) for part in parts[:-1]], dtype=int)) if with_q else None, R


def _down(node: tuple[list[np.ndarray], Any], number: int, above: np.ndarray | None) -> np.ndarray:
    """The rows of the whole Q that go with one of a node's parts, given those that go with the node's R."""
    return node[0][number] if above is None else node[0][number] @ above


def _r_of(node: tuple[Any, np.ndarray]) -> np.ndarray:
    return node[1]


def lazy_tsqr(rows: Any, threads: int | None, with_q: bool) -> tuple[Any, np.ndarray]:
    """Q is a Dask array that the cluster holds. `rows` come from `as_row_blocks`."""
    import dask
    import dask.array as da

    factored, down, r_of = map(dask.delayed, (_factored, _down, _r_of))
    levels = [[factored([block], threads, with_q) for block in rows.to_delayed().ravel()]]
    while len(nodes := levels[-1]) > 1:
        groups = [nodes[first : first + FAN_IN] for first in range(0, len(nodes), FAN_IN)]
        levels.append([factored(list(map(r_of, group)), threads, with_q) for group in groups])
    R = r_of(levels[-1][0])
    if not with_q:
        return None, R.compute()
    above: list[Any] = [None]
    for parents, children in zip(levels[:0:-1], levels[-2::-1], strict=True):
        above = [down(parents[i // FAN_IN], i % FAN_IN, above[i // FAN_IN]) for i in range(len(children))]
    blocks = [
        da.from_delayed(down(leaf, 0, own), (height, min(rows.shape)), rows.dtype)
        for leaf, own, height in zip(levels[0], above, rows.chunks[0], strict=True)
    ]
    Q, R = dask.persist(da.concatenate(blocks), R)
    return Q, R.compute()


class LazyOperator:
    """As `randomized.Operator`."""

    def __init__(self, rows: Any) -> None:
        self.rows = rows

    def times(self, Q: np.ndarray) -> Any:
        return self.rows @ np.ascontiguousarray(Q, self.rows.dtype)

    def under(self, B: Any) -> np.ndarray:
        return np.asarray((B.T @ self.rows).compute())
