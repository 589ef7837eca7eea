"""The report of a convex solve."""

from typing import Any

from ..api.result import OUTLYING, Result, contents_of_result
from . import html
from .plots import ResultPlots


def result_facts(result: Result) -> dict[str, Any]:
    return {
        "matrix": "{:,} × {:,}".format(*result.shape),
        "rank": result.rank,
        "objective": f"{result.objective:.10g}",
        "proved lower bound": f"{result.lower_bound:.10g}",
        "relative gap": f"{result.gap:.1e}, for a tolerance of {result.tol:g}",
        "lam_l, lam_s": f"{result.lam_l:.4g}, {result.lam_s:.4g}",
        "penalty": result.penalty,
        "solver": f"{result.solver}, {result.iterations:,} iterations in {result.seconds:.3g} s",
    }


def _outliers(plots: ResultPlots) -> list[str]:
    chart = html.figure(10, 4)
    plots.outliers(ax=chart.add_subplot())
    return [
        html.heading("Where the outliers are"),
        html.image(chart, "A map of the outliers"),
        html.paragraph(
            f"The convex optimum leaves small values all over S. An entry counts as an outlier here if its S exceeds "
            f"{OUTLYING:g} times lam_s, which by default is a residual of three to four standard deviations."
        ),
    ]


def result_page(result: Result) -> str:
    plots, contents, chart = ResultPlots(result), contents_of_result(result), html.figure(10, 3.5)
    left, right = chart.subplots(1, 2)
    plots.spectrum(ax=left)
    plots.convergence(ax=right)
    return html.document(
        f"The convex split of {contents.form.name or 'X'}",
        html.lead(html.sentence(result.message), "good" if result.converged else "bad"),
        html.facts(result_facts(result)),
        html.paragraph(
            "No L has an objective below the lower bound. The gap is their relative difference, so it says how near "
            "the optimum this answer is. It does not say whether the model or the weights suit the data."
        ),
        html.heading("The spectrum of L, and the solver's progress"),
        html.image(chart, "The singular values of L, and the gap at each iteration"),
        *([] if contents.facts["measurements"] else _outliers(plots)),
    )
