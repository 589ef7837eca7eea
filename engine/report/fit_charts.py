"""The three charts on every page of `spcp fit`, as inline SVG. Matplotlib would take longer than a large fit."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from . import html
from .charts import COLOURS, linear_axis
from .sampling import flagged_percentages

BLUE, RED, GREY = COLOURS[0], COLOURS[3], "#999"
LEFT, RIGHT, TOP, BOTTOM = 64, 480, 56, 300  # of a chart that is half the page wide
MAP_RIGHT, MAP_BOTTOM = 880, 400
SHOWN_SPREADS = 8
REDS = np.array([[255, 245, 240], [251, 106, 74], [103, 0, 13]])  # from none flagged to the most
Axis = tuple[Callable[[Any], Any], np.ndarray]  # a map from values to the page, and the values to mark


def _logarithmic_axis(low: float, high: float) -> Axis:
    low, high = math.log10(low), math.log10(high)
    decades = np.arange(math.ceil(low), math.floor(high) + 1)
    ticks = 10.0 ** decades[:: 1 + len(decades) // 8]
    return lambda v: BOTTOM + (TOP - BOTTOM) * np.clip((np.log10(v) - low) / (high - low), 0, 1), ticks


def _frame(x: Axis, y: Axis, labels: tuple[str, str], right: int = RIGHT, bottom: int = BOTTOM) -> str:
    (across, x_ticks), (up, y_ticks) = x, y
    parts = [f'<rect x="{LEFT}" y="{TOP}" width="{right - LEFT}" height="{bottom - TOP}" fill="none" stroke="#888"/>']
    parts += [f'<text x="{across(t):.1f}" y="{bottom + 17}">{t:.8g}</text>' for t in x_ticks]
    parts += [f'<text x="{LEFT - 5}" y="{up(t) + 4:.1f}" text-anchor="end">{t:.8g}</text>' for t in y_ticks]
    parts.append(f'<text x="{(LEFT + right) / 2}" y="{bottom + 38}">{labels[0]}</text>')
    parts.append(f'<text transform="translate(2 {(TOP + bottom) / 2}) rotate(-90)">{labels[1]}</text>')
    return "".join(parts)


def _heading(title: str, legend: dict[str, str]) -> str:
    keys = "".join(f'<tspan dx="10" fill="{colour}">■</tspan> {name}' for name, colour in legend.items())
    middle = (LEFT + RIGHT) / 2
    return f'<text x="{middle}" y="20" font-size="15">{title}</text><text x="{middle}" y="44">{keys}</text>'


def _picture(body: str, height: int, description: str, width: int = 1024) -> str:
    style = f'fill="currentColor" font-size="12" text-anchor="middle" role="img" aria-label="{description}"'
    return f'<svg viewBox="-14 0 {width} {height}" {style}>{body}</svg>'


def _spectrum(spectrum: list[float], rank: int) -> str:
    values = np.clip(spectrum, 1e-2, 1e30)
    across, ticks = linear_axis(np.array([len(values) + 1]), LEFT, RIGHT)
    y = up, _ = _logarithmic_axis(values.min(initial=1) / 1.5, values.max(initial=1) * 1.5)
    dots = (
        f'<circle cx="{across(i + 1):.1f}" cy="{up(value):.1f}" r="4" fill="{BLUE if i < rank else GREY}"/>'
        for i, value in enumerate(values)
    )
    legend = {"kept": BLUE, "the next, left out": GREY, "the edge of pure noise": RED}
    frame = _frame((across, ticks[(ticks % 1 == 0) & (ticks > 0)]), y, ("component", "singular value / noise edge"))
    edge = f'<path d="M{LEFT} {up(1):.1f}H{RIGHT}" stroke="{RED}" stroke-width="1.5"/>'
    return _heading("Components against the noise edge", legend) + edge + "".join(dots) + frame


def _residuals(z: np.ndarray, flagged: np.ndarray) -> str:
    live, edges = np.isfinite(z), np.linspace(-SHOWN_SPREADS, SHOWN_SPREADS, 65)
    width, total = float(edges[1] - edges[0]), max(int(live.sum()), 1)
    bins = ((z[live] - z.dtype.type(edges[0])) / z.dtype.type(width)).clip(0, len(edges) - 2).astype(np.intp)
    x = across, _ = linear_axis(edges, LEFT, RIGHT)
    y = up, _ = _logarithmic_axis(0.5 / total / width, 3 / width)
    parts = []
    for own, colour in ((bins, RED), (bins[~flagged[live]], BLUE)):
        heights = up(np.maximum(np.bincount(own, minlength=len(edges) - 1), 1e-3) / total / width)
        steps = "".join(f"V{height:.1f}H{end:.1f}" for height, end in zip(heights, across(edges[1:]), strict=True))
        parts.append(f'<path d="M{LEFT} {BOTTOM}{steps}V{BOTTOM}z" fill="{colour}"/>')
    normal = up(np.exp(-0.5 * edges**2) / math.sqrt(2 * math.pi))
    points = " ".join(f"{a:.1f},{b:.1f}" for a, b in zip(across(edges), normal, strict=True))
    parts.append(f'<polyline points="{points}" fill="none" stroke="#000" stroke-width="1.5"/>')
    heading = _heading("Residuals against the assumed distribution", {"flagged": RED, "kept": BLUE, "normal": "#000"})
    return (
        heading
        + "".join(parts)
        + _frame(x, y, ("residual in standard deviations (the end bars hold all beyond)", "density"))
    )


def spectrum_chart(spectrum: list[float], rank: int) -> str:
    return _picture(_spectrum(spectrum, rank), BOTTOM + 50, "The spectrum", RIGHT + 24)


def spectrum_and_residuals(spectrum: list[float], rank: int, z: np.ndarray, flagged: np.ndarray) -> str:
    """z is NaN where X is missing."""
    body = f'{_spectrum(spectrum, rank)}<g transform="translate(520)">{_residuals(z, flagged)}</g>'
    return _picture(body, BOTTOM + 50, "The spectrum and the residuals")


def outlier_map(flagged: np.ndarray, observed: np.ndarray, numbers: np.ndarray) -> str:
    """Each dot is the share flagged in a patch of the matrix. `numbers` are the rows', which may skip some."""
    from PIL import Image

    share = flagged_percentages(flagged, observed)
    top = float(np.nanmax(share, initial=1))
    colours = np.stack([np.interp(share, [0, top / 2, top], channel) for channel in REDS.T], axis=-1)
    source = html.source(Image.fromarray(np.nan_to_num(colours, nan=204).astype(np.uint8)))
    place = f'x="{LEFT}" y="{TOP}" width="{MAP_RIGHT - LEFT}" height="{MAP_BOTTOM - TOP}"'
    parts = [f'<image {place} preserveAspectRatio="none" style="image-rendering:pixelated" href="{source}"/>']

    def axis(lines: np.ndarray, start: int, end: int) -> Axis:
        marked = lines[np.unique(np.linspace(0, len(lines) - 1, 6).astype(int))]
        return lambda line: start + (end - start) * (np.searchsorted(lines, line) + 0.5) / len(lines), marked

    axes = axis(np.arange(flagged.shape[1]), LEFT, MAP_RIGHT), axis(numbers, TOP, MAP_BOTTOM)
    parts.append(_frame(*axes, ("column", "row"), MAP_RIGHT, MAP_BOTTOM))
    key = [(f"{level * top / 2:.3g}% flagged", f"rgb{tuple(REDS[level].tolist())}") for level in (2, 1, 0)]
    for i, (name, colour) in enumerate([*key, ("missing", "#ccc")]):
        parts.append(
            f'<rect x="{MAP_RIGHT + 14}" y="{TOP + 22 * i}" width="14" height="14" fill="{colour}" stroke="#888"/>'
        )
        parts.append(f'<text x="{MAP_RIGHT + 34}" y="{TOP + 22 * i + 11}" text-anchor="start">{name}</text>')
    return _picture(f'<g transform="translate(0 {10 - TOP})">{"".join(parts)}</g>', MAP_BOTTOM, "A map of the outliers")
