"""The scores of projection.py under the l1 penalty, by Newton's method.

A row's cost is quadratic once it is known which of its entries are clipped, so one step from the right guess is exact.
The clip is lowered from the entries' spread to λ_S in stages, with λ_L in proportion, and the guess changes little.
"""

import numpy as np

STEPS = 80  # rows that need more are left to the caller
LOWER, CALM = 0.1, 0.5  # the clip falls by the first factor once L moves by less than the second times the clip
DAMPING, BOLDER = 0.05, 0.2  # of a clipped entry's weight in the majorising quadratic, at first and after a good step


def _cost(R: np.ndarray, clip: np.ndarray) -> np.ndarray:
    Z = R.clip(-clip, clip)
    return np.einsum("ij,ij->i", Z, R - 0.5 * Z)


def newton_scores(
    X: np.ndarray, start: np.ndarray, Vt: np.ndarray, ridge: np.ndarray, lam_s: float, spread: float, tol: float
) -> np.ndarray:
    """Each row's minimum of φ(x − c·Vt) + ½·Σ ridge·c², or NaN. `tol` is of L, relative to λ_S."""
    out, live, seen = np.full((len(X), len(Vt)), np.nan), np.arange(len(X)), ~np.isnan(X)
    c, diagonal = np.tile(start, (len(X), 1)), np.arange(len(Vt))
    R = np.where(seen, X - start @ Vt, 0)
    clip, damping = np.full((len(X), 1), max(spread, lam_s)), np.full((len(X), 1), DAMPING)
    inside = np.abs(R) <= clip
    for _ in range(STEPS):
        pull, Z = ridge * clip / lam_s, R.clip(-clip, clip)
        weights = np.where(inside, seen, damping * clip / np.maximum(np.abs(R), clip))
        H = (weights[:, None, :] * Vt) @ Vt.T
        H[:, diagonal, diagonal] += pull + 1e-14
        step = np.linalg.solve(H, (np.where(inside, R, Z) @ Vt.T - pull * c)[..., None])[..., 0]
        move = step @ Vt * seen
        # The change in cost, taken entry by entry so that a huge outlier cannot drown it.
        motion = np.abs(move).max(axis=1, keepdims=True)
        near = R.clip(-clip - motion, clip + motion)
        change = _cost(near - move, clip) - _cost(near, clip) + (pull * step * (c + 0.5 * step)).sum(axis=1)
        still = motion <= tol * clip
        good = (change[:, None] <= 0) | still
        c, R = c + good * step, R - good * move
        damping = np.where(good, BOLDER * damping, np.clip(damping / BOLDER**2, DAMPING, None))
        inside = np.abs(R) <= clip  # kept through a fall of the clip, since these residuals will fall with it
        done = (still & (clip == lam_s) & (damping < DAMPING))[:, 0]
        clip = np.where(good & (motion < CALM * clip), np.maximum(LOWER * clip, lam_s), clip)
        out[live[done]] = c[done]
        live, seen, c, R, clip, damping, inside = (a[~done] for a in (live, seen, c, R, clip, damping, inside))
        if not len(live):
            break
    return out
