"""Frames of any size and depth, through the model, which sees them small, steady and in grey levels."""

import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext
from functools import partial
from itertools import islice
from typing import NamedTuple

import cv2
import numpy as np

from ...kernels.devices.cpu import one_blas_thread
from ...runtimes.job import one_of
from ..running import CONVEX_OPTIONS, Engine
from .background import FIRST_SAMPLE, MARGIN, Background
from .images import largest, moved, resized, shaped
from .low_rank import LowRank
from .masks import Task
from .plate import DIFFERENT
from .steady import Steady

AS_IT_IS, SCALED = 352 * 288, 320 * 240  # pixels: a frame above the first is modelled at the second
BLOCK, BLOCK_BYTES = 128, 250_000_000  # frames that are held together, unless they are large
DETAILED, DETAIL_MEMORY = 6, 12.0  # frames of a block that renew the fine detail, and the most that it averages
SOLVED = 256  # frames in a block of the method spcp
METHODS, SPCP_OPTIONS = ("plate", "spcp"), {"rank", "max_rank", "max_iter", "time_limit", *CONVEX_OPTIONS} - {"tol"}
FEW_FRAMES = 8
SHAKING = 0.5  # of a block's frames are shifted: the shift of some others will then have been missed
EXTREME = 0.5  # percent of the values at each end, such as hot pixels, that have no say in the range


class Levels(NamedTuple):
    """A value is black + unit × its grey level."""

    black: float = 0.0
    unit: float = 1.0

    @classmethod
    def of(cls, values: np.ndarray) -> "Levels":
        if values.dtype == np.uint8:
            return cls()
        low, high = np.percentile(values.astype(float), [EXTREME, 100 - EXTREME]).tolist()
        for white in (255, 1):  # bytes or fractions, stored as floats
            if low >= -0.1 * white and 0.2 * white < high <= 1.1 * white and values.dtype.kind in "fb":
                return cls(0.0, white / 255)
        black = max(2 * low - high, min(low, 0.0))  # a narrow range on a high pedestal is stretched
        return cls(black, (high - black) / 255 or 1.0)

    def values(self, grey: np.ndarray) -> np.ndarray:
        return grey if self == Levels() else grey * self.unit + self.black

    def bytes(self, picture: np.ndarray) -> np.ndarray:
        if picture.dtype == np.uint8 and self == Levels():
            return picture
        return cv2.addWeighted(picture, 1 / self.unit, picture, 0, -self.black / self.unit, dtype=cv2.CV_8U).reshape(
            picture.shape
        )


class Held(NamedTuple):
    frame: np.ndarray
    small: np.ndarray
    shift: np.ndarray  # of the small frame


class Parts(NamedTuple):
    """One frame's answer, still small, so that another thread can bring it to full size."""

    frame: np.ndarray
    small: np.ndarray  # the background, in grey levels
    small_mask: np.ndarray
    shift: np.ndarray
    detail: np.ndarray | None
    whole_detail: np.ndarray | None  # rounded, for frames of bytes
    levels: Levels

    def background(self) -> np.ndarray:
        """In the frame's units, as float32."""
        small = self.levels.values(self.small)
        if self.detail is None:
            return moved(small, self.shift)
        out = resized(small, self.frame.shape)
        out += self.detail
        return moved(out, self.shift * len(out) / len(small))

    def background_bytes(self) -> np.ndarray:
        """To be shown. Enlarging bytes takes a fraction of the time."""
        if self.whole_detail is None or self.levels != Levels():
            return self.levels.bytes(self.background())
        out = cv2.add(resized(self.levels.bytes(self.small), self.frame.shape), self.whole_detail, dtype=cv2.CV_8U)
        return moved(out.reshape(self.frame.shape), self.shift * len(out) / len(self.small))

    def mask(self) -> np.ndarray:
        """255 on the foreground. What a shaking camera shows beyond the scene's edge is none."""
        mask, (x, y) = self.small_mask * np.uint8(255), np.ceil(np.abs(self.shift)).astype(int) + self.shift.any()
        if x or y:
            inner = moved(mask, self.shift)[y : len(mask) - y, x : mask.shape[1] - x]
            mask = cv2.copyMakeBorder(inner, y, y, x, x, cv2.BORDER_REPLICATE)
        return cv2.threshold(resized(mask, self.frame.shape), 127, 255, cv2.THRESH_BINARY)[1]


def _parts(task: Task, held: Held, detail: np.ndarray | None, whole: np.ndarray | None, levels: Levels) -> Parts:
    return Parts(held.frame, *task(), held.shift, detail, whole, levels)


class Separator:
    sharpened: np.ndarray  # the plate for which the full-size detail was gathered

    def __init__(
        self,
        first: np.ndarray,
        levels: Levels,
        engine: Engine,
        hold: float,
        threshold: float | None,
        method: str = "plate",
    ) -> None:
        """Frames are height × width × channels. `hold` is in frames, and `threshold` in grey levels."""
        one_of("method", method, METHODS)
        if method != "spcp" and (given := sorted(SPCP_OPTIONS & set(engine.fixed))):
            raise ValueError(f"{given[0]} is for the method spcp; ask for that, or leave it out")
        self.model = (LowRank if method == "spcp" else Background)(engine, hold, threshold)
        pixels, self.levels, most = first.shape[0] * first.shape[1], levels, SOLVED if method == "spcp" else BLOCK
        # Idle BLAS threads spin, and the codecs need the cores. Only a whole solve is worth them.
        self.threads = nullcontext() if method == "spcp" else one_blas_thread
        self.scale = 1.0 if pixels <= AS_IT_IS else (pixels / SCALED) ** 0.5
        self.size = tuple(max(1, round(size / self.scale)) for size in first.shape[:2])
        self.block, self.steady = int(np.clip(BLOCK_BYTES // first.nbytes, BLOCK // 4, most)), Steady()
        self.detail: np.ndarray | None = None
        self.whole_detail: np.ndarray | None = None

    def held(self, frame: np.ndarray) -> Held:
        small = resized(frame, self.size)
        if self.levels != Levels():
            small = (small.astype(np.float32) - self.levels.black) / self.levels.unit
        shift = self.steady.of(small)
        return Held(frame, moved(small, -shift), shift)

    def _sharpen(self, frames: list[Held], backgrounds: np.ndarray) -> None:
        """What the background lacks for being small, from where these frames show it."""
        plate = self.model.plate
        if self.detail is None:
            self.detail, self.weight = np.zeros(frames[0].frame.shape, np.float32), np.zeros(self.size, np.float32)
        else:
            self.weight = self.weight * (largest(np.abs(plate - self.sharpened)) < DIFFERENT)
        self.sharpened = plate
        for each, background in zip(frames, backgrounds, strict=True):
            shown = ~shaped(self.model.mask(each.small, background, False), cv2.MORPH_DILATE, MARGIN)
            self.weight = np.minimum(self.weight + shown, DETAIL_MEMORY)
            fine = resized(self.levels.values(each.small.astype(np.float32)), each.frame.shape)
            np.subtract(moved(each.frame, -each.shift * self.scale), fine, out=fine)
            share = resized(shown / np.maximum(self.weight, 1), fine.shape)
            self.detail = cv2.blendLinear(fine, self.detail, share, 1 - share).reshape(fine.shape)
        self.whole_detail = np.rint(self.detail).astype(np.int16) if frames[0].frame.dtype == np.uint8 else None

    def foresee(self, coming: Iterable[Callable[[], np.ndarray]]) -> None:
        """Start from frames that are spread over those to come, of which there may be any number."""
        kept: dict[int, Held] = {}
        count, stride, rng = 0, 1, np.random.default_rng(0)
        due = 0
        for count, pixels in enumerate(coming, 1):
            if count > due:
                frame = self.held(pixels())
                kept[count] = (
                    frame
                    if self.scale > 1 and len(kept) % (2 * FIRST_SAMPLE // DETAILED) == 0
                    else frame._replace(frame=frame.small[:0])
                )
                due = (
                    count - 1 + int(rng.integers(1 + stride // 2, 2 * stride - stride // 2))
                )  # an even stride could match a periodic motion
            if len(kept) > 1.4 * FIRST_SAMPLE:
                kept, stride = dict(list(kept.items())[::2]), 2 * stride
        self.steady = Steady()
        with one_blas_thread:
            scene = self.model if isinstance(self.model, Background) else self.model.scene
            scene.begin(np.array([each.small for each in kept.values()]), count)
            if self.scale > 1 and scene is self.model:
                whole = [each for each in kept.values() if each.frame.size]
                self._sharpen(whole, scene.predict(np.array([each.small for each in whole]))[0])

    def separate(self, frames: Iterator[Held]) -> Iterator[Parts]:
        for task in self.tasks(frames):
            with self.threads:
                parts = task()
            yield parts

    def tasks(self, frames: Iterator[Held]) -> Iterator[Callable[[], Parts]]:
        """One for each frame, which any thread may run within `threads`."""
        count = 0
        while block := deque(islice(frames, self.block)):
            small = np.array([each.small for each in block])
            with self.threads:
                self.model.advance(small)
                if self.scale > 1:
                    some = slice(None, None, 1 + BLOCK // DETAILED)
                    self._sharpen(list(block)[some], self.model.backgrounds(small, some))
                tasks = self.model.separate(small, sum(bool(each.shift.any()) for each in block) > SHAKING * len(block))
            count += len(block)
            for task in tasks:
                yield partial(_parts, task, block.popleft(), self.detail, self.whole_detail, self.levels)
        if 0 < count < FEW_FRAMES:
            warnings.warn(
                f"{count} frame(s) are too few to tell background from foreground, so the masks are partial; "
                f"use {FEW_FRAMES} or more",
                stacklevel=2,
            )
