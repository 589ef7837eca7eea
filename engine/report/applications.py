"""The pages of `spcp video`, `spcp fmri` and `spcp table`."""

from typing import Any

import numpy as np

from ..api.result import Result
from . import html
from .charts import line_chart
from .pictures import LABELS, triptych

LISTED = 100


def _proof(r: Result) -> str:
    return html.paragraph(f"Rank {r.rank}, with lam_l {r.lam_l:.4g} and lam_s {r.lam_s:.4g}; {r.message}.")


def video_page(name: str, facts: dict[str, Any], shown: dict[int, list[np.ndarray]], shares: dict[int, float]) -> str:
    about = (
        "{frames} frames of {width}×{height} at {frame_rate:g} a second. The background has rank {rank} at most, and "
        "each of its {solves} solves is proved to be within {gap:.1e} of its optimum."
    )
    stacks = [np.array(column) for column in zip(*shown.values(), strict=True)]
    seconds = np.array(list(shares)) / facts["frame_rate"]
    return html.document(
        f"Background and foreground of {name}",
        html.paragraph(about.format(**facts)),
        line_chart({"": (seconds, list(shares.values()))}, "seconds", "foreground, % of the frame"),
        html.heading(f"Frames {', '.join(map(str, shown))}"),
        html.image(triptych(stacks, ("input", "background", "foreground")), "Input, background and foreground"),
    )


def _panels(
    rows: list[list[np.ndarray]], limits: list[tuple[float, float]], colours: list[str], **look: Any
) -> tuple[Any, Any]:
    """X, L and S side by side, for each of `rows`."""
    chart = html.figure(10, look.pop("height"))
    grid = chart.subplots(len(rows), 3, squeeze=False, sharex=True, sharey=True)
    for column, (label, (low, high), colour) in enumerate(zip(LABELS, limits, colours, strict=True)):
        for axes, images in zip(grid[:, column], rows, strict=True):
            drawn = axes.imshow(images[column], vmin=low, vmax=high, cmap=colour, **look)
        grid[0, column].set_title(label)
        chart.colorbar(drawn, ax=grid[:, column], location="bottom", shrink=0.8)
    return chart, grid


def fmri_page(
    name: str, r: Result, mask: np.ndarray, parts: Any, load: np.ndarray, regions: dict[str, np.ndarray]
) -> str:
    volume, depths = int(load.argmax()), np.flatnonzero(mask.any(axis=(0, 1)))
    busiest = np.abs(parts[2][..., volume]).sum(axis=(0, 1)).argmax()
    slices = np.unique([busiest, *depths[[len(depths) // 3, 2 * len(depths) // 3]]])
    grey = tuple(np.percentile(parts[1][..., volume][mask], [0.5, 99.5]))
    top = float(np.percentile(np.abs(parts[2][..., volume][mask]), 99.5)) or 1.0
    rows = [[part[:, :, z, volume].T for part in parts] for z in slices]
    look = {"height": 1 + 2.3 * len(rows), "origin": "lower", "interpolation": "nearest"}
    chart, grid = _panels(rows, [grey, grey, (-top, top)], ["gray", "gray", "RdBu_r"], **look)
    for axes, z in zip(grid[:, 0], slices, strict=True):
        axes.set(ylabel=f"slice {z}", xticks=[], yticks=[])
    time = np.arange(len(load))
    return html.document(
        f"Low-rank and sparse parts of {name}",
        html.paragraph(f"{int(mask.sum())} voxels in {len(load)} volumes. Outside them, L is the input and S is zero."),
        _proof(r),
        html.heading(f"Volume {volume}, which has the most outliers"),
        html.image(chart, "Slices of X, L and S"),
        html.heading("Outlier load per volume"),
        line_chart({"": (time, load)}, "volume", "outlying voxels, %"),
        html.heading("Mean of S in each region, relative to its signal"),
        line_chart({region: (time, curve) for region, curve in regions.items()}, "volume", "mean S, % of the signal"),
        html.paragraph("volumes.csv holds the numbers of both charts."),
    )


def table_page(
    name: str,
    r: Result,
    findings: list[str],
    problems: list[str],
    names: list[str],
    parts: Any,
    header: list[str],
    outliers: Any,
) -> str:
    step = 1 + len(parts[0]) // 2000
    extent = (-0.5, len(names) - 0.5, len(parts[0]) + 0.5, 0.5)
    look = {"height": 6.5, "aspect": "auto", "interpolation": "nearest", "extent": extent}
    chart, grid = _panels([[part[::step] for part in parts]], [(-4, 4)] * 3, ["RdBu_r"] * 3, **look)
    grid[0, 0].set_ylabel("row")
    for axes in grid[0]:
        axes.set_facecolor("0.6")
        shown = range(0, len(names), 1 + len(names) // 20)
        axes.set_xticks(shown, [names[j][:16] for j in shown], rotation=90, fontsize=7, parse_math=False)
    listed = zip(*(column[:LISTED] for column in outliers), strict=True)
    return html.document(
        f"Outlying cells of {name}",
        html.bullets(findings),
        *(
            [html.heading(f"{len(problems)} cell(s) or line(s) to check"), html.bullets(problems[:LISTED])]
            if problems
            else []
        ),
        _proof(r),
        html.image(chart, "X, L and S"),
        html.paragraph("Values are in spreads from their column's median; grey is missing."),
        html.heading(f"The first {min(LISTED, len(outliers[0]))} of {len(outliers[0])} outlying cells"),
        html.paragraph("The score is S, in spreads of the cell's column."),
        html.table(header, ([f"{cell:.5g}" if isinstance(cell, float) else cell for cell in row] for row in listed)),
    )
