"""The empty scene, from frames that may never show all of it, and in which someone may stand for most of the time."""

from typing import NamedTuple

import cv2
import numpy as np

from ...model.summary import MAD
from .images import (
    bounds,
    brightness,
    coarse,
    disc,
    extent,
    largest,
    patches,
    quantile,
    resized,
    shaped,
    smoothed,
    softened,
    stacked,
    steepness,
)

NEARBY = 0.1  # of the picture: the square over which two frames are compared
CLOSEST = 0.06  # the tightest group of this share of the frames shows how alike the scene can be
WIDER, SLACK = 1.6, 2.0  # frames that differ by this factor more, plus so many grey levels, show the same
PERIODIC, RETURNS = 0.75, 0.35  # in this share of the frames, a distant one is so much closer than the next one
SAME_PATTERN = 0.5  # and closer than this share of its own contrast, as two blurs of waving leaves are not
SURE, ROUND_ABOUT = 0.25, 1.0  # of the picture: the least that is well seen, and the square that speaks for the rest
DIM = 30.0  # grey levels that are added to a brightness before dividing by it: shadows have their noise too
CROWDED = 0.4  # or in this share, beside such a place: people hide it from time to time
AGREEING, SAME_LIGHT = 0.5, 0.06  # a frame's light is corrected if this share of it has one gain, to within this
DIFFERENT = 20.0  # grey levels, beyond which a pixel shows something else
SUPPORT, FEWEST = 0.06, 3  # the share of the frames, and their number, that must agree on that something
GHOST = 0.7  # an outline that is so much weaker in the frames than in the plate belongs to what has left
SPECK = 0.008  # of the picture: the radius of the gaps in a patch that are closed
OUTLINE = 0.08  # of the picture: a shorter outline tells nothing
ROUNDS = 2  # of the search for ghosts


class Scene(NamedTuple):
    plate: np.ndarray
    shown: np.ndarray  # for each frame, where it shows the plate
    periodic: np.ndarray  # where the background itself goes round, as an escalator does
    noise: float


class Repainted(NamedTuple):
    plate: np.ndarray
    where: np.ndarray  # it is new
    chosen: np.ndarray  # which frames it is from there


def _gain(frame: np.ndarray, usual: np.ndarray) -> float:
    ratios = np.log((brightness(frame[::4, ::4]) + 4) / (usual + 4))
    middle = float(np.median(ratios))
    return np.exp(middle) if np.mean(np.abs(ratios - middle) < SAME_LIGHT) > AGREEING else 1.0


def in_one_light(frames: np.ndarray) -> np.ndarray:
    usual = quantile(np.array([brightness(frame[::4, ::4]) for frame in frames]), 0.5)
    lit = frames.astype(np.float32)
    for frame in lit:
        frame *= np.float32(1 / _gain(frame, usual))
    return lit


def _distances(small: np.ndarray) -> np.ndarray:
    """Between any two coarse frames, around each pixel."""
    out = np.zeros((len(small), *small.shape[:3]), np.float32)

    def fill(i: int) -> np.ndarray:
        out[i, :i] = out[:i, i] = [smoothed(each, NEARBY) for each in largest(np.abs(small[:i] - small[i]))]
        return out[i, i]

    stacked(fill, range(1, len(small)))
    return out


def _by_brightness(small: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """The distances, in place, relative to it, or any two dark things would be alike."""
    level = np.array([smoothed(np.maximum(brightness(each), 0), NEARBY) for each in small]) + DIM
    gain = level.mean() / level
    for own, row in zip(gain, distances, strict=True):
        row *= np.maximum(own, gain)
    return distances


def _commonest(distances: np.ndarray) -> np.ndarray:
    """At each pixel, the largest group of frames that are as alike as any there are. Swaying leaves never are.

    Where no frames are nearly as alike as elsewhere, the scene is hardly ever seen. The frames that show most of it
    round about are then the best guess.
    """
    count = len(distances)
    tightest = quantile(distances, min(max(CLOSEST, FEWEST / count), 0.99)).min(axis=0)
    alike = distances <= WIDER * np.maximum(tightest, np.median(tightest)) + SLACK
    shown = np.take_along_axis(alike, alike.sum(axis=1).argmax(axis=0)[None, None], axis=0)[0]
    sure = tightest <= WIDER * np.quantile(tightest, SURE) + SLACK
    votes = np.array([smoothed((each & sure).astype(np.float32), ROUND_ABOUT) for each in shown])
    return np.where(sure, shown, votes >= 0.8 * np.sort(votes, axis=0)[-min(FEWEST, count)])


def _periodic(small: np.ndarray, distances: np.ndarray) -> np.ndarray:
    count, numbers = len(distances), np.arange(len(distances))
    if count < 4 * FEWEST:
        return np.zeros(distances.shape[2:], bool)
    again = np.array([distances[i, np.abs(numbers - i) > count // 8].min(axis=0) for i in numbers[1:]])
    pattern = np.array([smoothed(largest(np.abs(each - smoothed(each, NEARBY))), NEARBY) for each in small[1:]])
    returns = np.maximum(again, SLACK) < RETURNS * distances[numbers[1:], numbers[:-1]]
    share = (returns & (again < SAME_PATTERN * pattern)).mean(axis=0)
    regions = patches(share > CROWDED)[1]
    return np.isin(regions, regions[share > PERIODIC])


def _enlarged(mask: np.ndarray, size: tuple[int, ...]) -> np.ndarray:
    return resized(mask.astype(np.float32), size) > 0.49


def other_state(frames: np.ndarray, differs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What the frames show where they differ from the plate, and the share of them that agree on it, or else 0."""
    other, support = np.zeros(frames.shape[1:], np.float32), np.zeros(differs.shape[1:], np.float32)
    enough = max(FEWEST, SUPPORT * len(frames))
    where = differs.sum(axis=0) >= enough
    if where.any():
        other[where] = quantile(frames[:, where], 0.5, differs[:, where])
        count = (differs[:, where] & (largest(np.abs(frames[:, where] - other[where])) < DIFFERENT / 2)).sum(axis=0)
        support[where] = count * (count >= enough) / len(frames)
    return other, support


def _revealed(frame: np.ndarray, plate: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The patches where the frame differs from the plate, and whose outline is among the plate's `edges`."""
    differs = shaped(largest(np.abs(softened(frame - plate))) > DIFFERENT, cv2.MORPH_CLOSE, SPECK)
    if not differs.any():
        return differs
    box, shortest = bounds(differs, 2), extent(frame, OUTLINE)
    count, numbers = patches(within := differs[box])
    outline = np.flatnonzero(within & ~cv2.erode(within.view(np.uint8), disc(1)).view(bool))
    own = numbers.take(outline)
    here, there = (np.bincount(own, each.take(outline), count) for each in (steepness(frame[box]), edges[box]))
    differs[box] = ((here < GHOST * there) & (np.bincount(own, minlength=count) > shortest)).take(numbers)
    return differs


def without_ghosts(frames: np.ndarray, plate: np.ndarray, periodic: np.ndarray) -> Repainted | None:
    """Where several frames agree that the plate shows something that has left, it gets what they show."""
    edges = steepness(plate)
    other, support = other_state(frames, stacked(lambda frame: _revealed(frame, plate, edges), frames))
    gone = shaped(support > 0, cv2.MORPH_OPEN, 0) & ~periodic
    # Blurred leaves have weaker edges than the scene too, but a patch of them would leave a seam.
    if gone.any():
        gone &= _revealed(repainted(plate, frames, gone, other).plate, plate, edges)
    return repainted(plate, frames, gone, other) if gone.any() else None


def first_scene(frames: np.ndarray) -> Scene:
    """The frames are `in_one_light`."""
    size = frames.shape[1:3]
    distances = _distances(small := stacked(coarse, frames))
    periodic = _enlarged(shaped(_periodic(small, distances), cv2.MORPH_DILATE, NEARBY / 2), size)
    shown = np.array([_enlarged(each, size) for each in _commonest(_by_brightness(small, distances))]) | periodic
    shown |= ~shown.any(axis=0)
    plate = quantile(frames, 0.5, shown)
    noise = max(1.0, MAD * float(np.median(np.abs(frames[:, ::4, ::4] - plate[::4, ::4])[shown[:, ::4, ::4]])))
    for _ in range(ROUNDS):
        if not (new := without_ghosts(frames, plate, periodic)):
            break
        plate, shown[:, new.where] = new.plate, new.chosen
    return Scene(plate, shown, periodic, noise)


def repainted(plate: np.ndarray, frames: np.ndarray, gone: np.ndarray, other: np.ndarray) -> Repainted:
    """A ghost has faint parts and a fringe too. They are taken from the frames that show its clear parts gone."""
    where = shaped(gone, cv2.MORPH_DILATE, 3 * SPECK)

    box, side = bounds(where, 1 + round(extent(plate, NEARBY))), 1 + 2 * round(extent(plate, NEARBY) / 2)

    def agreement(frame: np.ndarray) -> np.ndarray:
        agrees = gone[box] & (largest(np.abs(frame[box] - other[box])) < DIFFERENT / 2)
        return cv2.blur(agrees.astype(np.float32), (side, side))[where[box]]

    votes = stacked(agreement, frames)
    out, chosen = plate.copy(), votes >= 0.8 * votes.max(axis=0)
    out[where] = quantile(frames[:, where], 0.5, chosen)
    return Repainted(out, where, chosen)
