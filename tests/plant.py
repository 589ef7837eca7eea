"""The Tennessee Eastman runs, and how a score is judged on them."""

import numpy as np
import real
from problems import data_file

FAULT_STARTS = 160


def runs():
    """The history as it is and spoiled, the normal run, and the faulty ones."""
    with np.load(data_file("tennessee_eastman.npz")) as found:
        history, normal, faults = (found[name].astype(float) for name in ("history", "normal", "faults"))
    return {"clean": history, "spoiled": real.trial(history)[0]}, normal, faults


def found(score, normal, faults):
    """The share of the faulty rows beyond the limit that 1% of the normal run exceeds."""
    limit = np.quantile(score(normal), 0.99)
    return float(np.mean([score(run)[FAULT_STARTS:] > limit for run in faults]))
