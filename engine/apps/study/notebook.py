"""A study in a notebook: its view, its plot, and a copy of its page."""

import os
import re
from html import escape
from pathlib import Path
from typing import Any
from urllib.parse import quote

from ...report import drawing, html
from ..comparison.page import draw_curves
from .rows import Row

LISTED = 20  # rows of runs.csv in a view
# The keys of a row that tell runs apart. A view shows those that vary.
SWEPT = ("file", "rows", "columns", "rank", "outliers", "noise", "gaps", "runtime", "ranks", "seed", "tolerance")


def _cell(value: Any) -> str:
    return "–" if value is None else f"{value:.3g}" if isinstance(value, float) else str(value)


def view(standing: str, rows: list[Row]) -> str:
    varied = [key for key in SWEPT if len({row.get(key) for row in rows}) > 1]
    keys = ["solver", *varied, "status", "seconds", "error", "truth_error"]
    table = html.table(keys, ([_cell(row.get(key)) for key in keys] for row in rows[:LISTED])) * bool(rows)
    more = html.paragraph(f"These are the first {LISTED} of {len(rows):,} rows.") * (len(rows) > LISTED)
    hint = "pandas.DataFrame(study.rows), plot.convergence() or report('study.html')"
    return html.view("splitspcp.Study", html.paragraph(standing), table, more, hint=hint)


def moved_page(folder: Path, path: Path) -> str:
    """The study's page, with its links to the files in `folder` as they are seen from `path`."""
    way = escape(quote(Path(os.path.relpath(folder.resolve(), path.resolve().parent)).as_posix()))
    page = (folder / "report.html").read_text(encoding="utf-8")
    return page if way == "." else re.sub(r'<a href="', lambda link: f"{link[0]}{way}/", page)


class StudyPlots:
    """The plot of a :class:`~splitspcp.Study`, which its attribute ``plot`` gives."""

    def __init__(self, rows: list[Row], curves: dict[str, Any]) -> None:
        self._rows, self._curves = rows, curves

    def convergence(self, *, ax: Any = None, **where: Any) -> Any:
        """Draw the relative error in the convex objective against time, for the first run of each solver.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.
        **where
            Keeps the runs with these values in ``Study.rows``, such as ``rank=10`` or ``ranks=4``.

        Returns
        -------
        matplotlib.axes.Axes
        """
        if self._rows and (unknown := set(where) - set(self._rows[0])):
            raise KeyError(f"a study's rows have no key {unknown.pop()!r}")
        curves: dict[str, Any] = {}
        for row in self._rows:
            if self._curves.get(row["run"]) and all(row[key] == value for key, value in where.items()):
                curves.setdefault(row["solver"], self._curves[row["run"]])
        if not curves:
            raise ValueError("no finished run of a solver for the convex objective" + f" has {where}" * bool(where))
        draw_curves(ax := drawing.axes_for(ax, 7, 4), curves)
        return ax
