"""A Dask DataFrame as a Dask array of its numbers, and the way back. Its rows never come to the client."""

import zlib
from dataclasses import dataclass, field
from datetime import datetime
from itertools import pairwise
from typing import Any

import numpy as np

from . import frames, margins
from .forms import ALL
from .sharded import ShardedTable

HEAD_ROWS = 20  # whose labels show their types, and whether they are dates
_REORDERING = "Shuffle", "Join", "P2P"  # in the names of the operations that move rows, once Dask has lowered them
MARKED_ROWS = 64  # of a partition, by which its order is known again


def is_dask_frame(X: Any) -> bool:
    return type(X).__module__.split(".")[0] in ("dask", "dask_expr") and hasattr(X, "columns") and X.ndim == 2


def _margins(part: Any, numeric: list[Any]) -> margins.Margins:
    others = {place: part.iloc[:, place].array for place, name in enumerate(part.columns) if name not in numeric}
    return margins.of_pandas(part.index, part.columns, others)


def _labels(part: Any, numeric: list[Any], columns: list[int] | None) -> Any:
    beside = _margins(part, numeric).beside
    return beside if columns is None else beside.select(columns)


def _order_mark(part: Any) -> int:
    """Of some rows' index and labels. Floats are left out, as sums may round differently each time."""
    some = part.iloc[:: 1 + len(part) // MARKED_ROWS]
    columns = [some.index, *(column for _, column in some.items() if column.dtype.kind not in "fc")]
    exact = [[cell for cell in column.tolist() if isinstance(cell, str | int | datetime)] for column in columns]
    return zlib.crc32(repr((len(part), exact)).encode())


def _as_before(part: Any, mark: int) -> Any:
    if _order_mark(part) != mark:
        raise ValueError(
            "a partition of the Dask DataFrame has other rows, or another order, each time that it is computed, so its "
            "labels would part from its numbers; call persist() on the frame first"
        )
    return part


def _glance(part: Any) -> tuple[int, list[Any], Any, int]:
    return len(part), frames.column_kinds(part), part.iloc[:HEAD_ROWS].copy(), _order_mark(part)


def _delayed(collection: Any, keys: list[Any]) -> list[Any]:
    """As its `to_delayed`, which lets go of the futures that the collection stands on."""
    from dask.delayed import Delayed
    from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
    from distributed import futures_of

    graph, name = collection.__dask_graph__(), keys[0][0]
    if not isinstance(graph, HighLevelGraph):
        layer = MaterializedLayer({**graph, **{future.key: future for future in futures_of(collection)}})
        graph = HighLevelGraph({name: layer}, {name: set()})
    return [Delayed(key, graph, layer=name) for key in keys]


def _numbers(part: Any, numeric: list[Any], dtype: np.dtype) -> np.ndarray:
    out = np.empty((len(part), len(numeric)), dtype)
    for j, name in enumerate(numeric):
        out[:, j] = frames.as_numbers(part[name])
    return out


def _with_numbers(part: Any, rows: slice, numeric: list[Any], values: np.ndarray) -> Any:
    """These rows of a partition, with other values in its numeric columns. One that it lacks comes last."""
    import pandas

    kept = part.iloc[rows]
    new = dict(zip(numeric, np.asarray(values).T, strict=True))
    columns = {name: new.pop(name) if name in new else kept[name].array for name in kept.columns}
    out = pandas.DataFrame(dict(enumerate([*columns.values(), *new.values()])), kept.index)
    out.columns = kept.columns.append(pandas.Index(list(new))) if new else kept.columns
    return out


@dataclass
class _LabelReader:
    parts: list[Any]
    numeric: list[Any]
    client: Any

    def __call__(self, part: int, columns: list[int] | None) -> Any:
        import dask

        return dask.delayed(_labels)(self.parts[part], self.numeric, columns).compute(scheduler=self.client)

    def __getstate__(self) -> dict[str, Any]:
        """The leader of a detached job has a client of its own."""
        return {**vars(self), "client": None}


@dataclass
class DaskFrameForm(ShardedTable):
    frame: Any = None
    parts: list[Any] = field(default_factory=list)  # its partitions, delayed
    numeric: list[Any] = field(default_factory=list)  # the names of the matrix's columns

    def dressed(self, array: Any, rows: Any = ALL, units: bool = True) -> Any:
        """Any choice of rows but a plain run of them stays an array."""
        import dask
        import dask.array as da
        import dask.dataframe as dd

        first, end, step = rows.indices(self.shape[0]) if isinstance(rows, slice) else (0, 0, 0)
        if step != 1 or array.shape != (max(end - first, 0), len(self.numeric)):
            return array
        runs = {
            part: slice(max(first, lo) - lo, max(min(end, hi), first, lo) - lo)
            for part, (lo, hi) in enumerate(pairwise(np.cumsum([0, *self.lengths]).tolist()))
        }
        whole = end - first == self.shape[0]
        runs = runs if whole else {part: run for part, run in runs.items() if run.stop > run.start} or {0: slice(0, 0)}
        sizes = tuple(run.stop - run.start for run in runs.values())
        array = da.asarray(array).rechunk((sizes, -1))
        blocks = _delayed(array, [key for (key,) in array.__dask_keys__()])
        pieces = [
            dask.delayed(_with_numbers)(self.parts[part], run, self.numeric, block)
            for (part, run), block in zip(runs.items(), blocks, strict=True)
        ]
        meta = _with_numbers(self.frame._meta, ALL, self.numeric, np.empty((0, len(self.numeric)), array.dtype))
        divisions = self.frame.divisions if whole and len(self.frame.divisions) == len(pieces) + 1 else None
        with dask.config.set({"dataframe.convert-string": False}):  # the labels keep the types that they have
            return dd.from_delayed(pieces, meta=meta, divisions=divisions, verify_meta=False)


def _in_a_fixed_order(frame: Any, client: Any) -> Any:
    """After a shuffle, the rows of a partition come in another order each time that it is computed. Its labels would
    then part from its numbers, so such a frame is computed once."""
    if any(word in type(step).__name__ for step in frame.optimize(fuse=False).expr.walk() for word in _REORDERING):
        return frame.persist(scheduler=client) if client is None else client.persist(frame)
    return frame


def from_dask(frame: Any, client: Any) -> tuple[Any, DaskFrameForm]:
    """One pass on the cluster finds each partition's length, and which columns hold numbers."""
    import dask
    import dask.array as da

    if not frame.columns.is_unique:
        raise ValueError(f"X has two columns named {frame.columns[frame.columns.duplicated()][0]!r}; rename one")
    frame = _in_a_fixed_order(frame, client).optimize()
    parts = _delayed(frame, frame.__dask_keys__())
    lengths, kinds, heads, marks = zip(*dask.compute(*map(dask.delayed(_glance), parts), scheduler=client), strict=True)
    parts = list(map(dask.delayed(_as_before), parts, marks))
    filled = [part for part, length in enumerate(lengths) if length]
    if not filled:
        raise ValueError(f"X is empty: its shape is {(0, len(frame.columns))}")
    places, dtype = frames.numeric_columns([kinds[part] for part in filled], frame.columns)
    numeric = [frame.columns[place] for place in places]
    matrix = da.concatenate(
        [
            da.from_delayed(dask.delayed(_numbers)(parts[part], numeric, dtype), (lengths[part], len(numeric)), dtype)
            for part in filled
        ]
    )
    labels: dict[str, Any] = {"head": _margins(heads[filled[0]], numeric), "read": _LabelReader(parts, numeric, client)}
    return matrix, DaskFrameForm(matrix.shape, lengths=lengths, **labels, frame=frame, parts=parts, numeric=numeric)
