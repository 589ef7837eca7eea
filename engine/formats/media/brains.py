"""Brain series in NIfTI, CIFTI and GIFTI, with their masks and atlases."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import check_length, readable
from ..limits import check_declared, check_loading
from ..readers.entry import Entries, ready


def _check_size(image: Any, real: np.dtype) -> None:
    if image.file_map["image"].filename is None or image.in_memory:
        return
    path, count = Path(image.file_map["image"].filename), math.prod(image.shape)
    check_declared(path, image.shape)
    if path.suffix == ".nii":
        check_length(path, image.dataobj.offset + count * image.get_data_dtype().itemsize)
    check_loading(path, image.shape, count * (real.itemsize + image.get_data_dtype().itemsize))


def _values(image: Any) -> np.ndarray:
    """With the header's scaling applied, time last, and no trailing axis of length 1."""
    if hasattr(image, "darrays"):
        columns = [array.data for array in image.darrays]
        if not columns or any(array.intent in (1008, 1009) for array in image.darrays):  # points, triangles
            raise ValueError("it holds a surface's shape, and no values on it")
        values = np.column_stack(columns).astype(np.result_type(np.float32, *columns))
    elif image.get_data_dtype().kind not in "biuf":
        raise ValueError(f"its voxels are of type {image.get_data_dtype()}, not real numbers")
    else:
        real = np.result_type(image.get_data_dtype(), np.float32).newbyteorder("=")
        _check_size(image, real)
        values = np.array(image.get_fdata(caching="unchanged", dtype=real))
        values = values.T if hasattr(image, "nifti_header") else values
    while values.ndim > (3 if hasattr(image, "affine") else 1) and values.shape[-1] == 1:
        values = values[..., 0]
    return values


@contextmanager
def _opened(source: Any, role: str) -> Iterator[tuple[str, Any]]:
    """The name of a path or a nibabel image for messages, and the image. An error within it gets that name."""
    import nibabel

    if isinstance(source, str | os.PathLike):
        with readable(Path(source)):
            yield str(source), nibabel.load(source)
        return
    if not isinstance(source, nibabel.filebasedimages.FileBasedImage):
        raise TypeError(f"{role} must be a nibabel image or a path, not {type(source).__name__}")
    try:
        yield role, source
    except ValueError as error:
        raise ValueError(f"{role} cannot be used: {error}") from error


class Series:
    """A NIfTI one. `parts` numbers each voxel's slice."""

    suffix, space = ".nii.gz", 3

    def __init__(self, name: str, image: Any) -> None:
        self.name, self.image, self.values = name, image, _values(image)
        if self.values.ndim != self.space + 1:
            found = f"it is a {self.values.ndim}-D image of {'×'.join(map(str, self.values.shape))}"
            raise ValueError(f"{found}; a {self.space + 1}-D series of volumes is needed")

    @property
    def stored_type(self) -> str:
        return self.image.get_data_dtype().name

    @property
    def parts(self) -> np.ndarray:
        header = self.image.header
        axis = header.get_dim_info()[2] if hasattr(header, "get_dim_info") else None
        return np.indices(self.values.shape[:3])[2 if axis is None else axis]

    def part_name(self, part: int | None) -> str:
        return "the whole volume" if part is None else f"slice {part}"

    def read_map(self, source: Any, role: str) -> np.ndarray:
        """The values of a mask or an atlas, which `role` names, from its path or its nibabel image."""
        with _opened(source, role) as (name, image):
            values = _values(image)
        if values.shape != self.values.shape[:-1]:
            difference = f"its shape is {values.shape} and the series' is {self.values.shape[:-1]}"
        elif self.space == 3 and not np.allclose(image.affine, self.image.affine, atol=1e-2):
            difference = "its affine differs from the series'"
        else:
            return np.nan_to_num(values)
        raise ValueError(f"{name} is on another grid: {difference}; resample it to the series first")

    def write(self, stem: Path, values: np.ndarray) -> None:
        suffix = self.suffix.replace("tseries", "scalar") if values.ndim == 1 else self.suffix
        self.image_of(values, stem.name).to_filename(stem.with_suffix(suffix))

    def image_of(self, values: np.ndarray, title: str) -> Any:
        """With the series' affines, units and repetition time, and no scaling."""
        import nibabel

        kind = nibabel.Nifti2Image if isinstance(self.image.header, nibabel.Nifti2Header) else nibabel.Nifti1Image
        image = kind(values, self.image.affine, kind.header_class.from_header(self.image.header))
        image.set_data_dtype(values.dtype)
        image.header["cal_min"] = image.header["cal_max"] = 0
        return image


class Cifti(Series):
    """`parts` numbers each grayordinate's structure."""

    space = 1

    def __init__(self, name: str, image: Any) -> None:
        super().__init__(name, image)
        self.places = image.header.get_axis(1)
        self.dense = hasattr(self.places, "iter_structures")
        self.suffix = f".{'d' if self.dense else 'p'}tseries.nii"
        self.names, self.numbers = np.unique(
            self.places.name if self.dense else [""] * len(self.places), return_inverse=True
        )

    @property
    def parts(self) -> np.ndarray:
        return self.numbers

    def part_name(self, part: int | None) -> str:
        return super().part_name(part) if part is None else self.names[part].removeprefix("CIFTI_STRUCTURE_").lower()

    def image_of(self, values: np.ndarray, title: str) -> Any:
        from nibabel import cifti2

        single = values.ndim == 1
        axes = cifti2.ScalarAxis([title]) if single else self.image.header.get_axis(0), self.places
        image = cifti2.Cifti2Image(np.atleast_2d(values.T), axes)
        intents = ("ConnDenseSeries", "ConnDenseScalar") if self.dense else ("ConnParcelSries", "ConnParcelScalr")
        image.nifti_header.set_intent(intents[single])
        return image


class Gifti(Series):
    suffix, space = ".func.gii", 1

    @property
    def stored_type(self) -> str:
        return self.image.darrays[0].data.dtype.name

    @property
    def parts(self) -> np.ndarray:
        return np.zeros(len(self.values), int)

    def image_of(self, values: np.ndarray, title: str) -> Any:
        from nibabel import gifti

        own, values = self.image.darrays, values.astype(np.float32)
        columns = [values] if values.ndim == 1 or len(own) == 1 else values.T
        arrays = [
            gifti.GiftiDataArray(np.ascontiguousarray(c), like.intent, meta=like.meta)
            for c, like in zip(columns, own, strict=False)
        ]
        return gifti.GiftiImage(meta=self.image.meta, darrays=arrays)


def open_series(source: Any) -> Series:
    """From its path or its nibabel image."""
    import nibabel

    with _opened(source, "the series") as (name, image):
        return {nibabel.Cifti2Image: Cifti, nibabel.GiftiImage: Gifti}.get(type(image), Series)(name, image)


def series(path: Path) -> Entries:
    return {path.name: ready(open_series(path).values, time=-1, flat=True)}
