"""What the figures share: a journal's text width, its type sizes, and one look for each solver."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import pandas as pd
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from ....report import html
from ...comparison.colours import OWN
from ..results import Results

T = TypeVar("T")
WIDTH = 7.0  # inches
MOST_PROBLEMS = 6  # that a kind of figure shows. runs.csv and curves.csv have them all
GREY = "#666666"
BETWEEN = {4: (1, 1.2, 1.5, 2, 3, 4, 5, 7), 10: (1, 2, 3, 5), 150: (1, 2, 5)}  # ticks, by the ratio that an axis spans
SPARSER = {2.5: (1, 1.5, 2, 3, 5, 7), 15: (1, 2, 5), 150: (1, 3)}  # where the labels stand side by side
PLAIN_FROM = 1e-3  # smaller numbers are written as powers
MARKERS = "osD^vP*X<>phd"
SETTINGS: Any = {
    "font.size": 8,
    "axes.titlesize": 8,
    "figure.titlesize": 9,
    "legend.fontsize": 8,
    "legend.frameon": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.linewidth": 0.6,
    "axes.axisbelow": True,
    "grid.linewidth": 0.4,
    "grid.color": "#dddddd",
    "lines.linewidth": 1.3,
    "lines.markersize": 3.5,
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
    "text.usetex": False,
    "figure.constrained_layout.use": False,
    "figure.autolayout": False,
    "savefig.bbox": None,
}


class Drawn(NamedTuple):
    figure: Any
    caption: str


def plain(text: str) -> str:
    """A user's words, which Matplotlib is not to read as mathematics."""
    return text.replace("$", r"\$")


def panels(rows: int, columns: int, height: float, width: float = WIDTH, **sharing: Any) -> tuple[Any, Any]:
    figure = html.figure(width, height)
    return figure, figure.subplots(rows, columns, squeeze=False, **sharing)


def some(items: Sequence[T]) -> list[T]:
    """At most MOST_PROBLEMS, evenly spaced, with the first and the last."""
    if len(items) <= MOST_PROBLEMS:
        return list(items)
    return [items[round(i * (len(items) - 1) / (MOST_PROBLEMS - 1))] for i in range(MOST_PROBLEMS)]


def looks(results: Results) -> dict[str, dict[str, str]]:
    """Each series has its solver's colour, and a marker of its own for a print in black and white."""
    series, known = results.frame.drop_duplicates("series"), list(OWN | results.colours)
    variants = series.groupby("solver").cumcount()
    return {
        name: {"color": results.colours[solver], "marker": MARKERS[(known.index(solver) + variant) % len(MARKERS)]}
        for name, solver, variant in zip(series.series, series.solver, variants, strict=True)
    }


def series_handles(results: Results, shown: pd.DataFrame) -> list[Any]:
    names = set(shown.series)
    return [Line2D([], [], label=plain(name), **look) for name, look in looks(results).items() if name in names]  # type: ignore[arg-type]


def legend_below(figure: Any, handles: list[Any]) -> None:
    longest = sorted((len(handle.get_label()) for handle in handles), reverse=True)
    room = 16 * figure.get_figwidth()  # characters
    columns = max(
        count for count in range(1, len(handles) + 1) if count == 1 or sum(longest[:count]) + 8 * count < room
    )
    rows = -(-len(handles) // columns)
    labels = [handle.get_label() for handle in handles]
    figure.legend(handles, labels, loc="outside lower center", ncols=-(-len(handles) // rows))


def log_ticks(axis: Any, narrow: bool = False) -> None:
    """Plain numbers on a logarithmic axis: the powers of ten, and between them as many as it has room for."""
    low, high = axis.get_view_interval()
    axis.set_minor_locator(NullLocator())
    between = next((steps for span, steps in (SPARSER if narrow else BETWEEN).items() if high < span * low), None)
    if between:
        axis.set_major_locator(LogLocator(subs=between))
    if low > PLAIN_FROM or between:
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
