"""Planes out: as RGB, side by side, and as video."""

from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from .frames import Planes


def _even(frame: Planes) -> Any:
    """An av.VideoFrame in yuv420p. H.264 needs even sizes, so an odd one repeats its last row or column."""
    import av

    luma = frame[0]
    if luma.shape[0] % 2 or luma.shape[1] % 2:
        luma = np.pad(luma, [(0, size % 2) for size in luma.shape], "edge")
    if len(frame) == 1:  # video levels run from 16 to 235
        parts = [
            ((luma.ravel() * np.uint16(219) + np.uint16(16 * 255 + 127)) // 255).astype(np.uint8),
            np.full(luma.size // 2, 128, np.uint8),
        ]
    else:
        parts = [plane.ravel() for plane in (luma, *frame[1:])]
    return av.VideoFrame.from_numpy_buffer(np.concatenate(parts).reshape(-1, luma.shape[1]), "yuv420p")


def to_rgb(frame: Planes) -> np.ndarray:
    height, width = frame[0].shape
    return frame[0] if len(frame) == 1 else _even(frame).to_ndarray(format="rgb24")[:height, :width]


def beside(frames: list[Planes]) -> Planes:
    padded = [[np.pad(f[0], [(0, 0), (0, 1)], "edge") if f[0].shape[1] % 2 else f[0], *f[1:]] for f in frames]
    return [np.hstack(row) for row in zip(*padded, strict=True)]


class Encoder:
    """H.264 in MP4 with its index first, which every browser plays."""

    def __init__(self, path: Path, rate: Fraction, aspect: Fraction | None) -> None:
        import av

        self.container = av.open(f"file:{path}", "w", options={"movflags": "+faststart"})
        self.stream: Any = self.container.add_stream("libx264", rate, options={"preset": "ultrafast", "qp": "22"})
        context, self.count = self.stream.codec_context, 0
        context.thread_count, context.colorspace, context.color_range = 1, 6, 1  # BT.601, limited range
        if aspect:
            context.sample_aspect_ratio = aspect

    def write(self, planes: Planes) -> None:
        frame = _even(planes)
        if not self.count:
            self.stream.width, self.stream.height = frame.width, frame.height
        frame.pts, self.count = self.count, self.count + 1
        self.container.mux(self.stream.encode(frame))

    def close(self) -> None:
        if self.count:
            self.container.mux(self.stream.encode())
        self.container.close()
