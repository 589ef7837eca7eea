"""The paper's background subtraction: frames are the columns of X, and the background is the empty scene plus all of L.

Whatever is slow or large would enter L. So, as in DECOLOR (Zhou, Yang and Yu, 2013), what the empty scene shows to be
foreground is missing from X.
"""

import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np

from ..running import Engine
from . import masks, spreads
from .background import Background

LAM_S = 3.0  # grey levels, about a camera's noise. `decompose`'s own choice would be zero where a codec repeats pixels
STRICTER = 1.2  # times the ratio λ_L/λ_S of principal component pursuit, at which L still takes up slow people
TOL = 1e-3  # a smaller gap moves no mask
FEWEST = 64  # frames in a solve: a shorter last block is solved with some of the one before
MEASURED = 40  # frames that show the spreads


class LowRank:
    """It has the methods by which a `Separator` drives a `Background`."""

    plate: np.ndarray  # the empty scene

    def __init__(self, engine: Engine, hold: float, threshold: float | None) -> None:
        self.engine, self.threshold, self.solves, self.rank, self.gap = engine, threshold, 0, 0, 0.0
        self.scene, self.unconverged = Background(Engine(), hold, threshold), False
        self.earlier: tuple[np.ndarray, np.ndarray] | None = None  # frames, and what is hidden in them

    def _solve(self, frames: np.ndarray, hidden: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """L's images, and the weight of each in each frame."""
        departures = np.subtract(frames, self.plate, dtype=np.float32)
        if not hidden.all():
            departures[hidden] = np.nan
        X = np.ascontiguousarray(departures.reshape(len(frames), -1).T)
        X[np.isnan(X).all(axis=1)] = 0  # a pixel that is never seen keeps the empty scene
        X[:, np.isnan(X).all(axis=0)] = 0  # and so does such a frame
        ratio, given = STRICTER * max(X.shape) ** 0.5, self.engine.fixed
        lam_s = given.get("lam_s", given.get("lam_l", LAM_S * ratio) / ratio)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "L = 0")  # a still scene needs none
            result = self.engine.decompose(X, lam_l=lam_s * ratio, lam_s=lam_s, tol=TOL)
        self.unconverged |= not result.converged
        self.solves, self.rank, self.gap = self.solves + 1, max(self.rank, result.rank + 1), max(self.gap, result.gap)
        return np.ascontiguousarray(result.U.T), result.Vt.T * result.s

    def advance(self, block: np.ndarray) -> None:
        self.scene.advance(block)
        self.plate, self.coloured = self.scene.plate, self.scene.coloured
        runs = np.array_split(block, 1 + len(block) // MEASURED)
        hidden = np.concatenate([self.scene.hidden(run, self.scene.predict(run)[0]) for run in runs])
        solved = block, hidden
        if self.earlier is not None:
            solved = (
                np.concatenate([self.earlier[0][len(block) :], block]),
                np.concatenate([self.earlier[1][len(block) :], hidden]),
            )
        self.images, courses = self._solve(*solved)
        self.courses, self.earlier = courses[-len(block) :], (block[-FEWEST:].copy(), hidden[-FEWEST:])

        some = slice(None, None, 1 + len(block) // MEASURED)
        frames, backgrounds = block[some], self.backgrounds(block, some)
        spread = spreads.spread_of(frames, backgrounds, ~hidden[some], self.scene.noise)
        self.limits = masks.Limits.of(spread, self.threshold)
        if not self.threshold:
            self.limits = self.limits.beside(spreads.clutter_of(frames, backgrounds, spread, self.limits.unit))

    def backgrounds(self, block: np.ndarray, which: slice) -> np.ndarray:
        L = (self.courses[which] @ self.images).astype(np.float32, copy=False)
        return self.plate + L.reshape(block[which].shape)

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
