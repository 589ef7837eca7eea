"""The page of `spcp apply`."""

from typing import Any

import numpy as np

from ..api.answers.applied import AppliedContents
from . import html
from .series import event_list

POINTS = 2000  # in the chart. Of more samples, each point is the worst of a run
BLAMED, EXAMINED = 10, 2_000_000  # features that are listed, and the entries of alarms from which they are found


def _chart(applied: AppliedContents, limit: float) -> str:
    sides = applied.sides
    times, labels = sides.lattices[sides.time], sides.labels[sides.time]
    starts = np.arange(0, len(times.lines), -(-len(times.lines) // POINTS))
    worst, steps = np.maximum.reduceat(applied.scored[0][times.lines], starts), times.positions[starts]
    chart = html.figure(10, 3.5)
    axes = chart.add_subplot()
    axes.semilogy(steps, worst, color="0.3", linewidth=0.7, label="abnormality")
    axes.plot(steps[worst > limit], worst[worst > limit], ".", color="C3", markersize=4, label="alarm")
    axes.axhline(limit, color="C3", linewidth=1, linestyle="--", label="limit")
    axes.set(
        xlabel="sample" + f" (the worst of every {starts[1]})" * bool(starts[-1] >= len(starts))
        if len(starts) > 1
        else ""
    )
    if labels is not None:
        ticks = times.part(np.unique(np.linspace(0, len(times.lines) - 1, 5).astype(int)))
        axes.set_xticks(
            ticks.positions, [str(labels[i])[:19] for i in ticks.lines.tolist()], fontsize=8, parse_math=False
        )
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return html.heading("Abnormality over time") + html.image(chart, "The abnormality of each sample, and its limit")


def _blamed(applied: AppliedContents, limit: float) -> list[tuple[str, str]]:
    """Each feature's mean share in the alarms, the largest first."""
    alarms, alignment = np.flatnonzero(applied.scored[0] > limit), applied.alignment
    if not len(alarms):
        return []
    alarms = alarms[:: 1 + len(alarms) * len(alignment.take) // EXAMINED]
    shares = alignment.part("blame", 0.0, applied.samples.rows.take(alarms)).mean(axis=0)  # type: ignore[union-attr]
    worst = np.argsort(-shares)[:BLAMED].tolist()
    return list(zip(applied.form.names(not applied.cube, worst), (f"{shares[j]:.1%}" for j in worst), strict=True))


def applied_page(name: str, applied: AppliedContents, facts: dict[str, Any], events: np.ndarray) -> str:
    """`applied` is in this process, and `facts` are its summary."""
    blamed = _blamed(applied, facts["limit"])
    return html.document(
        f"{name} beside its history",
        html.lead(f"{facts['message']}." + (f" Most to blame is {blamed[0][0]}." if blamed else "")),
        html.bullets(applied.facts["findings"]),
        _chart(applied, facts["limit"]),
        html.paragraph(
            f"An ordinary sample scores about 1. The limit of {facts['limit']:.3g} is what "
            f"{facts['false_alarms']:.2%} of the history exceeded, in stretches that the model had not seen."
        ),
        (html.heading("What is to blame") + html.table(("column", "share in the alarms"), blamed)) * bool(blamed),
        event_list(applied, events, len(events)),
    )
