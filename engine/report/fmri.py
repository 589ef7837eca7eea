"""The page of `spcp fmri`."""

from typing import Any, NamedTuple

import numpy as np

from . import html
from .charts import line_chart
from .fit import method

CARPET_ROWS, DRAWN, SPREADS = 600, 12, 3  # voxels in a carpet, artefacts that get a picture, and the colours' range
_NOT_REPAIRED = "A convex solve repairs dummy scans and nods only in part, so be sure to censor them."


class Scan(NamedTuple):
    X: np.ndarray  # voxels × time
    cleaned: np.ndarray
    noise: np.ndarray
    solved: np.ndarray  # where those voxels lie
    load: np.ndarray  # each volume's share that was replaced
    places: dict[int, list[str]]  # of each volume to censor
    regions: dict[str, np.ndarray]
    suffix: str  # of the files, and empty if none are written
    dvars: tuple[np.ndarray, np.ndarray]  # before and after
    moves: list[int]  # the volumes from which the head rests elsewhere
    joins: list[int]  # and those at which a new run starts


def scan_finding(scan: Scan) -> str:
    (voxels, volumes) = scan.X.shape
    censored = ", ".join(map(str, list(scan.places)[:DRAWN])) + ", …" * (len(scan.places) > DRAWN)
    found = (
        f"{len(scan.places)} of the {volumes} volumes hold{'s' * (len(scan.places) == 1)} an artefact (volume "
        f"{censored}, counting from 0)."
    )
    return (
        (found if scan.places else f"None of the {volumes} volumes is to be censored.")
        + "".join(f" A new run seems to start at volume {volume}." for volume in scan.joins[:DRAWN])
        + "".join(f" The head moves for good at volume {volume}." for volume in scan.moves[:DRAWN])
        + f" In all, {scan.load.mean():.2%} of the values of {voxels:,} voxels were replaced, "
        "and the rest are as they were."
        f" Analyse cleaned{scan.suffix}, with confounds{'.tsv' * bool(scan.suffix)}. "
        f"Do not use low_rank{scan.suffix} for statistics: it has lost both the local responses and the noise."
    )


def _carpets(scan: Scan) -> str:
    some, chart = slice(None, None, 1 + len(scan.X) // CARPET_ROWS), html.figure(10, 8)
    centre, grid = np.median(scan.cleaned[some], axis=1)[:, None], chart.subplots(3, 1, sharex=True)
    before, after = scan.X[some] - centre, scan.cleaned[some] - centre
    for axes, values, title in zip(grid, (before, after, before - after), ("Before", "After", "Removed"), strict=True):
        look = {"cmap": "gray", "vmin": -SPREADS, "vmax": SPREADS, "aspect": "auto", "interpolation": "nearest"}
        drawn = axes.imshow(values / scan.noise[some], **look)
        axes.plot(
            list(scan.places),
            [1.02] * len(scan.places),
            "v",
            color="C3",
            clip_on=False,
            transform=axes.get_xaxis_transform(),
        )
        axes.set(ylabel="voxels", yticks=[])
        axes.set_title(title, pad=12)
    grid[-1].set_xlabel("volume (a triangle marks one to censor)")
    chart.colorbar(drawn, ax=grid, label="from the voxel's median, in noise spreads")
    return html.image(chart, "Carpet plots before and after, and of what was removed")


def _dvars(scan: Scan) -> str:
    chart = html.figure(10, 2.8)
    axes = chart.add_subplot(xlabel="volume", ylabel="standardised DVARS")
    for values, label in zip(scan.dvars, ("before", "after"), strict=True):
        axes.plot(np.arange(1, len(values)), values[1:], label=label)
    for i, volume in enumerate(scan.places):
        axes.axvspan(volume - 0.5, volume + 0.5, color="C3", alpha=0.2, linewidth=0, label=None if i else "censored")
    for i, volume in enumerate(scan.moves + scan.joins):
        axes.axvline(volume - 0.5, color="k", linestyle=":", label=None if i else "lasting step")
    axes.set_ylim(bottom=0)
    chart.legend(loc="outside right upper")
    return html.image(chart, "DVARS, with the censored volumes")


def _picture(scan: Scan, volume: int) -> str:
    removed, chart = (scan.X - scan.cleaned)[:, volume], html.figure(10, 2.6)
    if not np.nan_to_num(removed).any():
        return ""
    if scan.solved.ndim == 1:
        axes = chart.add_subplot(xlabel="place on the surface", ylabel="removed", title=f"Volume {volume}")
        axes.plot(np.flatnonzero(scan.solved), removed, ",")
        return html.image(chart, f"What was removed from volume {volume}")
    cubes = np.full((3, *scan.solved.shape), np.nan, np.float32)
    cubes[:, scan.solved] = scan.X[:, volume], scan.cleaned[:, volume], removed
    across = int(np.nansum(np.abs(cubes[2]), axis=(1, 2)).argmax())  # from the side, so that every slice shows
    flat = 1 in scan.solved.shape
    views = np.moveaxis(cubes, 1 + scan.solved.shape.index(1), 1)[:, 0] if flat else cubes[:, across]
    grey = np.nanpercentile(cubes[:2], [0.5, 99.5])
    top = float(np.nanpercentile(np.abs(removed[removed != 0]), 95))
    for axes, view, title in zip(chart.subplots(1, 3), views, (f"Volume {volume}", "cleaned", "removed"), strict=True):
        low, high, colours = (-top, top, "RdBu_r") if title == "removed" else (*grey, "gray")
        drawn = axes.imshow(
            view.T,
            vmin=low,
            vmax=high,
            cmap=colours,
            origin="lower",
            aspect="equal" if flat else "auto",
            interpolation="nearest",
        )
        axes.set(title=title, xticks=[], ylabel="" if flat else "slice")
        axes.yaxis.get_major_locator().set_params(integer=True)
    chart.colorbar(drawn)
    return html.image(chart, f"Volume {volume} before and after")


def fmri_page(name: str, answer: Any, scan: Scan) -> str:
    time, level = np.arange(len(scan.load)), float(np.abs(scan.cleaned).mean()) or 1.0
    rows = []
    for volume, places in scan.places.items():
        removed = np.nan_to_num(scan.X[:, volume] - scan.cleaned[:, volume])
        rows.append(
            (
                volume,
                ", ".join(places),
                f"{scan.load[volume]:.1%}",
                f"{removed.sum() / max(np.count_nonzero(removed), 1) / level:+.1%}",
            )
        )
    worst = sorted(sorted(scan.places, key=lambda volume: -scan.load[volume])[:DRAWN])
    return html.document(
        f"Artefacts of {name}",
        html.lead(scan_finding(scan)),
        html.paragraph(_NOT_REPAIRED) * bool(hasattr(answer, "lam_l") and scan.places),
        _dvars(scan),
        _carpets(scan),
        (
            html.heading("Each artefact")
            + html.table(("volume", "where", "voxels replaced", "mean size, of the signal"), rows)
        )
        * bool(rows),
        *(_picture(scan, volume) for volume in worst),
        html.heading("Voxels replaced in each volume"),
        line_chart({"": (time, scan.load)}, "volume", "outlying voxels, %"),
        html.heading("What was removed from each region, relative to its signal"),
        line_chart(
            {region: (time, curve) for region, curve in scan.regions.items()}, "volume", "mean S, % of the signal"
        ),
        html.paragraph(f"The table volumes{'.csv' * bool(scan.suffix)} holds the numbers of both charts."),
        method(answer),
    )
