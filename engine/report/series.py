"""The part of a fit's page that draws series: each affected one with its band, its fills and its events."""

from typing import Any

import numpy as np

from ..api.answers.base import Contents, contents_of
from ..api.answers.fit import Fit
from ..api.event_tables import EventLabels
from ..predictive.faults.events import KINDS, SPIKE
from . import html

DRAWN, LISTED = 6, 20  # series, and events
LEAST_STEPS, WHOLE_STEPS = 300, 1500  # in a chart. A longer series is shown around its worst event or its longest gap
MOST_ENTRIES = 2_000_000  # that are solved for one chart
COLOURS = {"spike": "C3", "offset": "C1", "drift": "C4", "stuck": "C5", "dead": "C7"}


def fill_error(fit: Fit) -> str:
    errors = fit.fill_error()
    if np.isnan(errors["scattered"]):
        return html.paragraph("There are too few entries to measure the error of the fills.")
    in_runs = "" if np.isnan(errors["runs"]) else f", and by {errors['runs']:.2g} where they were hidden in runs"
    return html.paragraph(
        f"Entries that were hidden on purpose were filled with an error of {errors['scattered']:.2g} standard "
        f"deviations of their series (root mean square){in_runs}. Filling with the mean would be off by 1."
    )


def event_list(answer: Contents, events: np.ndarray, total: int) -> str:
    """`events` are the worst of this `total`."""
    if not total:
        return html.heading("Events") + html.paragraph("No spike, offset, drift or stuck reading was found.")
    columns = EventLabels(answer.sides, answer.form).columns(events[:LISTED], answer.form)
    rows = [(*row[:4], "" if np.isnan(row[4]) else f"{row[4]:+.3g}") for row in zip(*columns.values(), strict=True)]
    title = f"The worst {len(rows)} of {total:,} events" if total > len(rows) else "Events"
    return html.heading(title) + html.table(("column", "from", "until before", "kind", "size"), rows)


def _window(count: int, start: int, end: int, width: int) -> slice:
    length = count if count <= WHOLE_STEPS else max(LEAST_STEPS, 3 * (end - start))
    length = min(length, count, max(MOST_ENTRIES // width, LEAST_STEPS))
    first = int(np.clip(max((start + end - length) // 2, end - length), 0, count - length))
    return slice(first, first + length)


def _affected(fit: Fit, events: np.ndarray, gaps: np.ndarray, rows: np.ndarray) -> dict[int, tuple[int, int]]:
    """Series, each with the steps to look at: those with events, and then those with the most gaps in these rows."""
    sides = contents_of(fit).sides
    times, found = sides.lattices[sides.time], {}
    for event in events[np.sort(np.unique(events["series"], return_index=True)[1])[:DRAWN]]:
        start, end = np.searchsorted(times.positions, [event["start"], event["end"]]).tolist()
        found[int(event["series"])] = start, end
    gaps, step_of = gaps.T if sides.time else gaps, times.lines if times.in_turn else np.argsort(times.lines)
    counts = gaps.sum(axis=0) * ~gaps.all(axis=0)
    for own in np.argsort(-counts)[: min(DRAWN, np.count_nonzero(counts))].tolist():
        spell = int(np.convolve(gaps[:, own], np.ones(min(LEAST_STEPS // 3, len(gaps))), "same").argmax())
        step = int(step_of[spell if sides.time else rows[spell]])
        if len(found) < DRAWN:
            found.setdefault(int(rows[own]) if sides.time else own, (step, step + 1))
    return found


def _draw(axes: Any, steps: np.ndarray, curves: np.ndarray, events: np.ndarray) -> None:
    x, below, above, expected, of_peers = curves
    axes.fill_between(steps, below, above, color="C0", alpha=0.25, linewidth=0, label="95% band")
    axes.plot(steps, x, color="0.2", linewidth=0.7, label="reading")
    axes.plot(steps, np.where(np.isnan(x), expected, np.nan), ".", color="C2", markersize=3, label="fill")
    for number, kind in enumerate(KINDS):
        own = events[(events["kind"] == number) & (events["end"] > steps[0]) & (events["start"] <= steps[-1])]
        spans = list(zip(own["start"] - 0.5, own["end"] - own["start"], strict=True))
        if spans:
            where = {"transform": axes.get_xaxis_transform(), "zorder": 0}
            axes.broken_barh(spans, (0, 1), color=COLOURS[kind], alpha=0.3, label=kind, **where)
    lasting = np.zeros(len(steps), bool)
    for event in events[events["kind"] != SPIKE]:
        lasting |= (steps >= event["start"]) & (steps < event["end"])
    if np.isfinite(of_peers[lasting]).any():
        axes.plot(steps, np.where(lasting, of_peers, np.nan), color="C0", linewidth=0.8, label="by the others")
    axes.set_xlim(steps[0] - 0.5, steps[-1] + 0.5)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize=8, frameon=False)


def series_charts(fit: Fit, events: np.ndarray, gaps: np.ndarray, rows: np.ndarray) -> str:
    """`gaps` says where X is missing in these of its rows."""
    sides, (m, n) = contents_of(fit).sides, fit.shape
    times, labels, solved, charts = sides.lattices[sides.time], sides.labels[sides.time], {}, []
    for series, (start, end) in _affected(fit, events, gaps, rows).items():
        shown = times.part(_window(len(times.lines), start, end, 1 if sides.time else n)).listed()
        first, last = (series, series) if sides.time else (int(shown.lines.min()), int(shown.lines.max()))
        first, last = (0, m - 1) if m * n <= MOST_ENTRIES / DRAWN else (first, last)
        if (last - first) * n > max(MOST_ENTRIES, LEAST_STEPS * n):  # unsorted dates
            continue
        if (first, last) not in solved:
            span = slice(first, last + 1)
            x = contents_of(fit).entries(span)
            of_peers = None if contents_of(fit).recoding else contents_of(fit).stage.by_peers(span)
            of_peers = np.full(x.shape, np.nan) if of_peers is None else of_peers
            solved = {(first, last): np.stack([x, *contents_of(fit).band(span), of_peers])}
        whole = solved[first, last]
        curves = whole[:, series - first, shown.lines] if sides.time else whole[:, shown.lines - first, series]
        chart = html.figure(10, 2.2)
        axes = chart.add_subplot()
        _draw(axes, shown.positions, curves, events[events["series"] == series])
        name = contents_of(fit).form.names(1 - sides.time, [series])[0]
        axes.set_title(name[:80], loc="left", fontsize=10, parse_math=False)
        if labels is not None:
            ticks = shown.part(np.linspace(0, len(shown.lines) - 1, 5).astype(int))
            names = [str(labels[line])[:19] for line in ticks.lines.tolist()]
            axes.set_xticks(ticks.positions, names, fontsize=8, parse_math=False)
        charts.append(html.image(chart, f"The series {name}"))
    return html.heading("The affected series") + "".join(charts) if charts else ""
