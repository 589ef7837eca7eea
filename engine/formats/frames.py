"""Frames from a video file, a folder of pictures or an array, as planes of uint8.

A grey frame is one plane. A colour frame is Y, U and V in 4:2:0, as codecs keep it: half the values
of RGB, and nothing to convert on the way in or out.
"""

import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from .errors import readable

Planes = list[np.ndarray]
PICTURES = {".png", ".jpg", ".jpeg", ".bmp", ".tif", ".tiff", ".pgm", ".ppm", ".webp"}
ARRAYS = {".mat", ".npy", ".npz", ".h5", ".hdf5"}


@dataclass
class Clip:
    frames: Iterator[Any]  # av.VideoFrame
    rate: Fraction | None = None
    count: int | None = None
    aspect: Fraction | None = None  # of a pixel


def _decoded(path: Path, container: Any, stream: Any) -> Iterator[Any]:
    import av

    count = packets = 0
    damage, end = "", 0.0
    with container:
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
        short = stated and end + 1 + 2 / (stream.average_rate or 1) < np.dot(
            [*map(float, stated.groups())], [3600, 60, 1]
        )
        if damage or short or packets < stream.frames - 1:
            if not count:
                raise ValueError(f"{path} is damaged: no frame can be read")
            of = f" of {stream.frames}" * bool(stream.frames)
            warnings.warn(
                f"{path} is truncated or damaged ({damage or 'it ends early'}): read {count}{of} frames", stacklevel=2
            )


def _video(path: Path) -> Clip:
    import av

    try:  # only the file itself: a playlist must not send FFmpeg to the network
        container = av.open(f"file:{path.resolve()}", options={"protocol_whitelist": "file"})
    except av.FFmpegError as error:
        raise ValueError(f"it is no video, or an MP4 that was cut off before its index ({error.strerror})") from error
    if not container.streams.video:
        raise ValueError("it has no video stream")
    stream: Any = container.streams.best("video")
    rate = stream.average_rate or stream.guessed_rate
    return Clip(_decoded(path, container, stream), rate, stream.frames or None, stream.sample_aspect_ratio)


def _as_frame(pixels: np.ndarray) -> Any:
    import av

    return av.VideoFrame.from_ndarray(np.ascontiguousarray(pixels), "gray" if pixels.ndim == 2 else "rgb24")


def _to_bytes(sample: np.ndarray) -> Any:
    """A conversion to 0…255 that is the same for all frames."""
    finite = sample[np.isfinite(sample)].astype(float)
    low, high = finite.min(initial=0), finite.max(initial=0)
    if sample.dtype == np.uint8 or (low >= -20 and 2 < high <= 275):
        low, high = 0, 255
    elif low >= -0.2 and 0.2 < high <= 1.2:
        low, high = 0, 1
    scale = 255 / ((high - low) or 1)
    return lambda frame: np.clip(np.rint((np.nan_to_num(frame.astype(np.float32)) - low) * scale), 0, 255).astype(
        np.uint8
    )


def _folder(path: Path) -> Clip:
    from PIL import Image, ImageOps

    files = [p for p in path.iterdir() if p.suffix.lower() in PICTURES and not p.name.startswith(".")]
    files.sort(
        key=lambda p: [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", p.name.lower()))]
    )
    if not files:
        raise ValueError(f"the folder holds no pictures ({', '.join(sorted(PICTURES))})")

    def read(file: Path) -> np.ndarray:
        with readable(file), Image.open(file) as image:
            upright = ImageOps.exif_transpose(image)
            deep, grey = image.mode[0] in "IF", image.mode in ("1", "L", "LA")
            return np.asarray(upright if deep else upright.convert("L" if grey else "RGB"))

    def frames() -> Iterator[Any]:
        first = read(files[0])
        convert = _to_bytes(np.concatenate([read(f).ravel() for f in files[: -1 : 1 + len(files) // 8] or files]))
        for file in files:
            pixels = read(file)
            if pixels.shape[:2] != first.shape[:2]:
                raise ValueError(
                    f"{file} has the size {pixels.shape[1::-1]}, but {files[0].name} has {first.shape[1::-1]}"
                )
            yield _as_frame(convert(pixels))

    return Clip(frames(), count=len(files))


def _array(path: Path, variable: str | None, size: tuple[int, int] | None) -> Clip:
    found, matlab = read_arrays(path), path.suffix.lower() == ".mat"
    stack = choose(
        path, found, variable, lambda shape: len(shape) in (3, 4), lambda shape: len(shape) == 2 and min(shape) > 1
    )
    if stack.ndim == 2:
        if size is None and {"m", "n"} <= set(found):
            size = int(np.asarray(found["n"]).item()), int(np.asarray(found["m"]).item())
        if size is None or size[0] * size[1] not in stack.shape:
            raise ValueError(
                f"its {stack.shape[0]}×{stack.shape[1]} matrix needs the frames' size: pass --frame-size WxH"
            )
        stack = np.asarray(stack).T if stack.shape[0] == size[0] * size[1] else np.asarray(stack)
        stack = stack.reshape(-1, *size).transpose(0, 2, 1) if matlab else stack.reshape(-1, *size[::-1])
    elif stack.shape[1:3] != (size or (0, 0))[::-1] and (
        matlab and stack.shape[3:] != (3,) or stack.shape[:2] == (size or (0, 0))[::-1]
    ):
        stack = np.moveaxis(stack, -1, 0)  # MATLAB keeps time last
    if stack.ndim == 4 and stack.shape[1] in (1, 3) and stack.shape[3] > 4:
        stack = np.moveaxis(stack, 1, 3)
    if (
        stack.ndim not in (3, 4)
        or stack.shape[3:] not in ((), (1,), (3,), (4,))
        or stack.dtype.kind == "c"
        or not stack.size
    ):
        raise ValueError(f"an array of shape {stack.shape} is not time × height × width, with or without colours")
    convert = _to_bytes(np.asarray(stack[:: 1 + len(stack) // 16]))
    colours = {(): np.s_[...], (1,): np.s_[..., 0]}.get(stack.shape[3:], np.s_[..., :3])
    return Clip((_as_frame(convert(frame[colours])) for frame in stack), count=len(stack))


def open_clip(path: Path, variable: str | None = None, frame_size: tuple[int, int] | None = None) -> Clip:
    with readable(path):
        if path.is_dir():
            return _folder(path)
        return _array(path, variable, frame_size) if path.suffix.lower() in ARRAYS else _video(path)


def planes(clip: Clip, size: tuple[int, int] | None = None, grey: bool = False) -> Iterator[Planes]:
    """Upright, and of `size` (width, height) or else the first frame's."""
    from av.video.reformatter import VideoReformatter

    reformatter, first = VideoReformatter(), True
    for frame in clip.frames:
        if first:
            turns, grey = round(frame.rotation / 90) % 4, grey or frame.format.name.startswith("gray")
            width, height = (frame.width, frame.height) if size is None else size[:: -1 if turns % 2 else 1]
            # Anamorphic pixels keep their shape unless the user gave the size.
            clip.aspect, first = None if size or not clip.aspect else clip.aspect ** (-1 if turns % 2 else 1), False
        target: Any = {"dst_color_range": "JPEG"} if grey else {"dst_colorspace": "ITU601", "dst_color_range": "MPEG"}
        out: Any = reformatter.reformat(
            frame, width, height, "gray" if grey else "yuv420p", interpolation="AREA", **target
        )
        views = [np.frombuffer(p, np.uint8).reshape(-1, p.line_size)[: p.height, : p.width] for p in out.planes]
        yield [np.rot90(view, turns).copy() for view in views]
