"""`separate_frames`: background subtraction on any iterator of frames."""

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from ...runtimes.job import positive
from ..running import Engine
from .separator import Levels, Separator


class Separated(NamedTuple):
    frame: np.ndarray
    background: np.ndarray  # float32, in the frame's units
    foreground: np.ndarray  # frame − background on the mask, and zero elsewhere
    mask: np.ndarray  # height × width, True on the foreground


def separate_frames(
    frames: Iterable[Any],
    *,
    method: str = "plate",
    fps: float = 25.0,
    hold: float = 60.0,
    threshold: float | None = None,
    white: float | None = None,
    tol: float | None = None,
    lam_l: float | None = None,
    lam_s: float | None = None,
    solver: str | None = None,
    penalty: Any = None,
    max_rank: int | None = None,
    max_iter: int | None = None,
    time_limit: float | None = None,
    device: str | None = None,
    threads: int | None = None,
    client: Any = None,
) -> Iterator[Separated]:
    """Yield each frame's background and mask, in order, a block of frames behind the input.

    frames: arrays of height × width, or height × width × channels, from a camera that may shake but does not pan.
    method: "plate" finds the empty scene. "spcp" adds L of `decompose` to it, 256 frames at a time.
    hold: seconds, at `fps`, after which something that stays becomes background.
    threshold: the least difference that is foreground, in the frames' units. By default it follows
        each pixel's noise.
    white: the value of white. By default 255 for uint8, and else judged from the first frame.
    tol: learn a background that goes round by `decompose`, proved to this gap, and not by `fit`. With "spcp", its gap.
    lam_l, lam_s, solver, penalty, max_rank, max_iter, time_limit: for "spcp", as in `decompose`, on grey levels of 255.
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
    if not np.isfinite(first).all():
        raise ValueError("every frame must be finite")
    levels = Levels.of(first) if white is None else Levels(0.0, positive("white", white) / 255)

    def own(frame: np.ndarray) -> np.ndarray:
        if frame.shape != first.shape or not (frame.dtype.kind != "f" or np.isfinite(frame).all()):
            raise ValueError(
                f"every frame must be finite and of the first one's shape, {first.shape}; got {frame.shape}"
            )
        # A copy: a camera may reuse its buffer.
        return np.array(
            np.atleast_3d(frame), np.uint8 if first.dtype == np.uint8 and levels == Levels() else np.float32, order="C"
        )

    given = {"tol": tol, "device": device, "threads": threads, "client": client}
    given |= {"lam_l": lam_l, "lam_s": lam_s, "solver": solver, "penalty": penalty}
    given |= {"max_rank": max_rank, "max_iter": max_iter, "time_limit": time_limit}
    engine = Engine(**{name: value for name, value in given.items() if value is not None})
    limit = None if threshold is None else positive("threshold", threshold) / levels.unit
    separator = Separator(own(first), levels, engine, hold, limit, method)
    for parts in separator.separate(separator.held(own(frame)) for frame in chain([first], source)):
        background, mask = parts.background().copy(), parts.mask() > 0
        foreground = (parts.frame - background) * mask[..., None]
        shape = first.shape
        yield Separated(parts.frame.reshape(shape), background.reshape(shape), foreground.reshape(shape), mask)
