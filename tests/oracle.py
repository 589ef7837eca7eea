"""Optima from CVXPY with Clarabel."""

import warnings

import numpy as np


def solve(cost, constraints=()):
    import cvxpy as cp

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem = cp.Problem(cp.Minimize(cost), list(constraints))
        return problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)


def parts(X):
    """Variables L and S, and the misfit on the observed entries."""
    import cvxpy as cp

    L, S = cp.Variable(X.shape), cp.Variable(X.shape)
    return L, S, cp.multiply(~np.isnan(X), L + S - np.nan_to_num(X))


def optimum(X, lam_l, lam_s, penalty=None):
    """`penalty(cp, S, lam_s)` is a CVXPY expression; l1 by default."""
    import cvxpy as cp

    L, S, misfit = parts(X)
    outliers = penalty(cp, S, lam_s) if penalty else lam_s * cp.sum(cp.abs(S))
    return solve(lam_l * cp.normNuc(L) + outliers + 0.5 * cp.sum_squares(misfit))
