"""Which rank holds which rows, and the transposition of wide input."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..data.stash import Beside, Stash
from ..kernels.rows import Block, Rows, View
from ..model.comm import Communicator

EXCHANGED_ENTRIES = 1 << 22  # of a rank's rows at once, when wide input is transposed
CHUNK_ENTRIES = 1 << 20  # in a chunk of a store


def chunk_height(m: int, n: int) -> int:
    """The rows in one chunk of a stored array."""
    return max(1, min(m, CHUNK_ENTRIES // n))


def share(count: int, rank: int, size: int) -> slice:
    return slice(count * rank // size, count * (rank + 1) // size)


def host_values(rows: Rows, span: slice) -> np.ndarray:
    """Rows on the host, with NaN for what is masked."""
    x, mask = rows.read(span)
    return x if mask is None else np.where(mask, x, np.float32("nan"))


@dataclass
class Layout:
    """Maps between the user's matrix and the one that is solved, which is its transpose if it is wide."""

    comm: Communicator
    shape: tuple[int, int]  # the user's
    runs: list[list[tuple[int, int]]]  # (first row, count) of each rank's blocks
    transposed: bool

    @classmethod
    def of(cls, rows: Rows, comm: Communicator, may_transpose: bool = True) -> "Layout":
        own = [(b.start, b.x.shape[0]) for b in rows.blocks]
        runs, widths = zip(*comm.gather((own, rows.shape[1])), strict=True)
        if len(set(widths)) > 1:
            raise ValueError(f"all ranks must hold the same number of columns, but they hold {list(widths)}")
        shape = sum(count for run in runs for _, count in run), widths[0]
        if 0 in shape:
            raise ValueError(f"X is empty: its shape is {shape}")
        return cls(comm, shape, list(runs), may_transpose and shape[0] < shape[1])

    def _numbers(self, rank: int) -> np.ndarray:
        return np.concatenate([np.arange(first, first + count) for first, count in self.runs[rank]])

    def _columns(self, rank: int) -> slice:
        return share(self.shape[1], rank, self.comm.size)

    def _exchanged(self, rows: Rows, read: Callable[[slice], Any], run: int) -> Iterator[tuple[np.ndarray, Any]]:
        """This rank's columns of every rank's rows, transposed, with those rows' numbers: `run` of them at a time."""
        comm, numbers = self.comm, [self._numbers(rank) for rank in range(self.comm.size)]
        for lo in range(0, max(map(len, numbers)), run):
            values = read(slice(min(lo, rows.shape[0]), min(lo + run, rows.shape[0])))
            for peer, piece in comm.exchange(lambda peer, values=values: values[:, self._columns(peer)].T):  # type: ignore[misc]
                yield numbers[peer][lo : lo + run], piece

    def solved_rows(self, rows: Rows, free: float, scratch: Path | None) -> Rows:
        """Rows that would take over half of the `free` memory go to `scratch`, if there is one."""
        if not self.transposed:
            return rows
        comm, mine, (_, x, mask) = self.comm, self._columns(self.comm.rank), rows.blocks[0]
        if comm.size == 1 and len(rows.blocks) == 1 and not getattr(getattr(x, "source", None), "seekable", False):
            return Rows([Block(0, x.T.tocsr() if rows.sparse else x.T, None if mask is None else mask.T)])
        if rows.sparse:
            from scipy.sparse import hstack

            numbers, parts = zip(*self._exchanged(rows, rows.scattered, self.shape[0]), strict=True)
            return Rows(
                [Block(mine.start, hstack(parts, format="csc")[:, np.argsort(np.concatenate(numbers))].tocsr())]
            )
        shape = (mine.stop - mine.start, self.shape[0])
        dtype = np.result_type(*comm.gather(host_values(rows, slice(0, 0)).dtype))
        pieces = self._exchanged(rows, partial(host_values, rows), 1 + EXCHANGED_ENTRIES // self.shape[1])
        if scratch and 2 * shape[0] * shape[1] * dtype.itemsize > free:
            stashes = [(numbers, Stash.of(piece, scratch)) for numbers, piece in pieces if piece.size]
            return Rows([Block(mine.start, View(Beside(stashes, shape, dtype)))])
        out = np.empty(shape, dtype)
        for numbers, piece in pieces:
            out[:, numbers] = piece
        return Rows([Block(mine.start, out)])

    def to_user(self, U: np.ndarray, V: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(this rank's rows of the left factor, the whole right factor)."""
        if not self.transposed:
            return U, V
        return V[self._numbers(self.comm.rank)], np.vstack(self.comm.gather(U))

    def to_solved(self, U: np.ndarray, V: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not self.transposed:
            return U, V
        left = np.empty((self.shape[0], U.shape[1]))
        for rank, part in enumerate(self.comm.gather(U)):
            left[self._numbers(rank)] = part
        return V[self._columns(self.comm.rank)], left
