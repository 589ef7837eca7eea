"""A background that follows a stream of frames, a block at a time. Frames here are small, and steady.

Robust PCA of one block alone takes whoever stands still for background. So the plate comes first, and changes only for
a reason. `fit` then sees a sample of the block with the known foreground missing, beside such frames from before.
"""

from collections.abc import Iterator

import cv2
import numpy as np

from ...model.survey import MAD
from ..running import Engine
from . import masks, plate
from .images import largest, quantile, regional, resized, shaped, smoothed, softened
from .subspace import Subspace, learn

FIRST_SAMPLE, BLOCK_SAMPLE, MEMORY = 64, 20, 32  # frames
MARGIN = 0.015  # of the picture, hidden around the foreground
SPREAD_REACH, REGION = 0.03, 0.3  # of the picture: a pixel's spread is averaged over the first,
PECULIAR = 1.5  # and is at most this times the median over the second, or it would be blind where something stood
FORGETTING = 0.25  # the weight of a block in the spreads
GROWTH = 1.3  # and the most that it may claim, as what the masks missed would widen them without end
COLOURLESS = 1.5  # grey levels between the colours. Without colour, a shadow cannot be told from a dark object
STAYS = 0.7  # of a block's frames must show the same thing for it to age
FADE, FADED = 16, 4  # frames over which the last subspace gives way, and the grey levels of it that do
RUN = 8  # frames whose arrays stay in cache together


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
        self.foreseen = 0  # frames that the first sample has already covered

    def predict(self, frames: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        assert self.space
        coefficients, trusted = self.space.fit(frames, self.noise)
        return self.space.backgrounds(coefficients), trusted

    def mask(self, frame: np.ndarray, background: np.ndarray, shadows: bool = True) -> np.ndarray:
        return masks.shapes(
            masks.scores(frame, background, self.limit, shadows and self.coloured and not self.threshold),
            bool(self.threshold),
        )

    def _hidden(self, frames: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        return np.array(
            [shaped(self.mask(*pair, False), cv2.MORPH_DILATE, MARGIN) for pair in zip(frames, predicted, strict=True)]
        )

    def _measure(self, residuals: np.ndarray, shown: np.ndarray, weight: float) -> None:
        """Each pixel's spread about its background, from the frames that show it."""
        own = quantile(
            np.array([largest(np.abs(softened(each)[::2, ::2])) for each in residuals]), 0.5, shown[:, ::2, ::2]
        )
        own = smoothed(np.where(np.isfinite(own), MAD * own, np.float32(self.noise)), SPREAD_REACH)
        found = resized(np.maximum(np.minimum(own, PECULIAR * regional(own, REGION)), 1), shown.shape[1:])
        self.spread = (
            found if weight == 1 else self.spread + weight * (np.minimum(found, GROWTH * self.spread) - self.spread)
        )
        self.noise = max(0.5, float(np.median(self.spread[::3, ::3])))
        self.limit = masks.limit_for(self.spread, self.threshold)

    def _learn(self, empty: np.ndarray, frames: np.ndarray, hidden: np.ndarray) -> None:
        self.space, answer = learn(empty, frames, hidden, self.periodic, self.noise, self.engine)
        kept = draw(len(frames), MEMORY, self.rng)
        self.memory = frames[kept], hidden[kept]
        if answer is not None:
            self.solves, self.rank = self.solves + 1, max(self.rank, len(self.space.learnt) + 1)
            self.gap = max(self.gap or 0, answer.gap) if self.engine.convex else None

    def begin(self, frames: np.ndarray, foreseen: int) -> None:
        """`frames` are drawn from the next `foreseen` ones."""
        empty, shown, periodic = plate.first_scene(frames)
        self.space, self.foreseen, self.age = Subspace(empty), foreseen, np.zeros(periodic.shape)
        self.periodic, self.coloured = periodic, empty.shape[2] == 3 and np.ptp(empty, axis=2).mean() > COLOURLESS
        self.noise = max(
            1.0,
            MAD
            * float(np.median(np.abs(plate.in_one_light(frames)[:, ::4, ::4] - empty[::4, ::4])[shown[:, ::4, ::4]])),
        )
        for free in [periodic, None][not periodic.any() :]:  # what goes round is learnt first, with whoever is on it
            predicted = self.predict(frames)[0]
            self._measure(frames - predicted, shown, 1)
            hidden = self._hidden(frames, predicted)
            self._learn(self.space.plate, frames, hidden if free is None else hidden & ~free)
        if len(self.space.learnt):
            self._measure(frames - self.predict(frames)[0], shown, 1)

    def _update(self, block: np.ndarray) -> bool:
        """False if the scene is another one now."""
        assert self.space
        frames = block[draw(len(block), BLOCK_SAMPLE, self.rng)]
        (predicted, trusted), empty, (past, hidden) = self.predict(frames), self.space.plate, self.memory
        relit = frames - predicted + empty
        other, support = plate.other_state(
            relit, largest(np.abs(relit - empty)) > np.maximum(plate.DIFFERENT, self.limit)
        )
        if not trusted.any() and np.mean(support > STAYS) > 0.5:
            return False
        self.age = np.where(support > STAYS, self.age + len(block), 0)
        changes = [(self.age > self.hold, other)] + ([plate.ghosts(relit, empty)] if self.foreseen <= 0 else [])
        for changed, shows in changes:
            if (changed := changed & ~self.periodic).any():
                before, (empty, where, _) = empty, plate.repainted(empty, relit, changed, shows)
                hidden, predicted = hidden | where, predicted + empty - before
        new = self._hidden(frames, predicted)
        if self.foreseen <= 0 and trusted.mean() > 0.5:
            self._measure(frames - predicted, ~new, FORGETTING)
        self._learn(empty, np.concatenate([past, frames]), np.concatenate([hidden, new]))
        return True

    def advance(self, block: np.ndarray) -> None:
        self.before = self.space
        if self.before is None or not self._update(block):
            self.before = None
            self.begin(block[draw(len(block), FIRST_SAMPLE, self.rng)], len(block))
        self.foreseen -= len(block)

    def separate(self, block: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each frame's background and mask, once the model has advanced to this block."""
        assert self.space
        before = self.before
        coefficients = self.space.fit(block, self.noise)[0]
        for lo in range(0, len(block), RUN):
            run, backgrounds = block[lo : lo + RUN], self.space.backgrounds(coefficients[lo : lo + RUN])
            if before and lo < FADE:  # only the slight changes: what has left the plate goes at once
                change = (before.backgrounds(before.fit(run, self.noise)[0]) - backgrounds).clip(-FADED, FADED)
                backgrounds += (
                    change * (1 - np.arange(lo + 1, lo + 1 + len(run), dtype=np.float32) / FADE)[:, None, None, None]
                )
            yield from (
                (background, self.mask(frame, background)) for frame, background in zip(run, backgrounds, strict=True)
            )
