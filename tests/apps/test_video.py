import json
from fractions import Fraction

import av
import numpy as np
import pytest
import scipy.io
import tifffile
from launch import spcp
from PIL import Image
from problems import data_file
from scipy import ndimage
from scores import clip_score, f_measure, labelled_clip, median_masks

from splitspcp import separate_frames
from splitspcp.apps.running import Engine
from splitspcp.apps.video.scene import scene
from splitspcp.apps.video.separator import Levels, Separator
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


def encode(path, frames, rotation=0, codec=(("crf", "10"),), **options):
    with av.open(str(path), "w", options=options) as container:
        stream = container.add_stream("libx264", Fraction(30000, 1001), options=dict(codec))
        stream.height, stream.width = frames.shape[1:3]
        if rotation:
            stream.set_display_rotation(rotation)
        for frame in frames:
            container.mux(stream.encode(av.VideoFrame.from_ndarray(np.ascontiguousarray(frame), "rgb24")))
        container.mux(stream.encode())


def coloured(frames):
    return (frames[..., None] * [1.0, 0.8, 0.5]).astype(np.uint8)


@pytest.mark.parametrize(("seed", "pause"), [(1, 80), (5, 60)])
def test_an_escalator_and_changing_light_are_background(seed, pause):
    frames, masks, _ = scene(200, seed=seed, pause=pause)
    assert f_measure(np.array([each.mask for each in separate_frames(frames)]), masks) > 0.97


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


@pytest.mark.parametrize("name", ["CaVignal", "Foliage", "birds", "freeway"])
def test_real_clips_beat_a_temporal_median(name, tmp_path, capsys):
    video(capsys, data_file(f"sequences/{name}.mkv"), tmp_path / "out", "--masks")
    frames, labels = labelled_clip(name)
    assert clip_score(read_masks(tmp_path / "out"), labels) > max(clip_score(median_masks(frames), labels), 0.55)


def room(count, noise, seed=0):
    still = coloured(scene(1, 90, 120).backgrounds.clip(0, 255))
    return (still + np.random.default_rng(seed).normal(0, noise, (count, *still.shape[1:]))).clip(0, 255)


@pytest.mark.parametrize(("noise", "switch"), [(3, 1), (20, 1), (3, 0.45), (3, 1.3)])
def test_an_empty_room_and_a_light_switch(noise, switch, tmp_path, capsys):
    frames = room(200, noise)
    frames[90:] *= switch
    np.save(tmp_path / "x.npy", frames := frames.clip(0, 255).astype("u1"))
    video(capsys, tmp_path / "x.npy", tmp_path / "out", "--masks")
    assert read_masks(tmp_path / "out").mean() < 0.005 > np.mean([each.mask for each in separate_frames(frames)])


def test_the_command_and_the_function_are_one_method(tmp_path, capsys):
    np.save(tmp_path / "x.npy", frames := coloured(scene(60, 60, 80).frames))
    video(capsys, tmp_path / "x.npy", tmp_path / "out", "--masks")
    assert f_measure(read_masks(tmp_path / "out"), np.array([each.mask for each in separate_frames(frames)])) > 0.99


def deep_tiff(path, frames):
    tifffile.imwrite(path, frames)


def deep_pngs(path, frames):
    path.mkdir()
    for i, frame in enumerate(frames):
        Image.fromarray(frame).save(path / f"{i}.png")


def deep_video(path, frames):
    with av.open(str(path), "w") as container:
        stream = container.add_stream("ffv1", 25)
        stream.height, stream.width, stream.pix_fmt = *frames.shape[1:], "gray16le"
        for frame in frames:
            container.mux(stream.encode(av.VideoFrame.from_ndarray(frame, "gray16le")))
        container.mux(stream.encode())


@pytest.mark.parametrize(("name", "write"), [("x.tif", deep_tiff), ("x", deep_pngs), ("x.mkv", deep_video)])
def test_twelve_bits_in_sixteen_with_a_hot_pixel(name, write, tmp_path, capsys):
    frames, masks, backgrounds = scene(70, 60, 80)
    deep = frames.astype("u2") * 16
    deep[:, 0, 0] = 65535
    write(tmp_path / name, deep)
    assert video(capsys, tmp_path / name, tmp_path / "out", "--masks")[0]["frames"] == 70
    assert (
        f_measure(read_masks(tmp_path / "out"), masks) > 0.85 and read(tmp_path / "out" / "background.mp4").mean() > 100
    )
    if name != "x.mkv":
        stack = tifffile.imread(tmp_path / "out" / "background.tif")
        assert stack.dtype == deep.dtype and np.median(np.abs(stack - 16 * backgrounds)) < 16


def test_a_large_frame_is_modelled_small_and_comes_back_sharp(tmp_path, capsys):
    """Its memory is in the benchmarks."""
    frames, masks, backgrounds = scene(60, 540, 960)
    out = list(separate_frames(frames))
    assert f_measure(np.array([each.mask for each in out]), masks) > 0.85
    assert np.median(np.abs(out[15].background - backgrounds[15])) < 1.2
    assert Separator(np.zeros((1080, 1920, 3), "u1"), Levels(), Engine(), 1, None).block <= 48


def test_a_variable_frame_rate_and_audio(tmp_path, capsys):
    times = np.cumsum([0, *[40] * 19, *[200] * 20])
    with av.open(str(tmp_path / "x.mkv"), "w") as container:
        stream, sound = container.add_stream("libx264", 25), container.add_stream("pcm_s16le", 8000)
        stream.height, stream.width, stream.codec_context.time_base = 44, 60, Fraction(1, 1000)
        for pixels, time in zip(coloured(SMALL.frames[:, :44, :60]), times, strict=True):
            frame = av.VideoFrame.from_ndarray(pixels, "rgb24")
            frame.pts, frame.time_base = int(time), Fraction(1, 1000)
            container.mux(stream.encode(frame))
        silence = av.AudioFrame.from_ndarray(np.zeros((1, 800), "i2"), layout="stereo")
        silence.sample_rate = 8000
        container.mux([*stream.encode(), *sound.encode(silence)])
    assert "audio of x.mkv is dropped" in video(capsys, tmp_path / "x.mkv", tmp_path / "out")[1]
    with av.open(str(tmp_path / "out" / "mask.mp4")) as out:
        np.testing.assert_allclose([frame.time for frame in out.decode(video=0)], times / 1000, atol=5e-3)
    assert 'href="side_by_side.mp4"' in (tmp_path / "out" / "report.html").read_text()


def test_a_shaking_camera_is_steadied_and_a_pan_is_said():
    frames, masks, _ = scene(80, 150, 200)
    corners = np.random.default_rng(0).integers(0, 5, (80, 2))
    shaken, truth = (
        np.array([a[y : y + 144, x : x + 194] for a, (y, x) in zip(each, corners, strict=True)])
        for each in (frames, masks)
    )
    found = np.array([each.mask for each in separate_frames(shaken)])
    assert (found & ~truth).mean() < 0.004 and found[truth].mean() > 0.95
    with pytest.warns(UserWarning, match="camera pans"):
        list(separate_frames(frame[:, i : i + 120] for i, frame in enumerate(frames)))


def test_three_frames_get_a_warning():
    with pytest.warns(UserWarning, match="too few"):
        assert len(list(separate_frames(SMALL.frames[:3]))) == 3


def square(side, contrast, step, count=60):
    """On a smooth ground in noise of 1."""
    y, x = np.mgrid[:120, :160]
    frames = 90 + 20 * np.sin(x / 25) * np.cos(y / 18) + np.random.default_rng(3).normal(0, 1, (count, 120, 160))
    left = 8 + (step * np.arange(count)).astype(int)[:, None, None]
    truth = (x >= left) & (x < left + side) & (y >= 50) & (y < 50 + side)
    return np.rint(frames + contrast * truth).astype("u1"), truth


@pytest.mark.parametrize(("side", "contrast", "step"), [(16, 10, 2), (16, -10, 2), (4, 120, 2), (16, 60, 0.3)])
def test_faint_small_and_slow_squares(side, contrast, step, tmp_path, capsys):
    frames, truth = square(side, contrast, step)
    np.save(tmp_path / "x.npy", frames)
    video(capsys, tmp_path / "x.npy", tmp_path / "out", "--masks")
    found, page = read_masks(tmp_path / "out"), (tmp_path / "out" / "report.html").read_text()
    assert found[truth].mean() > 0.8 and truth[found].mean() > 0.6
    assert "<video" in page and "Nothing moved" not in page and "solve" not in page


def test_the_papers_method_alone_and_on_two_ranks(tmp_path, capsys):
    frames, masks, _ = scene(70, 60, 80, seed=1, pause=0)
    np.save(tmp_path / "x.npy", frames)
    facts = video(capsys, tmp_path / "x.npy", tmp_path / "one", "--masks", "--method", "spcp")[0]
    assert facts["solves"] == 1 and facts["rank"] >= 1 and facts["gap"] < 1e-3
    assert f_measure(found := read_masks(tmp_path / "one"), masks) > 0.8
    assert "solve" in (tmp_path / "one" / "report.html").read_text()
    spcp("video", tmp_path / "x.npy", "-o", tmp_path / "two", "--masks", "--method", "spcp", ranks=2)
    assert f_measure(read_masks(tmp_path / "two"), found) > 0.99
    assert f_measure(np.array([each.mask for each in separate_frames(frames, method="spcp")]), found) > 0.99


def test_coarse_compression_of_an_empty_scene_is_no_foreground(tmp_path, capsys):
    rng = np.random.default_rng(0)
    ground = 110 + 200 * ndimage.gaussian_filter(rng.normal(size=(120, 160, 3)), (2, 2, 0))
    frames = (ground + rng.normal(0, 6, (60, *ground.shape))).clip(0, 255).astype("u1")
    encode(tmp_path / "x.mp4", frames, codec={"crf": "33", "g": "12"})
    video(capsys, tmp_path / "x.mp4", tmp_path / "out", "--masks")
    assert read_masks(tmp_path / "out").mean() < 0.001
