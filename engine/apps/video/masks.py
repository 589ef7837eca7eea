"""From a frame and its background to the shapes of what is in front.

A clear shape differs by a good many grey levels, over some area. A faint or small one need only stand well above
what the background itself does thereabouts.
"""

from collections.abc import Callable
from typing import NamedTuple

import cv2
import numpy as np

from .images import bounds, brightness, disc, extent, largest, patches, resized, shaped, softened

LEAST_CONTRAST, SIGMAS = 22.0, 2.5  # a foreground pixel differs by this many grey levels, and spreads of its own
SEED, SEED_REACH = 1.7, 0.03  # its patch is kept if somewhere the score reaches this, over this share of the picture
QUIET, QUIET_SEED = 20.0, 1.1  # where that limit exceeds so many spreads, the score need only reach this
USUAL_SPREAD = 0.25  # of the clutter, at least, unless a codec has frozen the noise
FAINT, FAINT_SEED = 1.5, 5.0  # a faint pixel differs by so many times the clutter, and some 3×3 pixels of its patch do
FAINTEST = 3.0  # grey levels: compression leaves as much
SHARP, FALL = 0.35, 2  # its difference falls by this share of its mean within so many pixels,
MOSTLY = 0.7  # along this share of its outline
BESIDE = 9  # pixels: no such seed lies in this square around a clear shape
PEAK, PEAK_REACH = 0.3, 0.15  # it also has this share of the largest difference within this share of the picture
ZERO = 128  # a difference as a byte
SCORE_CAP = 3.0  # no single pixel counts for more in that
# A shadow keeps this much light, and colour and pattern to within these.
DARKEST, LIGHTEST, SAME_HUE, SAME_TEXTURE = 0.45, 0.95, 0.08, 0.06
COLOURLESS = 1.5  # grey levels between the colours. Without colour, a shadow cannot be told from a dark object
DARK = 8.0  # grey levels, added to both sides of a ratio so that black does not make it wild
TEXTURE_REACH, CLOSING, HOLE = 0.02, 0.012, 0.015  # of the picture: a pattern's size, the gaps closed, the holes filled


# It gives a frame's background and mask, in any thread, however far the model has moved on by then.
Task = Callable[[], tuple[np.ndarray, np.ndarray]]


class Limits(NamedTuple):
    """In grey levels, for each pixel."""

    clear: np.ndarray
    seed: np.ndarray  # in multiples of `clear`
    unit: float  # of a difference as a byte: as fine as still reaches the highest score that counts
    clutter: np.ndarray | None = None  # without it, nothing faint is sought

    @classmethod
    def of(cls, spread: np.ndarray, threshold: float | None) -> "Limits":
        """A threshold that the user has given is the only rule."""
        if threshold:
            return cls(np.full_like(spread, threshold), np.ones_like(spread), SCORE_CAP * threshold / ZERO)
        clear = np.maximum(LEAST_CONTRAST, SIGMAS * spread)
        unit = SCORE_CAP * float(clear.max()) / ZERO
        return cls(
            clear, np.clip(QUIET * np.maximum(spread, np.median(spread[::4, ::4])) / clear, QUIET_SEED, SEED), unit
        )

    def beside(self, clutter: np.ndarray) -> "Limits":
        """With faint shapes sought too. No picture is quiet whose clutter is high, as after coarse compression."""
        seed = np.maximum(self.seed, np.minimum(QUIET * USUAL_SPREAD * clutter / self.clear, SEED))
        return self._replace(seed=seed, clutter=clutter)

    def only_clear(self) -> "Limits":
        """For a frame that may be out of line with its background, whose edges would pass for faint objects."""
        return self if self.clutter is None else self._replace(seed=np.full_like(self.seed, SEED), clutter=None)


def is_coloured(plate: np.ndarray) -> bool:
    return plate.shape[2] == 3 and bool(np.ptp(plate[::4, ::4], axis=2).mean() > COLOURLESS)


def _shadows(frame: np.ndarray, background: np.ndarray, side: int) -> np.ndarray:
    """Judged on every other pixel. `side` is that of a pattern, in those."""
    size, half = frame.shape[1::-1], (-(-frame.shape[1] // 2), -(-frame.shape[0] // 2))
    frame, background = (cv2.resize(each, half, interpolation=cv2.INTER_NEAREST) for each in (frame, background))
    frame, background = np.add(frame, DARK, dtype=np.float32), background + DARK
    level, wide, narrow = brightness(frame), (side | 1,) * 2, (side // 2 | 1,) * 2
    ratio = level / np.maximum(brightness(background), 1)
    tint = largest(cv2.absdiff(frame, background * cv2.merge([ratio] * 3))) / level
    pattern = cv2.blur(cv2.absdiff(ratio, cv2.blur(ratio, wide)), wide)
    found = (ratio > DARKEST) & (ratio < LIGHTEST) & (cv2.blur(tint, narrow) < SAME_HUE) & (pattern < SAME_TEXTURE)
    return cv2.resize(found.view(np.uint8), size, interpolation=cv2.INTER_NEAREST).view(bool)


def _size(planes: np.ndarray) -> np.ndarray:
    """In one colour, or between two."""
    return planes.max(axis=0, initial=ZERO) - planes.min(axis=0, initial=ZERO)


def differences(frame: np.ndarray, background: np.ndarray, unit: float) -> np.ndarray:
    """How far each pixel is from its background. Noise averages out over its neighbours, and its own difference keeps
    an outline from growing by that. The work is in bytes of this `unit`, which is several times as quick."""
    difference = cv2.addWeighted(frame, 1 / unit, background, -1 / unit, ZERO, dtype=cv2.CV_8U)
    planes = np.empty((frame.shape[2], *frame.shape[:2]), np.uint8)
    cv2.split(difference, list(planes))
    own = _size(planes)
    cv2.split(softened(difference), list(planes))
    return np.minimum(_size(planes), cv2.add(own, own)) * np.float32(unit)


def _filled(mask: np.ndarray) -> np.ndarray:
    out = mask.view(np.uint8)
    outlines, family = cv2.findContours(out, cv2.RETR_CCOMP, cv2.CHAIN_APPROX_SIMPLE)
    inner = (outline for outline, kin in zip(outlines, family[0] if outlines else (), strict=True) if kin[3] >= 0)
    holes = [outline for outline in inner if cv2.contourArea(outline) < HOLE * mask.size]
    return cv2.drawContours(out, holes, -1, [1], cv2.FILLED).view(bool) if holes else mask


def _seeded(body: np.ndarray, seeds: np.ndarray, barred: np.ndarray | None = None) -> np.ndarray:
    """The patches of `body` that hold a seed, and no barred pixel."""
    box, out = bounds(body), np.zeros_like(body)
    if out[box].size:
        count, numbers = patches(body[box])
        wanted = np.zeros(count, bool)
        wanted[numbers[seeds[box]]], wanted[0] = True, False
        if barred is not None:
            wanted[numbers[barred[box]]] = False
        out[box] = wanted.take(numbers)
    return out


def _clear(size: np.ndarray, limits: Limits, pictures: tuple[np.ndarray, np.ndarray] | None) -> np.ndarray:
    """Patches whose score is high, out to where it is merely above 1. Shadows are left out, given the `pictures`."""
    body = size > limits.clear
    if not body.any() or not (body := shaped(body, cv2.MORPH_OPEN, 0)).any():
        return body
    side = 1 + 2 * round(extent(size, SEED_REACH) / 2)
    box, out = bounds(body, side), np.zeros_like(body)
    score = size[box] / limits.clear[box]
    if pictures:
        score[_shadows(pictures[0][box], pictures[1][box], max(3, round(extent(size, TEXTURE_REACH) / 2)))] = 0
    seeds = cv2.blur(cv2.threshold(score, SCORE_CAP, 0, cv2.THRESH_TRUNC)[1], (side, side)) > limits.seed[box]
    body = _seeded(shaped(score > 1, cv2.MORPH_OPEN, 0), seeds)
    out[box] = shaped(body, cv2.MORPH_DILATE, 0) & (score > 1)  # with the corners, which the opening took
    return out


def _outlined(mask: np.ndarray, size: np.ndarray) -> np.ndarray:
    """The patches that end sharply, as things do and light does not. The picture's edge is no such end: what it cuts
    off may be the shadow of something out of view."""
    inner = cv2.erode(mask.view(np.uint8), np.ones((3, 3), np.uint8), borderValue=[0]).view(bool)
    (count, numbers), outline = patches(mask), mask & ~inner
    fall = size - cv2.erode(size, np.ones((2 * FALL + 1,) * 2, np.uint8))

    def means(values: np.ndarray, where: np.ndarray) -> np.ndarray:
        own = numbers[where]
        return np.bincount(own, values[where], count) / np.maximum(np.bincount(own, minlength=count), 1)

    sharp = fall > SHARP * means(size, mask).take(numbers)
    sharp[[0, -1]] = sharp[:, [0, -1]] = False
    return (means(sharp, outline) > MOSTLY).take(numbers) & mask


def _faint(size: np.ndarray, clear: np.ndarray, clutter: np.ndarray) -> np.ndarray:
    """What touches a clear shape is its shadow or its blur, and is left out."""
    level = cv2.blur(size, (3, 3))
    seeds = level > FAINT_SEED * clutter
    if seeds.any():
        seeds &= ~cv2.dilate(clear.view(np.uint8), np.ones((BESIDE,) * 2)).view(bool)
    if not seeds.any():
        return seeds
    side = 1 + 2 * round(extent(size, PEAK_REACH) / 4)
    peak = resized(cv2.dilate(level[::2, ::2], np.ones((side, side), np.uint8)), size.shape)
    limit = np.maximum((PEAK * peak).clip(FAINTEST, LEAST_CONTRAST), FAINT * clutter)
    found = _seeded(size > limit, seeds & (level > FAINT * limit), clear)
    if found.any():
        box = bounds(found, FALL)
        found[box] = _outlined(found[box], size[box])
    return found


def shapes(frame: np.ndarray, background: np.ndarray, limits: Limits, shadows: bool) -> np.ndarray:
    """The mask, without specks and holes. `shadows` are left out."""
    size = differences(frame, background, limits.unit)
    mask = _clear(size, limits, (frame, background) if shadows else None)
    if limits.clutter is not None:
        mask |= _faint(size, mask, limits.clutter)
    if not mask.any():
        return mask
    radius = max(1, round(extent(mask, CLOSING)))
    box = bounds(mask, 2 * radius)
    mask[box] = cv2.morphologyEx(mask[box].view(np.uint8), cv2.MORPH_CLOSE, disc(radius)).view(bool)
    return _filled(mask)
