"""What a notebook shows of an answer. A view starts no work on a cluster, and waits for no other rank."""

from typing import Any

from ..api.answers.applied import FALSE_ALARMS, Applied
from ..api.answers.base import contents_of
from ..api.answers.fit import Fit
from ..api.result import Result
from . import html
from .applied import verdict
from .fit import remarks, shown_spectrum
from .fit_charts import spectrum_chart
from .result import result_facts

JUDGED_ENTRIES = 2_000_000  # of new samples, up to which a view judges them. More would keep the user waiting


def _shape(answer: Any) -> str:
    return "{:,} × {:,}".format(*answer.shape)


def fit_view(fit: Fit) -> str:
    entries = fit.shape[0] * fit.shape[1]
    share = f"about {fit.outlier_share:.1%}" if fit.outlier_share >= 0.001 else "under 0.1%"
    facts = {
        "matrix": _shape(fit) + " (cells × samples)" * (contents_of(fit).form.axis is not None),
        "rank": fit.rank,
        "outliers": f"{share} of the observed entries",
        "missing": f"{1 - fit.observed / entries:.2%} of all entries",
        "status": fit.status,
        "time": f"{fit.seconds:.3g} s",
    }
    return html.view(
        "splitspcp.Fit",
        html.side_by_side(html.facts(facts), spectrum_chart(shown_spectrum(fit), fit.rank)),
        html.bullets(remarks(fit)),
        hint="filled(), cleaned(), outliers(), pca(), plot.outliers() or report('fit.html')",
    )


def result_view(result: Result) -> str:
    return html.view(
        "splitspcp.Result",
        html.paragraph(html.sentence(result.message)),
        html.facts(result_facts(result)),
        hint="low_rank(), sparse(), outliers(), plot.convergence() or report('result.html')",
    )


def applied_view(applied: Applied) -> str:
    contents, findings = contents_of(applied), applied.findings
    parts = []
    is_here = contents.samples.comm is None and not contents.samples.lazy
    if is_here and applied.shape[0] * applied.shape[1] <= JUDGED_ENTRIES:
        summary = applied.summary()
        incidents = contents.listed(contents.incidents(FALSE_ALARMS), summary["limit"])
        parts = [html.paragraph(html.sentence(text)) for text in (verdict(incidents), summary["message"])]
        findings += summary["warnings"]
    return html.view(
        "splitspcp.Applied",
        *parts,
        html.facts({"new samples": f"{contents.samples.count:,}", "matrix": _shape(applied), "rank": applied.rank}),
        html.bullets(map(html.sentence, findings)),
        hint="incidents(), alarm(), blame(), plot.abnormality() or report('new.html')",
    )
