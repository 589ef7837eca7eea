"""A slow object in a short clip never leaves its place, so no frame shows all that is behind it."""

import cv2
import numpy as np

from .images import largest, patches, quantile, shaped, smoothed
from .plate import FEWEST, NEARBY, SPECK

OFTEN = 0.3  # of the frames have foreground on its path
LARGEST = 0.15  # of the picture: behind a larger path, nothing can be guessed
ROUGH = 4.0  # the plate holds the object where it is so many times further from the guess than the surroundings are
INSIDE = 0.75  # of such a patch must lie on the path
RESTLESS, FRINGE = 0.3, 2  # on average, the frames differ by this share of its contrast within so many pixels of it
WEIGHED = 0.1  # of a square must be known for its mean to count


def _paths(hidden: np.ndarray) -> np.ndarray:
    """Small patches that are often hidden, and hardly ever free of foreground."""
    count, numbers = patches(shaped(hidden.mean(axis=0) > OFTEN, cv2.MORPH_CLOSE, NEARBY / 2))
    free = sum(np.bincount(numbers[each], minlength=count) == 0 for each in hidden)
    wanted = (free < FEWEST) & (np.bincount(numbers.ravel()) < LARGEST * numbers.size)
    wanted[0] = False
    return wanted.take(numbers)


def _carried_in(picture: np.ndarray, unknown: np.ndarray) -> np.ndarray:
    """The mean of what is known, over the smallest square that has some."""
    known, out = (~unknown)[..., None].astype(np.float32), picture
    for reach in (6 * NEARBY, 2 * NEARBY, NEARBY):
        weight = smoothed(known, reach)
        out = np.where(weight > WEIGHED, smoothed(picture * known, reach) / (weight + 1e-6), out)
    return out


def without_lingerers(frames: np.ndarray, plate: np.ndarray, hidden: np.ndarray) -> np.ndarray | None:
    """The plate, with what stands out from smooth surroundings on such a path replaced: by the frames that come closest
    to those surroundings, or else by the surroundings themselves. None if there is nothing."""
    if not (paths := _paths(hidden)).any():
        return None
    paths = shaped(paths, cv2.MORPH_DILATE, 3 * SPECK)
    guess = _carried_in(plate, paths)
    apart = largest(np.abs(plate - guess))
    limit = ROUGH * np.maximum(_carried_in(apart[..., None], paths)[..., 0], 1)
    # What runs on beyond the path or hardly changes, as a road does, is part of the scene.
    numbers, change = (
        patches(apart > limit / 2)[1],
        np.sum([largest(np.abs(frame - plate)) for frame in frames], axis=0),
    )
    change = cv2.dilate(change, np.ones((2 * FRINGE + 1,) * 2, np.uint8))
    area, inside, height, changed = (
        np.bincount(numbers.ravel(), np.ravel(each)) for each in (np.ones_like(apart), paths, apart, change)
    )
    moving = ((inside > INSIDE * area) & (changed > RESTLESS * len(frames) * height)).take(numbers) & paths
    if not (gone := shaped(moving & (apart > limit), cv2.MORPH_OPEN, 0)).any():
        return None
    gone = shaped(gone, cv2.MORPH_DILATE, SPECK)
    distances = np.array([smoothed(largest(np.abs(frame - guess)), SPECK)[gone] for frame in frames])
    close, new = distances < limit[gone], plate.copy()
    new[gone] = np.where(close.any(axis=0)[:, None], quantile(frames[:, gone], 0.5, close), guess[gone])
    return new
