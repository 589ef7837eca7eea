import json
from fractions import Fraction

import av
import numpy as np
import pytest
import scipy.io
from PIL import Image
from problems import data_file
from scores import f_measure, f_measures

from splitspcp import separate_frames
from splitspcp.apps.video.scene import scene
from splitspcp.cli import main

SMALL = scene(40, 45, 61, seed=2)


def video(capsys, source, out, *flags):
    assert main(["video", str(source), "-o", str(out), "--json", *flags]) == 0
    captured = capsys.readouterr()
    return json.loads(captured.out), captured.err


def read(path, form="gray"):
    with av.open(str(path)) as container:
        return np.array([frame.to_ndarray(format=form) for frame in container.decode(video=0)])


def read_masks(folder):
    return np.array([Image.open(path) for path in sorted((folder / "masks").iterdir())]) > 0


def encode(path, frames, rotation=0, **options):
    with av.open(str(path), "w", options=options) as container:
        stream = container.add_stream("libx264", Fraction(30000, 1001), options={"crf": "10"})
        stream.height, stream.width = frames.shape[1:3]
        if rotation:
            stream.set_display_rotation(rotation)
        for frame in frames:
            container.mux(stream.encode(av.VideoFrame.from_ndarray(np.ascontiguousarray(frame), "rgb24")))
        container.mux(stream.encode())


def coloured(frames):
    return (frames[..., None] * [1.0, 0.8, 0.5]).astype(np.uint8)


@pytest.mark.parametrize(("seed", "pause"), [(1, 80), (5, 60)])
def test_masks_beat_a_temporal_median(seed, pause):
    ours, median = f_measures(200, seed, pause)
    assert ours >= 0.9 and ours > median


def test_standing_still_leaves_no_ghost_and_blocks_no_jump():
    frames, masks, backgrounds = scene(400, 60, 80, seed=1, pause=200)
    errors = np.array([each.background for each in separate_frames(iter(frames))]) - backgrounds
    assert np.abs(errors[:, masks[300]]).mean(axis=1).max() < 6
    jumps = np.abs(np.diff(errors, axis=0)).mean(axis=(1, 2))
    assert jumps[127::128].max() < 1


def test_what_stays_becomes_background_and_a_cut_starts_afresh():
    frames = scene(1, 45, 60).backgrounds + np.random.default_rng(0).normal(0, 1, (900, 45, 60))
    frames[140:, 20:30, 10:20] = 20
    frames[640:] = 255 - frames[640:]
    masks = np.array([each.mask for each in separate_frames(frames, fps=10, hold=20)])
    assert masks[150:250, 21:29, 11:19].all() and not masks[600:640].any() and not masks[640:].any()


def test_colour_frames_from_a_camera_that_reuses_its_buffer():
    def camera(buffer):
        for frame in coloured(SMALL.frames):
            buffer[...] = frame / 255
            yield buffer

    out = list(separate_frames(camera(np.empty((45, 61, 3)))))
    assert out[0].background.shape == (45, 61, 3) and 0.3 < out[0].background.mean() < 0.5
    assert f_measure(np.array([each.mask for each in out]), SMALL.masks) > 0.85


def test_the_shared_clip(tmp_path, capsys):
    facts = video(capsys, data_file("one-by-one-person-detection.mp4"), tmp_path / "out", "--resize", "96x54")[0]
    share, background = (
        (read(tmp_path / "out" / "mask.mp4") > 127).mean(axis=(1, 2)),
        read(tmp_path / "out" / "background.mp4"),
    )
    assert facts["frames"] == len(share) == 1394 and facts["frame_rate"] == 10
    assert share[250:430].min() > 0.07 and share[950:1180].min() > 0.07  # two people, each still for 20 s
    assert share[460:495].max() < 0.005 and share[1210:1230].max() < 0.005  # and the room after each
    assert (np.abs(background - background[0].astype(float)) > 40).mean(axis=(1, 2)).max() < 0.003


def frames_in_a_folder(path):
    path.mkdir()
    for i, frame in enumerate(SMALL.frames):
        Image.fromarray(frame).save(path / f"frame{i}.png")


SOURCES = {
    "folder": frames_in_a_folder,
    "x.npy": lambda p: np.save(p, SMALL.frames / 255),
    "colour.npy": lambda p: np.save(p, coloured(SMALL.frames)),
    "x.mat": lambda p: scipy.io.savemat(p, {"movie": SMALL.frames.transpose(1, 2, 0)}),
    "columns.mat": lambda p: scipy.io.savemat(
        p, {"X": SMALL.frames.T.reshape(-1, 40), "m": np.uint8(45), "n": np.uint8(61)}
    ),
}


@pytest.mark.parametrize("name", SOURCES)
def test_sources_of_odd_size(name, tmp_path, capsys):
    SOURCES[name](tmp_path / name)
    video(capsys, tmp_path / name, tmp_path / "out", "--masks")
    assert f_measure(read_masks(tmp_path / "out"), SMALL.masks) > 0.8
    assert read(tmp_path / "out" / "side_by_side.mp4").shape == (40, 46, 186)
    assert "<svg" in (tmp_path / "out" / "report.html").read_text()


def test_a_rotated_colour_clip(tmp_path, capsys):
    upright = coloured(SMALL.frames[:, :44, :60])
    encode(tmp_path / "phone.mp4", np.rot90(upright, 1, (1, 2)), rotation=-90)
    video(capsys, tmp_path / "phone.mp4", tmp_path / "out")
    assert np.abs(read(tmp_path / "out" / "side_by_side.mp4", "rgb24")[:, :, :60] - upright.astype(float)).mean() < 5
    with av.open(str(tmp_path / "out" / "background.mp4")) as out:
        stream = out.streams.video[0]
        assert (stream.name, stream.pix_fmt, stream.average_rate) == ("h264", "yuv420p", Fraction(30000, 1001))


@pytest.mark.parametrize(("name", "options"), [("x.mp4", {"movflags": "faststart"}), ("x.mkv", {})])
def test_a_truncated_file_gives_what_it_has(name, options, tmp_path, capsys):
    encode(tmp_path / name, coloured(scene(150, 44, 60).frames), **options)
    assert not video(capsys, tmp_path / name, tmp_path / "whole")[1]
    whole = (tmp_path / name).read_bytes()
    (tmp_path / name).write_bytes(whole[: len(whole) // 2])
    facts, err = video(capsys, tmp_path / name, tmp_path / "out")
    assert 30 < facts["frames"] < 120 and "truncated" in err


def test_what_is_no_video(tmp_path, capsys):
    (tmp_path / "x.mp4").write_bytes(b"junk" * 100)
    assert main(f"video {tmp_path}/x.mp4 -o {tmp_path}/out".split()) == 2
    assert "no video" in capsys.readouterr().err and [p.name for p in tmp_path.iterdir()] == ["x.mp4"]
