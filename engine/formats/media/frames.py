"""Frames from a video file, a TIFF stack, a folder of pictures or an array: upright, grey or RGB, at full depth."""

import re
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..errors import readable
from ..kinds import kind_of
from ..readers import ARRAYS
from ..readers import pictures as stacks
from ..readers.entry import Entries, Entry, Opened, bare, choose

GLANCE = 16  # frames that show the range of the values


class Shot(NamedTuple):
    pixels: Callable[[], np.ndarray]  # height × width × 1 or 3. A frame that is only skipped is never converted
    time: float | None = None  # seconds


@dataclass
class Clip:
    shots: Callable[[], Iterator[Shot]]  # each call starts from the beginning
    rate: Fraction | None = None
    count: int | None = None
    aspect: Fraction | None = None  # of a pixel
    stack: bool = False  # whether it is a set of pictures, and no video
    audio: bool = False
    skim: Callable[[], Iterator[Shot]] | None = None  # `shots` on all cores, which may overlook damage

    def glance(self) -> np.ndarray:
        """Some values from all over a stack, or from the start of a video."""
        stride = 1 + (self.count or 0) // GLANCE if self.stack else 2
        return np.concatenate(
            [shot.pixels()[::3, ::3].ravel() for shot in islice(self.shots(), 0, GLANCE * stride, stride)]
        )


def _container(path: Path) -> Any:
    import av

    try:  # only the file itself: a playlist must not send FFmpeg to the network
        container = av.open(f"file:{path.resolve()}", options={"protocol_whitelist": "file"})
    except av.FFmpegError as error:
        raise ValueError(f"it is no video, or an MP4 that was cut off before its index ({error.strerror})") from error
    if not container.streams.video:
        raise ValueError("it has no video stream")
    return container


def _decoded(path: Path, threaded: bool = False) -> Iterator[Any]:
    import av

    count = packets = 0
    damage, end = "", 0.0
    with _container(path) as container:
        stream = container.streams.best("video")
        stream.thread_type = "AUTO" if threaded else "SLICE"
        try:
            for packet in container.demux(stream):
                packets += bool(packet.size)
                try:
                    for frame in packet.decode():
                        count, end = count + 1, frame.time or 0.0
                        yield frame
                except av.FFmpegError as error:
                    damage = error.strerror or "damaged"
                if packet.is_corrupt:
                    damage = damage or "a frame is cut short"
        except av.FFmpegError as error:
            damage = error.strerror or "damaged"
        # Matroska counts no frames, but it states each track's length.
        stated = re.fullmatch(r"(\d+):(\d+):([\d.]+)", stream.metadata.get("DURATION", ""))
        length = np.dot([*map(float, stated.groups())], [3600, 60, 1]) if stated else 0
        if damage or end + 1 + 2 / (stream.average_rate or 1) < length or packets < stream.frames - 1:
            if not count:
                raise ValueError(f"{path} is damaged: no frame can be read")
            of = f" of {stream.frames}" * bool(stream.frames)
            warnings.warn(
                f"{path} is truncated or damaged ({damage or 'it ends early'}): read {count}{of} frames", stacklevel=1
            )


def _video(path: Path, size: tuple[int, int] | None, grey: bool) -> Clip:
    from av.video.reformatter import VideoReformatter

    first = next(_decoded(path), None)
    if first is None:
        raise ValueError("it holds no frames")
    turns, deep = round(first.rotation / 90) % 4, first.format.components[0].bits > 8
    grey = grey or first.format.name.startswith("gray")
    width, height = (first.width, first.height) if size is None else size[:: -1 if turns % 2 else 1]
    form = ("gray16le" if deep else "gray") if grey else "rgb48le" if deep else "rgb24"

    def pixels(reformatter: Any, frame: Any) -> np.ndarray:
        out = reformatter.reformat(frame, width, height, form, interpolation="AREA", dst_color_range="JPEG")
        return np.ascontiguousarray(np.atleast_3d(np.rot90(out.to_ndarray(), turns)))

    def shots(threaded: bool = False) -> Iterator[Shot]:
        reformatter = VideoReformatter()
        return (Shot(partial(pixels, reformatter, frame), frame.time) for frame in _decoded(path, threaded))

    with _container(path) as container:
        stream = container.streams.best("video")
        # Anamorphic pixels keep their shape unless the user gave the size.
        aspect = (
            None if size or not stream.sample_aspect_ratio else stream.sample_aspect_ratio ** (-1 if turns % 2 else 1)
        )
        return Clip(
            shots,
            stream.average_rate or stream.guessed_rate,
            stream.frames or None,
            aspect,
            False,
            bool(container.streams.audio),
            partial(shots, threaded=True),
        )


def _array(path: Path, variable: str | None, size: tuple[int, int] | None) -> Any:
    """Time × height × width (× colour)."""
    found, matlab = ARRAYS[kind_of(path)](path), kind_of(path) == ".mat"
    entry = found[choose(path, found, variable)[0]]
    entry.check(path)
    stack = entry.open()[0]
    if stack.ndim == 2:
        if size is None and {"m", "n"} <= set(found):
            size = tuple(int(np.asarray(found[name].open()[0]).item()) for name in "nm")  # type: ignore[assignment]
        if size is None or size[0] * size[1] not in stack.shape:
            raise ValueError(
                f"its {stack.shape[0]}×{stack.shape[1]} matrix needs the frames' size: pass --frame-size WxH"
            )
        stack = np.asarray(stack).T if stack.shape[0] == size[0] * size[1] else np.asarray(stack)
        stack = stack.reshape(-1, *size).transpose(0, 2, 1) if matlab else stack.reshape(-1, *size[::-1])
    elif stack.shape[1:3] != (size or (0, 0))[::-1] and (
        matlab and stack.shape[3:] != (3,) or stack.shape[:2] == (size or (0, 0))[::-1]
    ):
        stack = np.moveaxis(np.asarray(stack), -1, 0)  # MATLAB keeps time last
    if stack.ndim == 4 and stack.shape[1] in (1, 3) and stack.shape[3] > 4:
        stack = np.moveaxis(np.asarray(stack), 1, 3)
    if (
        stack.ndim not in (3, 4)
        or stack.shape[3:] not in ((), (1,), (3,), (4,))
        or stack.dtype.kind == "c"
        or 0 in stack.shape
    ):
        raise ValueError(f"an array of shape {stack.shape} is not time × height × width, with or without colours")
    return stack


def _of_pictures(pictures: Callable[[], Iterator[Any]], count: int, size: tuple[int, int] | None, grey: bool) -> Clip:
    channels = 1 if grey or np.atleast_3d(np.asarray(next(pictures()))).shape[2] == 1 else 3

    def pixels(picture: Any) -> np.ndarray:
        values = np.atleast_3d(np.asarray(picture))[..., :3]
        values = stacks.grey(values[None])[0][..., None] if values.shape[2] > channels else values
        if values.dtype not in (np.uint8, np.uint16, np.int16):
            values = np.nan_to_num(values.astype(np.float32), posinf=0, neginf=0)
        if size:
            import cv2

            values = np.atleast_3d(cv2.resize(np.ascontiguousarray(values), size, interpolation=cv2.INTER_AREA))
        return np.array(np.broadcast_to(values, (*values.shape[:2], channels)), order="C")

    return Clip(lambda: (Shot(partial(pixels, picture)) for picture in pictures()), count=count, stack=True)


def open_clip(
    path: Path,
    variable: str | None = None,
    frame_size: tuple[int, int] | None = None,
    size: tuple[int, int] | None = None,
    grey: bool = False,
) -> Clip:
    """Sizes are (width, height): `frame_size` that of a matrix's frames, and `size` the one to scale to."""
    with readable(path):
        kind = kind_of(path)
        if kind == "folder":
            files = stacks.picture_files(path)
            return _of_pictures(partial(stacks.pictures, files), len(files) * len(stacks.pages(files[0])), size, grey)
        if kind != ".tif" and kind not in ARRAYS:
            return _video(path, size, grey)
        stack: Any = stacks.pages(path, alone=False) if kind == ".tif" else _array(path, variable, frame_size)
        return _of_pictures(
            lambda: (stack[(i, *[slice(None)] * (stack.ndim - 1))] for i in range(stack.shape[0])),
            stack.shape[0],
            size,
            grey,
        )


def grey_video(path: Path) -> Entries:
    clip = _video(path, None, grey=True)
    first = next(clip.shots()).pixels()

    def opened() -> Opened:
        return bare(np.array([shot.pixels()[..., 0] for shot in clip.shots()]))

    return {path.name: Entry((clip.count or 1, *first.shape[:2]), first.dtype, opened, flat=True, whole=True)}
