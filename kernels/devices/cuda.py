"""A GPU as a device, through CuPy. Compiled and emulated in the tests; it has not run on a GPU."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import numpy as np

from ..convex.cuda_huber import CudaHuber
from ..convex.history import History
from ..convex.shard import Shard, add_up
from ..entries import Dense
from ..fitting.cuda import CudaRowUpdate
from ..fitting.plain import RowUpdate
from ..fitting.problem import RowModel
from ..limits import format_bytes
from ..protocols import Array, Loss, Slot, Sums, Tile, Tiles
from ..rows import Rows, cut, on_gpu

TILE_ENTRIES = 1 << 24  # large, so that launches are few and cuBLAS is busy
SCRATCH_BYTES = 400  # of free memory for each entry of a tile; a pass holds up to six tiles in float64


def count_gpus() -> tuple[int, str]:
    """How many GPUs this process sees and, if none, why."""
    try:
        import cupy
    except ImportError:
        return 0, "CuPy is not installed: install splitspcp[cuda12] or splitspcp[cuda13], to match your CUDA"
    try:
        count = cupy.cuda.runtime.getDeviceCount()
    except RuntimeError as error:
        return 0, f"CuPy finds no GPU ({error}): install the NVIDIA driver, and the CuPy extra that matches it"
    try:
        if count:  # a driver alone shows the GPU, but can neither compile a kernel nor multiply
            cupy.matmul(*[cupy.ones((2, 2), dtype=np.float32)] * 2).sum().get()
    except Exception as error:  # each missing library has an error of its own
        return 0, f"the GPU cannot be used ({error}): install the CUDA toolkit, as splitspcp[cuda12] or [cuda13] does"
    return count, "CuPy finds no GPU: install the NVIDIA driver, and check CUDA_VISIBLE_DEVICES"


def identities(count: int) -> list[str]:
    """Each visible GPU's place on the bus. Its number says nothing: a scheduler may show every rank a GPU 0."""
    return [__import__("cupy").cuda.Device(index).pci_bus_id for index in range(count)]


class Resident:
    def __init__(self, cupy: Any, rows: Rows) -> None:
        if on_gpu(rows.blocks[0].x):
            self.x, self.mask = rows.read(slice(0, rows.shape[0]), cupy)
            return
        self.x = cupy.empty(rows.shape, dtype=rows.dtype)
        self.mask = cupy.empty(rows.shape, dtype=bool) if rows.masked else None
        for span in cut(rows.shape[0], 1 + TILE_ENTRIES // rows.shape[1]):
            for whole, part in zip((self.x, self.mask), rows.read(span), strict=True):
                if whole is not None and part.size:
                    whole[span].set(part)

    def read(self, rows: slice) -> Tile:
        return Tile(self.x[rows], None if self.mask is None else self.mask[rows], rows)


class Streamed:
    """Rows that stay on the host. Tiles alternate between two pairs of pinned and device buffers.

    Launches do not block, so the host is already copying one tile while the GPU works on the one before.
    """

    def __init__(self, cupy: Any, rows: Rows, height: int) -> None:
        import cupyx

        self.cupy, self.rows, self.turn = cupy, rows, 0
        self.stream = cupy.cuda.Stream(non_blocking=True)
        shape, kinds = (height, rows.shape[1]), [rows.dtype, bool][: 1 + rows.masked]
        self.buffers = [
            [(cupyx.empty_pinned(shape, dtype=t), cupy.empty(shape, dtype=t)) for t in kinds] for _ in range(2)
        ]
        self.copied: list[Any] = [None, None]
        self.used: Any = cupy.cuda.get_current_stream().record()

    def read(self, rows: slice) -> Tile:
        self.turn = turn = 1 - self.turn
        compute, count = self.cupy.cuda.get_current_stream(), rows.stop - rows.start
        if self.copied[turn] is not None:
            self.copied[turn].synchronize()  # the pinned buffer is free again
        self.stream.wait_event(self.used)  # so is the device's: the work on the tile before last is done
        self.used = compute.record()
        parts: list[Any] = [None, None]
        for i, ((pinned, device), values) in enumerate(zip(self.buffers[turn], self.rows.read(rows), strict=False)):
            pinned[:count], parts[i] = values, device[:count]
            device[:count].set(pinned[:count], stream=self.stream)
        self.copied[turn] = self.stream.record()
        compute.wait_event(self.copied[turn])
        return Tile(parts[0], parts[1], rows)


class Cuda:
    name = "cuda"
    true_float32 = False  # CUPY_TF32 and the like make products round to 10 bits
    seconds = 0.0

    def __init__(self, index: int = 0) -> None:
        import cupy

        self.xp: Any = cupy
        self.gpu = cupy.cuda.Device(index)
        self.huber: Loss = CudaHuber(cupy, self.gpu.attributes["MultiProcessorCount"])
        self.tile_entries = min(TILE_ENTRIES, self.free_memory() // SCRATCH_BYTES)
        self.height = 1 << 62  # the most rows of X in a tile
        self._scratch: dict[Slot, Array] = {}

    @contextmanager
    def active(self) -> Iterator[None]:
        import cupyx

        with self.gpu, cupyx.errstate(linalg="raise"):
            try:
                yield
            finally:
                self._scratch = {}

    def all_cores(self) -> AbstractContextManager[Any]:
        return nullcontext()

    def free_memory(self) -> int:
        with self.gpu:
            return self.gpu.mem_info[0] + self.xp.get_default_memory_pool().free_bytes()

    def hold(self, rows: Rows, whole: bool) -> Tiles:
        m, n = rows.shape
        size = m * n * (rows.dtype.itemsize + rows.masked)
        if whole and size + 80 * m * n > self.free_memory():
            raise MemoryError(f"this penalty needs {format_bytes(size + 80 * m * n)} on the GPU; use more ranks")
        if on_gpu(rows.blocks[0].x) or whole or size < 0.6 * self.free_memory():
            return Resident(self.xp, rows)
        self.height = max(1, self.tile_entries // n)
        return Streamed(self.xp, rows, self.height)

    def shard(self, rows: Rows, loss: Loss | None = None) -> Shard:
        return Shard(rows, self, loss)

    def visit(self, rows: Rows) -> Tiles:
        return self.hold(rows, False)

    def entries(self, tile: Tile) -> Dense:
        x = tile.x if tile.mask is None else self.xp.where(tile.mask, tile.x, float("nan"))
        return Dense(self, x)

    def row_update(self, model: RowModel) -> RowUpdate:
        return (CudaRowUpdate if model.dtype.kind == "f" else RowUpdate)(self, model)

    def upload(self, array: Any, dtype: Any = None) -> Array:
        return self.xp.asarray(np.ascontiguousarray(array, dtype))

    def download(self, array: Array) -> np.ndarray:
        began = time.perf_counter()  # launches return at once; their time shows here
        host = self.xp.asnumpy(array)
        self.seconds += time.perf_counter() - began
        return host

    def matmul(self, A: Array, B: Array, out: Array | None = None, symmetric: bool = False) -> Array:
        if out is None:
            return A @ B
        return self.xp.matmul(A, B, out=out)

    def sampled(self, A: Array, B: Array, starts: Array, columns: Array) -> Array:
        raise ValueError("sparse input runs on the CPU only")

    def history(self, x: Array, memory: int) -> History:
        return History(self, x, memory)

    def scratch(self, slot: Slot, shape: tuple[int, int], dtype: Any) -> Array:
        size = shape[0] * shape[1]
        buffer = self._scratch.get(slot)
        if buffer is None or buffer.size < size or buffer.dtype != dtype:
            buffer = self._scratch[slot] = self.xp.empty(size, dtype=dtype)
        return buffer[:size].reshape(shape)

    def spans(self, m: int, n: int, width: int = 0, entries: int = 0) -> Sequence[slice]:
        return cut(m, min(self.height, max(1, self.tile_entries // max(n, 1))))

    def sweep(self, work: Callable[[slice], Sums], spans: Sequence[slice]) -> Sums:
        began = time.perf_counter()
        sums = add_up(work, spans)
        self.seconds += time.perf_counter() - began
        return sums
