"""NIfTI series, masks and atlases."""

from pathlib import Path
from typing import Any

import numpy as np

from .errors import readable


def _load(path: Path, dimensions: int, advice: str) -> tuple[Any, np.ndarray]:
    import nibabel

    with readable(path):
        image: Any = nibabel.load(path)
        shape = image.shape
        while len(shape) > 3 and shape[-1] == 1:
            shape = shape[:-1]
        if len(shape) != dimensions:
            raise ValueError(f"it is a {len(shape)}-D image of {'×'.join(map(str, shape))}; {advice}")
        if image.get_data_dtype().kind not in "biuf":
            raise ValueError(f"its voxels are of type {image.get_data_dtype()}, not real numbers")
        real = np.float64 if image.get_data_dtype().itemsize > 4 else np.float32
        return image, image.get_fdata(caching="unchanged", dtype=real).reshape(shape)


def read_series(path: Path) -> tuple[Any, np.ndarray]:
    """The image, and its values with the header's scaling applied."""
    return _load(path, 4, "a 4-D series of volumes is needed")


def read_volume(path: Path, series: Any) -> np.ndarray:
    image, values = _load(path, 3, "a mask or an atlas must be 3-D")
    if values.shape != series.shape[:3]:
        difference = f"its shape is {values.shape} and the series' is {series.shape[:3]}"
    elif not np.allclose(image.affine, series.affine, atol=1e-2):
        difference = "its affine differs from the series'"
    else:
        return np.nan_to_num(values)
    raise ValueError(f"{path} is on another grid: {difference}; resample it to the series first")


def write_like(path: Path, series: Any, values: np.ndarray) -> None:
    """With the series' affines, units and repetition time, and no scaling."""
    import nibabel

    kind = nibabel.Nifti2Image if isinstance(series.header, nibabel.Nifti2Header) else nibabel.Nifti1Image
    image = kind(values, series.affine, kind.header_class.from_header(series.header))
    image.set_data_dtype(values.dtype)
    image.header["cal_min"] = image.header["cal_max"] = 0
    image.to_filename(path)
