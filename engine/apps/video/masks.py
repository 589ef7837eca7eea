"""Shapes in stacks of foreground masks (frames × height × width)."""

import numpy as np


def neighbours(masks: np.ndarray) -> np.ndarray:
    """How many of each pixel's 3×3 neighbourhood are set."""
    count = masks.view(np.uint8)
    for axis in (1, 2):
        padded = np.concatenate([count.take([0], axis), count, count.take([-1], axis)], axis).swapaxes(0, axis)
        count = (padded[:-2] + padded[1:-1] + padded[2:]).swapaxes(0, axis)
    return count


def tidied(masks: np.ndarray) -> np.ndarray:
    """Without specks and pinholes. Corners and edges stay where they are."""
    count = neighbours(masks)
    return (count >= 6) | (masks & (count >= 4))


def grown(masks: np.ndarray, pixels: int) -> np.ndarray:
    for _ in range(pixels):
        masks = neighbours(masks) > 0
    return masks


def _steepness(image: np.ndarray, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    height, width = image.shape
    down = image[np.minimum(y + 1, height - 1), x].astype(np.float32) - image[np.maximum(y - 1, 0), x]
    across = image[y, np.minimum(x + 1, width - 1)].astype(np.float32) - image[y, np.maximum(x - 1, 0)]
    return np.abs(down) + np.abs(across)


def objects_and_ghosts(mask: np.ndarray, frame: np.ndarray, background: np.ndarray) -> np.ndarray:
    """One frame's mask, with its holes filled, as two: the patches whose outline is in the frame, and
    those whose outline is in the background. The latter are ghosts of something that has left.

    A patch with the same outline in both is neither: it is a change of light.
    """
    from scipy import ndimage

    out = np.zeros((2, *mask.shape), bool)
    if not mask.any():
        return out
    rows, columns = (np.flatnonzero(mask.any(axis)) for axis in (1, 0))
    top, left = max(0, rows[0] - 1), max(0, columns[0] - 1)
    box = np.s_[top : rows[-1] + 2, left : columns[-1] + 2]
    filled = ndimage.label(~mask[box])[0]
    holes = np.bincount(filled.ravel()) < 0.02 * mask.size
    holes[np.concatenate([filled[0], filled[-1], filled[:, 0], filled[:, -1]])], holes[0] = False, True
    patches, count = ndimage.label(holes[filled])
    y, x = np.nonzero((patches > 0) & (neighbours(patches[None] > 0)[0] < 9))
    here, there = (np.bincount(patches[y, x], _steepness(i, y + top, x + left), count + 1) for i in (frame, background))
    out[0][box], out[1][box] = (here > 1.3 * there)[patches], (here < 0.6 * there)[patches]
    return out
