"""Error against time."""

import textwrap
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ..results import Results, at_home, groups, launch_of
from .style import WIDTH, Drawn, legend_below, log_ticks, looks, panels, plain, series_handles, some

ACROSS = 3  # problems in one figure
CURVES = {"curve": "relative error of the objective", "truth_curve": "relative error of L"}
LEAST = 1e-16  # an error of zero has no place on a logarithmic axis
LEAST_SPAN = 5  # of the time axis, as a ratio, so that a small difference does not fill it
MARKS = 8  # on a curve, at most


def _typical(runs: pd.DataFrame) -> pd.DataFrame:
    """For each series, the repeat whose time is the median."""
    ran = at_home(runs).dropna(subset="processor")
    ran = ran[ran.seed == ran.seed.min()]
    middles = [own.sort_values("final_seconds").index[(len(own) - 1) // 2] for _, own in groups(ran, "series")]
    return ran.loc[middles]


def _draw(axes: Any, results: Results, runs: pd.DataFrame, kind: str) -> None:
    style = looks(results)
    for run, series in zip(runs.run, runs.series, strict=True):
        if curve := results.records[run][kind]:
            seconds, errors = np.array(curve).T
            marked = np.unique(np.geomspace(1, len(curve), MARKS).round().astype(int) - 1).tolist()
            axes.loglog(seconds, np.maximum(errors, LEAST), markevery=marked, **style[series])
            # Until its first step has ended a method has no L, and the error of L = 0 is 1 or nearly so.
            axes.plot([seconds[0]] * 2, [1, max(errors[0], LEAST)], ":", color=style[series]["color"], linewidth=0.7)
    if axes.lines:
        axes.grid()
        log_ticks(axes.yaxis)
    else:
        axes.text(0.5, 0.5, "not measured", ha="center", transform=axes.transAxes)
        axes.set_yticks([])


def error_against_time(results: Results) -> Iterator[Drawn]:
    shown = some([runs for _, own in groups(results.frame, "problem") if len(runs := _typical(own))])
    across = 2 if len(shown) == 4 else ACROSS
    for first in range(0, len(shown), across):
        problems = shown[first : first + across]
        together = pd.concat(problems)
        kinds = [kind for kind in CURVES if any(results.records[run][kind] for run in together.run)]
        if not kinds:
            continue
        if len(problems) == 1:
            figure, grid = panels(1, len(kinds), 2.9, WIDTH if len(kinds) > 1 else 4, sharex=True)
            grid = grid.T
        else:
            figure, grid = panels(len(kinds), len(problems), 0.9 + 1.9 * len(kinds), sharex="col")
        for runs, column in zip(problems, grid.T, strict=True):
            for kind, axes in zip(kinds, column, strict=True):
                _draw(axes, results, runs, kind)
                axes.set_ylabel(CURVES[kind] if runs is problems[0] else "")
                axes.set_xlabel("seconds" if len(problems) == 1 or kind == kinds[-1] else "")
            if any(axes.lines for axes in column):
                low, high = column[-1].get_xlim()
                spare = max(1, LEAST_SPAN * low / high) ** 0.5
                column[-1].set_xlim(low / spare, high * spare)
                log_ticks(column[-1].xaxis, narrow=True)
            launch = launch_of(runs)
            name = plain(runs.problem.iloc[0])
            if len(problems) == 1:
                figure.suptitle(f"{name}; {launch}", wrap=True)
            else:
                column[0].set_title(f"{textwrap.fill(name, 100 // len(problems))}\n{launch}")
        drawn = [any(results.records[run][kind] for kind in kinds) for run in together.run]
        legend_below(figure, series_handles(results, together[drawn]))
        yield Drawn(
            figure,
            "Error against time, for the repeat with the median time. The objective's error is measured from a proved "
            "bound, and only for the solvers that minimise it. The error of L is against the truth. A dotted line "
            "marks the end of a method's start and first step.",
        )
