"""Frames of X, L and S, side by side."""

from typing import Any

import numpy as np

LABELS = ("X: the input", "L: low-rank", "S: sparse")


def triptych(X: np.ndarray, L: np.ndarray, S: np.ndarray, least_width: int = 320) -> Any:
    """A PIL image with a row for each frame. Values are 0 to 255, and S is drawn about mid-grey."""
    from PIL import Image, ImageDraw, ImageFont

    zoom = max(1, -(-least_width // X.shape[2]))
    height, width, gap, top = zoom * X.shape[1], zoom * X.shape[2], 6, 28
    page = Image.new("RGB", (3 * (width + gap) + gap, top + len(X) * (height + gap)), "white")
    for column, (label, frames) in enumerate(zip(LABELS, (X, L, 128.0 + S), strict=True)):
        left = gap + column * (width + gap)
        ImageDraw.Draw(page).text((left, 5), label, "black", ImageFont.load_default(16))
        for row, frame in enumerate(np.clip(np.rint(frames), 0, 255).astype(np.uint8)):
            tile = Image.fromarray(frame).resize((width, height), Image.Resampling.NEAREST)
            page.paste(tile, (left, top + row * (height + gap)))
    return page
