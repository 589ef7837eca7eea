"""The page of `spcp apply`. It opens with a verdict, and then shows each incident."""

import re
from typing import Any

import numpy as np

from ..api.answers.applied import AppliedContents
from ..predictive.faults.incidents import Incident
from . import html
from .series import event_list

POINTS = 2000  # in the chart. Of more samples, each point is the worst of a run
LISTED, DRAWN, SENSORS = 50, 6, 3  # incidents in the table and in charts, and the columns that are drawn for one
NAMED = 5  # columns in a sentence
AROUND = 60  # samples, at least, that are drawn before and after an incident
DRAWN_ENTRIES = 2_000_000  # that are judged for one chart
WHAT = {"departure": "left what is expected", "stuck": "stuck at one value", "dead": "stopped reporting"}


def _to_the_minute(label: str) -> str:
    """A date keeps its seconds only if it has some."""
    return re.sub(r"^(\d{4}-\d\d-\d\d)[T ](\d\d:\d\d)(?::00|(:\d\d))?.*", r"\1 \2\3", label)[:40]


def _moment(label: Any) -> str:
    return f"sample {label}" if isinstance(label, int | np.integer) else _to_the_minute(str(label))


def _some(columns: list[Any]) -> str:
    names = [f"column {name}" if isinstance(name, int) else str(name) for name in columns]
    return ", ".join(names[:NAMED]) + f" and {len(names) - NAMED} more" * (len(names) > NAMED)


def _by_urgency(incidents: Any) -> Any:
    """Those that go on come first, and then the most severe."""
    return incidents.sort_values(["ongoing", "severity"], ascending=False, kind="stable")


def _in_words(incident: Any) -> str:
    until = "and this goes on" if incident.ongoing else f"for {incident.samples:,} samples"
    return f"{_some(incident.columns)} {WHAT[incident.kind]} at {_moment(incident.start)}, {until}"


def verdict(incidents: Any) -> str:
    """Of the frame that `Applied.incidents` gives."""
    count, ongoing = len(incidents), int(incidents.ongoing.sum())
    if not count:
        return "No incident: nothing here needs attention"
    first = _in_words(next(_by_urgency(incidents).itertuples()))
    if count == 1:
        return f"1 incident: {first}"
    going = "all are over" if not ongoing else "1 goes on" if ongoing == 1 else f"{ongoing} go on"
    return f"{count:,} incidents, and {going}. The most urgent: {first}"


def _label_times(axes: Any, applied: AppliedContents, steps: np.ndarray) -> None:
    sides = applied.sides
    times, labels = sides.lattices[sides.time], sides.labels[sides.time]
    axes.set_xlim(times.positions[steps[0]] - 0.5, times.positions[steps[-1]] + 0.5)
    if labels is None:
        axes.set_xlabel("sample")
        return
    ticks = times.part(np.unique(np.linspace(steps[0], steps[-1], 5).astype(int)))
    axes.set_xticks(ticks.positions, [_moment(labels[i]) for i in ticks.lines.tolist()], fontsize=8, parse_math=False)


def _shade(axes: Any, positions: np.ndarray, incidents: list[Incident]) -> None:
    spans = [(positions[each.start] - 0.5, positions[each.end - 1] - positions[each.start] + 1) for each in incidents]
    if spans:
        where = {"transform": axes.get_xaxis_transform(), "zorder": 0}
        axes.broken_barh(spans, (0, 1), color="C3", alpha=0.1, linewidth=0, label="incident", **where)


def draw_abnormality(axes: Any, applied: AppliedContents, limit: float, incidents: list[Incident]) -> None:
    times = applied.sides.lattices[applied.sides.time]
    starts = np.arange(0, len(times.lines), -(-len(times.lines) // POINTS))
    worst, steps = np.maximum.reduceat(applied.scored[0][times.lines], starts), times.positions[starts]
    axes.semilogy(steps, worst, color="0.3", linewidth=0.7, label="abnormality")
    axes.plot(steps[worst > limit], worst[worst > limit], ".", color="C3", markersize=4, label="alarm")
    axes.axhline(limit, color="C3", linewidth=1, linestyle="--", label="limit")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter("")
    axes.set_ylabel("abnormality")
    if np.nanmax(worst, initial=limit) < 100:  # whole decades would leave one or two ticks
        axes.yaxis.get_major_locator().set_params(subs=(1, 2, 5))
    _shade(axes, times.positions, incidents)
    _label_times(axes, applied, np.array([0, len(times.lines) - 1]))
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


def _abnormality(applied: AppliedContents, limit: float, incidents: list[Incident]) -> str:
    chart = html.figure(10, 3)
    draw_abnormality(chart.add_subplot(), applied, limit, incidents)
    return html.image(chart, "The abnormality of each sample, and its limit")


def _sensors(applied: AppliedContents, incident: Incident, names: list[Any]) -> str:
    """Each blamed column against what the others predict for it."""
    times, margin = applied.sides.lattices[applied.sides.time], max(AROUND, (incident.end - incident.start) // 2)
    steps = np.arange(max(incident.start - margin, 0), min(incident.end + margin, len(times.lines)))
    steps = steps[:: 1 + len(steps) // int(np.clip(DRAWN_ENTRIES // len(applied.alignment.take), 8, POINTS))]
    shown, series = times.part(steps), incident.series[:SENSORS]
    rising = np.sort(shown.lines)
    curves = [applied.of_samples(part, rising)[:, series] for part in ("readings", "expected", "below", "above")]
    chart = html.figure(10, 0.5 + 1.7 * len(series))
    panels = chart.subplots(len(series), sharex=True, squeeze=False)[:, 0]
    by_sensor = np.array(curves)[:, np.searchsorted(rising, shown.lines)].transpose(2, 0, 1)
    for axes, name, (x, expected, below, above) in zip(panels, names, by_sensor, strict=False):
        axes.fill_between(shown.positions, below, above, color="C0", alpha=0.2, linewidth=0, label="95% range")
        axes.plot(shown.positions, expected, color="C0", linewidth=0.8, label="expected")
        axes.plot(shown.positions, x, color="0.1", linewidth=0.9, label="reading")
        axes.set_title(_some([name])[:80], loc="left", fontsize=10, parse_math=False)
        _shade(axes, times.positions, [incident])
    _label_times(panels[-1], applied, steps)
    panels[0].legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize=8, frameon=False)
    return html.image(chart, "The readings of the blamed columns, and what was expected")


def _incidents(applied: AppliedContents, incidents: list[Incident], frame: Any) -> list[str]:
    urgent = list(_by_urgency(frame).itertuples())
    rows = [
        (
            _moment(each.start),
            "goes on" if each.ongoing else _moment(each.end),
            WHAT[each.kind],
            _some(each.columns),
            f"{each.alarms:,} of {each.samples:,}",
            f"{each.severity:,.1f} × the limit" * bool(each.alarms),
        )
        for each in urgent[:LISTED]
    ]
    title = "Incidents" if len(urgent) <= LISTED else f"The most urgent {LISTED} of {len(urgent):,} incidents"
    parts = [
        html.heading(title),
        html.table(("began", "ended", "what happened", "to", "samples in alarm", "at its worst"), rows),
        html.paragraph("Below, “expected” is what a sample's other readings predict, as they did in the history."),
    ]
    for each in urgent[:DRAWN]:
        parts += [html.heading(_in_words(each), 3), _sensors(applied, incidents[each.Index], each.columns)]
    return parts


def applied_page(
    name: str, applied: AppliedContents, facts: dict[str, Any], events: np.ndarray, incidents: list[Incident]
) -> str:
    """`applied` is in this process, and `facts` are its summary."""
    frame = applied.listed(incidents, facts["limit"])
    remarks = map(html.sentence, applied.facts["findings"] + facts["warnings"])
    stray = " They are too scattered or too slight to make an incident." * bool(facts["alarms"] and not incidents)
    return html.document(
        f"{name} beside its history",
        html.lead(f"{verdict(frame)}.", "bad" if incidents else "good"),
        html.bullets(remarks),
        *(_incidents(applied, incidents, frame) if incidents else ()),
        html.heading("Abnormality over time"),
        html.paragraph(f"{facts['message']}.{stray}"),
        _abnormality(applied, facts["limit"], incidents),
        html.paragraph(
            f"An ordinary sample scores about 1. The limit of {facts['limit']:.3g} is set for "
            f"{100 * facts['false_alarms']:.3g}% of false alarms, from stretches of the history that the model had "
            "not seen."
        ),
        html.folded(f"Single events ({len(events):,})", event_list(applied, events, len(events))) * bool(len(events)),
    )
