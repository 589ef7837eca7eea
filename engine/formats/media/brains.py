"""Brain series in NIfTI, CIFTI and GIFTI, with their masks and atlases."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import check_length, readable
from ..limits import check_declared, check_loading
from ..readers.entry import Entries, ready


def _check_size(image: Any, real: np.dtype) -> None:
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


class Series:
    """A NIfTI one. `parts` numbers each voxel's slice."""

    suffix, space = ".nii.gz", 3

    def __init__(self, path: Path, image: Any) -> None:
        self.path, self.image, self.values = path, image, _values(image)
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

    def read_map(self, path: Path) -> np.ndarray:
        """A mask or an atlas."""
        import nibabel

        with readable(path):
            image: Any = nibabel.load(path)
            values = _values(image)
        if values.shape != self.values.shape[:-1]:
            difference = f"its shape is {values.shape} and the series' is {self.values.shape[:-1]}"
        elif self.space == 3 and not np.allclose(image.affine, self.image.affine, atol=1e-2):
            difference = "its affine differs from the series'"
        else:
            return np.nan_to_num(values)
        raise ValueError(f"{path} is on another grid: {difference}; resample it to the series first")

    def write(self, stem: Path, values: np.ndarray) -> None:
        """With the series' affines, units and repetition time, and no scaling."""
        import nibabel

        kind = nibabel.Nifti2Image if isinstance(self.image.header, nibabel.Nifti2Header) else nibabel.Nifti1Image
        image = kind(values, self.image.affine, kind.header_class.from_header(self.image.header))
        image.set_data_dtype(values.dtype)
        image.header["cal_min"] = image.header["cal_max"] = 0
        image.to_filename(stem.with_suffix(self.suffix))


class Cifti(Series):
    """`parts` numbers each grayordinate's structure."""

    space = 1

    def __init__(self, path: Path, image: Any) -> None:
        super().__init__(path, image)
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

    def write(self, stem: Path, values: np.ndarray) -> None:
        from nibabel import cifti2

        single = values.ndim == 1
        axes = cifti2.ScalarAxis([stem.name]) if single else self.image.header.get_axis(0), self.places
        image = cifti2.Cifti2Image(np.atleast_2d(values.T), axes)
        intents = ("ConnDenseSeries", "ConnDenseScalar") if self.dense else ("ConnParcelSries", "ConnParcelScalr")
        image.nifti_header.set_intent(intents[single])
        image.to_filename(stem.with_suffix(self.suffix.replace("tseries", "scalar") if single else self.suffix))


class Gifti(Series):
    suffix, space = ".func.gii", 1

    @property
    def stored_type(self) -> str:
        return self.image.darrays[0].data.dtype.name

    @property
    def parts(self) -> np.ndarray:
        return np.zeros(len(self.values), int)

    def write(self, stem: Path, values: np.ndarray) -> None:
        from nibabel import gifti

        own, values = self.image.darrays, values.astype(np.float32)
        columns = [values] if values.ndim == 1 or len(own) == 1 else values.T
        arrays = [
            gifti.GiftiDataArray(np.ascontiguousarray(c), like.intent, meta=like.meta)
            for c, like in zip(columns, own, strict=False)
        ]
        gifti.GiftiImage(meta=self.image.meta, darrays=arrays).to_filename(stem.with_suffix(self.suffix))


def open_series(path: Path) -> Series:
    import nibabel

    with readable(path):
        image = nibabel.load(path)
        return {nibabel.Cifti2Image: Cifti, nibabel.GiftiImage: Gifti}.get(type(image), Series)(path, image)


def series(path: Path) -> Entries:
    return {path.name: ready(open_series(path).values, time=-1, flat=True)}
