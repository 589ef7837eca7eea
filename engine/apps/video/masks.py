"""From a frame and its background to the shapes of what is in front."""

from functools import reduce

import cv2
import numpy as np

from .images import brightness, largest, patches, shaped, smoothed, softened

LEAST_CONTRAST, SIGMAS = 22.0, 2.5  # a foreground pixel differs by this many grey levels, and spreads of its own
SEED, SEED_REACH = 1.7, 0.03  # its patch is kept if somewhere the score reaches this, over this share of the picture
OWN = 2.0  # a pixel counts for no more than this times its own difference
SCORE_CAP = 3.0  # no single pixel counts for more in that
# A shadow keeps this much light, and colour and pattern to within these.
DARKEST, SAME_HUE, SAME_TEXTURE = 0.45, 0.08, 0.06
DARK = 8.0  # grey levels, added to both sides of a ratio so that black does not make it wild
TEXTURE_REACH, CLOSING, HOLE = 0.02, 0.012, 0.015  # of the picture: a pattern's size, the gaps closed, the holes filled


def limit_for(spread: np.ndarray, threshold: float | None) -> np.ndarray:
    return np.maximum(threshold or LEAST_CONTRAST, SIGMAS * spread * (not threshold))


def _shadows(frame: np.ndarray, background: np.ndarray) -> np.ndarray:
    level = brightness(frame) + DARK
    ratio = level / np.maximum(brightness(background) + DARK, 1)
    tint = largest(cv2.absdiff(frame + DARK, (background + DARK) * cv2.merge([ratio] * 3))) / level
    pattern = smoothed(cv2.absdiff(ratio, smoothed(ratio, TEXTURE_REACH)), TEXTURE_REACH)
    return (ratio > DARKEST) & (ratio < 1) & (smoothed(tint, TEXTURE_REACH / 2) < SAME_HUE) & (pattern < SAME_TEXTURE)


def _size(difference: np.ndarray) -> np.ndarray:
    planes = cv2.split(difference)
    return np.maximum(reduce(np.maximum, planes), 0) - np.minimum(reduce(np.minimum, planes), 0)


def scores(frame: np.ndarray, background: np.ndarray, limit: np.ndarray, shadows: bool) -> np.ndarray:
    """Above 1, a pixel differs by more than its limit: in one colour, or between two. `shadows` are left out."""
    frame = frame.astype(np.float32, copy=False)
    difference = frame - background
    # Noise averages out over a pixel's neighbours. Its own difference keeps the outline from growing by that.
    score = np.minimum(_size(softened(difference)), OWN * _size(difference)) / limit
    return score * ~_shadows(frame, background) if shadows and score.max() > 1 else score


def _filled(mask: np.ndarray) -> np.ndarray:
    out = mask.view(np.uint8)
    outlines, family = cv2.findContours(out, cv2.RETR_CCOMP, cv2.CHAIN_APPROX_SIMPLE)
    inner = (outline for outline, kin in zip(outlines, family[0] if outlines else (), strict=True) if kin[3] >= 0)
    holes = [outline for outline in inner if cv2.contourArea(outline) < HOLE * mask.size]
    return cv2.drawContours(out, holes, -1, [1], cv2.FILLED).view(bool) if holes else mask


def shapes(score: np.ndarray, given: bool) -> np.ndarray:
    """Patches whose score is high, out to where it is merely above 1, without specks and holes.

    A limit that the user has `given` needs no higher score anywhere.
    """
    seeds = smoothed(np.minimum(score, SCORE_CAP), SEED_REACH) > (1 if given else SEED)
    if not seeds.any():
        return seeds
    count, numbers = patches(shaped(score > 1, cv2.MORPH_OPEN, 0))
    wanted = np.zeros(count, bool)
    wanted[numbers[seeds]], wanted[0] = True, False
    return _filled(shaped(wanted.take(numbers), cv2.MORPH_CLOSE, CLOSING))
