"""The second stage: how good its fills and intervals are, and how fast."""

import warnings
from functools import partial

import numpy as np
import real
from common import has, timed, verdict
from series import sensors, with_gaps

from splitspcp import DataWarning, fit

warnings.simplefilter("ignore", DataWarning)


def real_matrices() -> None:
    """`filled` over the best peer on nine real matrices, hidden and spoiled, and what its 95% intervals hold."""
    if not has("matrices"):
        return
    ratios = []
    for name in real.NAMES:
        ratio, scattered, in_runs = real.second_stage(name)
        verdict(f"{name}: intervals hold {scattered:.1%}, and {in_runs:.1%} in runs; error", ratio, most=1.1)
        ratios.append(ratio)
    verdict("the geometric mean", float(np.exp(np.mean(np.log(ratios)))), most=0.9)


def _seconds(m: int) -> np.ndarray:
    """Of the fit, and of its first `filled`, which learns the field too."""
    X, runs = with_gaps(sensors(0, m, 50, 8, period=0, memory=0.6)), []
    for _ in range(4):
        seconds, fitted = timed(partial(fit, X))
        runs.append((seconds, timed(fitted.filled)[0]))
    return np.median(runs[1:], axis=0)


def speed() -> None:
    """`filled` on 1,000,000×50 planted series with a tenth missing."""
    (_, few), (of_fit, many) = _seconds(100_000), _seconds(1_000_000)
    verdict(f"{many:.2f} s against the fit's {of_fit:.2f} s; ratio", many / of_fit, most=3)
    verdict(f"over the {few:.2f} s of a tenth of the rows", many / few, most=12)
