"""A clip in; background, foreground, mask and side-by-side videos and a report out."""

import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from fractions import Fraction
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np

from ...formats.encoding import Encoder, beside, to_rgb
from ...formats.frames import Clip, Planes, planes
from ...report.applications import video_page
from ..running import Solve
from .background import BLOCK, RUN, Background

VIDEOS = ("background", "foreground", "mask", "side_by_side")
GREY = np.uint8(128)  # beside the others the foreground stands on grey, where dark clothes show
SHOWN, POINTS = 4, 2000  # frames in the report, and the most points of its chart


def _ahead(frames: Iterator[Planes], pool: ThreadPoolExecutor) -> Iterator[Planes]:
    """The same frames, decoded in the pool's one thread up to a block before they are needed."""
    coming = deque(pool.submit(lambda: list(islice(frames, RUN))) for _ in range(BLOCK // RUN))
    while run := coming.popleft().result():
        coming.append(pool.submit(lambda: list(islice(frames, RUN))))
        yield from run


class Writer:
    """Encodes runs of frames, and keeps a bounded sample of them for the report."""

    def __init__(self, folder: Path, model: Background, encoders: list[Encoder], masks: bool) -> None:
        self.model, self.encoders, self.count = model, encoders, 0
        self.masks = folder / "masks" if masks else None
        if self.masks:
            self.masks.mkdir()
        sizes = np.diff(model.edges)
        self.black = np.repeat(np.array([16, 128, 128] if len(sizes) > 1 else [0], np.uint8), sizes)
        self.shown: dict[int, list[Planes]] = {}
        self.shares: dict[int, float] = {}
        self.stride = 1

    def write(self, frames: np.ndarray, backgrounds: np.ndarray, masks: np.ndarray) -> None:
        from PIL import Image

        for frame, background, covered, mask in zip(frames, backgrounds, self.model.cover(masks), masks, strict=True):
            background += 0.5
            # np.where is far slower than this arithmetic.
            cut_out = [(frame - backdrop) * covered.view(np.uint8) + backdrop for backdrop in (self.black, GREY)]
            flat = frame, np.clip(background, 0, 255, out=background).astype(np.uint8), *cut_out
            source, behind, on_black, on_grey = map(self.model.planes, flat)
            three, white = [source, behind, on_grey], mask.view(np.uint8) * np.uint8(255)
            for encoder, picture in zip(self.encoders, (behind, on_black, [white], beside(three)), strict=True):
                encoder.write(picture)
            if self.masks:
                Image.fromarray(white).save(self.masks / f"{self.count:06d}.png", compress_level=1)
            self._note(three, np.count_nonzero(mask) / mask.size)
            self.count += 1

    def _note(self, three: list[Planes], share: float) -> None:
        if self.count % self.stride == 0:
            self.shares[self.count] = share
            if len(self.shares) > POINTS:
                self.shares, self.stride = dict(list(self.shares.items())[::2]), 2 * self.stride
        step = 2 ** max(0, (self.count // SHOWN).bit_length() - 1)  # between SHOWN and twice as many are kept
        if self.count % step == 0:
            self.shown = {i: kept for i, kept in self.shown.items() if i % step == 0}
            self.shown[self.count] = [[plane.copy() for plane in picture] for picture in three]


def separate_clip(
    clip: Clip,
    name: str,
    folder: Path,
    solve: Solve,
    size: tuple[int, int] | None = None,
    grey: bool = False,
    masks: bool = False,
    hold: float = 60.0,
    threshold: float | None = None,
    advance: Callable[[int], None] = lambda _: None,
) -> dict[str, Any]:
    """Ctrl-C ends the videos where they are."""
    began, rate, interrupted = time.perf_counter(), clip.rate or Fraction(25), True
    with ExitStack() as stack:
        decoding = stack.enter_context(ThreadPoolExecutor(1))
        frames = _ahead(planes(clip, size, grey), decoding)
        first = next(frames, None)
        if first is None:
            raise ValueError(f"{name} holds no frames")
        model = Background([p.shape for p in first], solve, hold * float(rate), threshold, yuv=True)
        encoders = [stack.enter_context(closing(Encoder(folder / f"{v}.mp4", rate, clip.aspect))) for v in VIDEOS]
        writer, encoding = Writer(folder, model, encoders, masks), stack.enter_context(ThreadPoolExecutor(1))
        pending: deque[Future[None]] = deque()
        with suppress(KeyboardInterrupt):
            for run in model.separate(np.concatenate([p.ravel() for p in f]) for f in chain([first], frames)):
                pending.append(encoding.submit(writer.write, *run))
                advance(len(run[0]))
                if len(pending) > BLOCK // RUN:
                    pending.popleft().result()
            interrupted = False
        for work in pending:
            work.result()
    if not writer.count:
        raise KeyboardInterrupt
    facts = {
        "frames": writer.count,
        "width": first[0].shape[1],
        "height": first[0].shape[0],
        "frame_rate": float(rate),
        "solves": model.blocks,
        "rank": model.rank,
        "gap": model.worst_gap,
        "interrupted": interrupted,
    }
    shown = {i: [to_rgb(picture) for picture in three] for i, three in writer.shown.items()}
    (folder / "report.html").write_text(video_page(name, facts, shown, writer.shares), encoding="utf-8")
    seconds = time.perf_counter() - began
    return {**facts, "seconds": seconds, "fps": writer.count / seconds}
