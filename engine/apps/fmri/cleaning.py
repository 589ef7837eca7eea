"""The cleaning of a BOLD series: which values are artefacts, what replaces them, and which volumes to censor."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from ...api.result import OUTLYING
from ...formats.media.brains import Series
from ...model.summary import column_medians
from ...report.fmri import Scan
from ..running import Engine
from .artefacts import Artefact, around, covered, shared_spikes, voxel_noise, voxel_spikes
from .confounds import confounds, std_dvars
from .timeline import Timeline, absent_volumes, offsets, timeline_of

CENSORED_LOAD = 0.05  # of its voxels replaced, a volume is to be censored
DIM = 0.2  # of the bright voxels' level: the rest lies outside the head


class Separated(NamedTuple):
    low: np.ndarray
    sparse: np.ndarray
    cleaned: np.ndarray
    replaced: np.ndarray
    artefacts: list[Artefact]
    answer: Any


def brain_mask(middle: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Bright voxels, with holes filled. A centred series has no such cue, and a surface needs none."""
    from scipy import ndimage

    low, high = np.percentile(middle[usable], [2, 98])
    if low < -DIM * high or high <= 0 or middle.ndim == 1:
        return usable
    return ndimage.binary_fill_holes(usable & (middle > DIM * high))


def _by_fit(given: np.ndarray, parts: np.ndarray, timeline: Timeline, engine: Engine) -> Separated:
    """The steps are taken out for the fit, and put back: they are marked, and never replaced."""
    steps, time = offsets(given, timeline), np.arange(given.shape[1])
    lost = [*timeline.lost, *np.flatnonzero(absent_volumes(given))]
    X, kept = given - steps, np.delete(time, lost)
    artefacts = [Artefact(int(kept[volume]), part) for volume, part in shared_spikes(X[:, kept], parts)]
    hidden = covered(artefacts, parts, len(time))
    hidden[:, lost] = True
    fit = engine.fit(np.where(hidden, np.float32("nan"), X))
    usable = ~hidden & ~np.isnan(X)
    known = usable.any(axis=0)  # a volume that is hidden whole lies between its neighbours
    courses = np.array([np.interp(time, time[known], course[known]) for course in fit.Vt]).reshape(-1, len(time))
    low = ((fit.U * fit.s) @ courses).astype(X.dtype)
    residual = X - low
    spikes = voxel_spikes(residual, (fit.outlier_probability() > 0.5) & usable, usable)
    low += steps
    cleaned, where = given.copy(), np.nonzero(~usable | spikes)
    # What L lacks, such as a local response, is carried over from the volumes around.
    cleaned[where] = low[where] + np.nan_to_num(around(residual, usable & ~spikes, *where))
    return Separated(low, np.nan_to_num(given - cleaned), cleaned, hidden | spikes, artefacts, fit)


def _by_convex(X: np.ndarray, engine: Engine) -> Separated:
    if {"lam_l", "lam_s"} & set(engine.fixed):  # given in the values' own units
        centre, scale, r = np.zeros((1, 1)), np.ones((1, 1)), engine.decompose(X)
    else:  # λ_L clears the noise, and also √m·λ_S: below that, L would take a spike in a whole volume
        centre, scale, roots = column_medians(X.T)[:, None], voxel_noise(X), np.sqrt(X.shape)
        r = engine.decompose((X - centre) / scale, lam_l=1.25 * max(roots[0], 0.72 * roots.sum()), lam_s=1.0)
    S, low = r.sparse(), r.low_rank() * scale + centre
    replaced = np.abs(S) > OUTLYING * r.lam_s
    return Separated(low, S * scale, np.where(replaced | np.isnan(X), low, X), replaced, [], r)


def _places(
    series: Series, artefacts: list[Artefact], timeline: Timeline, load: np.ndarray, absent: list[int]
) -> dict[int, list[str]]:
    """What is amiss in each volume to censor."""
    places = {volume: ["scattered voxels"] for volume in np.flatnonzero(load > CENSORED_LOAD).tolist()}
    places |= {v: [series.part_name(a.part) for a in artefacts if a.volume == v] for v, _ in artefacts}
    for volumes, cause in (
        (timeline.moves, "a lasting move"),
        (timeline.nods, "a nod"),
        (timeline.unsteady, "not yet steady"),
        (absent, "missing"),
    ):
        places |= {volume: [cause] for volume in volumes}
    return dict(sorted(places.items()))


def _voxels(series: Series, given: Any) -> tuple[np.ndarray, np.ndarray]:
    """The mask, and those of its voxels that change over time."""
    data, mask = series.values, None if given is None else series.read_map(given, "the mask") > 0
    varies = np.fmax.reduce(data, axis=-1) > np.fmin.reduce(data, axis=-1)
    if varies.any() and mask is None:
        mask = brain_mask(column_medians(data.reshape(-1, data.shape[-1]).T).reshape(varies.shape), varies)
    if mask is None or not (mask & varies).any():
        raise ValueError(f"no voxel of {series.name}{' inside the mask' * (given is not None)} changes over time")
    return mask, mask & varies


class Cleaning(NamedTuple):
    """All that has been found about a series, before anything is written."""

    series: Series
    mask: np.ndarray
    separated: Separated
    timeline: Timeline
    scan: Scan

    def whole(self, part: str) -> np.ndarray:
        """The "cleaned", "low_rank" or "sparse" part on the series' grid, or the "mask"."""
        data, separated = self.series.values, self.separated
        if part == "mask":
            return self.mask.astype(np.uint8)
        if part == "low_rank":  # a voxel that was not solved keeps its values, and gets one in its gaps
            whole = np.where(np.isnan(data), np.nan_to_num(np.fmax.reduce(data, axis=-1))[..., None], data)
        else:
            whole = data.copy() if part == "cleaned" else np.zeros_like(data)
        inside = {"cleaned": separated.cleaned, "low_rank": separated.low, "sparse": separated.sparse}
        whole[self.scan.solved] = inside[part]
        return whole

    def confounds(self) -> dict[str, tuple[np.ndarray, str]]:
        return confounds(self.scan.dvars[1], list(self.scan.places), self.timeline)

    def volumes(self) -> dict[str, np.ndarray]:
        """For each volume, the share of its voxels that were replaced, and the mean of S in each region."""
        return {"volume": np.arange(len(self.scan.load)), "outlier_load": self.scan.load, **self.scan.regions}


def clean(series: Series, engine: Engine, given_mask: Any = None, given_atlas: Any = None) -> Cleaning:
    """The mask and the atlas are paths or nibabel images."""
    data, name = series.values, series.name
    atlas = None if given_atlas is None else series.read_map(given_atlas, "the atlas")
    if atlas is not None and np.abs(atlas - np.rint(atlas)).max() > 1e-3:
        raise ValueError("the atlas holds fractions; an atlas has one whole number for each region")
    if np.isinf(data).any():
        warnings.warn(f"{np.isinf(data).sum()} infinite values in {name} count as missing", stacklevel=3)
        data[np.isinf(data)] = np.nan
    mask, solved = _voxels(series, given_mask)
    X, parts = data[solved], series.parts[solved]
    timeline = timeline_of(X, solved)
    if timeline.joins:
        where = ", ".join(map(str, timeline.joins))
        advice = "each has a column among the confounds, but runs are best cleaned and analysed one by one"
        warnings.warn(f"{name} seems to hold several runs, with a new one at volume {where}; {advice}", stacklevel=3)
    out = _by_convex(X, engine) if engine.convex else _by_fit(X, parts, timeline, engine)
    load = out.replaced.mean(axis=0)
    labels = np.ones(len(X), int) if atlas is None else np.rint(atlas[solved]).astype(int)
    regions = {
        "brain" if atlas is None else f"region {label}": out.sparse[labels == label].mean(axis=0)
        / (np.nanmean(np.abs(X[labels == label])) or 1)
        for label in np.unique(labels[labels != 0])
    }
    absent = np.flatnonzero(absent_volumes(X)).tolist()
    places, dvars = _places(series, out.artefacts, timeline, load, absent), (std_dvars(X), std_dvars(out.cleaned))
    scan = Scan(
        X,
        out.cleaned,
        voxel_noise(X),
        solved,
        load,
        places,
        regions,
        series.suffix,
        dvars,
        timeline.moves,
        timeline.joins,
    )
    return Cleaning(series, mask, out, timeline, scan)
