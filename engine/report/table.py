"""The page of `spcp table`."""

from typing import Any, NamedTuple

import numpy as np

from . import html
from .fit import method, outlier_map

LISTED, ROWS, TICKS = 100, 20, 40  # cells, rows and names of columns that are shown


class TableFindings(NamedTuple):
    findings: list[str]
    problems: list[str]
    outliers: dict[str, Any]  # by column of the file, worst first
    by_column: list[tuple[Any, ...]]  # name, kind, values, gaps, outliers
    by_row: list[tuple[str, int, int, int, bool]]  # label, line, outliers, cells, whether it is outlying as a whole
    listed: np.ndarray  # of the matrix
    observed: np.ndarray
    names: list[str] | None  # of its columns


def _finding(found: TableFindings) -> str:
    cells, gaps, count = (sum(column[i] for column in found.by_column) for i in (2, 3, 4))
    whole = sum(row[4] for row in found.by_row)
    worst = {name: column[0] for name, column in found.outliers.items() if count}
    text = f"None of the {cells:,} values stands out from what the rest of the table predicts."
    if count:
        text = (
            f"{count:,} of the {cells:,} values ({count / cells:.1%}) do not fit the rest of the table. "
            "The clearest is "
            f"{worst['column']} on line {worst['line']} ({worst['row']}): {worst['value']:.5g}, "
            f"where {worst['expected']:.5g} was expected."
        )
    text += f" {whole} row(s) are off as a whole." * bool(whole) + f" {gaps:,} gap(s) were filled." * bool(gaps)
    return text + " The file “cleaned” is your table with just these cells replaced." * bool(count or gaps)


def _map(found: TableFindings) -> str:
    chart = html.figure(10, 5.5)
    axes = chart.add_subplot()
    outlier_map(axes, found.listed, found.observed, np.arange(1, len(found.listed) + 1))
    if found.names:
        shown = range(0, len(found.names), 1 + len(found.names) // TICKS)
        axes.set_xticks(shown, [found.names[j][:16] for j in shown], rotation=90, fontsize=7, parse_math=False)
    else:
        axes.set(xlabel="step within the period", ylabel="period")
    return html.image(chart, "A map of the outlying cells")


def _cells(outliers: dict[str, Any]) -> str:
    def shown(row: dict[str, Any]) -> list[Any]:
        known = not np.isnan(row["probability"])
        judged = (
            [f"{row['expected_low']:.4g} to {row['expected_high']:.4g}", f"{row['probability']:.2f}"]
            if known
            else ["", ""]
        )
        return [row["row"], row["line"], row["column"], f"{row['value']:.5g}", f"{row['expected']:.5g}", *judged]

    count = len(outliers["row"])
    rows = [shown({name: column[i] for name, column in outliers.items()}) for i in range(min(LISTED, count))]
    header = "row", "line", "column", "value", "expected", "95% range", "probability"
    return html.heading(f"The first {len(rows)} of {count} outlying cells") + html.table(header, rows) if count else ""


def table_page(name: str, answer: Any, found: TableFindings) -> str:
    by_row = [(*row[:4], "yes" * row[4]) for row in found.by_row[:ROWS]]
    return html.document(
        f"Outlying cells of {name}",
        html.lead(_finding(found)),
        (html.heading(f"{len(found.problems)} cell(s) or line(s) to check") + html.bullets(found.problems[:LISTED]))
        * bool(found.problems),
        _map(found),
        html.heading("By column"),
        html.table(
            ("column", "modelled as", "values", "gaps filled", "outliers"), sorted(found.by_column, key=lambda c: -c[4])
        ),
        (
            html.heading("By row, worst first")
            + html.table(("row", "line", "outliers", "cells", "the whole row"), by_row)
        )
        * bool(by_row),
        _cells(found.outliers),
        html.heading("How the file was read"),
        html.bullets(found.findings),
        method(answer),
    )
