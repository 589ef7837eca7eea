"""Fast PCP (Rodríguez and Wohlberg): alternate a truncated SVD with shrinkage, raising the rank from 1."""

from collections.abc import Iterator

import numpy as np

from .common import Given, unchanged

WORTHWHILE = 0.01  # the least share of the nuclear norm for which the rank grows


def fpcp(g: Given) -> Iterator[np.ndarray]:
    X, L, S = g.X, np.zeros_like(g.X), np.zeros_like(g.X)
    rank, growing, Vt = 0, True, None
    while True:
        rank += growing
        U, s, Vt = g.svd(X - S, rank, Vt)
        if growing and rank > 1 and s[-1] < WORTHWHILE * s.sum():
            rank, growing = rank - 1, False
        growing = growing and rank < min(g.rank, *X.shape)
        before, L = L, (U[:, :rank] * s[:rank]) @ Vt[:rank]
        yield L
        if unchanged(L, before):
            return
        S = g.shrink(X - L, g.lam_s)
