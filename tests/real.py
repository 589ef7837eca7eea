"""The nine real matrices of the shared data, and how they are hidden, spoiled and scored."""

from typing import NamedTuple

import numpy as np
from problems import data_file

from splitspcp import fit


class Mark(NamedTuple):
    """To be met. They are the figures of release 0.1, but for birmingham's two and pbmc's precision."""

    error: float
    precision: float
    mixed_units: bool = False


NAMES = {
    "birmingham": Mark(0.3, 0.95),
    "hangzhou": Mark(0.326, 0.995),
    "philips": Mark(0.660, 0.95, True),
    "sst": Mark(0.334, 0.995),
    "glass": Mark(0.0403, 0.99),
    "dposs": Mark(0.571, 0.81, True),
    "topgear": Mark(0.414, 0.93, True),
    "stocks": Mark(0.867, 0.90),
    "pbmc": Mark(0.800, 0.7),
}


def real_matrix(name):
    return np.load(data_file(f"matrices/{name}.npy"))


BEST_PEER = dict(zip(NAMES, [0.218, 0.247, 0.384, 0.278, 0.0407, 0.551, 0.399, 0.858, 0.672], strict=True))
ALONG_ROWS = ("sst", "glass")  # where runs of gaps lie; elsewhere they go down the columns


def _runs(rng, m, n):
    length = min(24, m // 10)
    run = (np.arange(m)[:, None] + rng.integers(length, size=n)) // length
    return (rng.random((m // length + 2, n)) < 0.1)[run, np.arange(n)]


def trial(X, seed=0, runs=None):
    """X with a tenth hidden and 2% of the rest moved by 4 to 8 column spreads, and where each was done.

    With `runs`, the gaps come in runs along that axis."""
    rng = np.random.default_rng(seed)
    hidden = rng.random(X.shape) < 0.1
    if runs is not None:
        hidden = _runs(rng, *X.shape[::-1]).T if runs else _runs(rng, *X.shape)
    hidden &= np.isfinite(X)
    spoiled = (rng.random(X.shape) < 0.02) & np.isfinite(X) & ~hidden
    shifts = rng.choice([-1, 1], X.shape) * rng.uniform(4, 8, X.shape) * np.nanstd(X, axis=0)
    return np.where(hidden, np.nan, X + spoiled * shifts), hidden, spoiled


def fill_error(name, filled, X, hidden):
    """The rms error of the hidden entries: in their columns' spreads if units are mixed, else in the rms spread."""
    spreads = np.nanstd(X, axis=0)
    unit = spreads if NAMES[name].mixed_units else np.sqrt(np.mean(spreads**2))
    return float(np.sqrt(np.mean(((filled - X) / unit)[hidden] ** 2)))


def scored(name, seed=0):
    """The fit of a trial, the error of its fills, and its average precision in finding the spoiled entries."""
    from sklearn.metrics import average_precision_score

    X = real_matrix(name)
    Y, hidden, spoiled = trial(X, seed)
    fitted, seen = fit(Y), np.isfinite(Y)
    precision = average_precision_score(spoiled[seen], fitted.outlier_probability()[seen])
    return fitted, fill_error(name, fitted.low_rank(), X, hidden), precision


def second_stage(name, seed=0):
    """The error of `filled` over the best peer's, and how much its 95% intervals hold: scattered, and in runs."""
    X, found = real_matrix(name), []
    for runs in (None, int(name in ALONG_ROWS)):
        Y, hidden, _ = trial(X, seed, runs)
        fitted = fit(Y)
        if runs is None:
            filled = np.where(np.isnan(filled := fitted.filled()), np.nanmedian(X, axis=0), filled)
            found.append(fill_error(name, filled, X, hidden) / BEST_PEER[name])
        below, above = fitted.interval()
        found.append(((below <= X) & (above >= X))[hidden].mean())
    return found
