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
    """Split each frame of a video into its background and its foreground, in one pass.

    The answers come in order, a block of frames behind the input.

    Parameters
    ----------
    frames : iterable of arrays
        Each is height × width, or height × width × channels. The camera may shake, but must not pan.
    method : {"plate", "spcp"}, default "plate"
        "plate" finds the empty scene. "spcp" adds the L of :func:`decompose` to that, for 256 frames at a time.
    fps : float, default 25
        The frames in a second.
    hold : float, default 60
        The seconds after which something that stays becomes background.
    threshold : float, optional
        The least difference that is foreground, in the frames' units. By default it follows each pixel's noise.
    white : float, optional
        The value of white. By default it is 255 for uint8, and is otherwise judged from the first frame.
    tol : float, optional
        With "spcp", the gap to prove. With "plate", a background that moves in a cycle is then learnt by
        :func:`decompose` to this gap, and not by :func:`fit`.
    lam_l, lam_s, solver, penalty, max_rank, max_iter, time_limit : optional
        For "spcp", as in :func:`decompose`, on grey levels of up to 255.
    device, threads, client : optional
        Where the solves run, as in :func:`decompose`.

    Yields
    ------
    tuple
        A named tuple of the ``frame``, its ``background``, its ``foreground`` and its boolean ``mask``.

    Examples
    --------
    >>> import numpy as np, splitspcp
    >>> frames = np.full((30, 60, 80), 100, np.uint8)
    >>> for t, frame in enumerate(frames):
    ...     frame[20:32, 2 * t : 2 * t + 12] = 220  # a bright square crosses the scene
    >>> masks = [each.mask for each in splitspcp.separate_frames(frames)]
    >>> bool(masks[10][25, 25]), bool(masks[10][25, 60])
    (True, False)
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
