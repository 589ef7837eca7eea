"""How the arrays that have a row for each of X's are read from a store: whole, lazily, or as one rank's rows."""

from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from ...kernels.rows import Block, Rows, View
from .store import Lazy, Store


class Whole:
    """The factors are read now, and a matrix of X's size when it is sliced."""

    def __init__(self, store: Store) -> None:
        self.store = store

    def factor(self, name: str) -> Any:
        return self.store.whole(name)

    def matrix(self, name: str) -> Any:
        return View(self.store.lazy(name))

    def scattered(self, name: str, n: int) -> Any:
        return self.store.scattered(name, n)

    def rows(self, matrix: Any) -> Rows | None:
        """None if the matrix is a Dask array."""
        return Rows([Block(0, matrix)])


class InPlace(Whole):
    """The factors too stay in the store, for a reader that only ever slices them."""

    def factor(self, name: str) -> Any:
        array = self.store.lazy(name)
        return array if all(array.shape) else self.store.whole(name)


class OwnRows(Whole):
    def __init__(self, store: Store, span: slice) -> None:
        self.store, self.span = store, span

    def factor(self, name: str) -> Any:
        return np.asarray(self.matrix(name))

    def matrix(self, name: str) -> Any:
        return View(self.store.lazy(name))[self.span]

    def scattered(self, name: str, n: int) -> Any:
        return self.store.scattered(name, n, self.span)

    def rows(self, matrix: Any) -> Rows | None:
        return Rows([Block(self.span.start, matrix)])


def _block(array: list[Lazy], block_info: Any = None) -> np.ndarray:
    """Through a `Lazy` of its own, whose kept chunks then go with the task."""
    source = Lazy(array[0].store, array[0].name, array[0].array)
    return np.asarray(View(source)[slice(*block_info[None]["array-location"][0])])


class Chunked(Whole):
    """As Dask arrays in blocks of whole rows, of these `heights`."""

    def __init__(self, store: Store, heights: tuple[int, ...]) -> None:
        self.store, self.heights = store, heights

    def matrix(self, name: str) -> Any:
        import dask
        import dask.array as da

        array = self.store.lazy(name)
        shared, meta = dask.delayed([array], pure=False, traverse=False), np.empty((0, 0), array.dtype)
        return da.map_blocks(_block, shared, chunks=(self.heights, array.shape[1:]), dtype=array.dtype, meta=meta)

    factor = matrix

    def scattered(self, name: str, n: int) -> Any:
        import dask
        import dask.array as da
        from scipy.sparse import csr_array

        label, dtype = f"splitspcp-{name}-{self.store.attributes['id']}", self.store.lazy(f"{name}_values").dtype
        label += f"-{dask.base.tokenize(self.heights)}"
        spans = [slice(*ends) for ends in pairwise(np.cumsum([0, *self.heights]).tolist())]
        graph = {(label, i, 0): (partial(self.store.scattered, name, n, span),) for i, span in enumerate(spans)}
        return da.Array(graph, label, (self.heights, (n,)), meta=csr_array((0, 0), dtype=dtype))

    def rows(self, matrix: Any) -> Rows | None:
        return None
