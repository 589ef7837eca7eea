"""Growing and trimming the rank of L = UVᵀ, where the paper adds one column at a time (section Init).

A proximal gradient step, L ← SVT(L + Z), taken on the row space of L plus the directions outside it in
which Z exceeds λ_L. It cannot raise the objective, it adds the missing columns, and it sets the
superfluous ones to exactly zero, which a smooth method only approaches.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from ..kernels.convex.shard import Implicit
from ..kernels.protocols import Array
from ..model.certificate import gram_fits
from ..model.factors import Factors, gram, gram_root, gram_svd, orthonormal_basis, times
from ..model.problem import Lambda, Problem
from .base import Settings
from .snapshot import Resumable

FEWEST_NEW = 8  # directions that are looked for, at least
POWER_STEPS = {"cold": 2, "warm": 1, "thorough": 12}
NARROW, WIDE = 100, 3000  # columns: below the first the Gram matrix is cheap, and up to the second it is affordable
COPIES = 12  # of U that an epoch holds
SEARCH_ROUNDING = 1e-4  # of the working precision: how exact the singular values must be


class Growth(NamedTuple):
    L: Factors
    short: bool  # whether directions were found and left out
    limit: str | None  # what held the rank back, as a status


class RankSearch(Resumable):
    STATE = "probe", "thorough", "eager"

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem, self.cap = problem, settings.rank_cap(problem)
        self.probe = np.zeros((problem.n, 0))  # carried over, so that each search refines the last
        self.thorough = False  # set when a certificate shows that a direction was missed
        self.eager = False  # whether the last search fell short

    def _by_gram(self, k: int, width: int) -> bool:
        """Whether ZᵀZ, which shows all directions at once, costs no more than the power steps."""
        return self.problem.n <= 4 * k + 8 * width + NARROW

    def _outside(self, Z: Implicit, basis: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
        """Z's leading right singular vectors outside `basis`, and their squared values from below."""
        problem, n, k = self.problem, self.problem.n, basis.shape[1]

        def deflated(B: np.ndarray) -> np.ndarray:
            return B - basis @ (basis.T @ B)

        if (self._by_gram(k, width) or (self.thorough and n <= WIDE)) and gram_fits(problem):
            (G,) = problem.total(Z.gram())

            def exactly() -> tuple[np.ndarray, np.ndarray]:
                outside = (deflated(deflated(G).T) / (np.trace(G) or 1)).astype(Z.dtype)
                values, vectors = eigh(outside, driver="evd", check_finite=False)
                return values[::-1][:width] * np.trace(G), vectors[:, ::-1][:, :width].astype(float)

            return problem.factorise(exactly, n)

        def first() -> np.ndarray:
            warm = self.probe[:, : width - 2]
            return np.linalg.qr(deflated(np.hstack([warm, problem.rng.standard_normal((n, width))])[:, :width]))[0]

        def improve() -> tuple[np.ndarray, np.ndarray]:
            # The Nyström estimate: closer than the Rayleigh quotient, and still from below.
            vectors, values, _ = np.linalg.svd(deflated(image.T) @ gram_root(image @ Q)[1], full_matrices=False)
            return values**2, vectors

        Q = problem.factorise(first, 0)
        for _ in range(POWER_STEPS["thorough" if self.thorough else "warm" if self.probe.shape[1] else "cold"]):
            (image,) = problem.total(Z.gram(Q))
            values, Q = problem.factorise(improve, 0)
        return values, Q

    def step(self, U: Array, V: np.ndarray, lam: Lambda) -> Growth:
        problem, k = self.problem, V.shape[1]
        basis = problem.factorise(lambda: orthonormal_basis(V.astype(float)), k)
        Z = problem.shard.residual(U, V, lam.s)
        room = min(problem.n - basis.shape[1], max(FEWEST_NEW, 2 * k if self.eager else k // 2))
        if self._by_gram(k, room):
            room = min(problem.n - basis.shape[1], max(room, 4 * k))
        self.eager = cramped = False
        if room > 0:
            values, vectors = self._outside(Z, basis, room)
            count = min(room, int(np.count_nonzero(values > lam.l**2)))
            self.eager, self.thorough = count == room < problem.n - k, False
            self.probe = vectors[:, count:room]
            while count and not problem.has_room(COPIES * U.dtype.itemsize * len(U) * (k + count)):
                count, cramped, self.eager = count // 2, True, False
            if count:
                basis = problem.factorise(lambda: orthonormal_basis(np.hstack([basis, vectors[:, :count]])), k)
        B = Z.times(basis, U, V.T @ basis)
        G = gram(problem, B, B.dtype)

        values, W = problem.factorise(
            lambda: gram_svd(G, SEARCH_ROUNDING * float(np.finfo(B.dtype).eps) + 1e-14), len(G)
        )
        values, W = values[values > lam.l], W[:, values > lam.l]
        limit = "max_rank" if len(values) > self.cap else "memory" if cramped else None
        values, W = values[: self.cap], W[:, : self.cap]
        return Growth(Factors(times(problem, B, W / values, B.dtype), values - lam.l, basis @ W), self.eager, limit)
