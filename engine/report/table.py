"""The page of `spcp table`."""

from typing import Any, NamedTuple

import numpy as np

from . import html
from .charts import cell_map
from .fit import method

LISTED, ROWS = 100, 20  # cells and rows that are shown


class TableFindings(NamedTuple):
    findings: list[str]
    problems: list[str]
    outliers: dict[str, Any]  # by column of the file, worst first
    by_column: list[tuple[Any, ...]]  # name, kind, values, gaps, outliers
    by_row: list[tuple[str, int, int, int, bool]]  # label, line, outliers, cells, whether it is outlying as a whole
    listed: np.ndarray  # of the matrix
    names: list[str] | None  # of its columns


def table_finding(found: TableFindings) -> str:
    cells, gaps, count = (sum(column[i] for column in found.by_column) for i in (2, 3, 4))
    whole = sum(row[4] for row in found.by_row)
    worst = {name: column[0] for name, column in found.outliers.items() if count}
    text = f"None of the {cells:,} values stands out from what the rest of the table predicts."
    if count:
        label = f" ({worst['row']})" * (worst["row"] != str(worst["line"]))
        text = (
            f"{count:,} of the {cells:,} values ({count / cells:.1%}) do not fit the rest of the table. "
            "The clearest is "
            f"{worst['column']} on line {worst['line']}{label}: {worst['value']:.5g}, "
            f"where {worst['expected']:.5g} was expected."
        )
    text += f" {whole} {'row is' if whole == 1 else 'rows are'} off as a whole." * bool(whole)
    return text + f" {gaps:,} {'gap was' if gaps == 1 else 'gaps were'} filled." * bool(gaps)


def files_and_review(found: TableFindings, files: list[str]) -> str:
    text = (
        "Start with “filled”: your table with its gaps filled, and nothing else changed. "
        f"“cleaned” also replaces the {sum(found.outliers['replaced']):,} listed cell(s) that are probably wrong "
        "and far off. "
        "No method can tell a rare truth from an error, so check them: write keep, replace or the right value in the "
        "column “review” of “outliers”, and run again with --review."
    )
    return html.heading("What to do next") + html.paragraph(text) + html.links(sorted(files, key=lambda f: f[0] != "f"))


def _cells(outliers: dict[str, Any]) -> str:
    def shown(row: dict[str, Any]) -> list[Any]:
        known = not np.isnan(row["probability"])
        judged = (
            [f"{row['expected_low']:.4g} to {row['expected_high']:.4g}", f"{row['probability']:.2f}"]
            if known
            else ["", ""]
        )
        return [
            row["row"],
            row["line"],
            row["column"],
            f"{row['value']:.12g}",
            f"{row['expected']:.6g}",
            *judged,
            "yes" * bool(row["replaced"]),
        ]

    count = len(outliers["row"])
    rows = [shown({name: column[i] for name, column in outliers.items()}) for i in range(min(LISTED, count))]
    header = "row", "line", "column", "value", "expected", "95% range", "probability", "replaced"
    title = f"The first {len(rows)} of {count} outlying cells" if len(rows) < count else "The outlying cells"
    return html.heading(title) + html.table(header, rows) if count else ""


def table_page(name: str, answer: Any, found: TableFindings, next_steps: str = "") -> str:
    """`next_steps` is markup."""
    by_row = [(*row[:4], "yes" * row[4]) for row in found.by_row[:ROWS]]
    return html.document(
        f"Outlying cells of {name}",
        html.lead(table_finding(found)),
        _cells(found.outliers),
        next_steps,
        (html.heading("To check") + html.bullets(found.problems)) * bool(found.problems),
        (html.heading("Where they are") + cell_map(found.listed, found.names)) * bool(found.listed.any()),
        html.heading("By column"),
        html.table(
            ("column", "modelled as", "values", "gaps filled", "outliers"), sorted(found.by_column, key=lambda c: -c[4])
        ),
        (
            html.heading("By row, worst first")
            + html.table(("row", "line", "outliers", "cells", "the whole row"), by_row)
        )
        * bool(by_row),
        html.heading("How the table was read"),
        html.bullets(found.findings),
        method(answer),
    )
