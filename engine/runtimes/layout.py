"""Which rank holds which rows, and the transposition of wide input."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..kernels.rows import Block, Rows, on_gpu
from ..model.comm import Communicator


def share(count: int, rank: int, size: int) -> slice:
    return slice(count * rank // size, count * (rank + 1) // size)


def on_host(array: Any) -> np.ndarray:
    return array.get() if on_gpu(array) else np.asarray(array)


def host_values(rows: Rows, span: slice) -> np.ndarray:
    """Rows on the host, with NaN for what is masked."""
    resident = on_gpu(rows.blocks[0].x)
    x, mask = rows.read(span, __import__("cupy") if resident else np)
    return on_host(x) if mask is None else np.where(on_host(mask), on_host(x), np.float32("nan"))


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

    def solved_rows(self, rows: Rows) -> Rows:
        if not self.transposed:
            return rows
        comm = self.comm
        if comm.size == 1 and len(rows.blocks) == 1:
            _, x, mask = rows.blocks[0]
            return Rows([Block(0, x.T, None if mask is None else mask.T)])
        values, mine = host_values(rows, slice(0, rows.shape[0])), self._columns(comm.rank)
        out = np.empty((mine.stop - mine.start, self.shape[0]), np.result_type(*comm.gather(values.dtype)))
        for turn in range(comm.size):
            peer = (turn - comm.rank) % comm.size  # in each turn the ranks pair off
            piece = values[:, self._columns(peer)].T
            if peer > comm.rank:
                comm.send(piece, peer)
            out[:, self._numbers(peer)] = piece if peer == comm.rank else comm.receive(peer)
            if peer < comm.rank:
                comm.send(piece, peer)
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
