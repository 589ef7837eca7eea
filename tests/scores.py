"""How good the applications' answers are, for the tests and the benchmarks."""

import contextlib
import io
import json
import warnings

import numpy as np
from problems import data_file

from splitspcp import fit
from splitspcp.cli import main


def f_measure(found, truth):
    return 2 * (found & truth).sum() / (found.sum() + truth.sum())


def labelled_clip(name):
    """RGB frames and their labels: 255 is foreground, 50 or less background, and the rest is ignored."""
    import av

    def read(suffix, form):
        with av.open(str(data_file(f"sequences/{name}{suffix}"))) as container:
            return np.array([frame.to_ndarray(format=form) for frame in container.decode(video=0)])

    return read(".mkv", "rgb24"), read(".truth.mkv", "gray")


def altered_clip(frames, labels, how):
    """One of ALTERATIONS of a labelled clip."""
    import cv2

    if how == "grey":
        return np.array([cv2.cvtColor(frame, cv2.COLOR_RGB2GRAY) for frame in frames])[..., None], labels
    if how == "half":
        size = frames.shape[2] // 2, frames.shape[1] // 2
        shrunk = np.array([cv2.resize(frame, size, interpolation=cv2.INTER_AREA) for frame in frames])
        return shrunk, np.array([cv2.resize(each, size, interpolation=cv2.INTER_NEAREST_EXACT) for each in labels])
    if how == "reversed":
        return frames[::-1].copy(), labels[::-1]
    if how == "noisy":
        noise = 8 * np.random.default_rng(0).standard_normal(frames.shape, np.float32)
        return np.rint(frames + noise).clip(0, 255).astype(np.uint8), labels
    # The 40 frames about the middle one of those that have foreground.
    middle = int(np.median(np.flatnonzero((labels == 255).any(axis=(1, 2)))))
    first = max(min(middle - 20, len(frames) - 40), 0)
    return frames[first : first + 40], labels[first : first + 40]


ALTERATIONS = "grey", "half", "reversed", "noisy", "short"


def clip_score(masks, labels):
    return f_measure(masks & ((labels == 255) | (labels <= 50)), labels == 255)


def median_masks(frames):
    """The simplest rival: over 30 levels from the median of some 100 frames in any colour, and then a 5×5 median."""
    import cv2

    median = np.median(frames[:: max(1, len(frames) // 100)], axis=0).astype(np.uint8)
    return np.array(
        [cv2.medianBlur((cv2.absdiff(frame, median).max(axis=2) > 30).view(np.uint8), 5) > 0 for frame in frames]
    )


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


def water():
    return np.genfromtxt(data_file("water-treatment.data"), delimiter=",")[:, 1:]


def spoiled(values, share, rng):
    """With this share of its cells moved by 3 to 6 of their column's spreads, and which."""
    hit = (rng.random(values.shape) < share) & ~np.isnan(values)
    return values + hit * np.nanstd(values, axis=0) * rng.uniform(3, 6, hit.shape) * rng.choice([-1, 1], hit.shape), hit


def imputation_errors(seed):
    """Mean absolute errors in spreads, with a tenth of the water table hidden and 3% spoiled: `fit`'s on the raw table,
    and KNNImputer's and IterativeImputer's on scaled columns."""
    from sklearn.experimental import enable_iterative_imputer  # noqa: F401
    from sklearn.impute import IterativeImputer, KNNImputer

    rng, true = np.random.default_rng(seed), water()
    hidden = (rng.random(true.shape) < 0.1) & ~np.isnan(true)
    X = np.where(hidden, np.nan, spoiled(true, 0.03, rng)[0])
    centre, scale = np.nanmean(X, axis=0), np.nanstd(X, axis=0)
    with warnings.catch_warnings(action="ignore"):
        theirs = [
            each.fit_transform((X - centre) / scale) * scale + centre for each in (KNNImputer(), IterativeImputer())
        ]
    return [(np.abs(guess - true) / np.nanstd(true, axis=0))[hidden].mean() for guess in (fit(X).cleaned(), *theirs)]


def listing_scores(folder, seed):
    """`spcp table` on the water table with 1% spoiled: the shares listed of those and of the others, the largest
    share of the list that one column holds, and the share of the spoiled that is replaced."""
    X, hit = spoiled(water(), 0.01, np.random.default_rng(seed))
    np.savetxt(folder / "water.csv", X, delimiter=",")
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        assert main(["table", str(folder / "water.csv"), "-o", str(folder / "out"), "--force"]) == 0
    listed = np.loadtxt(folder / "out" / "sparse.csv", delimiter=",") != 0
    replaced = np.loadtxt(folder / "out" / "cleaned.csv", delimiter=",") != X
    others, column = listed[~hit & ~np.isnan(X)].mean(), listed.sum(axis=0).max() / listed.sum()
    return listed[hit].mean(), others, column, replaced[hit].mean()


def table_facts(folder, frame, **writing):
    """What `spcp table` says of a data frame."""
    frame.to_csv(folder / "t.csv", index=False, **writing)
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.redirect_stderr(io.StringIO()):
        assert main(["table", str(folder / "t.csv"), "-o", str(folder / "out"), "--force", "--json"]) == 0
    return json.loads(out.getvalue())


def log_normal(m, n):
    """Columns of rank 3 on a logarithmic scale, with 3% gaps."""
    import pandas

    rng = np.random.default_rng(0)
    X = np.exp(rng.normal(0, 0.5, (m, 3)) @ rng.normal(size=(3, n)) + rng.normal(0, 0.3, (m, n)) + rng.normal(2, 1, n))
    return pandas.DataFrame(np.where(rng.random(X.shape) < 0.03, np.nan, X)).add_prefix("c")
