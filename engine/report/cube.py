"""The part of a fit's page that draws a cube or a stack: pictures of X, L and the outliers at a few time steps."""

import math

import numpy as np

from ..api.answers.base import contents_of
from ..api.answers.fit import Fit
from ..api.ordering import grid_shapes
from . import html

STEPS = 3  # that are drawn
READ_ENTRIES, LEAST_LINES = 50_000_000, 64  # of a larger cube, only some of the picture's lines are read


def _lines(fit: Fit, cells: tuple[int, ...]) -> list[slice]:
    """The matrix's rows for the picture. Of a volume it is the middle slice."""
    height, width = cells[-2:]
    first = math.prod(cells[:-2]) // 2 * height * width
    stride = -(-height // max(READ_ENTRIES // (width * fit.shape[1]), LEAST_LINES))
    together = 1 if stride > 1 else max(1, READ_ENTRIES // 20 // (width * fit.shape[1]))
    starts = range(0, height, stride * together)
    return [slice(first + line * width, first + min(line + together, height) * width) for line in starts]


def cube_pictures(fit: Fit, flagged: np.ndarray) -> str:
    """`flagged` counts the outliers of each time step. Those with the most are drawn."""
    cells = tuple(size for size in grid_shapes(contents_of(fit).form)[0] if size > 1)
    if len(cells) < 2:
        return ""
    worst = np.argsort(-flagged, kind="stable")[: min(STEPS, np.count_nonzero(flagged))]
    steps = np.unique(np.append(worst, np.linspace(0, len(flagged) - 1, STEPS - len(worst)).astype(int)))
    pieces = [
        [
            part[:, steps]
            for part in (contents_of(fit).entries(rows), fit.matrix("low_rank", rows), fit.matrix("sparse", rows))
        ]
        for rows in _lines(fit, cells)
    ]
    X, L, S = np.concatenate(pieces, axis=1).transpose(0, 2, 1).reshape(3, len(steps), -1, cells[-1])
    if np.isnan(L).all():
        return ""
    low, high = np.nanpercentile(L, [0.5, 99.5])
    largest = float(np.nanmax(np.abs(S), initial=0)) or 1.0
    shape = float(np.clip(cells[-2] / cells[-1], 0.3, 1.3))
    chart = html.figure(10, len(steps) * (3 * shape + 0.3) + 0.8)
    grid = chart.subplots(len(steps), 3, squeeze=False)
    level, departure = {"vmin": low, "vmax": high}, {"vmin": -largest, "vmax": largest, "cmap": "RdBu_r"}
    parts = ("X", X, level), ("L", L, level), ("outliers", np.where(np.isnan(X), np.nan, S), departure)
    for column, (title, frames, scale) in zip(grid.T, parts, strict=True):
        for axes, frame, name in zip(column, frames, contents_of(fit).form.names(1, steps.tolist()), strict=True):
            drawn = axes.imshow(frame, aspect="auto", interpolation="nearest", **scale)
            axes.set(xticks=[], yticks=[], facecolor="0.8")
            axes.set_title(f"{title} at {name[:28]}", fontsize=9, parse_math=False)
        chart.colorbar(drawn, ax=column, location="bottom", shrink=0.8, pad=0.02)
    return html.heading("The samples with the most outliers") + html.image(
        chart, "X, L and the outliers; grey is missing"
    )
