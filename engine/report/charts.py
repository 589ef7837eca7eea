"""Curves of a share over time, and a map of cells, as inline SVG. Loading Matplotlib for them would take a second."""

import math
from html import escape
from typing import Any

import numpy as np

COLOURS = ["#1f77b4", "#d95f02", "#2ca02c", "#d62728", "#9467bd", "#8c564b", "#e377c2", "#7f7f7f", "#bcbd22", "#17becf"]
LEFT, RIGHT, TOP, BOTTOM = 70, 880, 10, 220
MAP_BOTTOM, MARK, TICKS = 380, 4, 40  # of a map: its lower edge, the least side of a mark, and the names that it shows


def linear_axis(values: np.ndarray, start: float, end: float) -> tuple[Any, np.ndarray]:
    """A map from values to the page, and round values to mark."""
    low, high = float(values.min(initial=0)), float(values.max(initial=0))
    high = high if high > low else low + 1
    power = 10 ** math.floor(math.log10((high - low) / 6))
    step = next(power * f for f in (1, 2, 5, 10) if (high - low) / (power * f) <= 8)
    ticks = step * np.arange(math.ceil(low / step), math.floor(high / step) + 1)
    return lambda v: start + (end - start) * (v - low) / (high - low), ticks


def line_chart(curves: dict[str, tuple[Any, Any]], x_label: str, y_label: str) -> str:
    """Each curve is (times, shares); shares are drawn as percentages. Hovering over one names it."""
    points = {name: (np.asarray(x, float), 100 * np.asarray(y, float)) for name, (x, y) in curves.items()}
    across, x_ticks = linear_axis(np.concatenate([[], *(x for x, _ in points.values())]), LEFT, RIGHT)
    up, y_ticks = linear_axis(np.concatenate([[], *(y for _, y in points.values())]), BOTTOM, TOP)
    parts = [f'<path d="M{LEFT} {up(t):.1f}H{RIGHT}" stroke="#dde2e8"/>' for t in y_ticks]
    parts += [f'<text x="{LEFT - 8}" y="{up(t) + 4:.1f}" text-anchor="end">{t:g}</text>' for t in y_ticks]
    parts += [f'<text x="{across(t):.1f}" y="{BOTTOM + 18}">{t:g}</text>' for t in x_ticks]
    parts.append(f'<text x="{(LEFT + RIGHT) / 2}" y="{BOTTOM + 40}">{escape(x_label)}</text>')
    parts.append(f'<text transform="translate(14 {BOTTOM / 2}) rotate(-90)">{escape(y_label)}</text>')
    for i, (name, (x, y)) in enumerate(points.items()):
        colour = COLOURS[i % len(COLOURS)]
        path = " ".join(f"{a:.1f},{b:.1f}" for a, b in zip(across(x), up(y), strict=True))
        parts.append(
            f'<polyline points="{path}" fill="none" stroke="{colour}"><title>{escape(name)}</title></polyline>'
        )
        if len(points) <= len(COLOURS):
            parts.append(f'<text x="{RIGHT + 60}" y="{TOP + 12 + 18 * i}" fill="{colour}">{escape(name)}</text>')
    return f'<svg viewBox="0 0 1000 270" font-size="13" text-anchor="middle" role="img">{"".join(parts)}</svg>'


def cell_map(listed: np.ndarray, names: list[str] | None) -> str:
    """A mark for each listed cell, large enough to see however long the table is. `names` are the columns'."""
    (m, n), (rows, columns) = listed.shape, np.nonzero(listed)
    width, height = (RIGHT - LEFT) / n, (MAP_BOTTOM - TOP) / m
    corners = np.unique(np.column_stack([LEFT + columns * width, TOP + rows * height]).round(), axis=0)
    across, down = max(width - 1, MARK), max(height - 1, MARK)
    marks = "".join(f"M{x:g} {y:g}h{across:.1f}v{down:.1f}h-{across:.1f}z" for x, y in corners.tolist())
    parts = [f'<rect x="{LEFT}" y="{TOP}" width="{RIGHT - LEFT}" height="{MAP_BOTTOM - TOP}" fill="#f2f4f7"/>']
    parts.append(f'<path d="{marks}" fill="{COLOURS[3]}"/>')
    for i in np.unique(np.linspace(0, m - 1, 6).astype(int)).tolist():
        parts.append(f'<text x="{LEFT - 6}" y="{TOP + (i + 0.5) * height + 4:.0f}">{i + 1}</text>')
    for j in range(0, n, 1 + n // TICKS):
        place = f"translate({LEFT + (j + 0.5) * width:.0f} {MAP_BOTTOM + 12}) rotate(-45)"
        parts.append(f'<text transform="{place}">{escape(names[j][:16]) if names else j + 1}</text>')
    parts.append(f'<text transform="translate(14 {MAP_BOTTOM / 2}) rotate(-90)">{"row" if names else "period"}</text>')
    return (
        f'<svg viewBox="0 0 1000 {MAP_BOTTOM + 100}" font-size="12" text-anchor="end" role="img">{"".join(parts)}</svg>'
    )
