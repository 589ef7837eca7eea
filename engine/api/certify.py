"""`certify`: how near the optimum is anyone's L?"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..data.input import admit
from ..model.certificate import prove, relative_gap
from ..model.comm import Communicator
from ..model.factors import Factors, from_any
from ..model.problem import Problem
from ..runtimes.job import describe, positive
from ..runtimes.local import as_warm, own_rows
from ..runtimes.program import open_problem
from ..solvers.driver import Run, drive


@dataclass(frozen=True)
class Certificate:
    """How near the convex optimum a low-rank part is, as :func:`certify` returns it.

    Attributes
    ----------
    objective : float
        The objective F(L).
    lower_bound : float
        It is proved that no L has a lower objective.
    gap : float
        (objective − lower_bound) / objective.
    subgradient_distance : float
        The paper's ‖E‖_F, which is the distance from 0 to the subdifferential of F/lam_l at L.
    subgradient_bound : float
        The paper's bound on F(L) less the optimum, which is ‖E‖_F·(lam_l·‖L‖_F + F(L)).
    failure_probability : float
        The chance that the bound is wrong. It is 0 unless a randomised bound on a norm was used.

    Examples
    --------
    >>> import numpy as np, splitspcp
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(500, 3)) @ rng.normal(size=(3, 20)) + 0.1 * rng.normal(size=(500, 20))
    >>> r = splitspcp.decompose(X)
    >>> splitspcp.certify(X, r, r.lam_l, r.lam_s).gap < 1e-3
    True
    """

    objective: float
    lower_bound: float
    gap: float
    subgradient_distance: float
    subgradient_bound: float
    failure_probability: float


def subgradient_distance(problem: Problem, factors: Factors, rounding: float = 1e-12) -> float:
    """In one process. Singular values below `rounding` times the largest count as zero."""
    Z = problem.shard.residual(factors.U, factors.V * factors.s, problem.lam.s).dense()
    live = factors.s > rounding * factors.s.max(initial=0)
    D, U, V = Z / problem.lam.l, factors.U[:, live], factors.V[:, live]
    UtD, DV = U.T @ D, D @ V
    core = UtD @ V
    D -= U @ UtD + (DV - U @ core) @ V.T
    excess = np.sqrt(np.maximum(np.linalg.eigvalsh(D.T @ D), 1)) - 1
    parts = np.eye(len(core)) - core, UtD - core @ V.T, DV - U @ core, excess
    return float(np.sqrt(sum(np.sum(part**2) for part in parts)))


def _factors(problem: Problem, U: np.ndarray, V: np.ndarray) -> Factors:
    """By LAPACK, as a stranger's factors may be too ill-conditioned for a Gram matrix."""
    left, s, right = np.linalg.svd(U, full_matrices=False)
    small, s, right = np.linalg.svd((s[:, None] * right) @ V.T, full_matrices=False)
    kept = s > 1e-16 * s.max(initial=0)
    return Factors(left @ small[:, kept], s[kept], right[kept].T)


def certify(X: Any, L: Any, lam_l: float, lam_s: float, *, mask: Any = None, tol: float = 1e-4) -> Certificate:
    """Prove how near the convex optimum a low-rank part is, whichever solver it came from.

    If L's own residual does not prove a gap within ``tol``, a solve that starts from L supplies the bound. The gap then
    exceeds L's true distance from the optimum by a fraction of ``tol`` at most. It runs in one process.

    Parameters
    ----------
    X : array-like
        The data.
    L : array, Result or tuple
        The low-rank part to check: a dense matrix, a result, or a triple (U, s, Vt).
    lam_l, lam_s : float
        The weights of the problem, whose penalty is ℓ1.
    mask : array-like of bool, optional
        True where X is observed.
    tol : float, default 1e-4
        How sharp the bound has to be.

    Returns
    -------
    Certificate
        L's objective, a lower bound on the optimum, and the gap between them.

    Examples
    --------
    >>> import numpy as np, splitspcp
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(500, 3)) @ rng.normal(size=(3, 20)) + 0.1 * rng.normal(size=(500, 20))
    >>> splitspcp.certify(X, X, 3.0, 0.15).gap > 0.01  # X itself is not the optimum
    True
    """
    job = describe(lam_l=positive("lam_l", lam_l), lam_s=positive("lam_s", lam_s), tol=tol)
    comm = Communicator()
    rows = own_rows(admit(X, mask), comm, job, "certify")
    with open_problem(rows, comm, job) as (problem, layout):
        guess = as_warm(admit(L).matrix if np.ndim(getattr(L, "shape", 0)) and len(L.shape) > 2 else L, rows.shape, "L")
        with problem.host.all_cores():
            factors = _factors(problem, *layout.to_solved(guess.U, guess.V))
            distance = subgradient_distance(problem, factors, 1e-6 if getattr(L, "dtype", 0) == "f4" else 1e-12)
        proof = prove(problem, factors)
        bound = proof.bound
        if relative_gap(proof.objective, bound) > tol:
            live = factors.s > 1e-6 * factors.s.max(initial=0)
            start = from_any(problem, factors.U[:, live], factors.V[:, live] * factors.s[live])
            settings = describe(tol=max(0.25 * tol, 1e-12)).settings
            bound = max(bound, drive(problem, settings, start, [], Run()).bound)
    paper = distance * (problem.lam.l * float(np.linalg.norm(factors.s)) + proof.objective)
    gap = relative_gap(proof.objective, bound)
    return Certificate(proof.objective, bound, gap, distance, paper, problem.failure_probability)
