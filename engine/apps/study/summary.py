"""The table of a study, for its page and for LaTeX: a line for each problem, solver and launch."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ...kernels.limits import format_bytes
from .results import RUNTIMES, Results, groups, median_seconds, power_of_ten

HEADER = ("solver", "runtime", "ranks", "seconds", "range", "passes", "sent", "rounds", "memory", "error of L")
LONGEST_FLOAT = 40  # lines. A longer table must break across pages
_ESCAPES = {character: f"\\{character}" for character in "&%$#_{}"}
_ESCAPES |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"}
_ESCAPES |= {"<": r"\textless{}", ">": r"\textgreater{}", "×": r"$\times$", "–": "--", "†": r"$^\dagger$"}
_ESCAPES |= {"[": "{[}", "*": "{*}", "\n": " "}  # these two would be read as options of the \\ before them


class Section(NamedTuple):
    problem: str
    lines: list[list[str]]


def _median(values: pd.Series, pattern: str) -> str:
    if values.isna().all():
        return "–"
    return format_bytes(values.median()) if pattern == "bytes" else pattern.format(values.median())


def _line(runs: pd.DataFrame) -> list[str]:
    first, middle, done = runs.iloc[0], median_seconds(runs.seconds), runs[runs.seconds.notna()]
    launch = [first.series, RUNTIMES[first.runtime], f"{first.ranks}" + "†" * bool(runs.oversubscribed.any())]
    if np.isnan(middle):
        why = runs.status[runs.seconds.isna()].mode().iloc[0]
        return [*launch, why, *["–"] * 5, _median(runs.final_truth_error, "{:.1e}")]
    slowest = f"{done.seconds.max():.3g}" if len(done) == len(runs) else "never"
    spread = f"{done.seconds.min():.3g}–{slowest}" if len(runs) > 1 else "–"
    patterns = {
        "passes": "{:.0f}",
        "bytes": "bytes",
        "rounds": "{:.0f}",
        "peak_memory": "bytes",
        "truth_error": "{:.1e}",
    }
    return [*launch, f"{middle:.3g}", spread, *(_median(done[name], pattern) for name, pattern in patterns.items())]


def sections(results: Results) -> list[Section]:
    return [
        Section(
            problem,
            [
                _line(own)
                for _, of_series in groups(runs, "series")
                for _, of_runtime in groups(of_series, "runtime")
                for _, own in of_runtime.groupby("ranks")
            ],
        )
        for problem, runs in groups(results.frame, "problem")
    ]


def caption(results: Results) -> str:
    return (
        f"Costs to a relative error of {power_of_ten(results.tolerance)} in the convex objective, or to its own end "
        "for a method that minimises something else. Each is the median over the repeats, and the range is that of "
        "the seconds. Memory is the rise beyond X, summed over the ranks."
        + " † More ranks than cores."
        * bool(results.frame.oversubscribed.any())
    )


def _escaped(text: str) -> str:
    return "".join(_ESCAPES.get(character, character) for character in text)


def latex(results: Results, parts: list[Section]) -> str:
    def line(cells: list[str] | tuple[str, ...]) -> str:
        return " & ".join(map(_escaped, cells)) + r" \\"

    body = []
    for problem, lines in parts:
        body += [
            r"\midrule",
            rf"\multicolumn{{{len(HEADER)}}}{{l}}{{\emph{{{_escaped(problem)}}}}} \\",
            *map(line, lines),
        ]
    columns, title = "ll" + "r" * (len(HEADER) - 2), rf"\caption{{{_escaped(caption(results))}}}"
    head, small = [r"\toprule", line(HEADER)], r"\footnotesize\setlength{\tabcolsep}{2.5pt}"
    if len(body) <= LONGEST_FLOAT:
        opening = [r"% Needs \usepackage{booktabs}.", r"\begin{table}", r"\centering" + small, title]
        opening += [rf"\begin{{tabular}}{{{columns}}}", *head]
        closing = [r"\end{tabular}", r"\end{table}"]
    else:
        opening = [r"% Needs \usepackage{booktabs,longtable}.", "{" + small, rf"\begin{{longtable}}{{{columns}}}"]
        opening += [title + r" \\", *head, r"\endfirsthead", *head, r"\midrule", r"\endhead"]
        closing = [r"\end{longtable}}"]
    return "\n".join([*opening, *body, r"\bottomrule", *closing]) + "\n"
