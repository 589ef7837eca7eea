"""GoDec (Zhou and Tao): min ‖X − L − S‖² for a given rank of L and number of non-zeros in S."""

from collections.abc import Iterator

import numpy as np

from .common import Given, unchanged


def godec(g: Given) -> Iterator[np.ndarray]:
    X, L, S = g.X, np.zeros_like(g.X), np.zeros_like(g.X)
    V = g.rng.standard_normal((X.shape[1], max(1, g.rank)))
    while True:
        A, before = X - S, L
        for _ in range(2):  # bilateral random projection, with a power step
            V = g.qr(A.T @ (A @ V))
        L = (A @ V) @ V.T
        yield L
        if unchanged(L, before):
            return
        R = X - L
        sizes = np.abs(R) * g.seen
        smallest = np.partition(sizes, -g.nonzeros, axis=None)[-g.nonzeros] if g.nonzeros else np.inf
        S = np.where((sizes >= smallest) | ~g.seen, R, 0)
