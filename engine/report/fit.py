"""The page of `spcp fit`."""

from typing import Any, NamedTuple

import numpy as np

from ..api.answers.base import contents_of
from ..api.answers.fit import Fit
from ..api.labelled import as_numpy
from ..predictive.faults.events import SPIKE, Worst
from ..refit.places import NOISE
from . import html
from .cube import cube_pictures
from .fit_charts import outlier_map, spectrum_and_residuals
from .sampling import examined_runs, row_numbers
from .series import event_list, fill_error, series_charts

WORST = 10  # rows and columns that are listed


class Examined(NamedTuple):
    rows: np.ndarray  # their numbers
    flagged: np.ndarray
    z: np.ndarray  # NaN where X is missing
    row_noise: np.ndarray


def examine(fit: Fit) -> Examined:
    """Under MPI it takes this rank's rows."""
    runs = examined_runs(*contents_of(fit).own_shape)
    flagged = np.vstack([as_numpy(fit.matrix("outlier_probability", run)) > 0.5 for run in runs])
    z = np.vstack([as_numpy(fit.matrix("standardised", run)).clip(-1e30, 1e30).astype(np.float32) for run in runs])
    noise = np.concatenate([as_numpy(contents_of(fit).fitted.parameters[run])[:, NOISE] for run in runs])
    return Examined(row_numbers(runs), flagged, z, noise)


def shown_spectrum(fit: Fit) -> list[float]:
    """The residual of a narrow matrix has directions left to try even where X has no more."""
    return fit.spectrum[: min(fit.shape)]


def _finding(fit: Fit, seen: Examined) -> str:
    (m, n), k, observed = fit.shape, fit.rank, int(np.isfinite(seen.z).sum())
    structure = f"{k} pattern{'s' * (k != 1)} (rank {k})" if k else "no pattern that stands above its noise (rank 0)"
    count, whole = int(seen.flagged.sum()), len(seen.rows) == m
    among = "observed entries" if whole else f"observed entries in the {len(seen.rows):,} rows examined here"
    noise = np.nanmedian(seen.row_noise) * fit.column_noise
    low, middle, high = np.percentile(noise, [5, 50, 95])
    size = f"of about {middle:.2g}" if high < 2 * low else f"from {low:.2g} to {high:.2g}, depending on the column"
    gaps = m * n - fit.observed
    return (
        f"This {m:,} × {n:,} matrix is made of {structure}, with noise {size}. "
        f"Of the {observed:,} {among}, {count:,} ({count / max(observed, 1):.2%}) do not fit, "
        "and are flagged as outliers." + f" {gaps:,} entries are missing." * bool(gaps)
    )


def _worst(fit: Fit, seen: Examined, side: int) -> str:
    counts, observed = seen.flagged.sum(axis=1 - side), np.isfinite(seen.z).sum(axis=1 - side)
    largest = np.fmax.reduce(np.abs(seen.z) * seen.flagged, axis=1 - side, initial=0)
    order = np.lexsort((-largest, -counts))[: min(WORST, np.count_nonzero(counts))]
    names, what = contents_of(fit).form.names(side, order if side else seen.rows[order]), ("row", "column")[side]
    rows = [
        (name, counts[i], f"{counts[i] / max(observed[i], 1):.1%}", f"{largest[i]:.3g}")
        for name, i in zip(names, order, strict=True)
    ]
    body = (
        html.table((what, "outliers", "of its entries", "largest, in standard deviations"), rows)
        if rows
        else html.paragraph("None has an outlier.")
    )
    return html.heading(f"The worst {what}s") + body


def method(answer: Any) -> str:
    """The solver's terms, with which a page ends."""
    if isinstance(answer, Fit):
        text = (
            f"A fit of rank {answer.rank}. It started on {answer.sample_rows:,} rows, read all of them "
            f"{answer.passes} time(s), and took {answer.seconds:.2f} s. A fit is an estimate, and has no proof."
        )
    else:
        text = f"Rank {answer.rank}, with lam_l {answer.lam_l:.4g} and lam_s {answer.lam_s:.4g}; {answer.message}."
    return html.heading("How it was found") + html.paragraph(text)


def remarks(fit: Fit) -> list[str]:
    """Its warnings and its findings, as sentences."""
    warnings = fit.summary()["warnings"]
    others = [finding for finding in fit.findings if not any(finding in warning for warning in warnings)]
    return list(map(html.sentence, warnings + others + [fit.message] * (fit.status != "settled")))


def _second_stage(fit: Fit, seen: Examined, worst: Worst) -> list[str]:
    order, sides, events = fit.order(), contents_of(fit).sides, worst.events
    parts = [
        html.paragraph(
            f"Neighbours help to predict each entry, since an order was found: {'; '.join(order)}."
            if order
            else "No order of the rows or the columns, such as time, was used."
        ),
        fill_error(fit) if np.isnan(seen.z).any() else "",
    ]
    if sides.cube:
        parts.append(cube_pictures(fit, seen.flagged.sum(axis=0)))
    elif np.any(events["kind"] != SPIKE) or contents_of(fit).modelled.stage.in_time_order:
        parts.append(series_charts(fit, events, np.isnan(seen.z), seen.rows))
    return [*parts, event_list(contents_of(fit), events, worst.total)]


def fit_page(name: str, fit: Fit, events: Worst | None = None) -> str:
    """`events` are the second stage's. Without them, the page leaves that stage out."""
    seen = examine(fit)
    layout = " Each row is one cell of the input, and each column one sample." * (
        contents_of(fit).form.axis is not None
    )
    return html.document(
        f"What is in {name}",
        html.lead(_finding(fit, seen)),
        html.bullets(remarks(fit)),
        *([] if events is None else _second_stage(fit, seen, events)),
        html.heading("The components and the noise"),
        spectrum_and_residuals(shown_spectrum(fit), fit.rank, seen.z, seen.flagged),
        html.paragraph(
            "On the left, each dot is the strength of one pattern. The red line is the noise edge, which pure noise "
            "would reach by chance, and a pattern counts if it stands clear of it. On the right, the noise is as "
            "assumed if the blue bars follow the black curve. Wider shoulders are long tails, which are allowed for "
            "and not flagged."
        ),
        html.heading("Where the outliers are"),
        outlier_map(seen.flagged, np.isfinite(seen.z), seen.rows),
        html.paragraph("Rows and columns count from 0." + layout),
        _worst(fit, seen, 0),
        _worst(fit, seen, 1),
        method(fit),
    )
