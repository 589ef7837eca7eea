"""How far a shaking camera has moved each frame."""

import warnings
from itertools import takewhile

import cv2
import numpy as np

from .images import brightness, extent, moved, smoothed, softened

AROUND, STEEPEST = 9, 8.0  # a frame is matched by its contrast within this square, cut so that no one object dominates
GRID, ALIKE = 8, 0.45  # a cell of a grid of this side votes if it correlates so well, shifted or not
CLEARLY = 0.1  # and if the shift makes this much difference: along a straight line it makes none
# Cells that vote (twice as many for a pan), and the share of them that a shift must improve.
FEWEST, AGREEING = 10, 0.75
CANDIDATES = 8  # shifts that are tried, as a moving pattern may correlate better than the scene
STILL = 0.3  # pixels: a smaller shift is noise
UNMOVED = 0.65  # of the probes, of each direction, show that the camera is at rest
RENEWAL = 4  # misses after which the probes are taken anew, as the light has changed
PAN, SEARCHED = 0.08, 0.16  # of the picture: a larger shift is no shaking, and none is sought beyond the second


def _contrast(frame: np.ndarray) -> np.ndarray:
    grey = frame.dtype == np.uint8 and frame.shape[2] == 3
    level = softened(cv2.cvtColor(frame, cv2.COLOR_RGB2GRAY).astype(np.float32) if grey else brightness(frame))
    return np.clip(level - cv2.blur(level, (AROUND, AROUND)), -STEEPEST, STEEPEST)


def _cells(values: np.ndarray) -> np.ndarray:
    whole = values[: len(values) // GRID * GRID or None, : values.shape[1] // GRID * GRID or None]
    return cv2.resize(whole, (GRID, GRID), interpolation=cv2.INTER_AREA)


def _vertex(before: float, top: float, after: float) -> float:
    return 0.5 * (after - before) / max(2 * top - before - after, 1e-9)


def _is_pan(shift: np.ndarray, picture: np.ndarray) -> bool:
    return bool(np.abs(shift).max() > max(extent(picture, PAN), AROUND))


class _Probes:
    """The steepest pixel across and down in each cell of a frame. A shift changes most of one set or the other."""

    def __init__(self, frame: np.ndarray) -> None:
        level, (height, width) = self._level(frame).astype(np.float32), (size // GRID for size in frame.shape[:2])
        slopes = np.abs([cv2.Sobel(level, -1, *order, scale=1 / 8) for order in ((1, 0), (0, 1))])
        cells = slopes[:, : GRID * height, : GRID * width].reshape(2, GRID, height, GRID, width).swapaxes(2, 3)
        cells = cells.reshape(2, GRID, GRID, -1)
        down, across = np.divmod(cells.argmax(axis=-1), width)
        self.at = down + height * np.arange(GRID)[:, None], across + width * np.arange(GRID)
        self.values, self.allowed = level[self.at], STILL * cells.max(axis=-1)

    @staticmethod
    def _level(frame: np.ndarray) -> np.ndarray:
        return frame[..., frame.shape[2] // 2]

    def unmoved(self, frame: np.ndarray) -> bool:
        same = np.abs(self._level(frame)[self.at] - self.values) < self.allowed
        return bool(same.mean(axis=(1, 2)).min() > UNMOVED)


class Steady:
    at_rest: np.ndarray | None = None  # how well each cell matched when the camera was last seen at rest
    probes: _Probes  # of that frame

    def __init__(self) -> None:
        self.anchor: np.ndarray | None = None
        self.shift, self.shaken, self.panned = np.zeros(2), 0, False
        self.misses = 0  # frames at rest that the probes did not know for such

    def _spectrum(self, contrast: np.ndarray) -> np.ndarray:
        pads = (cv2.getOptimalDFTSize(size) - size for size in contrast.shape)
        return cv2.dft(np.pad(contrast, [(0, pad) for pad in pads]))

    def _set(self, contrast: np.ndarray) -> None:
        even = contrast / (smoothed(contrast * contrast, 1 / GRID) + 1)  # or the busiest part would outvote the rest
        self.anchor, self.spectrum, self.shift = contrast, self._spectrum(even), np.zeros(2)
        self.energy, self.at_rest = _cells(contrast * contrast), None

    def _alike(self, contrast: np.ndarray) -> np.ndarray:
        """Its correlation with the anchor, in each cell."""
        return _cells(self.anchor * contrast) / np.sqrt(self.energy * _cells(contrast * contrast) + 1)

    def _peaks(self, contrast: np.ndarray) -> list[np.ndarray]:
        """The shifts at which the frame correlates best with the anchor."""
        surface = cv2.idft(
            cv2.mulSpectrums(self._spectrum(contrast), self.spectrum, 0, conjB=True), flags=cv2.DFT_REAL_OUTPUT
        )
        steps = np.arange(-(reach := 2 + round(extent(contrast, SEARCHED))), reach + 1)
        near = surface.take(steps, axis=0, mode="wrap").take(steps, axis=1, mode="wrap")
        inner = np.where(near >= cv2.dilate(near, np.ones((3, 3))), near, -np.inf)[1:-1, 1:-1]
        places = np.transpose(np.unravel_index(np.argsort(-inner, axis=None)[:CANDIDATES], inner.shape)) + 1
        return [
            np.array([steps[x] + _vertex(*near[y, x - 1 : x + 2]), steps[y] + _vertex(*near[y - 1 : y + 2, x])], float)
            for y, x in places
        ]

    def _is_the_cameras(self, contrast: np.ndarray, still: np.ndarray, shift: np.ndarray) -> bool:
        """Whether it helps all over the picture, as an object's does not."""
        shifted = self._alike(moved(contrast, -shift))
        voting = (np.maximum(still, shifted) > ALIKE) & (np.abs(shifted - still) > CLEARLY)
        return bool(
            voting.sum() >= FEWEST * (1 + _is_pan(shift, contrast)) and np.mean((shifted > still)[voting]) > AGREEING
        )

    def of(self, frame: np.ndarray) -> np.ndarray:
        """(x, y) from the first frame."""
        if self.at_rest is not None and self.probes.unmoved(frame):
            return self.shift
        contrast = _contrast(frame)
        if self.anchor is None or min(contrast.shape) < 4 * GRID:
            self._set(contrast)
            return self.shift
        still = self._alike(contrast)
        # A shift would have spoilt the match in many cells since the camera was last seen at rest. So most frames
        # need no search.
        if self.at_rest is not None and np.count_nonzero(still < self.at_rest - CLEARLY) < AGREEING * FEWEST:
            self.misses += 1
            if self.misses % RENEWAL == 0:
                self.probes = _Probes(frame)
            return self.shift
        moves = takewhile(lambda shift: np.abs(shift).max() > STILL, self._peaks(contrast))
        # A repeating pattern fits at many shifts, so only the best of all may be a pan.
        tried = [shift for rank, shift in enumerate(moves) if not (rank and _is_pan(shift, contrast))]
        self.shift = next((shift for shift in tried if self._is_the_cameras(contrast, still, shift)), np.zeros(2))
        self.at_rest = None if self.shift.any() else still
        if self.at_rest is not None:
            self.probes = _Probes(frame)
        self.shaken += bool(self.shift.any())
        if _is_pan(self.shift, contrast):
            if not self.panned:
                warnings.warn(
                    "the camera pans, so the masks will be poor: the background must stay in place", stacklevel=2
                )
            self.panned = True
            self._set(contrast)
        return self.shift
