"""The CPU with its compiled kernels. Only this path imports Numba."""

from ..compiler.gemm import matmul
from ..convex.cpu_history import CpuHistory
from ..convex.cpu_shard import CpuShard
from ..convex.history import History
from ..convex.huber import CpuHuber
from ..convex.shard import Shard
from ..fitting.cpu import CpuRowUpdate
from ..fitting.cpu_entries import sampled
from ..fitting.plain import RowUpdate
from ..fitting.problem import RowModel
from ..protocols import Array, Loss
from ..rows import Rows
from .cpu import Cpu


class CompiledCpu(Cpu):
    compiled = True
    huber: Loss = CpuHuber()

    def dense_shard(self, rows: Rows, loss: Loss | None) -> Shard:
        return CpuShard(rows, self, loss)

    def row_update(self, model: RowModel) -> RowUpdate:
        return (CpuRowUpdate if model.dtype.kind == "f" else RowUpdate)(self, model)

    def sampled(self, A: Array, B: Array, starts: Array, columns: Array) -> Array:
        return (super().sampled if A.dtype.kind == "c" else sampled)(A, B, starts, columns)

    def matmul(self, A: Array, B: Array, out: Array | None = None, symmetric: bool = False) -> Array:
        return matmul(A, B, out, symmetric) if B.dtype.kind == "f" else super().matmul(A, B, out)

    def history(self, x: Array, memory: int) -> History:
        return CpuHistory(self, x, memory)
