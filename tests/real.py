"""The nine real matrices of the shared data, and how they are hidden, spoiled and scored."""

from typing import NamedTuple

import numpy as np
from problems import data_file

from splitspcp import fit


class Mark(NamedTuple):
    """To be met. They are the figures of release 0.1, but for birmingham's error and pbmc's precision."""

    error: float
    precision: float
    mixed_units: bool = False


NAMES = {
    "birmingham": Mark(0.3, 0.04),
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


def trial(X, seed=0):
    """X with a tenth hidden and 2% of the rest moved by 4 to 8 column spreads, and where each was done."""
    rng = np.random.default_rng(seed)
    hidden = (rng.random(X.shape) < 0.1) & np.isfinite(X)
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
