"""Small steps on pictures of height × width × channels, whose values run from 0 to 255."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, reduce
from typing import Any

import cv2
import numpy as np

from ...kernels.limits import cpu_allowance
from ...kernels.rows import cut

COARSE = 56
SORTED = 1 << 18  # values at a time, which stay in cache while they are turned and sorted
THREADS = min(cpu_allowance(), 4)  # with more, they wait for the interpreter


def stacked(step: Callable[..., np.ndarray], *pictures: Iterable[Any]) -> np.ndarray:
    """Of `step` on each, in a few threads: OpenCV and NumPy release the interpreter while they work."""
    with ThreadPoolExecutor(THREADS) as pool:
        return np.array(list(pool.map(step, *pictures)))


def largest(values: np.ndarray) -> np.ndarray:
    """Over the channels; many times quicker than max(axis=-1)."""
    if values.shape[-1] == 1 or not values.size:
        return values[..., 0]
    planes = cv2.split(values.reshape(-1, *values.shape[-2:]))
    return reduce(np.maximum, planes).reshape(values.shape[:-1])


def brightness(picture: np.ndarray) -> np.ndarray:
    picture, channels = picture.astype(np.float32, copy=False), picture.shape[-1]
    if channels == 3:
        return cv2.cvtColor(picture, cv2.COLOR_RGB2GRAY)
    return picture[..., 0] if channels == 1 else picture.mean(axis=-1)


def extent(picture: np.ndarray, share: float) -> float:
    """This share of the picture's size, in pixels."""
    return share * (picture.shape[0] * picture.shape[1]) ** 0.5


def smoothed(picture: np.ndarray, share: float) -> np.ndarray:
    """Averaged over a square whose side is this share of the picture."""
    side = 1 + 2 * round(extent(picture, share) / 2)
    return cv2.blur(picture, (side, side)).reshape(picture.shape)


@cache
def disc(radius: int) -> Any:
    return cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (2 * radius + 1, 2 * radius + 1))


def shaped(mask: np.ndarray, operation: int, share: float) -> np.ndarray:
    """One of OpenCV's morphological operations, with a disc whose radius is this share of the picture."""
    return cv2.morphologyEx(mask.view(np.uint8), operation, disc(max(1, round(extent(mask, share))))).view(bool)


def patches(mask: np.ndarray) -> tuple[int, np.ndarray]:
    """Their count, with the rest as number 0, and each pixel's."""
    return cv2.connectedComponents(mask.view(np.uint8))


def bounds(mask: np.ndarray, margin: int = 0) -> tuple[slice, slice]:
    left, top, width, height = cv2.boundingRect(mask.view(np.uint8))
    return slice(max(top - margin, 0), top + height + margin), slice(max(left - margin, 0), left + width + margin)


def steepness(picture: np.ndarray) -> np.ndarray:
    picture = picture.astype(np.float32, copy=False)
    return largest(cv2.morphologyEx(picture, cv2.MORPH_GRADIENT, disc(1)).reshape(picture.shape))


def quantile(stack: np.ndarray, share: float, where: np.ndarray | None = None) -> np.ndarray:
    """Over the first axis, or over the entries of it that `where` marks. It is infinite where that marks none."""
    if stack.size > SORTED and stack.shape[1] > 1:
        strips = cut(stack.shape[1], 1 + stack.shape[1] * SORTED // stack.size)
        with ThreadPoolExecutor(THREADS) as pool:
            found = pool.map(lambda at: _quantile(stack[:, at], share, None if where is None else where[:, at]), strips)
            return np.concatenate(list(found))
    return _quantile(stack, share, where)


def _quantile(stack: np.ndarray, share: float, where: np.ndarray | None) -> np.ndarray:
    values = np.moveaxis(stack, 0, -1).astype(np.float32, order="C")
    if where is None:
        values.sort()
        return values[..., int(share * len(stack))]
    where = where.reshape(*where.shape, *[1] * (stack.ndim - where.ndim))
    values += np.moveaxis(np.where(where, np.float32(0), np.float32("inf")), 0, -1)
    values.sort()
    place = (share * where.sum(axis=0)).astype(int)
    return np.take_along_axis(values, place[..., None], axis=-1)[..., 0]


def resized(picture: np.ndarray, size: tuple[int, ...]) -> np.ndarray:
    """To this height and width."""
    if picture.shape[:2] == size[:2]:
        return picture
    channels = picture.shape[2:]
    # Halving is many times as quick as any other ratio.
    while all(have % 2 == 0 and have >= 2 * wanted for have, wanted in zip(picture.shape[:2], size, strict=False)):
        picture = cv2.resize(picture, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)
    how = cv2.INTER_AREA if size[0] < picture.shape[0] else cv2.INTER_LINEAR
    return cv2.resize(picture, size[1::-1], interpolation=how).reshape(*size[:2], *channels)


def coarse(picture: np.ndarray) -> np.ndarray:
    """On a grid of some COARSE² cells, in which a sensor's noise has averaged out."""
    scale = min(1.0, COARSE / extent(picture, 1))
    return resized(
        picture.astype(np.float32, copy=False), tuple(max(1, round(scale * size)) for size in picture.shape[:2])
    )


def regional(values: np.ndarray, share: float) -> np.ndarray:
    """The median over a square whose side is this share of the picture, of values from 0 to 60."""
    small = cv2.convertScaleAbs(np.maximum(coarse(values), 0), alpha=4)
    return resized(cv2.medianBlur(small, 1 + 2 * round(extent(small, share) / 2)).astype(np.float32) / 4, values.shape)


def softened(picture: np.ndarray) -> np.ndarray:
    return cv2.GaussianBlur(picture, (3, 3), 0).reshape(picture.shape)


def moved(picture: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """By (x, y) pixels."""
    if not shift.any():
        return picture
    affine = np.column_stack([np.eye(2), shift])
    return cv2.warpAffine(picture, affine, picture.shape[1::-1], borderMode=cv2.BORDER_REPLICATE).reshape(picture.shape)
