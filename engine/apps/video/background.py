"""A background that follows a stream of frames, a block at a time. Frames here are small, and steady.

Robust PCA of one block alone takes whoever stands still for background. So the plate comes first, and changes only for
a reason. `fit` then sees a sample of the block with the known foreground missing, beside such frames from before.
"""

from collections.abc import Iterator
from functools import lru_cache, partial

import cv2
import numpy as np

from ..running import Engine
from . import masks, plate, spreads
from .images import largest, shaped, stacked
from .lingering import without_lingerers
from .subspace import Subspace, learn

FIRST_SAMPLE, BLOCK_SAMPLE, MEMORY = 64, 20, 32  # frames
KNOWN_SAMPLE = 10  # of a block of a still scene that the first reading has covered, which shows only its drift
STILL_MEMORY = 8  # frames that are kept where nothing goes round, and only the plate is learnt
MARGIN = 0.015  # of the picture, hidden around the foreground
STAYS = 0.7  # of a block's frames must show the same thing for it to age
FADE, FADED = 16, 4  # frames over which the last subspace gives way, and the grey levels of it that do


def draw(count: int, wanted: int, rng: np.random.Generator) -> np.ndarray:
    """One frame at random from each of so many stretches: an even stride could match a periodic motion."""
    return np.array([rng.choice(stretch) for stretch in np.array_split(np.arange(count), min(wanted, count))])


class Background:
    noise: float  # of the sensor
    spread: np.ndarray  # of each pixel about its background

    def __init__(self, engine: Engine, hold: float, threshold: float | None) -> None:
        """`hold` is the number of frames after which something that stays becomes background."""
        self.engine, self.hold, self.threshold = engine, hold, threshold
        self.rng, self.solves, self.rank = np.random.default_rng(0), 0, 1
        self.gap: float | None = 0.0 if engine.convex else None
        self.before: Subspace | None = None
        self.space: Subspace | None = None
        self.limits = masks.Limits.of(np.ones((1, 1), np.float32), threshold)
        self.foreseen = 0  # frames that the first sample has already covered

    def predict(self, frames: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        assert self.space
        coefficients, trusted = self.space.fit(frames, self.noise)
        return self.space.backgrounds(coefficients), trusted

    @property
    def plate(self) -> np.ndarray:
        assert self.space
        return self.space.plate

    def backgrounds(self, block: np.ndarray, which: slice) -> np.ndarray:
        return self.predict(block[which])[0]

    def mask(self, frame: np.ndarray, background: np.ndarray, shadows: bool = True) -> np.ndarray:
        return masks.shapes(frame, background, self.limits, shadows and self.coloured and not self.threshold)

    def hidden(self, frames: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        return stacked(lambda a, b: shaped(self.mask(a, b, False), cv2.MORPH_DILATE, MARGIN), frames, predicted)

    def _measure(self, frames: np.ndarray, predicted: np.ndarray, shown: np.ndarray, afresh: bool) -> None:
        spread = spreads.spread_of(frames, predicted, shown, self.noise)
        self.spread = spread if afresh else spreads.followed(self.spread, spread)
        self.noise = max(0.5, float(np.median(self.spread[::3, ::3])))
        before, self.limits = self.limits, masks.Limits.of(self.spread, self.threshold)
        if not self.threshold:
            clutter = spreads.clutter_of(frames, predicted, self.spread, self.limits.unit)
            kept = clutter if afresh or before.clutter is None else spreads.followed(before.clutter, clutter)
            self.limits = self.limits.beside(kept)

    def _learn(self, empty: np.ndarray, frames: np.ndarray, hidden: np.ndarray) -> None:
        self.space, answer = learn(empty, frames, hidden, self.periodic, self.noise, self.engine)
        kept = draw(len(frames), MEMORY if self.periodic.any() else STILL_MEMORY, self.rng)
        self.memory = frames[kept], hidden[kept]
        if answer is not None:
            self.solves, self.rank = self.solves + 1, max(self.rank, len(self.space.learnt) + 1)
            self.gap = max(self.gap or 0, answer.gap) if self.engine.convex else None

    def begin(self, frames: np.ndarray, foreseen: int) -> None:
        """`frames` are drawn from the next `foreseen` ones."""
        empty, shown, periodic, self.noise = plate.first_scene(lit := plate.in_one_light(frames))
        self.space, self.foreseen, self.age = Subspace(empty), foreseen, np.zeros(periodic.shape)
        self.periodic, self.coloured = periodic, masks.is_coloured(empty)
        for free in [periodic, None][not periodic.any() :]:  # what goes round is learnt first, with whoever is on it
            predicted = self.predict(frames)[0]
            self._measure(frames, predicted, shown, afresh=True)
            hidden = self.hidden(frames, predicted)
            if free is None and (new := without_lingerers(lit, self.space.plate, hidden & ~periodic)) is not None:
                self.space = Subspace(new, self.space.learnt, self.space.places)
                hidden = self.hidden(frames, self.predict(frames)[0])
            self._learn(self.space.plate, frames, hidden if free is None else hidden & ~free)
        if len(self.space.learnt):
            self._measure(frames, self.predict(frames)[0], shown, afresh=True)

    def _update(self, block: np.ndarray) -> bool:
        """False if the scene is another one now."""
        assert self.space
        known = self.foreseen > 0 and not self.periodic.any()
        frames = block[draw(len(block), KNOWN_SAMPLE if known else BLOCK_SAMPLE, self.rng)]
        (predicted, trusted), empty, (past, hidden) = self.predict(frames), self.space.plate, self.memory
        relit = frames - predicted
        relit += empty
        limit = np.maximum(plate.DIFFERENT, self.limits.clear)
        other, support = plate.other_state(relit, stacked(lambda each: largest(np.abs(each - empty)) > limit, relit))
        if not trusted.any() and np.mean(support > STAYS) > 0.5:
            return False
        self.age = np.where(support > STAYS, self.age + len(block), 0)
        stayed = (self.age > self.hold) & ~self.periodic
        change = plate.repainted(empty, relit, stayed, other) if stayed.any() else None
        if not change and self.foreseen <= 0:
            change = plate.without_ghosts(relit, empty, self.periodic)
        if change:
            hidden, predicted, empty = hidden | change.where, predicted + change.plate - empty, change.plate
        new = self.hidden(frames, predicted)
        if self.foreseen <= 0 and trusted.mean() > 0.5:
            self._measure(frames, predicted, ~new, afresh=False)
        self._learn(empty, np.concatenate([past, frames]), np.concatenate([hidden, new]))
        return True

    def advance(self, block: np.ndarray) -> None:
        self.before = self.space
        if self.before is None or not self._update(block):
            self.before = None
            self.begin(block[draw(len(block), FIRST_SAMPLE, self.rng)], len(block))
        self.foreseen -= len(block)

    def separate(self, block: np.ndarray, shaking: bool) -> Iterator[masks.Task]:
        """For each frame, once the model has advanced to this block."""
        assert self.space
        space, before, limits, shadows = self.space, self.before, self.limits, self.coloured and not self.threshold
        limits = limits.only_clear() if shaking else limits
        coefficients = space.fit(block, self.noise)[0]
        earlier = before.fit(block[:FADE], self.noise)[0] if before else coefficients

        alike, behind = space.alike(coefficients), lru_cache(2)(lambda first: space.background(coefficients[first]))

        def separated(number: int) -> tuple[np.ndarray, np.ndarray]:
            background = behind(alike[number])
            if before and number < FADE:  # only the slight changes: what has left the plate goes at once
                change = (before.background(earlier[number]) - background).clip(-FADED, FADED)
                background = background + change * (1 - (number + 1) / FADE)
            return background, masks.shapes(block[number], background, limits, shadows)

        return (partial(separated, number) for number in range(len(block)))
