"""A clip in; background, foreground, mask and side-by-side videos and a report out."""

import time
import warnings
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from fractions import Fraction
from itertools import islice
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from ...data.cautions import ignoring
from ...formats.media.frames import Clip
from ...report.video import video_page
from ..running import Engine
from .separator import Held, Levels, Separator
from .writer import STACKS, VIDEOS, Writer

RUN = 4  # frames that a thread hands over together
FORESEEN = 2.0  # times `hold`: what stays for most of that long is background anyway
JITTER = 0.1  # of a frame: timestamps so near the nominal rate are rounded ones


def _ahead(frames: Iterator[Held], count: int, pool: ThreadPoolExecutor) -> Iterator[Held]:
    """The same frames, decoded in the pool's one thread up to `count` before they are needed."""
    coming = deque(pool.submit(lambda: list(islice(frames, RUN))) for _ in range(count // RUN))
    while run := coming.popleft().result():
        coming.append(pool.submit(lambda: list(islice(frames, RUN))))
        yield from run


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
    method: str = "plate",
) -> dict[str, Any]:
    """`rate` overrides the source's timestamps. Ctrl-C ends the videos where they are."""
    began, rate, interrupted = time.perf_counter(), rate or clip.rate or Fraction(25), True
    cv2.setNumThreads(1)  # the decoder, the model and the encoders are threads enough
    if clip.audio:
        warnings.warn(f"the audio of {path.name} is dropped: the videos that are written are silent", stacklevel=2)
    first = next(clip.shots()).pixels()
    deep = first.dtype != np.uint8
    levels = Levels.of(clip.glance() if deep else first)
    separator = Separator(first, levels, engine, hold * float(rate), threshold, method)
    with ignoring(".*"):  # the second reading says it all again
        coming = islice((clip.skim or clip.shots)(), 1 + round(FORESEEN * hold * rate))
        separator.foresee(shot.pixels for shot in coming)
    stacks = (deep or path.suffix.lower() in (".tif", ".tiff")) and clip.stack
    with ExitStack() as stack:
        stack.enter_context(separator.threads)
        writer, times = Writer(folder, clip, rate, masks, stacks, first.nbytes, stack), deque[float]()
        decoding = stack.enter_context(ThreadPoolExecutor(1))
        with suppress(KeyboardInterrupt):
            for task in separator.tasks(_ahead(_timed(clip, separator, rate, times), separator.block // 2, decoding)):
                writer.add(task, times.popleft())
                advance(1)
            interrupted = False
        writer.wait()
    if not writer.log.count:
        raise KeyboardInterrupt
    model, count = separator.model, writer.log.count
    facts = {
        "frames": count,
        "width": first.shape[1],
        "height": first.shape[0],
        "frame_rate": float(rate),
        "method": method,
        "solves": model.solves,
        "rank": model.rank,
        "gap": model.gap,
        "unconverged": getattr(model, "unconverged", False),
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
