"""A BOLD series in; its low-rank and sparse parts, on the same grid, and a report out."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ..formats import nifti
from ..formats.table import Table
from ..formats.table_output import write_columns
from ..model.survey import column_medians
from ..report.applications import fmri_page
from .running import Solve

OUTLYING = 2.0  # an entry counts as an outlier once S exceeds this many λ_S: about three noise spreads in all


def brain_mask(middle: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Voxels brighter than a fifth of the bright ones, with holes filled. A centred series has no such cue."""
    from scipy import ndimage

    low, high = np.percentile(middle[usable], [2, 98])
    if low < -0.2 * high or high <= 0:
        return usable
    return ndimage.binary_fill_holes(usable & (middle > 0.2 * high))


def _standardised(X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each voxel's median, and its noise: the robust spread of its steps in time."""
    noise = 1.05 * column_medians(np.abs(np.diff(X, axis=1)).T)
    usual = np.median(noise[noise > 0]) if (noise > 0).any() else np.nanstd(X, axis=1).mean()
    return column_medians(X.T)[:, None], np.fmax(noise, 0.25 * usual)[:, None].astype(X.dtype)


def clean_series(
    path: Path,
    folder: Path,
    solve: Solve,
    mask_path: Path | None = None,
    atlas_path: Path | None = None,
    raw: bool = False,
) -> dict[str, Any]:
    """`raw` solves the values as they are, for a λ that the user gave in their units."""
    image, data = nifti.read_series(path)
    mask = None if mask_path is None else nifti.read_volume(mask_path, image) > 0
    atlas = None if atlas_path is None else nifti.read_volume(atlas_path, image)
    if atlas is not None and np.abs(atlas - np.rint(atlas)).max() > 1e-3:
        raise ValueError(f"{atlas_path} holds fractions; an atlas has one whole number for each region")
    if np.isinf(data).any():
        warnings.warn(f"{np.isinf(data).sum()} infinite values in {path} count as missing", stacklevel=2)
        data = np.where(np.isinf(data), np.nan, data)
    varies = np.fmax.reduce(data, axis=3) > np.fmin.reduce(data, axis=3)
    if varies.any() and mask is None:
        mask = brain_mask(column_medians(data.reshape(-1, data.shape[3]).T).reshape(varies.shape), varies)
    if mask is None or not (mask & varies).any():
        raise ValueError(f"no voxel of {path}{' inside the mask' * bool(mask_path)} changes over time")
    solved = mask & varies
    X = data[solved]
    if raw:
        centre, scale, r = np.zeros((1, 1)), np.ones((1, 1)), solve(X)
    else:
        # λ_L clears the noise, and also √m·λ_S: below that, L would take a spike in a whole volume.
        (centre, scale), roots = _standardised(X), np.sqrt(X.shape)
        r = solve((X - centre) / scale, lam_l=1.25 * max(roots[0], 0.72 * roots.sum()), lam_s=1.0)
    S = r.sparse()
    load = (np.abs(S) > OUTLYING * r.lam_s).mean(axis=0)
    S *= scale
    low = np.where(np.isnan(data), np.nan_to_num(np.fmax.reduce(data, axis=3))[..., None], data)
    sparse = np.zeros_like(low)
    low[solved], sparse[solved] = r.low_rank() * scale + centre, S
    for name, values in (("low_rank", low), ("sparse", sparse), ("mask", mask.astype(np.uint8))):
        nifti.write_like(folder / f"{name}.nii.gz", image, values)
    labels = np.ones(len(X), int) if atlas is None else np.rint(atlas[solved]).astype(int)
    regions = {
        "brain" if atlas is None else f"region {label}": S[labels == label].mean(axis=0)
        / (np.nanmean(np.abs(X[labels == label])) or 1)
        for label in np.unique(labels[labels != 0])
    }
    columns = [np.arange(len(load)), load, *regions.values()]
    write_columns(folder / "volumes", Table("text"), ["volume", "outlier_load", *regions], columns)
    page = fmri_page(path.name, r, solved, (data, low, sparse), load, regions)
    (folder / "report.html").write_text(page, encoding="utf-8")
    return {**r.summary(), "voxels": len(X), "volumes": X.shape[1], "worst_volume": int(load.argmax())}
