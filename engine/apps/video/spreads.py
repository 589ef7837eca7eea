"""How far a background strays by itself, at each pixel."""

import numpy as np

from ...model.summary import MAD
from . import masks
from .images import largest, quantile, regional, resized, smoothed, softened, stacked

SPREAD_REACH, REGION = 0.03, 0.3  # of the picture: a pixel's spread is averaged over the first,
PECULIAR = 1.5  # and is at most this times the median over the second, or it would be blind where something stood
FORGETTING = 0.25  # the weight of a block in the spreads
GROWTH = 1.3  # and the most that it may claim, as what the masks missed would widen them without end
RARELY = 0.9  # the quantile of a pixel's differences that is its clutter: waves and flicker come only now and then


def spread_of(frames: np.ndarray, backgrounds: np.ndarray, shown: np.ndarray, noise: float) -> np.ndarray:
    """A robust standard deviation, from the frames that show the background."""
    sizes = stacked(lambda frame, behind: largest(np.abs(softened(frame - behind)[::2, ::2])), frames, backgrounds)
    own = quantile(sizes, 0.5, shown[:, ::2, ::2])
    own = smoothed(np.where(np.isfinite(own), MAD * own, np.float32(noise)), SPREAD_REACH)
    return resized(np.maximum(np.minimum(own, PECULIAR * regional(own, REGION)), 1), shown.shape[1:])


def clutter_of(frames: np.ndarray, backgrounds: np.ndarray, spread: np.ndarray, unit: float) -> np.ndarray:
    """What the differences seldom exceed, by region.

    The path of a faint object would pass for clutter. So a region may have much more than the whole picture only if its
    spread is larger too, as that of water is.
    """
    sizes = stacked(lambda frame, behind: masks.differences(frame, behind, unit)[::2, ::2], frames, backgrounds)
    own = resized(regional(quantile(sizes, RARELY), REGION), spread.shape)
    most = PECULIAR * np.median(own[::4, ::4]) * np.maximum(spread / np.median(spread[::4, ::4]), 1) ** 2
    return np.maximum(np.minimum(own, most), spread)


def followed(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    return old + FORGETTING * (np.minimum(new, GROWTH * old) - old)
