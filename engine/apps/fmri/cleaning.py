"""A BOLD series in; the same without its artefacts, its parts, its confounds and a report out."""

import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...formats.media.brains import Series, open_series
from ...formats.tables.output import write_columns
from ...formats.tables.table import Table
from ...model.summary import column_medians
from ...report.fmri import Scan, fmri_page
from ..running import OUTLYING, Engine, facts_of
from .artefacts import Artefact, around, covered, shared_spikes, voxel_noise, voxel_spikes
from .confounds import std_dvars, write_confounds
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


def _voxels(series: Series, mask_path: Path | None) -> tuple[np.ndarray, np.ndarray]:
    """The mask, and those of its voxels that change over time."""
    data, mask = series.values, None if mask_path is None else series.read_map(mask_path) > 0
    varies = np.fmax.reduce(data, axis=-1) > np.fmin.reduce(data, axis=-1)
    if varies.any() and mask is None:
        mask = brain_mask(column_medians(data.reshape(-1, data.shape[-1]).T).reshape(varies.shape), varies)
    if mask is None or not (mask & varies).any():
        raise ValueError(f"no voxel of {series.path}{' inside the mask' * bool(mask_path)} changes over time")
    return mask, mask & varies


def clean_series(
    path: Path, folder: Path, engine: Engine, mask_path: Path | None = None, atlas_path: Path | None = None
) -> dict[str, Any]:
    series = open_series(path)
    data, atlas = series.values, None if atlas_path is None else series.read_map(atlas_path)
    if atlas is not None and np.abs(atlas - np.rint(atlas)).max() > 1e-3:
        raise ValueError(f"{atlas_path} holds fractions; an atlas has one whole number for each region")
    if np.isinf(data).any():
        warnings.warn(f"{np.isinf(data).sum()} infinite values in {path} count as missing", stacklevel=2)
        data[np.isinf(data)] = np.nan
    mask, solved = _voxels(series, mask_path)
    X, parts = data[solved], series.parts[solved]
    timeline = timeline_of(X, solved)
    if timeline.joins:
        where = ", ".join(map(str, timeline.joins))
        advice = "each has a column in confounds.tsv, but runs are best cleaned and analysed one by one"
        warnings.warn(f"{path} seems to hold several runs, with a new one at volume {where}; {advice}", stacklevel=2)
    out = _by_convex(X, engine) if engine.convex else _by_fit(X, parts, timeline, engine)
    unsolved = np.where(np.isnan(data), np.nan_to_num(np.fmax.reduce(data, axis=-1))[..., None], data)
    for name, inside in (("cleaned", out.cleaned), ("low_rank", out.low), ("sparse", out.sparse)):
        whole = {"cleaned": data, "low_rank": unsolved}.get(name, np.zeros_like(data)).copy()
        whole[solved] = inside
        series.write(folder / name, whole)
    series.write(folder / "mask", mask.astype(np.uint8))
    load = out.replaced.mean(axis=0)
    labels = np.ones(len(X), int) if atlas is None else np.rint(atlas[solved]).astype(int)
    regions = {
        "brain" if atlas is None else f"region {label}": out.sparse[labels == label].mean(axis=0)
        / (np.nanmean(np.abs(X[labels == label])) or 1)
        for label in np.unique(labels[labels != 0])
    }
    write_columns(
        folder / "volumes",
        Table("text"),
        ["volume", "outlier_load", *regions],
        [np.arange(len(load)), load, *regions.values()],
    )
    absent = np.flatnonzero(absent_volumes(X)).tolist()
    places, dvars = _places(series, out.artefacts, timeline, load, absent), (std_dvars(X), std_dvars(out.cleaned))
    write_confounds(folder, dvars[1], censored := list(places), timeline)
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
    (folder / "report.html").write_text(fmri_page(path.name, out.answer, scan), encoding="utf-8")
    read = {
        "variable": path.name,
        "shape": list(data.shape),
        "type": series.stored_type,
        "missing": int(np.isnan(data).sum()),
    }
    found = {"voxels": len(X), "volumes": X.shape[1], "worst_volume": int(load.argmax()), "censored": censored}
    found |= {"non_steady_state": timeline.unsteady, "moves": timeline.moves, "joins": timeline.joins}
    return {**facts_of(out.answer), **found, "replaced": float(load.mean()), "read": read}
