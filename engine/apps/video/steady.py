"""How far a shaking camera has moved each frame."""

import warnings

import cv2
import numpy as np

from .images import brightness, extent

GRID, CORNER = 8, 2e-4  # one corner is tracked in each cell of a grid of this side, if it is at least so sharp
FEWEST, AGREEING, WITHIN = 12, 0.6, 0.4  # of the corners, this share must move alike, to within so many pixels
STILL = 0.25  # pixels: a smaller shift is noise
PAN = 0.08  # of the picture: a larger one is no shaking


class Steady:
    def __init__(self) -> None:
        self.anchor: np.ndarray | None = None
        self.corners, self.shift = np.zeros((0, 2), np.float32), np.zeros(2)
        self.shaken, self.panned = 0, False

    def _set(self, grey: np.ndarray) -> None:
        sharpness, corners = cv2.cornerMinEigenVal(grey, 5), []
        for rows in np.array_split(np.arange(grey.shape[0])[4:-4], GRID):
            for columns in np.array_split(np.arange(grey.shape[1])[4:-4], GRID):
                cell = sharpness[np.ix_(rows, columns)]
                if cell.max(initial=0) > CORNER:
                    y, x = np.unravel_index(cell.argmax(), cell.shape)
                    corners.append((columns[x], rows[y]))
        self.anchor, self.corners, self.shift = grey, np.array(corners, np.float32), np.zeros(2)

    def of(self, frame: np.ndarray) -> np.ndarray:
        """(x, y) from the first frame. What covers much of the picture outvotes nothing: the last shift then stands."""
        grey = cv2.convertScaleAbs(brightness(frame))
        if self.anchor is None:
            self._set(grey)
        elif len(self.corners) >= FEWEST:
            guess = (self.corners + self.shift).astype(np.float32)
            options = {
                "winSize": (11, 11),
                "maxLevel": 2,
                "flags": cv2.OPTFLOW_USE_INITIAL_FLOW,
                "criteria": (3, 8, 0.03),
            }
            moves = cv2.calcOpticalFlowPyrLK(self.anchor, grey, self.corners, guess, **options)[0] - self.corners  # type: ignore[call-overload]
            middle = np.median(moves, axis=0)
            if np.mean(np.abs(moves - middle).max(axis=1) < WITHIN) > AGREEING:
                self.shift = middle.astype(float) * (np.abs(middle).max() > STILL)
            if np.abs(self.shift).max() > max(extent(grey, PAN), 6):
                if not self.panned:
                    warnings.warn(
                        "the camera pans, so the masks will be poor: the background must stay in place", stacklevel=2
                    )
                self.panned = True
                self._set(grey)
        self.shaken += bool(self.shift.any())
        return self.shift
