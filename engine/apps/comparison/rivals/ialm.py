"""Inexact augmented Lagrangian (Lin, Chen and Ma): min ‖L‖_* + λ‖S‖₁ subject to L + S = X."""

from collections.abc import Iterator

import numpy as np

from .common import Given, unchanged


def ialm(g: Given) -> Iterator[np.ndarray]:
    X, lam = g.X, g.lam_s / g.lam_l
    top = g.svd(X, 1)[1][0] or 1.0
    Y, L, mu = X / max(top, np.abs(X).max() / lam), np.zeros_like(X), 1.25 / top
    while True:
        S = g.shrink(X - L + Y / mu, lam / mu)
        U, s, Vt = g.svd(X - S + Y / mu)
        kept = s > 1 / mu
        L = (U[:, kept] * (s[kept] - 1 / mu)) @ Vt[kept]
        yield L
        if unchanged(X, L + S, 1e-7):
            return
        Y += mu * (X - L - S)
        mu = min(1.5 * mu, 1.25e7 / top)
