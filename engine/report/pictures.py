"""Frames side by side."""

from collections.abc import Sequence
from typing import Any

import numpy as np

LABELS = ("X: the input", "L: low-rank", "S: sparse")
WIDTH = 340


def triptych(stacks: Sequence[np.ndarray], labels: Sequence[str] = LABELS, rows: Sequence[str] = ()) -> Any:
    """A PIL image with a column for each stack of frames, whose values run from 0 to 255."""
    from PIL import Image, ImageDraw, ImageFont

    height, gap, top = max(1, round(WIDTH * stacks[0].shape[1] / stacks[0].shape[2])), 6, 28
    page = Image.new("RGB", (len(stacks) * (WIDTH + gap) + gap, top + len(stacks[0]) * (height + gap)), "white")
    for column, (label, frames) in enumerate(zip(labels, stacks, strict=True)):
        left = gap + column * (WIDTH + gap)
        ImageDraw.Draw(page).text((left, 5), label, "black", ImageFont.load_default(16))
        for row, frame in enumerate(frames):
            tile = Image.fromarray(np.clip(np.rint(frame), 0, 255).astype(np.uint8))
            page.paste(tile.resize((WIDTH, height)), (left, top + row * (height + gap)))
    for row, name in enumerate(rows):
        corner = 2 * gap, top + row * (height + gap) + gap
        ImageDraw.Draw(page).text(
            corner, name, "white", ImageFont.load_default(16), stroke_width=2, stroke_fill="black"
        )
    return page
