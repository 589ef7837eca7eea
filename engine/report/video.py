"""The page of `spcp video`, and the bounded record of a clip that it is drawn from."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from . import html
from .charts import line_chart
from .pictures import WIDTH, triptych

PAUSE = 1.0  # seconds without foreground that end an event
# Between SHOWN and twice as many frames are shown; events listed; points of the chart.
SHOWN, LISTED, POINTS = 3, 30, 2000


@dataclass
class Event:
    start: float
    end: float
    peak: float  # share of the frame
    when: float


class Log:
    def __init__(self) -> None:
        self.count, self.end, self.stride, self.busy = 0, 0.0, 1, 0
        self.events: list[Event] = []
        self.points: list[tuple[float, float]] = []
        self.shown: dict[int, tuple[float, float, list[np.ndarray]]] = {}  # each stretch's fullest frame
        self.stretch = 1

    def add(self, seconds: float, share: float, pictures: list[np.ndarray]) -> None:
        if share:
            self.busy += 1
            if not self.events or seconds - self.events[-1].end > PAUSE:
                self.events.append(Event(seconds, seconds, share, seconds))
            event = self.events[-1]
            event.end, (event.peak, event.when) = seconds, max((event.peak, event.when), (share, seconds))
        if self.count % self.stride == 0:
            self.points.append((seconds, share))
            if len(self.points) > POINTS:
                self.points, self.stride = self.points[::2], 2 * self.stride
        if self.count >= 2 * SHOWN * self.stretch:
            fullest_last = sorted(self.shown.items(), key=lambda item: item[1][0])
            self.shown, self.stretch = {i // 2: kept for i, kept in fullest_last}, 2 * self.stretch
        if share > self.shown.get(self.count // self.stretch, (-1,))[0]:
            step = max(1, pictures[0].shape[1] // WIDTH)
            self.shown[self.count // self.stretch] = (
                share,
                seconds,
                [p[::step, ::step].squeeze().copy() for p in pictures],
            )
        self.count, self.end = self.count + 1, seconds


def clock(seconds: float) -> str:
    minutes, tenths = divmod(round(10 * seconds), 600)
    return f"{minutes}:{tenths / 10:04.1f}"


def _percent(share: float) -> str:
    return f"{100 * share:.2g}%" if share < 0.1 else f"{share:.0%}"


def _finding(log: Log) -> str:
    if not log.events:
        return f"Nothing moved in front of the background in these {log.count:,} frames."
    busiest, count = max(log.events, key=lambda e: e.peak), len(log.events)
    return (
        f"Something is in front of the background in {log.busy:,} of the {log.count:,} frames, in {count} "
        f"stretch{'es' * (count > 1)}, first at {clock(log.events[0].start)}. It is largest at {clock(busiest.when)}, "
        f"when it covers {_percent(busiest.peak)} of the picture."
    )


def _method(facts: dict[str, Any]) -> str:
    text = "{frames} frames of {width}×{height} at {frame_rate:g} a second. The background is ".format(**facts)
    plate, count = "the empty scene, in each frame's light", facts["solves"]
    if not count:
        return f"{text}{plate}."
    what = "the low-rank part L" if facts["method"] == "spcp" else f"{plate}, and a low-rank model of what goes round"
    proof = "It is an estimate, and has no proof." if facts["gap"] is None else f"The proved gap is {facts['gap']:.1e}."
    return f"{text}{what}, of rank up to {facts['rank']}, from {count} solve{'s' * (count > 1)}. {proof}"


def video_page(name: str, facts: dict[str, Any], log: Log, files: list[str]) -> str:
    notes = {
        "The camera pans, so the masks are poor.": facts["panned"],
        f"The camera shakes: {facts['shaken']} frames were aligned first.": facts["shaken"],
        "A solve stopped short of its gap, so the background is rough.": facts["unconverged"],
        "L is zero at this lam_l, so there is no background; lower it.": facts["solves"] and not facts["rank"],
        "The source's audio was dropped.": facts["audio_dropped"],
        "The run was interrupted, so the videos end early.": facts["interrupted"],
    }
    _, times, pictures = zip(*(kept for _, kept in sorted(log.shown.items())), strict=True)
    stacks = [np.array(column) for column in zip(*pictures, strict=True)]
    largest = sorted(sorted(log.events, key=lambda e: -e.peak)[:LISTED], key=lambda e: e.start)
    events = [(clock(e.start), clock(e.end), _percent(e.peak), clock(e.when)) for e in largest]
    listed = f"The {LISTED} largest of the {len(log.events)} stretches" if len(log.events) > LISTED else "The stretches"
    return html.document(
        f"Background and foreground of {name}",
        html.lead(_finding(log)),
        html.bullets(note for note, holds in notes.items() if holds),
        html.video(files[0]),
        html.paragraph("The input, its background and its foreground."),
        html.links(files),
        line_chart({"": tuple(zip(*log.points, strict=True))}, "seconds", "foreground, % of the frame"),
        (html.heading(listed) + html.table(("from", "to", "largest share", "at"), events)) * bool(events),
        html.heading(f"The fullest frame of each of {len(times)} parts of the clip"),
        html.image(
            triptych(stacks, ("input", "background", "mask"), list(map(clock, times))), "Input, background and mask"
        ),
        html.heading("How it was found"),
        html.paragraph(_method(facts)),
    )
