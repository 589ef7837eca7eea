"""The pages of `spcp video`, `spcp fmri` and `spcp table`."""

from typing import Any

import numpy as np

from . import html
from .charts import line_chart
from .pictures import triptych


def video_page(name: str, facts: dict[str, Any], shown: dict[int, list[np.ndarray]], shares: dict[int, float]) -> str:
    about = (
        "{frames} frames of {width}×{height} at {frame_rate:g} a second. The background has rank {rank} at most, and "
        "each of its {solves} solves is proved to be within {gap:.1e} of its optimum."
    )
    stacks = [np.array(column) for column in zip(*shown.values(), strict=True)]
    seconds = np.array(list(shares)) / facts["frame_rate"]
    return html.document(
        f"Background and foreground of {name}",
        html.paragraph(about.format(**facts)),
        line_chart({"": (seconds, list(shares.values()))}, "seconds", "foreground, % of the frame"),
        html.heading(f"Frames {', '.join(map(str, shown))}"),
        html.image(triptych(stacks, ("input", "background", "foreground")), "Input, background and foreground"),
    )
