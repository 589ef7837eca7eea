"""The CPU as a device: threads take runs of cache-sized tiles while BLAS is held to one thread."""

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from typing import Any

import numpy as np

from ..convex.history import History
from ..convex.plain_huber import PlainHuber
from ..convex.shard import Shard, add_up
from ..convex.sparse_shard import SparseShard
from ..entries import Dense
from ..fitting.plain import RowUpdate
from ..fitting.problem import RowModel
from ..limits import cpu_allowance, free_memory
from ..protocols import Array, Loss, Slot, Sums, Tile
from ..rows import Block, Rows, View, cut, in_memory
from ..threads import Crew, Job, worth_threads

TILE_ENTRIES = 100_000  # with its operands, a float32 tile stays in a 1 MB cache


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  (its own BLAS must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


class _OneBlasThread:
    """The limit is process-wide, so solves in several threads share it and the last one lifts it."""

    def __init__(self) -> None:
        self.lock, self.users, self.allowed = threading.Lock(), 0, 1

    def blas_threads(self) -> int:
        """What the user allows BLAS, through OMP_NUM_THREADS and the like or through threadpoolctl."""
        if self.users:
            return self.allowed
        return max((library.num_threads for library in _blas().lib_controllers), default=1 << 30)

    def __enter__(self) -> None:
        with self.lock:
            if not self.users:
                self.allowed = self.blas_threads()
                self.limit = _blas().limit(limits=1)
            self.users += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                self.limit.restore_original_limits()


one_blas_thread = _OneBlasThread()


def default_threads(sharers: int = 1) -> int:
    with one_blas_thread.lock:
        return min(cpu_allowance(sharers), one_blas_thread.blas_threads())


def _aligned(size: int) -> np.ndarray:
    """Bytes that start on a cache line."""
    raw = np.empty(size + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :][:size]


class HostTiles:
    """Tiles for the CPU kernels: contiguous, read-only, and with NaN for a missing entry."""

    def __init__(self, rows: Rows) -> None:
        self.rows, self.ready = rows, None
        x = rows.blocks[0].x
        plain = len(rows.blocks) == 1 and not rows.masked and isinstance(x, np.ndarray)
        if plain and x.flags.c_contiguous and x.dtype == rows.dtype:
            self.ready = x.view(np.ndarray)
            self.ready.flags.writeable = False

    def read(self, rows: slice) -> Tile:
        if self.ready is not None:
            return Tile(self.ready[rows], None, rows)
        x, mask = self.rows.read(rows)
        x = x.view() if mask is None else np.where(mask, x, np.float32("nan"))
        x.flags.writeable = False
        return Tile(x, None, rows)


class Cpu:
    """In NumPy alone. compiled.py has the one that large jobs use."""

    name = "cpu"
    compiled = False
    xp: Any = np
    huber: Loss = PlainHuber()
    true_float32 = True
    seconds = 0.0

    def __init__(self, threads: int | None = None, sharers: int = 1, ceiling: int | None = None) -> None:
        """`sharers` ranks divide this machine's memory, and `ceiling` is a limit on this process's own."""
        self.threads, self.sharers, self.ceiling = threads or default_threads(), sharers, ceiling
        self._crew = Crew(1)
        self._local = threading.local()

    @contextmanager
    def active(self) -> Iterator[None]:
        with one_blas_thread:
            self._crew = Crew(self.threads)
            try:
                yield
            finally:
                self._crew.close()
                self._crew, self._local = Crew(1), threading.local()

    def all_cores(self, package: str = "numpy") -> AbstractContextManager[Any]:
        """Wheels of NumPy and SciPy each bring a BLAS, whose idle threads spin. Only one is let loose."""
        own = [library.filepath for library in _blas().lib_controllers if f"{package}.libs" in library.filepath]
        return (_blas().select(filepath=own) if own else _blas()).limit(limits=self.threads)

    def free_memory(self) -> int:
        return free_memory(self.sharers, self.ceiling)

    def reserve(self, state: float, rows: Rows, whole: bool) -> float:
        return state

    def hold(self, rows: Rows, whole: bool) -> HostTiles:
        """Rows that every pass would have to gather or mask are laid out once, if memory is plentiful."""
        tiles = HostTiles(rows)
        ready = all(in_memory(b.x) and b.x.flags.c_contiguous and b.x.dtype == rows.dtype for b in rows.blocks)
        mapped = all(isinstance(b.x, np.ndarray) and b.x.flags.c_contiguous for b in rows.blocks)
        if rows.sparse or not rows.masked and (ready or (mapped and not in_memory(rows.blocks[0].x))):
            return tiles
        dtype = tiles.read(slice(0, 0)).x.dtype
        if 4 * rows.shape[0] * rows.shape[1] * dtype.itemsize > self.free_memory():
            return tiles
        x = np.empty(rows.shape, dtype)
        on_disk = any(isinstance(b.x, View) for b in rows.blocks)  # chunked, so read in long runs

        def copy(span: slice) -> Sums:
            x[span] = tiles.read(span).x
            return ()

        self.sweep(copy, cut(len(x), 2**24 // x.shape[1] + 1) if on_disk else self.spans(len(x), x.shape[1], 64))
        return HostTiles(Rows([Block(0, x)]))

    def visit(self, rows: Rows) -> HostTiles:
        return HostTiles(rows)

    def dense_shard(self, rows: Rows, loss: Loss | None) -> Shard:
        return Shard(rows, self, loss)

    def shard(self, rows: Rows, loss: Loss | None = None) -> Shard:
        return SparseShard(rows, self) if rows.sparse and loss is None else self.dense_shard(rows, loss)

    def entries(self, tile: Tile) -> Dense:
        return Dense(self, tile.x)

    def row_update(self, model: RowModel) -> RowUpdate:
        return RowUpdate(self, model)

    def matmul(self, A: Array, B: Array, out: Array | None = None, symmetric: bool = False) -> Array:
        return np.matmul(A, B, out=out)

    def sampled(self, A: Array, B: Array, starts: Array, columns: Array) -> Array:
        return np.einsum("ij,ij->i", np.repeat(A, np.diff(starts), axis=0), B.take(columns, axis=0))

    def upload(self, array: Any, dtype: Any = None) -> Array:
        array = np.asarray(array, dtype)
        if array.nbytes > 1e7 and array.flags.c_contiguous:
            return array
        out = _aligned(array.nbytes).view(array.dtype).reshape(array.shape)
        out[...] = array
        return out

    def download(self, array: Array) -> np.ndarray:
        return np.asarray(array)

    def history(self, x: Array, memory: int) -> History:
        return History(self, x, memory)

    def scratch(self, slot: Slot, shape: tuple[int, int], dtype: Any) -> Array:
        held: dict[Any, Any] = self._local.__dict__
        buffer, key, view = held.get(slot, (None, None, None))
        if key != (shape, dtype):
            size = shape[0] * shape[1] * np.dtype(dtype).itemsize
            buffer = _aligned(size) if buffer is None or buffer.size < size else buffer
            view = buffer[:size].view(dtype).reshape(shape)
            held[slot] = buffer, (shape, dtype), view
        return view

    def spans(self, m: int, n: int, width: int = 0, entries: int = TILE_ENTRIES) -> Sequence[slice]:
        size = max(entries // max(n, 1), 16, min(4 * width, 2048))
        count = -(-m // size)
        if count > 1 or worth_threads(m, n, width):
            count += -count % self.threads
        return cut(m, -(-m // max(count, 1)))

    def deal(self, job: Job, count: int) -> None:
        """job(0) to job(count − 1), on whichever thread is free."""
        self.seconds -= time.perf_counter()
        try:
            self._crew.do(job, count)
        finally:
            self.seconds += time.perf_counter()

    def sweep(self, work: Callable[[slice], Sums], spans: Sequence[slice]) -> Sums:
        count = min(self.threads, len(spans))
        shares: list[Sums] = [()] * count

        def job(i: int) -> None:
            shares[i] = add_up(work, spans[len(spans) * i // count : len(spans) * (i + 1) // count])

        self.deal(job, count)
        for share in shares[1:]:
            for total, part in zip(shares[0], share, strict=True):
                total += part
        return shares[0]
