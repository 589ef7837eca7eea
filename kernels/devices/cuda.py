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
from ..protocols import Array, Loss, Slot, Sums, Tile, Tiles
from ..rows import Rows, cut, on_gpu

TILE_ENTRIES = 1 << 24  # large, so that launches are few and cuBLAS is busy
PASS_BYTES = 80  # that a pass holds for each entry of a tile: eight arrays in float64, and two of X when it streams
SCRATCH_BYTES = 5 * PASS_BYTES  # of free memory for each entry of a tile
RESIDENT = 0.6  # of the memory that a solver's first state leaves, X may take. The rest lets the rank grow


def count_gpus() -> tuple[int, str]:
    """How many GPUs this process sees and, if none, why.

    It opens none of them: a GPU in exclusive-process mode would then shut out the rank that it is meant for.
    """
    try:
        import cupy
    except ImportError:
        return 0, "CuPy is not installed: install splitspcp[cuda12] or splitspcp[cuda13], to match your CUDA"
    try:
        count = cupy.cuda.runtime.getDeviceCount()
    except RuntimeError as error:
        return 0, f"CuPy finds no GPU ({error}): install the NVIDIA driver, and the CuPy extra that matches it"
    return count, "CuPy finds no GPU: install the NVIDIA driver, and check CUDA_VISIBLE_DEVICES"


def _opened(index: int) -> Any:
    """Leaving a device goes back to the one before, and since CUDA 12 that opens it. So a thread that has none yet
    keeps this one, and never opens GPU 0."""
    import cupy

    gpu = cupy.cuda.Device(index)
    if not cupy.cuda.driver.ctxGetCurrent():
        gpu.use()
    return gpu


def why_unusable(index: int) -> str | None:
    """Opens this GPU and tries it. A driver alone shows a GPU, but can neither compile a kernel nor multiply."""
    import cupy

    try:
        with _opened(index):
            cupy.matmul(*[cupy.ones((2, 2), dtype=np.float32)] * 2).sum().get()
    except Exception as error:  # each missing library has an error of its own
        return (
            f"GPU {index} cannot be used ({error}): see that no other process holds it, and install the CUDA toolkit, "
            "as splitspcp[cuda12] or [cuda13] does"
        )
    return None


def identities(count: int) -> list[str]:
    """Each visible GPU's place on the bus. Its number says nothing: a scheduler may show every rank a GPU 0."""
    return [__import__("cupy").cuda.Device(index).pci_bus_id for index in range(count)]


def _is_ready(rows: Rows) -> bool:
    """Whether the kernels can read these rows where they are, with no copy."""
    (_, x, mask), *others = rows.blocks
    return (
        not others and x.dtype == rows.dtype and all(a is None or on_gpu(a) and a.flags.c_contiguous for a in (x, mask))
    )


def _copy_bytes(rows: Rows) -> int:
    """Of all these rows as the kernels read them, beyond what is on the GPU already."""
    return 0 if _is_ready(rows) else rows.shape[0] * rows.shape[1] * (rows.dtype.itemsize + rows.masked)


class Converted:
    """Rows on the GPU in another type or order, for whose whole copy there is no room. Each tile is copied anew."""

    def __init__(self, cupy: Any, rows: Rows) -> None:
        self.cupy, self.rows = cupy, rows

    def read(self, rows: slice) -> Tile:
        x, mask = self.rows.read(rows, self.cupy)
        return Tile(x, mask, rows)


class Resident:
    def __init__(self, cupy: Any, rows: Rows, height: int) -> None:
        """Any copy is made `height` rows at a time, so that it needs no second one."""
        if _is_ready(rows):
            _, self.x, self.mask = rows.blocks[0]
            return
        self.x = cupy.empty(rows.shape, dtype=rows.dtype)
        self.mask = cupy.empty(rows.shape, dtype=bool) if rows.masked else None
        xp = cupy if on_gpu(rows.blocks[0].x) else np
        for span in cut(rows.shape[0], height):
            for whole, part in zip((self.x, self.mask), rows.read(span, xp), strict=True):
                if whole is not None and part.size and xp is np:
                    whole[span].set(part)
                elif whole is not None and part.size:
                    whole[span] = part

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
        self.gpu = _opened(index)
        self.reserved = 0.0  # bytes, for a solver's state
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

    def reserve(self, state: float, rows: Rows, whole: bool) -> float:
        self.reserved = state + PASS_BYTES * min(self.tile_entries, rows.shape[0] * rows.shape[1])
        return self.reserved + whole * _copy_bytes(rows)

    def used_memory(self) -> int:
        """Bytes in arrays on this GPU, once the scratch of earlier passes has gone."""
        self._scratch = {}
        return int(self.xp.get_default_memory_pool().used_bytes())

    def watching_memory(self, note: Callable[[int], None]) -> AbstractContextManager[Any]:
        """Within it, `note` hears the bytes in use after each allocation."""
        pool = self.xp.get_default_memory_pool()

        class Watcher(self.xp.cuda.MemoryHook):  # type: ignore[name-defined]
            name = "splitspcp"

            def malloc_postprocess(self, **_: Any) -> None:
                note(pool.used_bytes())

        return Watcher()

    def hold(self, rows: Rows, whole: bool) -> Tiles:
        height = max(1, self.tile_entries // rows.shape[1])
        if whole or _copy_bytes(rows) <= RESIDENT * max(self.free_memory() - self.reserved, 0):
            return Resident(self.xp, rows, height)
        self.height = height
        return Converted(self.xp, rows) if on_gpu(rows.blocks[0].x) else Streamed(self.xp, rows, height)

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
