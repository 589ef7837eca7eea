"""Video and tables, end to end."""

import json
import tempfile
from pathlib import Path

import numpy as np
from common import BIN, DATA, has, timed, verdict, watched
from scores import f_measures, fill_errors

CLIP = "one-by-one-person-detection.mp4"


def _repeated(source: Path, target: str, times: int) -> None:
    import av

    with av.open(target, "w") as out:
        stream, offset = None, 0
        for _ in range(times):
            with av.open(str(source)) as clip:
                video = clip.streams.video[0]
                stream = stream or out.add_stream_from_template(video)
                for packet in clip.demux(video):
                    if packet.size:
                        packet.pts, packet.dts, packet.stream = packet.pts + offset, packet.dts + offset, stream
                        out.mux(packet)
                offset += video.duration


def video() -> None:
    """`spcp video` on the shared clip in colour at 320×240, from launch to exit, and on ten times its length."""
    if not has(CLIP):
        return
    with tempfile.TemporaryDirectory() as folder:
        _repeated(DATA / CLIP, f"{folder}/long.mp4", 10)
        command = BIN / "spcp", "video", "--resize", "320x240", "-o", f"{folder}/out", "--force", "--json"
        watched(*command, DATA / CLIP)  # fills the kernel cache
        seconds, (out, short) = timed(lambda: watched(*command, DATA / CLIP))
        verdict("frames a second", json.loads(out)["frames"] / seconds, 60)
        out, long = watched(*command, f"{folder}/long.mp4")
    verdict(
        f"peak {short / 1e6:.0f} MB, and {long / 1e6:.0f} MB on {json.loads(out)['frames']} frames",
        long / short,
        most=1.2,
    )


def masks() -> None:
    """F-measure on ten generated scenes of 260 frames, against a temporal median at its best threshold."""
    ours, median = np.transpose([f_measures(260, seed, pause=80) for seed in range(10, 20)])
    verdict(
        f"mean {ours.mean():.3f}, median's {median.mean():.3f}, ahead in {(ours > median).sum()}; worst",
        ours.min(),
        0.9,
    )


def table() -> None:
    """Filling a tenth of the water table's known cells, in spreads of their columns, over five draws."""
    if has("water-treatment.data"):
        with tempfile.TemporaryDirectory() as folder:
            ours, medians = np.mean([fill_errors(Path(folder), seed) for seed in range(5)], axis=0)
        print(f"  mean absolute error {ours:.3f}; column medians {medians:.3f}: {1 - ours / medians:.0%} lower")
