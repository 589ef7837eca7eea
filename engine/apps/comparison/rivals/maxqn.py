"""MaxQN (Aravkin, Becker, Cevher and Olsen): min ½‖L + S − X‖² with ‖L‖_* and ‖S‖₁ bounded.

LagQN's steps, with projections in place of its thresholds.
"""

from collections.abc import Iterator

import numpy as np

from .common import Given, unchanged

STEP = 0.8


def _threshold(sizes: np.ndarray, radius: float) -> float:
    """What to take off non-negative sizes so that their sum is at most `radius` (Michelot's method)."""
    if sizes.sum() <= radius:
        return 0.0
    while True:
        level = (sizes.sum() - radius) / sizes.size
        above = sizes[sizes > level]
        if above.size in (0, sizes.size):
            return level
        sizes = above


def maxqn(g: Given) -> Iterator[np.ndarray]:
    def project(S: np.ndarray) -> np.ndarray:
        return g.shrink(S, _threshold(np.abs(S[g.seen]), g.l1_norm))

    L, S, change, Vt = np.zeros_like(g.X), np.zeros_like(g.X), np.zeros_like(g.X), None
    while True:
        R, before = L + S - g.X, L
        trial = project(S - STEP * (R + change))
        U, s, Vt = g.svd(L - STEP * (R + trial - S), 2 * g.rank + 5, Vt)
        L = (U * np.maximum(s - _threshold(s, g.nuclear_norm), 0)) @ Vt
        yield L
        if unchanged(L, before):
            return
        change = L - before
        S = project(S - STEP * (R + change))
