"""Folders of pictures, and any stack as the frames of a clip, at their full depth."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...data.forms import Form
from ...data.rasters import RasterForm
from ..errors import readable
from . import tiff
from .entry import Entries, Entry, Opened
from .tiff import BAND, COLOUR, Stack, grey

TIFFS = {".tif", ".tiff", ".btf"}
PICTURES = {".png", ".jpg", ".jpeg", ".bmp", ".pgm", ".ppm", ".webp", *TIFFS}
PNG_DEPTH = 24  # the byte of a PNG file that gives the bits of each sample


def in_order(files: list[Path]) -> list[Path]:
    """2 before 10."""
    return sorted(
        files, key=lambda p: [int(s) if i % 2 else s for i, s in enumerate(re.split(r"(\d+)", str(p).lower()))]
    )


def _is_deep(path: Path) -> bool:
    """Whether a PNG or a PPM has over 8 bits in each sample."""
    with path.open("rb") as file:
        head = file.read(1024)
    if head.startswith(b"\x89PNG"):
        return head[PNG_DEPTH] > 8
    return head.startswith((b"P3", b"P6")) and int(re.sub(rb"#.*", b"", head).split()[3]) > 255


def _picture(path: Path) -> Stack:
    from PIL import Image, ImageOps

    with Image.open(path) as image:
        wide, plain = image.mode[0] in "IF", image.mode in ("1", "L", "LA")
        if wide or not _is_deep(path):
            upright = ImageOps.exif_transpose(image)
            values = np.asarray(upright if wide else upright.convert("L" if plain else "RGB"))
            return Stack(values, "YXS"[: values.ndim])
    import cv2  # Pillow would cut deep colours to 8 bits

    found = cv2.imdecode(np.fromfile(path, np.uint8), cv2.IMREAD_ANYDEPTH | cv2.IMREAD_ANYCOLOR)
    if found is None:
        raise ValueError("it is cut short or damaged")
    return Stack(found, "YX") if found.ndim == 2 else Stack(found[..., ::-1], "YXS")


def _stack(path: Path, alone: bool = True) -> Stack:
    with readable(path):
        is_tiff = path.suffix.lower() in TIFFS or path.suffix.lower() not in PICTURES
        return tiff.stack(path, alone) if is_tiff else _picture(path)


def pages(path: Path, alone: bool = True) -> np.ndarray:
    """Frames × height × width (× colour). Unless `alone`, an OME file brings the others of its set."""
    values, axes = _stack(path, alone)
    for letter in (BAND, "C"):
        if letter in axes:
            as_frames = set(axes) == {letter, "Y", "X"}  # it has no other frames than these planes
            if as_frames or values.shape[axes.index(letter)] == 3:
                values = np.moveaxis(values, axes.index(letter), 0 if as_frames else -1)
                axes = "IYX" if as_frames else axes.replace(letter, "") + COLOUR
    leading = axes.removesuffix(COLOUR).removesuffix("YX")
    if "Y" in leading or (len(leading) > 1 and set(leading) - set("QI")):
        raise ValueError(
            f"{path} has the axes {axes} of sizes {values.shape}, and a clip has only frames, rows, columns and "
            "colours; save one channel, slice or position of it, or use `spcp fit`"
        )
    return values.reshape(-1, *values.shape[len(leading) :])


def picture_files(folder: Path) -> list[Path]:
    files = [p for p in folder.iterdir() if p.suffix.lower() in PICTURES and not p.name.startswith(".")]
    if not files:
        raise ValueError(
            f"the folder is no Zarr store, and holds neither Parquet parts nor pictures ({', '.join(sorted(PICTURES))})"
        )
    return in_order(files)


def pictures(files: list[Path]) -> Iterator[np.ndarray]:
    """Every page of every file."""
    size: Any = None
    for file in files:
        stack = pages(file)
        size = size or stack.shape[2:0:-1]
        if stack.shape[2:0:-1] != size:
            raise ValueError(f"{file} has the size {stack.shape[2:0:-1]}, but {files[0].name} has {size}")
        yield from stack


def _samples(path: Path) -> np.ndarray:
    """What one file adds to a series, with the samples first: its times, its pages, or itself as one."""
    values, axes = _stack(path)
    if axes.endswith(COLOUR):
        values, axes = grey(values), axes[:-1]
    if "T" in axes:
        return np.moveaxis(values, axes.index("T"), 0)
    if axes[0] in "QI" or axes == "ZYX" or (axes == BAND + "YX" and len(values) in (3, 4)):
        return values  # tifffile writes three or four bare pages as the planes of one
    return values[None]


def _raster(path: Path) -> Opened | None:
    if path.suffix.lower() not in TIFFS:
        return None
    with readable(path):
        return tiff.raster(path)


def _scenes(files: list[Path], first: RasterForm) -> Opened:
    """GeoTIFFs of one grid, each of which is a sample."""
    header = dict(first.raster)
    scenes = []
    for file in files:
        opened = _raster(file)
        own = (opened[1].header or {})["raster"] if opened else {}
        if not opened or opened[1].shape != first.shape or any(own[key] != header[key] for key in ("crs", "transform")):
            raise ValueError(f"{file} is not on the grid of {files[0].name}, or has other bands; resample it first")
        scenes.append(np.asarray(opened[0]))
    header["files"] = [file.stem for file in files]
    shape, dims = (len(files), *first.shape), ("file", *(first.dims or ()))
    return np.stack(scenes), replace(first, shape=shape, dims=dims, header={"raster": header})


def _series(files: list[Path], first: np.ndarray) -> Opened:
    parts = [first]
    for file in files[1:]:
        parts.append(np.array(_samples(file)))  # a copy, as each memory map keeps its file open
        if parts[-1].shape[1:] != first.shape[1:]:
            raise ValueError(
                f"{file} has the size {parts[-1].shape[:0:-1]}, but {files[0].name} has {first.shape[:0:-1]}"
            )
    values = np.concatenate(parts)
    return values, Form(values.shape)


def folder(path: Path) -> Entries:
    files = picture_files(path)
    if (raster := _raster(files[0])) and isinstance(form := raster[1], RasterForm):
        shape = (len(files), *form.shape)
        return {path.name: Entry(shape, raster[0].dtype, lambda: _scenes(files, form), flat=True, whole=True)}
    first = _samples(files[0])
    shape = (len(files) * len(first), *first.shape[1:])
    return {path.name: Entry(shape, first.dtype, lambda: _series(files, first), flat=True, whole=True)}
