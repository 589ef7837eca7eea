"""Regressors for a GLM, named as fMRIPrep names them. No cell is n/a, so a GLM takes the file as it is."""

import numpy as np

from .artefacts import voxel_noise
from .timeline import Timeline


def std_dvars(X: np.ndarray) -> np.ndarray:
    """The first volume gets the mean of the others."""
    dvars = np.sqrt(np.square(np.nan_to_num(np.diff(X, axis=1)) / voxel_noise(X)).mean(axis=0, dtype=float) / 2)
    return np.append(dvars.mean(), dvars)


def confounds(dvars: np.ndarray, censored: list[int], timeline: Timeline) -> dict[str, tuple[np.ndarray, str]]:
    """Each regressor by its name, with its values and its description."""
    time, moved = np.arange(len(dvars)), [volume for volume in censored if volume not in timeline.unsteady]
    columns = {"std_dvars": (dvars, "RMS change from the volume before, over noise, after cleaning")}
    for stem, volumes in (("non_steady_state_outlier", timeline.unsteady), ("motion_outlier", moved)):
        for i, volume in enumerate(volumes):
            columns[f"{stem}{i:02d}"] = (time == volume).astype(int), f"Censors volume {volume}, counting from 0"
    for i, volume in enumerate(timeline.steps):
        cause = "a new run starts" if volume in timeline.joins else "the head rests in a new position"
        columns[f"step{i:02d}"] = (time >= volume).astype(int), f"1 from volume {volume} on, where {cause}"
    return columns
