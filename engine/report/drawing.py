"""Matplotlib drawings of arrays with their labels. A user's label is always text, and never parsed as a formula."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..data.forms import Axis
from .sampling import flagged_percentages

NAMED_TICKS, FEW_TICKS = 30, 6  # up to the first, every name gets a tick. Dates and more names get the second
LONGEST_NAME = 24  # characters


def axes_for(ax: Any, width: float = 7, height: float = 3.5) -> Any:
    """The given axes, or those of a new pyplot figure, which a notebook shows."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=(width, height), layout="constrained")[1]


def whole_ticks(axis: Any) -> None:
    axis.get_major_locator().set_params(integer=True)


def name_ticks(axis: Any, index: Any) -> None:
    """Marks the positions 0, 1, … of a Matplotlib axis with the labels of a pandas index."""
    few = (
        len(index) > NAMED_TICKS
        or index.dtype.kind == "M"
        or (index.dtype.kind in "iuf" and len(index) > 2 * FEW_TICKS)
    )
    places = np.unique(np.linspace(0, len(index) - 1, FEW_TICKS if few else len(index)).astype(int))
    shown = index[places].to_flat_index()
    names = [f"{label:.4g}" for label in shown] if shown.dtype.kind == "f" else list(map(str, shown.astype(str)))
    slanted = axis.axis_name == "x" and sum(map(len, names)) > 50
    turn = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if slanted else {}
    axis.set_ticks(places, [name[:LONGEST_NAME] for name in names], parse_math=False, **turn)


def along(ax: Any, index: Any) -> np.ndarray:
    """Where these labels lie on the horizontal axis: dates and numbers at their values, and names in turn."""
    if index.dtype.kind not in "iufM":
        name_ticks(ax.xaxis, index)
        return np.arange(len(index))
    ax.set_xlabel(index.name or "", parse_math=False)
    if index.dtype.kind != "M":
        return index.to_numpy()
    from matplotlib import dates

    ax.xaxis.set_major_locator(locator := dates.AutoDateLocator())
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    return index.tz_localize(None).to_numpy()


def legend(ax: Any) -> None:
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=6, fontsize="small", frameon=False, borderaxespad=0)


def outlier_image(ax: Any, flagged: np.ndarray, observed: np.ndarray, rows: Any, columns: Any) -> None:
    """`rows` and `columns` are pandas indexes of their labels."""
    from matplotlib import colormaps

    share, (m, n) = flagged_percentages(flagged, observed), flagged.shape
    look = {"cmap": colormaps["Reds"].with_extremes(bad="0.8"), "vmin": 0, "vmax": np.nanmax(share, initial=1)}
    drawn = ax.imshow(share, extent=(-0.5, n - 0.5, m - 0.5, -0.5), aspect="auto", interpolation="nearest", **look)
    name_ticks(ax.yaxis, rows)
    name_ticks(ax.xaxis, columns)
    ax.figure.colorbar(drawn, ax=ax, label="outliers, % (grey is missing)")


def field_map(ax: Any, values: np.ndarray, axes: Sequence[Axis]) -> None:
    """Signed values on a grid with these two axes."""

    def places(axis: Axis, size: int) -> np.ndarray:
        labels = np.arange(size) if axis.labels is None else np.asarray(axis.labels)
        monotonic = labels.dtype.kind in "iuf" and len(set(np.sign(np.diff(labels.astype(float))).tolist())) == 1
        return labels if monotonic else np.arange(size)

    y, x = map(places, axes, values.shape)
    largest = float(np.nanmax(np.abs(values), initial=0)) or 1.0
    drawn = ax.pcolormesh(x, y, values, cmap="RdBu_r", vmin=-largest, vmax=largest, shading="nearest", rasterized=True)
    if axes[0].labels is None:  # a picture, whose first line is at the top
        ax.yaxis.set_inverted(True)
    ax.set_facecolor("0.8")
    ax.set_ylabel(axes[0].name or "", parse_math=False)
    ax.set_xlabel(axes[1].name or "", parse_math=False)
    ax.figure.colorbar(drawn, ax=ax, label="loading")
