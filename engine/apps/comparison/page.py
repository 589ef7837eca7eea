"""A comparison as terminal tables and as a page."""

import io
from typing import Any

from ...kernels.limits import format_bytes
from ...report import drawing, html
from .colours import colours
from .setting import describe_setting

Table = tuple[list[str], list[list[str]]]


def _seconds(value: float | None) -> str:
    return "–" if value is None else f"{value:.3g}"


def _tables(facts: dict[str, Any]) -> dict[str, Table]:
    quality, cost = [], []
    for row in facts["solvers"]:
        aicc = "undefined" if row["aicc"] is None else f"{row['aicc']:.3e}"
        found = [f"{row['error']:.1e}", str(row["rank"]), f"{row['sparse_share']:.1%}", aicc]
        quality.append([row["solver"], *map(_seconds, row["time_to"].values()), *found])
        seconds = (f"{v:.2f}" for v in (row["seconds"], *row["time_split"].values()))
        cost.append([row["solver"], *seconds, format_bytes(row["peak_memory"])])
    fitted = [{**facts["fit"], "solver": "fit", "sparse_share": facts["fit"]["outlier_share"]}] if facts["fit"] else []
    truth = [
        [
            row["solver"],
            _seconds(row["seconds"]),
            str(row["rank"]),
            f"{row['sparse_share']:.1%}",
            _seconds(row.get("truth_error")),
        ]
        for row in fitted + facts["solvers"]
    ]
    title = f"Against the truth: rank {facts['true_rank']}, 5% outliers" if facts["true_rank"] else "What each found"
    traffic = [
        [
            row["solver"],
            str(row.get("iterations", row.get("passes"))),
            str(row["rounds"]),
            format_bytes(row["bytes_sent"]),
        ]
        for row in fitted + facts["solvers"]
    ]
    tables = {
        title: (["solver", "seconds", "rank", "S≠0", "error of L"], truth),
        "Seconds to each error, and the last iterate": (
            ["solver", "1e-2", "1e-3", "1e-4", "1e-6", "error", "rank", "S≠0", "AICc"],
            quality,
        ),
        "Where the seconds went": (
            ["solver", "total", "kernels", "SVD", "QR", "comm.", "other", "memory"],
            cost,
        ),
    }
    return tables | (
        {"What crossed the network": (["solver", "steps", "rounds", "sent"], traffic)} if facts["ranks"] > 1 else {}
    )


def _setting(facts: dict[str, Any]) -> str:
    (m, n), gap = facts["shape"], facts["bound_gap"]
    return (
        ("" if facts["finished"] else "Unfinished: the same command goes on from here. ")
        + f"{m} × {n} on {facts['ranks']} rank(s); lam_l {facts['lam_l']:.6g}, lam_s {facts['lam_s']:.6g}; "
        f"{facts['time_limit']:g} s for each solver. Error is the objective's relative distance from the proven bound "
        f"{facts['lower_bound']:.10g}, which is within {gap:.1e} of the optimum"
        + (", so smaller errors cannot show; a longer time limit sharpens it." if gap > 5e-7 else ".")
    )


def text(facts: dict[str, Any]) -> str:
    from rich import box
    from rich.console import Console
    from rich.table import Table as RichTable

    out = io.StringIO()
    console = Console(file=out, width=110, highlight=False, markup=False)
    console.print(_setting(facts))
    for title, (header, rows) in _tables(facts).items():
        table = RichTable(*header, title=title, box=box.SIMPLE_HEAD)
        for row in rows:
            table.add_row(*row)
        console.print(table)
    return out.getvalue().rstrip()


def draw_curves(axes: Any, curves: dict[str, Any]) -> None:
    """Each curve is a list of (seconds, error)."""
    for (name, curve), colour in zip(curves.items(), colours(curves).values(), strict=True):
        if len(curve):
            seconds, errors = zip(*curve, strict=True)
            axes.loglog(seconds, [max(e, 1e-9) for e in errors], color=colour, marker=".", ms=3, label=name)
    axes.set(xlabel="seconds", ylabel="relative error in the objective")
    axes.grid(alpha=0.3)
    if axes.lines:
        axes.legend(fontsize=8)


class ComparisonPlots:
    """The plot of a :class:`~splitspcp.Comparison`, which its attribute ``plot`` gives."""

    def __init__(self, solvers: list[dict[str, Any]]) -> None:
        self._curves = {row["solver"]: row["curve"] for row in solvers}

    def convergence(self, *, ax: Any = None) -> Any:
        """Draw each solver's relative error in the convex objective against time.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
        """
        draw_curves(ax := drawing.axes_for(ax, 7, 4), self._curves)
        return ax


def view(facts: dict[str, Any]) -> str:
    tables = [html.paragraph(f"{title}:") + html.table(*table) for title, table in _tables(facts).items()]
    return html.view(
        "splitspcp.Comparison",
        html.paragraph(_setting(facts)),
        *tables[:2],
        html.folded("The costs", "".join(tables[2:])),
        hint="plot.convergence(), solvers or report('race.html')",
    )


def page(facts: dict[str, Any]) -> str:
    charts = []
    if facts["finished"]:  # drawing would take the cores from the solvers that are still to run
        chart = html.figure(9.5, 5)
        ComparisonPlots(facts["solvers"]).convergence(ax=chart.add_subplot())
        charts.append(html.image(chart, "Error against time"))
    tables = [html.heading(title) + html.table(*table) for title, table in _tables(facts).items()]
    notes = [
        "Scoring is left out of all times. Memory is the rise in resident host memory, summed over the ranks.",
        "Rounds are the messages of the busiest rank, each of which costs a network's latency. Sent is by all ranks.",
        "fit minimises no such objective and proves nothing. The error of L needs a truth to compare with.",
        "split, godec, fpcp, lmafit, scaledgd and accaltproj are non-convex. ialm and all of those but split "
        "minimise objectives of their own, so they need not reach this one's optimum.",
        *(f"{row['solver']} ended after {row['iterations']} iterations: {row['ended']}." for row in facts["solvers"]),
    ]
    return html.document(
        "Solver comparison",
        html.paragraph(_setting(facts)),
        html.paragraph(describe_setting(facts)),
        *charts,
        *tables,
        html.bullets(notes),
    )
