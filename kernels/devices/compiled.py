"""The CPU with its compiled kernels. Only this path imports Numba."""

from ..compiler.gemm import matmul
from ..convex.cpu_history import CpuHistory
from ..convex.cpu_shard import CpuShard
from ..convex.history import History
from ..convex.huber import CpuHuber
from ..convex.shard import Shard
from ..entries import Dense
from ..fitting import sieve
from ..protocols import Array, Loss, Tile
from ..rows import Rows
from .cpu import Cpu


class CompiledCpu(Cpu):
    huber: Loss = CpuHuber()

    def dense_shard(self, rows: Rows, loss: Loss | None) -> Shard:
        return CpuShard(rows, self, loss)

    def entries(self, tile: Tile, ordinary: Array | None) -> Dense:
        return (Dense if tile.x.dtype.kind == "c" else sieve.CpuDense)(self, tile.x, ordinary)

    def solve_packed(self, G: Array, diagonal: Array, g: Array) -> tuple[Array, Array]:
        return (super().solve_packed if G.dtype.kind == "c" else sieve.solve_packed)(G, diagonal, g)

    def matmul(self, A: Array, B: Array, out: Array | None = None, symmetric: bool = False) -> Array:
        return matmul(A, B, out, symmetric) if B.dtype.kind == "f" else super().matmul(A, B, out)

    def sampled(self, A: Array, B: Array, starts: Array, columns: Array) -> Array:
        if A.dtype.kind == "c":
            return super().sampled(A, B, starts, columns)
        return sieve.sampled(A, B, starts, columns)

    def history(self, x: Array, memory: int) -> History:
        return CpuHistory(self, x, memory)
