"""How good the applications' answers are, for the tests and the benchmarks."""

import contextlib
import io

import numpy as np
from problems import data_file

from splitspcp import separate_frames
from splitspcp.apps.video.scene import scene
from splitspcp.cli import main


def f_measure(found, truth):
    return 2 * (found & truth).sum() / (found.sum() + truth.sum())


def f_measures(count, seed, pause):
    """Ours, and a temporal median's at the threshold that suits it best."""
    frames, truth, _ = scene(count, seed=seed, pause=pause)
    distance = np.abs(frames - np.median(frames, axis=0).astype(np.float32))
    ours = np.array([each.mask for each in separate_frames(frames)])
    return f_measure(ours, truth), max(f_measure(distance > level, truth) for level in range(20, 80, 10))


def fill_errors(folder, seed):
    """Mean absolute errors, in standard deviations, on a hidden tenth of the water table: ours and the medians'."""
    cells = np.array([line.split(",") for line in data_file("water-treatment.data").read_text().split()])
    truth = np.where(cells == "?", "nan", cells)[:, 1:].astype(float)
    hidden = (np.random.default_rng(seed).random(truth.shape) < 0.1) & ~np.isnan(truth)
    cells[:, 1:][hidden] = "?"
    (folder / "water.data").write_text("\n".join(map(",".join, cells)))
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        assert main(["table", str(folder / "water.data"), "-o", str(folder / "out"), "--force"]) == 0
    filled = np.loadtxt(folder / "out" / "low_rank.csv", str, delimiter=",")
    assert (filled[:, 0] == cells[:, 0]).all()
    guesses = filled[:, 1:].astype(float), np.nanmedian(np.where(hidden, np.nan, truth), axis=0)
    return [(np.abs(guess - truth) / np.nanstd(truth, axis=0))[hidden].mean() for guess in guesses]
