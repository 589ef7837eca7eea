"""Frames out, as video."""

from fractions import Fraction
from pathlib import Path
from typing import Any

import cv2
import numpy as np

CLOCK = 90_000  # ticks a second, in which the usual frame rates are whole
Planes = list[np.ndarray]  # Y, U and V in 4:2:0


def planes(picture: np.ndarray) -> Planes:
    """Of grey or RGB bytes. H.264 needs even sizes, so an odd one repeats its last row or column."""
    height, width = (size + size % 2 for size in picture.shape[:2])
    if (height, width) != picture.shape[:2]:
        picture = cv2.copyMakeBorder(picture, 0, picture.shape[0] % 2, 0, picture.shape[1] % 2, cv2.BORDER_REPLICATE)
    if picture.size == height * width:  # video levels run from 16 to 235
        flat = np.full((height // 2, width // 2), 128, np.uint8)
        return [cv2.convertScaleAbs(picture, alpha=219 / 255, beta=16).reshape(height, width), flat, flat]
    packed = cv2.cvtColor(picture, cv2.COLOR_RGB2YUV_I420)
    return [packed[:height], *packed[height:].reshape(2, height // 2, width // 2)]


def cut_out(picture: Planes, mask: np.ndarray, *levels: int) -> list[Planes]:
    """What the mask marks of the picture, on a grey of each of these video levels."""
    luma, *colours = picture
    mask = cv2.copyMakeBorder(mask, 0, mask.shape[0] % 2, 0, mask.shape[1] % 2, cv2.BORDER_REPLICATE)
    half = np.ascontiguousarray(mask[::2, ::2])
    colours = [cv2.copyTo(plane, half, np.full_like(plane, 128)) for plane in colours]
    return [[cv2.copyTo(luma, mask, np.full_like(luma, level)), *colours] for level in levels]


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

        parts = [row[0] if len(row) == 1 else np.hstack(row) for row in zip(*pictures, strict=True)]
        frame = av.VideoFrame.from_numpy_buffer(
            np.concatenate([p.ravel() for p in parts]).reshape(-1, parts[0].shape[1]), "yuv420p"
        )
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
