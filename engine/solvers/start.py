"""Where the solvers start: an SVD of X once its outliers are clipped and its gaps filled (section Init)."""

import math

import numpy as np

from ..kernels.protocols import Array
from ..model.factors import Factors, from_any, thin_svd
from ..model.problem import Problem
from ..tsqr.randomized import sketch, subspace_svd
from ..tsqr.tree import factor
from .base import Settings

STARTS = ("rsvd", "svd", "random")
QR_METHODS = ("tsqr", "tsqr-cpu", "gather")
FIRST_RANK, OVERSAMPLE = 10, 6
TIGHTER = 2.5  # a clip may shrink by this factor in a step, as a row's error does
UNCLIPPED, LEFT = 0.7, 0.3  # the nuclear norm shrinks a component by λ_L over this share, but never to less than that
NEGLIGIBLE = 1e-12  # of the largest singular value


def orthonormal(problem: Problem, B: Array, method: str = "tsqr") -> Array:
    """The Q of a tall B."""
    comm, device = problem.comm, problem.device
    with comm.meter.section("qr"):
        if method == "tsqr":
            return factor(B, comm, problem.host.threads)[0]
        if method == "tsqr-cpu":
            return device.upload(factor(device.download(B), comm, problem.host.threads)[0])
        if comm.rank:
            comm.send(device.download(B), 0)
            return device.upload(comm.receive(0))
        parts = [device.download(B), *(comm.receive(source) for source in range(1, comm.size))]
        with problem.host.all_cores():
            Q = np.split(np.linalg.qr(np.vstack(parts))[0], np.cumsum([len(part) for part in parts[:-1]]))
        for to in range(1, comm.size):
            comm.send(Q[to], to)
        return device.upload(Q[0])


def first_guess(problem: Problem, settings: Settings) -> Factors:
    data, device, n = problem.data, problem.device, problem.n
    k = min(settings.rank or FIRST_RANK, settings.rank_cap(problem))
    if settings.init == "random":
        U = np.random.default_rng([int(problem.rng.integers(2**32)), problem.comm.rank])
        V = problem.comm.broadcast(problem.rng.standard_normal((n, k)) * data.spread / k**0.5)
        return from_any(problem, device.upload(U.standard_normal((problem.shard.m, k))), V)
    dtype = problem.precision(np.abs(data.centre).max() / data.spread)
    ones, centre = problem.xp.ones((problem.shard.m, 1), dtype=dtype), data.centre[:, None]
    clipped = problem.shard.filled(ones, centre, data.bulk)
    if settings.init == "svd":
        vectors, power = np.eye(n), 0
    else:
        vectors, power = problem.comm.broadcast(sketch(n, min(n, k + OVERSAMPLE), problem.rng)), 1
    U, s, V = subspace_svd(clipped, vectors, power, problem.comm, lambda B: orthonormal(problem, B, settings.qr))
    k = int(np.count_nonzero(s[:k] > NEGLIGIBLE * s[0]))
    return Factors(problem.xp.ascontiguousarray(U[:, :k]), s[:k], V[:, :k])


def from_row_space(problem: Problem, V: np.ndarray, level: float, rough: bool = False) -> Factors:
    """L from its right singular vectors alone: each row is fitted with an ever tighter clip, down to `level`.

    A `rough` one takes only the first, widest clip.
    """
    shard, data, least = problem.shard, problem.data, min(level, problem.data.bulk)
    dtype = problem.precision((np.abs(data.centre).max() + data.bulk) / least)
    U = problem.xp.ones((shard.m, 1), dtype=dtype) @ problem.device.upload(data.centre[None] @ V, dtype)
    rungs = 1 if rough else 1 + math.ceil(math.log(data.bulk / least, TIGHTER))
    shard.fit_rows(U, V, V / problem.observed_share**0.5, np.geomspace(data.bulk, least, rungs))
    U, s, V = thin_svd(problem, U, V)
    return Factors(U, np.maximum(s - problem.lam.l / UNCLIPPED / problem.observed_share, LEFT * s), V)
