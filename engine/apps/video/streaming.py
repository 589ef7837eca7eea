"""`separate_frames`: background subtraction on any iterator of frames."""

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from ...runtimes.job import positive
from ..running import solver
from .background import Background


class Separated(NamedTuple):
    frame: np.ndarray
    background: np.ndarray  # float32, in the frame's units
    foreground: np.ndarray  # frame − background on the mask, and zero elsewhere
    mask: np.ndarray  # height × width, True on the foreground


def separate_frames(
    frames: Iterable[Any],
    *,
    fps: float = 25.0,
    hold: float = 60.0,
    threshold: float | None = None,
    white: float | None = None,
    tol: float = 1e-3,
    device: str | None = None,
    threads: int | None = None,
    client: Any = None,
) -> Iterator[Separated]:
    """Yield each frame's background and mask, in order, at most 128 frames behind the input.

    frames: arrays of height × width, or height × width × channels, from a camera that does not move.
    hold: seconds, at `fps`, after which something that stays becomes background.
    threshold: the least difference that is foreground, in the frames' units. By default it follows
        each pixel's noise.
    white: the value of white. By default 255 for uint8, and else judged from the first frame.
    """
    hold = positive("fps", fps) * positive("hold", hold)
    source = map(np.asarray, frames)
    first = next(source, None)
    if first is None:
        return
    if first.ndim not in (2, 3) or not first.size or first.dtype.kind not in "biuf":
        raise ValueError(
            f"a frame must be a real array of height × width (× channels), not {first.dtype} {first.shape}"
        )
    if white is None:
        top = float(np.abs(first.astype(float)).max())
        white = 255.0 if first.dtype == np.uint8 or 2 < top <= 275 else 1.0 if top <= 2 else top
        white = white if np.isfinite(top) else 1.0  # the frame is refused below
    unit, (height, width) = np.float32(positive("white", white) / 255), first.shape[:2]

    def flat(frame: np.ndarray) -> np.ndarray:
        if frame.shape != first.shape or not np.isfinite(frame).all():
            raise ValueError(
                f"every frame must be finite and of the first one's shape, {first.shape}; got {frame.shape}"
            )
        values = frame.reshape(height * width, -1).T.flatten()  # a copy: a camera may reuse its buffer
        return values if values.dtype == np.uint8 and unit == 1 else values.astype(np.float32) / unit

    def picture(values: np.ndarray) -> np.ndarray:
        return values.reshape(-1, height * width).T.reshape(first.shape)

    solve = solver(tol=tol, device=device, threads=threads, client=client)
    limit = None if threshold is None else positive("threshold", threshold) / float(unit)
    model = Background([(height, width)] * (first.size // (height * width)), solve, hold, limit, yuv=False)
    for run in model.separate(map(flat, chain([first], source))):
        for values, background, mask in zip(*run, strict=True):
            frame, background = picture(values if unit == 1 else values * unit), picture(background * unit)
            yield Separated(
                frame, background, (frame - background) * mask.reshape(height, width, *[1] * (first.ndim - 2)), mask
            )
