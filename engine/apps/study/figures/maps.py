"""Grids over the problems: which solver is the fastest, and which recovers the truth."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import to_rgb
from matplotlib.patches import Patch, Rectangle

from ..results import Results, at_home, groups, launch_of, median_seconds, power_of_ten, recovery_level
from .style import WIDTH, Drawn, legend_below, panels, plain, some

ACROSS = 4  # phase diagrams in a row
LIGHT = 0.5  # luminance, above which a colour takes black text
CELL_WIDTH = 0.62  # inches that a cell's words need


def _cell(axes: Any, column: int, row: int, results: Results, runs: pd.DataFrame, measure: str) -> str | None:
    """Returns the solver that wins it."""
    times = runs.groupby(["series", "solver"])[measure].agg(median_seconds).dropna().sort_values()
    solver, colour, words = None, "#f4f4f4", "none" if len(runs) else ""
    if len(times):
        series, solver = times.index[0]
        colour, words = results.colours[solver], f"{plain(series)}\n{times.iloc[0]:.2g} s".replace(", ", "\n")
        words += f"\n×{times.iloc[1] / times.iloc[0]:.1f}" if len(times) > 1 else ""
    axes.add_patch(Rectangle((column - 0.5, row - 0.5), 1, 1, facecolor=colour, edgecolor="white", linewidth=1.5))
    ink = "black" if np.dot(to_rgb(colour), (0.3, 0.59, 0.11)) > LIGHT else "white"
    axes.text(column, row, words, ha="center", va="center", color=ink, fontsize=7)
    return solver


def fastest_solver(results: Results) -> Iterator[Drawn]:
    frame = results.frame.assign(rest=results.names("shape", "rank"))
    frame = frame[frame["rank"].notna() & frame.rows_per_rank.isna() & (frame.solver != "tsqr")]
    if frame.series.nunique() < 2:
        return
    for rest, runs in some([(rest, own) for rest, own in groups(frame, "rest") if own.problem.nunique() > 1]):
        runs = at_home(runs)
        ranks, shapes = sorted(set(runs["rank"])), sorted(set(zip(runs.rows, runs["columns"], strict=True)))
        contests = {
            f"to an error of {power_of_ten(results.tolerance)} in the objective": (runs[runs.on_objective], "seconds"),
            "to recovering L": (runs[runs.noise.notna()], "seconds_to_truth"),
        }
        contests = {title: contest for title, contest in contests.items() if len(contest[0])}
        if not contests:
            continue
        beside = len(contests) * len(ranks) * CELL_WIDTH < WIDTH - 1.4
        down, across = (1, len(contests)) if beside else (len(contests), 1)
        figure, grid = panels(down, across, 0.6 + down * (0.7 + 0.5 * len(shapes)), sharey=True)
        winners = set()
        for axes, (title, (entered, measure)) in zip(grid.flat, contests.items(), strict=True):
            for row, (m, n) in enumerate(shapes):
                of_shape = entered[(entered.rows == m) & (entered["columns"] == n)]
                for column, rank in enumerate(ranks):
                    winners.add(_cell(axes, column, row, results, of_shape[of_shape["rank"] == rank], measure))
            axes.set_xticks(range(len(ranks)), [f"{rank:.0f}" for rank in ranks])
            axes.set_yticks(range(len(shapes)), [f"{m:,}×{n:,}" for m, n in shapes])
            axes.set(xlim=(-0.5, len(ranks) - 0.5), ylim=(len(shapes) - 0.5, -0.5), xlabel="rank", title=title)
            axes.spines[:].set_visible(False)
            axes.tick_params(length=0)
        if named := [name for name in results.colours if name in winners]:
            legend_below(figure, [Patch(color=results.colours[name], label=plain(name)) for name in named])
        launch = launch_of(runs)
        figure.suptitle("The fastest solver: " + "; ".join(filter(None, [plain(rest), launch])), wrap=True)
        yield Drawn(
            figure,
            "The solver with the least median time, that time, and how many times as long the next one takes. L counts "
            "as recovered once its relative error is at most the noise, or 1e-3 if that is more.",
        )


def phase_diagram(results: Results) -> Iterator[Drawn]:
    frame = results.frame.assign(rest=results.names("rank", "outliers"))
    frame = frame[frame.noise.notna() & (frame.solver != "tsqr")]
    grids = [
        (rest, own) for rest, own in groups(frame, "rest") if min(own["rank"].nunique(), own.outliers.nunique()) > 1
    ]
    for rest, runs in some(grids):
        runs = at_home(runs)
        level, ranks, shares = recovery_level(runs.noise.iloc[0]), sorted(set(runs["rank"])), sorted(set(runs.outliers))
        series = list(groups(runs.assign(recovered=runs.final_truth_error <= level), "series"))
        down = -(-len(series) // ACROSS)
        across = -(-len(series) // down)
        figure, grid = panels(down, across, 0.7 + 1.8 * down, min(WIDTH, 1.4 + 2.0 * across), sharey=True)
        for number, (axes, (name, own)) in enumerate(zip(grid.flat, series, strict=False)):
            table = own.pivot_table("recovered", "outliers", "rank", "mean").reindex(index=shares, columns=ranks)
            axes.set_facecolor("#ffe9e0")  # shows where the plan has no such problem
            edges = (np.arange(len(values) + 1) - 0.5 for values in (ranks, shares))
            mesh = axes.pcolormesh(*edges, table.to_numpy(float), cmap="gray", vmin=0, vmax=1, edgecolors="face")
            steps = 1 + len(ranks) // 8, 1 + len(shares) // 12
            axes.set_xticks(range(len(ranks))[:: steps[0]], [f"{rank:.0f}" for rank in ranks[:: steps[0]]])
            axes.set_yticks(range(len(shares))[:: steps[1]], [f"{100 * share:g}" for share in shares[:: steps[1]]])
            axes.set(xlabel="rank", ylabel="" if number % across else "outliers, per cent")
            axes.set_title(plain(name), color=results.colours[own.solver.iloc[0]], fontweight="bold")
            axes.spines[:].set_visible(True)
        for axes in grid.flat[len(series) :]:
            axes.set_visible(False)
        figure.colorbar(mesh, ax=grid, label="share recovered", shrink=1 / down**0.5, aspect=25)
        figure.suptitle(f"Recovery of L to {power_of_ten(level)}: {plain(rest)}", wrap=True)
        yield Drawn(
            figure,
            "The share of the seeds and repeats whose last L is that near to the truth: white for all, and black "
            "for none. A run that failed counts as not recovered, and one that ran out of time counts by its last L.",
        )
