"""Spikes of one or two volumes. All arrays are voxels × time."""

from typing import NamedTuple

import numpy as np

from ...model.summary import MAD, column_medians

REACH = 2  # volumes on each side. Their median follows a step, and ignores a spike of up to this length
SPIKE = 6.0  # robust spreads by which a slice's or a volume's level, or its roughness, must stand out
ROUGHER = 1.8  # and the factor by which that roughness must exceed its usual one
CLIP = 3.0  # noise spreads, beyond which one voxel says no more about its slice
LEAST_VOXELS = 20  # in a slice that is judged on its own
BRIEF = 0.6  # a flagged entry is sustained if three volumes in a row, itself among them, stay within this share of it


class Artefact(NamedTuple):
    volume: int
    part: int | None  # the slice or structure, or None for the whole volume


def running_median(X: np.ndarray) -> np.ndarray:
    from scipy.ndimage import median_filter

    return median_filter(X, (1, 2 * REACH + 1), mode="mirror")


def around(X: np.ndarray, usable: np.ndarray, voxels: np.ndarray, volumes: np.ndarray) -> np.ndarray:
    """For these entries: the median of the voxel's nearest usable values in time, or NaN if it has none."""
    steps = np.array([step for step in range(-REACH, REACH + 1) if step])[:, None]
    times = (volumes + steps).clip(0, X.shape[1] - 1)
    return column_medians(np.where(usable[voxels, times] & (times == volumes + steps), X[voxels, times], np.nan))


def voxel_noise(X: np.ndarray) -> np.ndarray:
    """The robust spread of each voxel's steps in time."""
    noise = 1.05 * column_medians(np.abs(np.diff(X, axis=1)).T)
    usual = np.median(noise[noise > 0]) if (noise > 0).any() else np.nanstd(X, axis=1).mean()
    return np.fmax(noise, 0.25 * usual)[:, None].astype(X.dtype)


def _spikes(Z: np.ndarray, brief: np.ndarray) -> np.ndarray:
    """The volumes in which these voxels jump together, or are unusually rough. Both arrays are in noise spreads."""
    level = (Z - brief + brief.clip(-CLIP, CLIP)).mean(axis=0, dtype=float)
    spread = max(1.05 * float(np.median(np.abs(np.diff(level)))), len(Z) ** -0.5)
    rough = np.log(np.minimum(brief**2, CLIP**2).mean(axis=0) + 1e-3)
    rough -= np.median(rough)
    limit = max(SPIKE * max(MAD * float(np.median(np.abs(rough))), (2 / len(Z)) ** 0.5), np.log(ROUGHER))
    # The median of five is one of the five a fifth of the time, so a jump is measured on the level itself.
    return (np.abs(level - running_median(level[None])[0]) > SPIKE * spread) | (rough > limit)


def shared_spikes(X: np.ndarray, parts: np.ndarray) -> list[Artefact]:
    """Of whole slices and volumes, which may be far too faint to see in one voxel. `parts` is each voxel's slice."""
    if X.shape[1] <= 2 * REACH + 1:
        return []
    Z = np.nan_to_num((X - column_medians(X.T)[:, None]) / voxel_noise(X))
    brief = Z - running_median(Z)
    members = {int(part): parts == part for part in np.unique(parts) if np.count_nonzero(parts == part) >= LEAST_VOXELS}
    hit = {part: _spikes(Z[own], brief[own]) for part, own in members.items()}
    found = []
    for volume in np.flatnonzero(np.any([_spikes(Z, brief), *hit.values()], axis=0)).tolist():
        own = [part for part in hit if hit[part][volume]]
        rest = ~np.isin(parts, own)
        if 2 * rest.sum() < len(rest) or _spikes(Z[rest], brief[rest])[volume]:
            found.append(Artefact(volume, None))
        else:
            found += [Artefact(volume, part) for part in own]
    return found


def covered(artefacts: list[Artefact], parts: np.ndarray, count: int) -> np.ndarray:
    out = np.zeros((len(parts), count), bool)
    for volume, part in artefacts:
        out[slice(None) if part is None else parts == part, volume] = True
    return out


def voxel_spikes(residual: np.ndarray, flagged: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Those flagged entries that are brief."""
    voxels, volumes = np.nonzero(flagged)
    own, out = residual[voxels, volumes], np.zeros_like(flagged)
    sides = [
        np.where(usable[voxels, t], residual[voxels, t], 0) * (t != volumes)
        for t in ((volumes + s).clip(0, out.shape[1] - 1) for s in (-1, 1))
    ]
    # At the edge of a response one side is as high, and goes on so. Beside a spike of two volumes it does not.
    beyond = [
        residual[voxels, (volumes + s * REACH).clip(0, out.shape[1] - 1)]
        * (volumes + s * REACH >= 0)
        * (volumes + s * REACH < out.shape[1])
        for s in (-1, 1)
    ]
    lasting = [
        np.minimum(side / own, far / own) > 1 - BRIEF for side, far in zip(sides, np.nan_to_num(beyond), strict=True)
    ]
    within = np.minimum(sides[0] / own, sides[1] / own) > 1 - BRIEF
    out[voxels, volumes] = ~(lasting[0] | lasting[1] | within)
    return out
