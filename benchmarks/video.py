"""`spcp video` on real labelled clips beside its rivals, and its speed and memory."""

import itertools
import json
import tempfile
from typing import Any
from unittest.mock import patch

import cv2
import numpy as np
from common import BIN, DATA, has, timed, verdict, watched
from scores import clip_score, labelled_clip, median_masks

from splitspcp import separate_frames
from splitspcp.apps.running import Engine
from splitspcp.apps.video import masks
from splitspcp.apps.video.images import moved
from splitspcp.apps.video.separator import Levels, Separator

CLIP = "one-by-one-person-detection.mp4"
LABELLED = ("Board", "CaVignal", "Foliage", "HallAndMonitor", "HighwayI", "IBMtest2", "birds", "bottle")
# The constants that were chosen by looking at these clips, with the values that were open to them.
TUNED = {"LEAST_CONTRAST": (16, 22, 28), "SIGMAS": (2.5, 4), "SEED": (1.3, 1.7, 2.1), "DARKEST": (0.45, 1)}


def _offline(frames: np.ndarray) -> tuple[Separator, list[Any]]:
    """As the command reads a file: twice."""
    separator = Separator(frames[0], Levels(), Engine(), 1500, None)
    separator.foresee((lambda frame=frame: frame) for frame in frames)
    return separator, list(separator.separate(map(separator.held, frames)))


def _opencv(model: Any, frames: np.ndarray) -> np.ndarray:
    """Its shadows, marked 127, count as background."""
    return np.array([cv2.medianBlur(model.apply(np.ascontiguousarray(frame[..., ::-1])), 5) == 255 for frame in frames])


METHODS = {
    "offline": lambda frames: np.array([parts.mask() > 0 for parts in _offline(frames)[1]]),
    "streaming": lambda frames: np.array([each.mask for each in separate_frames(frames)]),
    "median": median_masks,
    "MOG2": lambda frames: _opencv(cv2.createBackgroundSubtractorMOG2(), frames),
    "KNN": lambda frames: _opencv(cv2.createBackgroundSubtractorKNN(), frames),
    "GSOC": lambda frames: _opencv(cv2.bgsegm.createBackgroundSubtractorGSOC(), frames),
}


def quality() -> None:
    """F-measure on each labelled clip, and frames a second over all of them, from memory."""
    if not has("sequences"):
        return
    clips, table = [labelled_clip(name) for name in LABELLED], {}
    print(f"  {'':10}" + "".join(f"{name[:8]:>9}" for name in (*LABELLED, "mean", "fps")))
    for method, run in METHODS.items():
        if method == "GSOC" and not hasattr(cv2, "bgsegm"):
            print("  GSOC skipped: pip install --force-reinstall opencv-contrib-python-headless")
            continue
        seconds, found = timed(lambda run=run: [run(frames) for frames, _ in clips])
        table[method] = row = np.array(
            [clip_score(each, labels) for each, (_, labels) in zip(found, clips, strict=True)]
        )
        print(
            f"  {method:10}"
            + "".join(f"{v:9.3f}" for v in (*row, row.mean()))
            + f"{sum(map(len, found)) / seconds:9.0f}"
        )
    verdict("mean", table["offline"].mean(), 0.8)
    verdict("worst clip less the median's", (table["offline"] - table["median"]).min(), -0.05)


def left_out() -> None:
    """Each clip under the mask constants that are best on the other seven, on every third frame."""
    if not has("sequences"):
        return
    grid, scores = [dict(zip(TUNED, values, strict=True)) for values in itertools.product(*TUNED.values())], []
    for frames, labels in map(labelled_clip, LABELLED):
        (separator, parts), row = _offline(frames), []
        model, steadied = separator.model, [moved(p.frame, -p.shift) for p in parts[::3]]
        for values in grid:
            with patch.multiple(masks, **values):
                model.limit = masks.limit_for(model.spread, None)
                found = [
                    p._replace(small_mask=model.mask(frame, p.small)).mask() > 0
                    for p, frame in zip(parts[::3], steadied, strict=True)
                ]
            row.append(clip_score(np.array(found), labels[::3]))
        scores.append(row)
    table = np.array(scores)
    own = [row[np.argmax(table.sum(axis=0) - row)] for row in table]
    print(
        f"  {np.round(own, 3)}: mean {np.mean(own):.3f}; "
        f"the {len(grid)} settings give {table.mean(0).min():.3f} to {table.mean(0).max():.3f}"
    )


def _scaled(target: str, width: int, height: int, count: int) -> None:
    """The shared clip in another size, from where people come in, and repeated if it is too short."""
    import av

    with av.open(target, "w") as out:
        stream = out.add_stream("libx264", 10, options={"preset": "veryfast"})
        stream.width, stream.height = width, height
        frames = (frame for _ in itertools.count() for frame in av.open(str(DATA / CLIP)).decode(video=0))
        for frame in itertools.islice(frames, 150, 150 + count):
            out.mux(
                stream.encode(av.VideoFrame.from_ndarray(frame.to_ndarray(format="rgb24", width=width, height=height)))
            )
        out.mux(stream.encode())


def speed() -> None:
    """`spcp video` in colour, from launch to exit, with all four videos written."""
    if not has(CLIP):
        return
    with tempfile.TemporaryDirectory() as folder:
        for width, height, count, least in ((320, 240, 1394, 60), (1280, 720, 600, 20), (1920, 1080, 240, None)):
            _scaled(f"{folder}/x.mp4", width, height, count)
            seconds, (out, peak) = timed(
                lambda: watched(BIN / "spcp", "video", f"{folder}/x.mp4", "-o", f"{folder}/out", "--force", "--json")
            )
            rate = json.loads(out)["frames"] / seconds
            if least:
                verdict(f"{width}×{height} in {peak / 1e6:.0f} MB; frames a second", rate, least)
            else:
                verdict(f"{width}×{height} at {rate:.0f} frames a second; GB", peak / 1e9, most=1.5)
