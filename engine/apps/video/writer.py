"""The videos, masks and stacks of a clip. Frames are separated and drawn in a few threads, and written in order."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import cv2
import numpy as np

from ...formats.media.encoding import Encoder, Planes, cut_out, planes
from ...formats.media.frames import Clip
from ...report.video import Log
from .images import THREADS
from .separator import Parts

VIDEOS, STACKS = ("background", "foreground", "mask", "side_by_side"), ("background", "foreground", "mask")
BLACK, GREY = 16, 126  # video levels. Beside the others the foreground stands on grey, where dark clothes show
LEAST_WAITING, WAITING_BYTES = 4, 30_000_000  # of frames that are handed over and not yet written


class Drawn(NamedTuple):
    videos: list[list[Planes]]  # the panels of each of VIDEOS
    stacks: list[np.ndarray]
    shown: list[np.ndarray]  # the frame, its background and its mask, as bytes
    share: float  # of foreground


def _at_full_depth(parts: Parts, mask: np.ndarray) -> list[np.ndarray]:
    frame, background = parts.frame, parts.background()
    if frame.dtype.kind in "iu":
        background = np.rint(background).clip(np.iinfo(frame.dtype).min, np.iinfo(frame.dtype).max)
    return [background.astype(frame.dtype), frame * (mask[..., None] > 0), mask]


def _drawn(task: Callable[[], Parts], stacks: bool) -> Drawn:
    parts = task()
    frame, background, mask = parts.levels.bytes(parts.frame), parts.background_bytes(), parts.mask()
    whole, behind = planes(frame), planes(background)
    on_black, on_grey = cut_out(whole, mask, BLACK, GREY)
    videos = [[behind], [on_black], [planes(mask)], [whole, behind, on_grey]]
    share = np.count_nonzero(parts.small_mask) / parts.small_mask.size
    return Drawn(videos, _at_full_depth(parts, mask) if stacks else [], [frame, background, mask], share)


class Writer:
    def __init__(
        self, folder: Path, clip: Clip, rate: Fraction, masks: bool, stacks: bool, frame_bytes: int, stack: ExitStack
    ) -> None:
        self.encoders = [stack.enter_context(closing(Encoder(folder / f"{v}.mp4", rate, clip.aspect))) for v in VIDEOS]
        self.log, self.masks, self.stacks = Log(), folder / "masks" if masks else None, list[Any]()
        if self.masks:
            self.masks.mkdir()
        if stacks:
            from tifffile import TiffWriter

            self.stacks = [stack.enter_context(TiffWriter(folder / f"{name}.tif", bigtiff=True)) for name in STACKS]
        # The wide video is half of the encoding, so it has a thread of its own.
        self.drawing, self.wide, self.rest = (
            stack.enter_context(ThreadPoolExecutor(n)) for n in (max(THREADS - 1, 1), 1, 1)
        )
        self.pending, self.most = deque[Future[None]](), 2 * max(LEAST_WAITING, WAITING_BYTES // frame_bytes)

    def add(self, task: Callable[[], Parts], seconds: float) -> None:
        drawn = self.drawing.submit(_drawn, task, bool(self.stacks))
        self.pending.append(self.wide.submit(self._write_wide, drawn, seconds))
        self.pending.append(self.rest.submit(self._write_rest, drawn, seconds))
        self.wait(self.most)

    def wait(self, left: int = 0) -> None:
        while len(self.pending) > left:
            self.pending.popleft().result()

    def _write_wide(self, coming: Future[Drawn], seconds: float) -> None:
        self.encoders[-1].write(coming.result().videos[-1], seconds)

    def _write_rest(self, coming: Future[Drawn], seconds: float) -> None:
        drawn = coming.result()
        mask = drawn.shown[-1]
        for file, picture in zip(self.stacks, drawn.stacks, strict=True):
            colour = picture.shape[2:] == (3,)
            kind = "rgb" if colour else "minisblack"
            file.write(picture if colour else picture.reshape(mask.shape), contiguous=True, photometric=kind)
        for encoder, panels in zip(self.encoders[:-1], drawn.videos, strict=False):
            encoder.write(panels, seconds)
        if self.masks:
            cv2.imencode(".png", mask)[1].tofile(self.masks / f"{self.log.count:06d}.png")
        self.log.add(seconds, drawn.share, drawn.shown)
