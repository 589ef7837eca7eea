"""Strong and weak scaling: what was measured, with its spread, and beside it the cost model's projection."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import NullLocator

from ..projection import MOST_RANKS, projected
from ..results import RUNTIMES, Results, groups, median_seconds, power_of_ten
from .style import GREY, Drawn, legend_below, log_ticks, looks, panels, plain, series_handles, some

CROWDED = {"color": "#eeeeee", "linewidth": 0, "zorder": 0}
DODGE = 0.035  # of the axis's width, over which the series stand apart so that their bars can be seen


def _spread(runs: pd.DataFrame) -> pd.DataFrame:
    """By ranks: the median seconds, the least and the most."""
    return runs.groupby("ranks").seconds.agg(middle=median_seconds, low="min", high="max").dropna()


def _with_bars(axes: Any, ranks: Any, middle: Any, low: Any, high: Any, look: dict[str, str]) -> None:
    bars = np.maximum([middle - low, high - middle], 0)
    axes.errorbar(ranks, middle, bars, capsize=2, elinewidth=0.7, capthick=0.7, **look)


def _rank_axis(axes: Any, runs: pd.DataFrame, ticks: list[int]) -> None:
    axes.set_xscale("log", base=2)
    axes.set_xticks(ticks, list(map(str, ticks)))
    axes.xaxis.set_minor_locator(NullLocator())
    axes.set_xlabel("Dask workers" if runs.runtime.iloc[0] == "dask" else "MPI ranks")
    axes.grid()
    if len(crowded := runs.ranks[runs.oversubscribed]):
        limits = axes.get_xlim()
        axes.axvspan(crowded.min() / 2**0.4, crowded.max() * 2**0.4, **CROWDED)
        axes.set_xlim(limits)


def _draw_runtime(both: Any, results: Results, runs: pd.DataFrame, weak: bool) -> bool:
    """Returns whether anything was projected."""
    measured, onward = both
    counts, style, any_projected = sorted(set(runs.ranks)), looks(results), False
    several = [(name, own, spread) for name, own in groups(runs, "series") if len(spread := _spread(own))]
    for number, (name, own, spread) in enumerate(several):
        _with_bars(onward, spread.index, spread.middle, spread.low, spread.high, style[name])
        if line := projected(own, weak):
            onward.plot(*line, linestyle="--", color=style[name]["color"], linewidth=1.0)
            any_projected = True
        if len(spread) > 1 and spread.index[0] == counts[0]:
            aside = (counts[-1] / counts[0]) ** (DODGE * (number / max(len(several) - 1, 1) - 0.5))
            gains = spread.middle.iloc[0] / spread
            _with_bars(measured, spread.index * aside, gains.middle, gains.high, gains.low, style[name])
    along = np.geomspace(counts[0], counts[-1])
    measured.plot(along, np.ones_like(along) if weak else along / counts[0], linestyle=":", color=GREY, linewidth=1.0)
    if weak:
        measured.set_ylim(0, max(1.1, measured.get_ylim()[1]))
    else:
        measured.set_yscale("log")
        log_ticks(measured.yaxis)
    measured.set_ylabel("efficiency" if weak else "speed-up")
    onward.set(yscale="log", ylabel="seconds")
    if several:
        low, high = onward.get_ylim()
        onward.set_ylim(low / 1.3, high * 1.3)
        log_ticks(onward.yaxis)
    _rank_axis(measured, runs, counts)
    _rank_axis(onward, runs, [4**power for power in range(6) if 4**power >= counts[0]] if any_projected else counts)
    runtime = RUNTIMES[runs.runtime.iloc[0]]
    measured.set_title(f"{runtime}: measured")
    onward.set_title(f"{runtime}: measured, and projected" if any_projected else f"{runtime}: measured")
    return any_projected


def _scaling(results: Results, weak: bool) -> Iterator[Drawn]:
    frame = results.frame[results.frame.rows_per_rank.notna() == weak]
    timed = frame.ranks.where(frame.seconds.notna())
    swept = frame[timed.groupby([frame.problem, frame.runtime]).transform("nunique") > 1]
    for name, runs in some(list(groups(swept, "problem"))):
        runtimes = [own for _, own in groups(runs, "runtime")]
        figure, grid = panels(len(runtimes), 2, 0.8 + 2.1 * len(runtimes), width_ratios=(2, 3))
        dashed = [_draw_runtime(axes, results, own, weak) for axes, own in zip(grid, runtimes, strict=True)]
        handles = series_handles(results, runs[runs.seconds.notna()])
        handles += [Line2D([], [], linestyle=":", color=GREY, label="ideal")]
        handles += [Line2D([], [], linestyle="--", color=GREY, label="projection by the cost model")] * any(dashed)
        handles += [Patch(label="more ranks than cores", **CROWDED)] * int(runs.oversubscribed.any())  # type: ignore[arg-type]
        legend_below(figure, handles)
        figure.suptitle(f"{'Weak' if weak else 'Strong'} scaling: {plain(name)}", wrap=True)
        yield Drawn(
            figure,
            f"Time to an error of {power_of_ten(results.tolerance)} in the objective, or to a method's own end. Points "
            "are medians, and bars span the repeats. A solver is missing where it ran out of time."
            + f" Dashed lines are not measured: they are the cost model's projection to {MOST_RANKS} ranks."
            * any(dashed),
        )


def strong_scaling(results: Results) -> Iterator[Drawn]:
    return _scaling(results, weak=False)


def weak_scaling(results: Results) -> Iterator[Drawn]:
    return _scaling(results, weak=True)
