"""A solver of your own for `spcp study`. In a plan:  solvers: [split, own_solver.py:alternating]

It minimises ½·lam_l·(‖U‖² + ‖V‖²) + Huber(X − UVᵀ) by turns, each a ridge regression on the clipped residual.
"""

import numpy as np

RANK = 10


def alternating(X, lam_l, lam_s, total):
    """X is this rank's rows, with NaN in its gaps. `total` adds an array over the ranks."""
    V = np.random.default_rng(0).standard_normal((X.shape[1], RANK))  # the same on every rank
    U = np.zeros((len(X), RANK))
    ridge = lam_l * np.eye(RANK)

    def target():
        """L, moved towards X by at most lam_s in each entry."""
        L = U @ V.T
        return L + np.nan_to_num(np.clip(X - L, -lam_s, lam_s))

    while True:  # the study stops it, at the last tolerance or at the time limit
        # Each rank finds its own rows of U.
        U = np.linalg.solve(V.T @ V + ridge, (target() @ V).T).T
        # V needs sums over all rows.
        gram = total(U.T @ U)
        products = total(U.T @ target())
        V = np.linalg.solve(gram + ridge, products).T
        yield U, V
