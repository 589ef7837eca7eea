"""`spcp video` on real labelled clips beside its rivals, and its speed and memory."""

import itertools
import json
import tempfile
from typing import Any
from unittest.mock import patch

import cv2
import numpy as np
from common import BIN, DATA, has, released, timed, verdict, watched
from scores import ALTERATIONS, altered_clip, clip_score, labelled_clip, median_masks

from splitspcp import separate_frames
from splitspcp.apps.running import Engine
from splitspcp.apps.video import lingering, masks, plate
from splitspcp.apps.video.separator import Levels, Separator

CLIP = "one-by-one-person-detection.mp4"
LABELLED = (
    *("Board", "CaVignal", "Foliage", "HallAndMonitor", "HighwayI", "IBMtest2"),
    *("birds", "bottle", "Snellen", "freeway", "fog"),
)
SIZES = ((320, 240, 1394, "8d0e679"), (1280, 720, 600, "d4abf18"), (1920, 1080, 240, None))
# The constants that were chosen by looking at these clips, with values on either side.
TUNED = {"LEAST_CONTRAST": (16, 22, 28), "SEED": (1.3, 1.7, 2.1), "FAINT_SEED": (4, 5, 7)}


ALTERED_AT_D4ABF18 = 0.594, 0.670, 0.659, 0.589, 0.553  # the mean F-measures of that commit
# For each rule of the plate and the masks, a name and the value with which the rule does nothing.
RULES: dict[str, tuple[Any, str, Any]] = {
    "shadows": (masks, "COLOURLESS", np.inf),
    "faint shapes": (masks, "_faint", lambda size, clear, clutter: clear),
    "sharp outlines": (masks, "MOSTLY", -1),
    "quiet seeds": (masks, "QUIET_SEED", masks.SEED),
    "holes": (masks, "HOLE", 0),
    "one light": (plate, "AGREEING", 2),
    "by brightness": (plate, "DIM", 1e6),
    "seldom seen": (plate, "SURE", 1),
    "periodic": (plate, "PERIODIC", 2),
    "ghosts": (plate, "GHOST", 0),
    "lingerers": (lingering, "OFTEN", 2),
}


def _offline(frames: np.ndarray, method: str = "plate", every: int = 1) -> np.ndarray:
    """The masks of one frame in `every`. As the command reads a file: twice."""
    separator = Separator(frames[0], Levels(), Engine(), 1500, None, method)
    separator.foresee((lambda frame=frame: frame) for frame in frames)
    tasks = separator.tasks(map(separator.held, frames))
    with separator.threads:
        return np.array([task().mask() > 0 for task in itertools.islice(tasks, 0, None, every)])


def _opencv(model: Any, frames: np.ndarray) -> np.ndarray:
    """Its shadows, marked 127, count as background."""
    return np.array([cv2.medianBlur(model.apply(np.ascontiguousarray(frame[..., ::-1])), 5) == 255 for frame in frames])


METHODS = {
    "offline": _offline,
    "spcp": lambda frames: _offline(frames, "spcp"),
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
    verdict("mean", table["offline"].mean(), 0.78)
    verdict("--method spcp", table["spcp"].mean(), 0.75)
    verdict("worst clip less the median's", (table["offline"] - table["median"]).min(), -0.05)


def left_out() -> None:
    """Each clip under the mask constants that are best on the other ten."""
    if not has("sequences"):
        return
    grid, scores = [dict(zip(TUNED, values, strict=True)) for values in itertools.product(*TUNED.values())], []
    for frames, labels in map(labelled_clip, LABELLED):
        row = []
        for values in grid:
            with patch.multiple(masks, **values):
                row.append(clip_score(_offline(frames), labels))
        scores.append(row)
    table = np.array(scores)
    own = [row[np.argmax(table.sum(axis=0) - row)] for row in table]
    print(
        f"  {np.round(own, 3)}: mean {np.mean(own):.3f}; "
        f"the {len(grid)} settings give {table.mean(0).min():.3f} to {table.mean(0).max():.3f}"
    )


def altered() -> None:
    """The mean F-measure on each altered set of the clips."""
    if not has("sequences"):
        return
    clips = [labelled_clip(name) for name in LABELLED]
    for how, before in zip(ALTERATIONS, ALTERED_AT_D4ABF18, strict=True):
        pairs = (altered_clip(*clip, how) for clip in clips)
        verdict(how, float(np.mean([clip_score(_offline(frames), labels) for frames, labels in pairs])), before)


def rules() -> None:
    """What each rule adds to the mean F-measure on each altered set. Every fourth frame is scored."""
    if not has("sequences"):
        return
    gains = np.zeros((len(RULES), len(ALTERATIONS)))
    for clip, (column, how) in itertools.product(map(labelled_clip, LABELLED), enumerate(ALTERATIONS)):
        frames, labels = altered_clip(*clip, how)
        with_all = clip_score(_offline(frames, every=4), labels[::4])
        for row, switched_off in enumerate(RULES.values()):
            with patch.object(*switched_off):
                gains[row, column] += (with_all - clip_score(_offline(frames, every=4), labels[::4])) / len(LABELLED)
    print(f"  {'':20}" + "".join(f"{how:>9}" for how in ALTERATIONS))
    for name, row in zip(RULES, gains, strict=True):
        print(f"  {name:20}" + "".join(f"{gain:9.3f}" for gain in row))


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
    """`spcp video` in colour, from launch to exit, with all four videos written, beside the fastest release."""
    if not has(CLIP):
        return
    with tempfile.TemporaryDirectory() as folder:
        command = [BIN / "spcp", "video", f"{folder}/x.mp4", "-o", f"{folder}/out", "--force", "--json"]
        for width, height, count, release in SIZES:
            _scaled(f"{folder}/x.mp4", width, height, count)
            seconds, (out, peak) = timed(lambda: watched(*command), 3)
            print(
                f"  {width}×{height}: {json.loads(out)['frames'] / seconds:.0f} frames a second in {peak / 1e6:.0f} MB"
            )
            if release and (earlier := released(release)):
                theirs = timed(lambda earlier=earlier: watched(*earlier, *command), 3)[0]
                verdict(f"time over {release}'s", seconds / theirs, most=1)
