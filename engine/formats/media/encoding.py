"""Frames out, as video."""

from fractions import Fraction
from functools import lru_cache
from pathlib import Path
from typing import Any

import cv2
import numpy as np

CLOCK = 90_000  # ticks a second, in which the usual frame rates are whole
Planes = np.ndarray  # Y, U and V in 4:2:0, one after the other, with the picture's width
NEUTRAL = 128  # U and V of grey


def _apart(picture: Planes) -> list[np.ndarray]:
    height, width = len(picture) * 2 // 3, picture.shape[1]
    return [picture[:height], *picture[height:].reshape(2, height // 2, width // 2)]


def _even(picture: np.ndarray) -> np.ndarray:
    """H.264 needs even sizes, so an odd one repeats its last row or column."""
    below, right = (size % 2 for size in picture.shape[:2])
    return cv2.copyMakeBorder(picture, 0, below, 0, right, cv2.BORDER_REPLICATE) if below or right else picture


@lru_cache(4)
def _grey(height: int, width: int, level: int) -> Planes:
    return np.repeat(np.array([level, level, NEUTRAL], np.uint8), height * width // 2).reshape(-1, width)


def planes(picture: np.ndarray) -> Planes:
    """Of grey or RGB bytes."""
    picture = _even(picture)
    height, width = picture.shape[:2]
    if picture.size > height * width:
        return cv2.cvtColor(picture, cv2.COLOR_RGB2YUV_I420)
    out = np.full((height * 3 // 2, width), NEUTRAL, np.uint8)
    cv2.convertScaleAbs(picture, out[:height], 219 / 255, 16)  # video levels run from 16 to 235
    return out


def cut_out(picture: Planes, mask: np.ndarray, *levels: int) -> list[Planes]:
    """What the mask marks of the picture, on a grey of each of these video levels."""
    mask = _even(mask)
    if not mask.any():
        return [_grey(*mask.shape, level) for level in levels]
    half = mask[::2, ::2].ravel()
    marked = np.concatenate([mask.ravel(), half, half]).reshape(picture.shape)
    return [cv2.copyTo(picture, marked, _grey(*mask.shape, level).copy()) for level in levels]


def _side_by_side(pictures: list[Planes]) -> Planes:
    if len(pictures) == 1:
        return pictures[0]
    out = np.empty((len(pictures[0]), sum(picture.shape[1] for picture in pictures)), np.uint8)
    for target, *panels in zip(_apart(out), *map(_apart, pictures), strict=True):
        np.concatenate(panels, axis=1, out=target)
    return out


class Encoder:
    """H.264 in MP4 with its index first, which every browser plays."""

    def __init__(self, path: Path, rate: Fraction, aspect: Fraction | None) -> None:
        import av

        self.container, self.rate = av.open(f"file:{path}", "w", options={"movflags": "+faststart"}), rate
        self.stream: Any = self.container.add_stream("libx264", rate, options={"preset": "ultrafast", "qp": "22"})
        context = self.stream.codec_context
        context.thread_count, context.colorspace, context.color_range = 1, 6, 1  # BT.601, limited range
        context.time_base = self.stream.time_base = Fraction(1, CLOCK)
        self.tick, self.step = -1, round(CLOCK / rate)
        if aspect:
            context.sample_aspect_ratio = aspect

    def _mux(self, frame: Any) -> None:
        for packet in self.stream.encode(frame):
            packet.duration = self.step  # only the last frame's counts
            self.container.mux(packet)

    def write(self, pictures: list[Planes], seconds: float) -> None:
        """Side by side."""
        import av

        frame = av.VideoFrame.from_numpy_buffer(_side_by_side(pictures), "yuv420p")
        tick = max(self.tick + 1, round(seconds * CLOCK))
        if self.tick < 0:
            self.stream.width, self.stream.height = frame.width, frame.height
        else:
            self.step = tick - self.tick
        frame.pts, frame.time_base, self.tick = tick, Fraction(1, CLOCK), tick
        self._mux(frame)

    def close(self) -> None:
        if self.tick >= 0:
            self._mux(None)
        self.container.close()
