"""LMaFit (Shen, Wen and Zhang): min ‖X − Z‖₁ subject to Z = UV, by alternating directions."""

from collections.abc import Iterator

import numpy as np

from .common import Given, unchanged


def lmafit(g: Given) -> Iterator[np.ndarray]:
    X, Z, L, multiplier = g.X, g.X, np.zeros_like(g.X), np.zeros_like(g.X)
    V = g.rng.standard_normal((max(1, g.rank), X.shape[1]))
    beta = 5 / (np.abs(X[g.seen]).mean() or 1.0)
    while True:
        B, before = Z - multiplier / beta, L
        U = g.qr(B @ V.T)
        V = U.T @ B
        L = U @ V
        yield L
        if unchanged(L, before) and unchanged(L, Z, 1e-7):
            return
        Z = X + g.shrink(L - X + multiplier / beta, 1 / beta)
        multiplier += beta * (L - Z)
