"""Frank-Wolfe with thresholding (Mu, Zhang, Wright and Goldfarb), on our own objective.

A Frank-Wolfe step in L and S with an exact search over both step lengths, then a proximal step in S.
"""

from collections.abc import Iterator

import numpy as np

from .common import Given, unchanged


def _best_in_square(H: np.ndarray, c: np.ndarray) -> np.ndarray:
    """The x in [0, 1]² that minimises ½xᵀHx + cᵀx, by exact steps in one coordinate at a time."""
    x = np.zeros(2)
    for i in [0, 1] * 20:
        if H[i, i] > 0:
            x[i] = np.clip(x[i] - (c[i] + H[i] @ x) / H[i, i], 0, 1)
    return x


def fwt(g: Given) -> Iterator[np.ndarray]:
    X, L, S, t, Vt = g.X, np.zeros_like(g.X), np.zeros_like(g.X), 0.0, None
    while True:
        R, l1 = (L + S - X) * g.seen, np.abs(S).sum()
        value = 0.5 * np.vdot(R, R) + g.lam_l * t + g.lam_s * l1
        u, (sigma,), Vt = g.svd(R, 1, Vt)
        peak = np.unravel_index(np.abs(R).argmax(), R.shape)
        reach_l = value / g.lam_l if sigma > g.lam_l else 0.0
        reach_s = value / g.lam_s if abs(R[peak]) > g.lam_s else 0.0
        towards_l, towards_s = -reach_l * u @ Vt - L, -S
        towards_s[peak] -= reach_s * np.sign(R[peak])
        D = np.array([(towards_l * g.seen).ravel(), towards_s.ravel()])
        a, _ = _best_in_square(D @ D.T, D @ R.ravel() + [g.lam_l * (reach_l - t), g.lam_s * (reach_s - l1)])
        before, L, t = L + S, L + a * towards_l, t + a * (reach_l - t)
        S = g.shrink(X - L, g.lam_s) * g.seen  # a unit proximal step forgets where the search took S
        yield L
        if unchanged(L + S, before, 1e-13):
            return
