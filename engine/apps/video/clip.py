"""A clip in; background, foreground, mask and side-by-side videos and a report out."""

import time
import warnings
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from fractions import Fraction
from itertools import islice
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from ...data.cautions import ignoring
from ...formats.media.encoding import Encoder, planes
from ...formats.media.frames import Clip
from ...report.video import Log, video_page
from ..running import Engine
from .separator import Held, Levels, Parts, Separator

VIDEOS, STACKS = ("background", "foreground", "mask", "side_by_side"), ("background", "foreground", "mask")
GREY = 128  # beside the others the foreground stands on grey, where dark clothes show
RUN = 4  # frames that a thread hands over together
FORESEEN = 2.0  # times `hold`: what stays for most of that long is background anyway
JITTER = 0.1  # of a frame: timestamps so near the nominal rate are rounded ones


def _ahead(frames: Iterator[Held], count: int, pool: ThreadPoolExecutor) -> Iterator[Held]:
    """The same frames, decoded in the pool's one thread up to `count` before they are needed."""
    coming = deque(pool.submit(lambda: list(islice(frames, RUN))) for _ in range(count // RUN))
    while run := coming.popleft().result():
        coming.append(pool.submit(lambda: list(islice(frames, RUN))))
        yield from run


class Writer:
    def __init__(self, folder: Path, clip: Clip, rate: Fraction, masks: bool, stacks: bool, stack: ExitStack) -> None:
        self.encoders = [stack.enter_context(closing(Encoder(folder / f"{v}.mp4", rate, clip.aspect))) for v in VIDEOS]
        self.log, self.masks, self.stacks = Log(), folder / "masks" if masks else None, list[Any]()
        if self.masks:
            self.masks.mkdir()
        if stacks:
            from tifffile import TiffWriter

            self.stacks = [stack.enter_context(TiffWriter(folder / f"{name}.tif", bigtiff=True)) for name in STACKS]

    def write(self, parts: Parts, seconds: float) -> None:
        frame, background, mask = parts.frame, parts.background(), parts.mask()
        if self.stacks:
            whole = np.iinfo(frame.dtype) if frame.dtype.kind in "iu" else None
            behind = np.rint(background).clip(whole.min, whole.max) if whole else background
            for file, picture in zip(
                self.stacks, (behind.astype(frame.dtype), frame * (mask[..., None] > 0), mask), strict=True
            ):
                colour = picture.shape[2:] == (3,)
                file.write(
                    picture if colour else picture.reshape(mask.shape),
                    contiguous=True,
                    photometric="rgb" if colour else "minisblack",
                )
        frame, background = parts.levels.bytes(frame), parts.levels.bytes(background)
        on_black, on_grey = (cv2.copyTo(frame, mask, np.full_like(frame, level)) for level in (0, GREY))
        behind = planes(background)
        shown = [behind], [planes(on_black)], [planes(mask)], [planes(frame), behind, planes(on_grey)]
        for encoder, pictures in zip(self.encoders, shown, strict=True):
            encoder.write(pictures, seconds)
        if self.masks:
            cv2.imencode(".png", mask)[1].tofile(self.masks / f"{self.log.count:06d}.png")
        self.log.add(
            seconds,
            cv2.countNonZero(parts.small_mask.view(np.uint8)) / parts.small_mask.size,
            [frame, background, mask],
        )


def _timed(clip: Clip, separator: Separator, rate: Fraction, times: deque[float]) -> Iterator[Held]:
    """Each frame's time is put in `times` as it is decoded."""
    start = None
    for count, shot in enumerate(clip.shots()):
        start, nominal = shot.time if start is None else start, float(count / rate)
        own = nominal if shot.time is None or start is None or rate != clip.rate else shot.time - start
        times.append(nominal if abs(own - nominal) * rate < JITTER else own)
        yield separator.held(shot.pixels())


def separate_clip(
    clip: Clip,
    path: Path,
    folder: Path,
    engine: Engine,
    rate: Fraction | None = None,
    masks: bool = False,
    hold: float = 60.0,
    threshold: float | None = None,
    advance: Callable[[int], None] = lambda _: None,
) -> dict[str, Any]:
    """`rate` overrides the source's timestamps. Ctrl-C ends the videos where they are."""
    began, rate, interrupted = time.perf_counter(), rate or clip.rate or Fraction(25), True
    cv2.setNumThreads(1)  # the decoder, the model and the encoders are threads enough
    if clip.audio:
        warnings.warn(f"the audio of {path.name} is dropped: the videos that are written are silent", stacklevel=2)
    first = next(clip.shots()).pixels()
    deep = first.dtype != np.uint8
    separator = Separator(first, Levels.of(clip.glance() if deep else first), engine, hold * float(rate), threshold)
    with ignoring(".*"):  # the second reading says it all again
        separator.foresee(shot.pixels for shot in islice(clip.shots(), 1 + round(FORESEEN * hold * rate)))
    stacks = (deep or path.suffix.lower() in (".tif", ".tiff")) and clip.stack
    with ExitStack() as stack:
        writer, times, pending = Writer(folder, clip, rate, masks, stacks, stack), deque[float](), deque[Future[None]]()
        decoding, encoding = (stack.enter_context(ThreadPoolExecutor(1)) for _ in range(2))
        with suppress(KeyboardInterrupt):
            for parts in separator.separate(
                _ahead(_timed(clip, separator, rate, times), separator.block // 2, decoding)
            ):
                pending.append(encoding.submit(writer.write, parts, times.popleft()))
                advance(1)
                if len(pending) > separator.block // 2:
                    pending.popleft().result()
            interrupted = False
        for work in pending:
            work.result()
    if not writer.log.count:
        raise KeyboardInterrupt
    model, count = separator.model, writer.log.count
    facts = {
        "frames": count,
        "width": first.shape[1],
        "height": first.shape[0],
        "frame_rate": float(rate),
        "solves": model.solves,
        "rank": model.rank,
        "gap": model.gap,
        "interrupted": interrupted,
        "shaken": separator.steady.shaken,
        "panned": separator.steady.panned,
        "audio_dropped": clip.audio,
        "read": {
            "variable": path.name,
            "shape": [count, *first.shape],
            "type": first.dtype.name,
            "samples": "time",
            "missing": 0,
        },
    }
    files = [f"{name}.mp4" for name in VIDEOS[::-1]] + [f"{name}.tif" for name in STACKS] * stacks
    (folder / "report.html").write_text(video_page(path.name, facts, writer.log, files), encoding="utf-8")
    seconds = time.perf_counter() - began
    return {**facts, "seconds": seconds, "fps": count / seconds}
