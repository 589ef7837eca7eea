"""Where the time went."""

from collections.abc import Iterator

import numpy as np
from matplotlib.patches import Patch

from ..results import Results, groups, power_of_ten, where
from ..rows import PHASES
from .style import Drawn, legend_below, panels, plain, some

# Greys and hatches, as the colours are the solvers'.
FILLS = {
    "kernels": ("passes over X", "#404040", ""),
    "svd": ("SVD", "#909090", ""),
    "qr": ("QR", "white", "//////"),
    "communication": ("communication and waiting", "white", "......"),
    "other": ("other", "#dddddd", ""),
}
MOST_BARS = 40


def _fill(phase: str) -> dict:
    label, colour, hatch = FILLS[phase]
    return {"label": label, "facecolor": colour, "hatch": hatch, "edgecolor": "#202020", "linewidth": 0.4}


def time_by_phase(results: Results) -> Iterator[Drawn]:
    done = results.frame[results.frame.seconds.notna()]
    for name, runs in some(list(groups(done, "problem"))):
        bars = [
            own.sort_values("seconds").iloc[(len(own) - 1) // 2]
            for _, of_series in groups(runs, "series")
            for _, of_runtime in groups(of_series, "runtime")
            for _, own in of_runtime.groupby("ranks")
        ]
        if len(bars) > MOST_BARS:
            bars = [bar for bar in bars if bar.ranks in (runs.ranks.min(), runs.ranks.max())]
        new_series = [number > 0 and bar.series != bars[number - 1].series for number, bar in enumerate(bars)]
        places = np.arange(len(bars)) + 0.5 * np.cumsum(new_series)
        figure, ((shares, totals),) = panels(1, 2, 1.25 + 0.18 * (places[-1] + 1), sharey=True, width_ratios=(3, 2))
        seconds, left = np.array([bar.seconds for bar in bars]), np.zeros(len(bars))
        for phase in PHASES:
            widths = 100 * np.array([bar[f"seconds_{phase}"] for bar in bars]) / seconds
            shares.barh(places, widths, left=left, **_fill(phase))
            left += widths
        drawn = totals.barh(places, seconds, color=[results.colours[bar.solver] for bar in bars])
        totals.bar_label(drawn, [f"{value:.3g}" for value in seconds], padding=2, fontsize=7)
        labels = [
            f"{plain(bar.series)}: {where(bar.runtime, bar.ranks)}" + " †" * bool(bar.oversubscribed) for bar in bars
        ]
        shares.set_yticks(places, labels)
        shares.set(xlim=(0, 100), ylim=(places[-1] + 0.7, -0.7), xlabel="per cent of the time")
        totals.set(xlim=(0, 1.18 * seconds.max()), xlabel="seconds")
        totals.tick_params(left=False)
        handles = [Patch(**_fill(phase)) for phase in PHASES]
        handles += [Patch(color="none", label="† more ranks than cores")] * int(runs.oversubscribed.any())
        legend_below(figure, handles)
        figure.suptitle(f"Time by phase: {plain(name)}", wrap=True)
        yield Drawn(
            figure,
            f"The time to an error of {power_of_ten(results.tolerance)} in the objective, or to a method's own end, in "
            "the repeat with the median time. Each phase is the mean over the ranks.",
        )
