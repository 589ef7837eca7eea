"""What the rivals on the shard and the communicator share."""

from typing import Any

import numpy as np

from ....kernels.convex.shard import Implicit
from ....kernels.protocols import Array, Sums, Tile
from ....model.factors import Factors
from ....model.problem import Problem
from ....solvers.start import OVERSAMPLE, orthonormal
from ....tsqr.randomized import sketch, subspace_svd

UNCLIPPED = 1e4  # times X's largest entry: no residual of a method that has not diverged comes near it


def working_type(problem: Problem) -> Any:
    """float32, unless X is float64 or out of its range."""
    wide = any(problem.comm.gather(problem.shard.rows.dtype == np.float64))
    return np.float64 if wide else problem.precision(0)


def residual(problem: Problem, U: Array, V: np.ndarray) -> Implicit:
    """X − UVᵀ, with zeros in the gaps."""
    return problem.shard.residual(U, V, UNCLIPPED * problem.data.largest or 1.0)


def observed(problem: Problem, dtype: Any) -> Implicit:
    """X, with zeros in the gaps."""
    return residual(problem, problem.xp.zeros((problem.shard.m, 1), dtype=dtype), np.zeros((problem.n, 1)))


def leading(problem: Problem, M: Implicit, k: int, power: int = 1) -> Factors:
    """The k leading singular triplets of M, over the share that is observed."""
    vectors = problem.comm.broadcast(sketch(problem.n, min(problem.n, k + OVERSAMPLE), problem.rng))
    U, s, V = subspace_svd(M, vectors, power, problem.comm, lambda B: orthonormal(problem, B))
    return Factors(problem.xp.ascontiguousarray(U[:, :k]), s[:k] / problem.observed_share, V[:, :k])


def both_products(problem: Problem, Z: Implicit, U: Array, V: np.ndarray) -> tuple[Array, np.ndarray, float]:
    """ZV for this rank's rows, ZᵀU and ‖Z‖², in one pass and one sum over the ranks."""
    shard, xp = problem.shard, problem.xp
    right, ZV = problem.device.upload(V, U.dtype), xp.empty_like(U)

    def work(tile: Tile) -> Sums:
        z = Z.make(tile)
        shard.matmul(z, right, out=ZV[tile.rows])
        return shard.matmul(U[tile.rows].T, z), xp.vdot(z, z).reshape(1)

    UtZ, (squares,) = problem.total(*shard.sweep(work, V.shape[1]))
    return ZV, UtZ.T, float(squares)
