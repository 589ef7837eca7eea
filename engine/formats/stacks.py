"""TIFF stacks and folders of pictures, at their full depth."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .errors import readable

TIFFS = {".tif", ".tiff", ".btf"}
PICTURES = {".png", ".jpg", ".jpeg", ".bmp", ".pgm", ".ppm", ".webp", *TIFFS}
LUMA = np.array([0.299, 0.587, 0.114], np.float32)  # BT.601


def in_order(files: list[Path]) -> list[Path]:
    """2 before 10."""
    return sorted(
        files, key=lambda p: [int(s) if i % 2 else s for i, s in enumerate(re.split(r"(\d+)", str(p).lower()))]
    )


def _series(path: Path) -> list[tuple[np.ndarray, str]]:
    """Each series of the size of the largest, with its axes. The others are thumbnails."""
    import tifffile

    with tifffile.TiffFile(path) as file:
        sizes = [(each.keyframe.imagelength, each.keyframe.imagewidth) for each in file.series]
        full = [each for each, size in zip(file.series, sizes, strict=True) if size == max(sizes, key=np.prod)]
        if any(each.keyframe.photometric == tifffile.PHOTOMETRIC.PALETTE and not file.is_imagej for each in full):
            return _by_pillow(path)
        try:
            if len(full) == 1 and full[0].dataoffset is not None and len(file.series) == 1:
                return [(tifffile.memmap(path, mode="r"), full[0].axes)]
            return [(each.asarray(), each.axes) for each in full]
        except (ValueError, KeyError, ImportError) as error:
            if "imagecodecs" not in str(error):
                raise
    return _by_pillow(path)  # it has LZW and JPEG built in


def _by_pillow(path: Path) -> list[tuple[np.ndarray, str]]:
    from PIL import Image, ImageOps, ImageSequence

    with Image.open(path) as image:
        deep, grey = image.mode[0] in "IF", image.mode in ("1", "L", "LA")
        upright = map(ImageOps.exif_transpose, ImageSequence.Iterator(image) if image.format == "TIFF" else [image])
        return [
            (np.asarray(page if deep else page.convert("L" if grey else "RGB")), "YX" if deep or grey else "YXS")
            for page in upright
        ]


def _pages(values: np.ndarray, axes: str) -> np.ndarray:
    """Pages × height × width (× colour)."""
    if axes.endswith("YXS"):
        values = values.reshape(-1, *values.shape[-3:])
        return values[..., :3] if values.shape[-1] > 2 else values[..., 0]
    return values.reshape(-1, *values.shape[-2:])


def pages(path: Path) -> np.ndarray:
    with readable(path):
        is_tiff = path.suffix.lower() in TIFFS or path.suffix.lower() not in PICTURES
        parts = [_pages(*each) for each in (_series if is_tiff else _by_pillow)(path)]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)


def tiff(path: Path) -> tuple[np.ndarray, int]:
    """A stack in its own dimensions, and the one that is time. A single page is a matrix."""
    found = _series(path)
    values, axes = found[0]
    if len(found) == 1 and "T" in axes and not axes.endswith("S"):
        return values, axes.index("T")
    values = values if len(found) == 1 and not axes.endswith("S") else pages(path)
    return grey(values)[0] if len(values) == 1 and values.ndim > 2 else values, 0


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


def grey(stack: np.ndarray) -> np.ndarray:
    if stack.ndim == 3:
        return stack
    return np.rint(stack @ LUMA).astype(stack.dtype) if stack.dtype.kind in "iu" else stack @ LUMA
