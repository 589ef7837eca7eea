"""Regressors for a GLM, named as fMRIPrep names them. No cell is n/a, so a GLM takes the file as it is."""

import json
from pathlib import Path

import numpy as np

from ...formats.tables.output import write_columns
from ...formats.tables.table import Table
from .artefacts import voxel_noise
from .timeline import Timeline


def std_dvars(X: np.ndarray) -> np.ndarray:
    """The first volume gets the mean of the others."""
    dvars = np.sqrt(np.square(np.nan_to_num(np.diff(X, axis=1)) / voxel_noise(X)).mean(axis=0, dtype=float) / 2)
    return np.append(dvars.mean(), dvars)


def write_confounds(folder: Path, dvars: np.ndarray, censored: list[int], timeline: Timeline) -> None:
    time, moved = np.arange(len(dvars)), [volume for volume in censored if volume not in timeline.unsteady]
    columns = {"std_dvars": (dvars, "RMS change from the volume before, over noise, after cleaning")}
    for stem, volumes in (("non_steady_state_outlier", timeline.unsteady), ("motion_outlier", moved)):
        for i, volume in enumerate(volumes):
            columns[f"{stem}{i:02d}"] = (time == volume).astype(int), f"Censors volume {volume}, counting from 0"
    for i, volume in enumerate(timeline.steps):
        cause = "a new run starts" if volume in timeline.joins else "the head rests in a new position"
        columns[f"step{i:02d}"] = (time >= volume).astype(int), f"1 from volume {volume} on, where {cause}"
    write_columns(folder / "confounds", Table("text", separator="\t"), list(columns), [v for v, _ in columns.values()])
    about = {name: {"Description": text} for name, (_, text) in columns.items()}
    (folder / "confounds.json").write_text(json.dumps(about, indent=1))
