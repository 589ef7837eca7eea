"""The paper's background subtraction: frames are the columns of X, and the background is all of L."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ..running import Engine
from . import masks, spreads

LAM_S = 3.0  # grey levels, about a camera's noise. `decompose`'s own choice would be zero where a codec repeats pixels
STRICTER = 1.2  # times the ratio λ_L/λ_S of principal component pursuit, at which L still takes up slow people
TOL = 1e-3  # a smaller gap moves no mask
FEWEST = 64  # frames in a solve: a shorter last block is solved with some of the one before
MEASURED = 40  # frames that show the spreads


class LowRank:
    """It has the methods by which a `Separator` drives a `Background`."""

    plate: np.ndarray  # the block's mean background

    def __init__(self, engine: Engine, threshold: float | None) -> None:
        self.engine, self.threshold, self.solves, self.rank, self.gap = engine, threshold, 0, 0, 0.0
        self.unconverged = False
        self.earlier: np.ndarray | None = None

    def advance(self, block: np.ndarray) -> None:
        frames = block if self.earlier is None else np.concatenate([self.earlier[len(block) :], block])
        X = np.ascontiguousarray(frames.reshape(len(frames), -1).T, np.float32)
        ratio, given = STRICTER * max(X.shape) ** 0.5, self.engine.fixed
        lam_s = given.get("lam_s", given.get("lam_l", LAM_S * ratio) / ratio)
        result = self.engine.decompose(X, lam_l=lam_s * ratio, lam_s=lam_s, tol=TOL)
        self.unconverged |= not result.converged
        self.images, self.courses = np.ascontiguousarray(result.U.T), (result.Vt.T * result.s)[-len(block) :]
        self.solves, self.rank, self.gap = self.solves + 1, max(self.rank, result.rank), max(self.gap, result.gap)
        self.earlier, some = block[-FEWEST:].copy(), slice(None, None, 1 + len(block) // MEASURED)

        frames, backgrounds = block[some], self.backgrounds(block, some)
        self.plate = backgrounds.mean(axis=0)
        spread = spreads.spread_of(frames, backgrounds, np.ones(frames.shape[:3], bool), 1.0)
        self.limits, self.coloured = masks.Limits.of(spread, self.threshold), masks.is_coloured(self.plate)
        if not self.threshold:
            self.limits = self.limits.beside(spreads.clutter_of(frames, backgrounds, spread, self.limits.unit))

    def backgrounds(self, block: np.ndarray, which: slice) -> np.ndarray:
        return (self.courses[which] @ self.images).astype(np.float32, copy=False).reshape(block[which].shape)

    def mask(self, frame: np.ndarray, background: np.ndarray, shadows: bool = True) -> np.ndarray:
        return masks.shapes(frame, background, self.limits, shadows and self.coloured and not self.threshold)

    def separate(self, block: np.ndarray, shaking: bool) -> Iterator[masks.Task]:
        limits, shadows = self.limits.only_clear() if shaking else self.limits, self.coloured and not self.threshold

        def separated(frame: np.ndarray, background: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return background, masks.shapes(frame, background, limits, shadows)

        for first in range(0, len(block), MEASURED):
            run = slice(first, first + MEASURED)
            yield from (
                partial(separated, *pair) for pair in zip(block[run], self.backgrounds(block, run), strict=True)
            )
