"""The default `fit` on many outliers, and on real tables and series: spoiled, untouched, with gaps and with faults.

Errors are in standard deviations of the columns, and means are geometric.
"""

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
import real
from common import DATA, has, verdict
from contaminated import KINDS, RECOVERED, contaminated, error_at, excess, spoiled

from splitspcp import fit

PROBLEMS = 100
FRESH = range(20261231, 20261431)  # seeds. Never tune on them; take others if you have
PLAINLY_WRONG = 3.0  # times the oracle's error
SLIGHT = 0.1  # a smaller change of untouched data counts as this
FAULT, FALSE_ALARMS = 24, 0.01  # rows, and the share of ordinary rows


def _data(*folders: str) -> Iterator[np.ndarray]:
    """Without the constant columns, which have no spread to measure by."""
    for folder in filter(has, folders):
        for path in sorted((DATA / folder).iterdir()):
            X = np.load(path) if path.suffix == ".npy" else pd.read_csv(path, index_col=0).to_numpy()
            yield X[:, np.nanstd(X, axis=0) > 0].astype(float)


def _mean(name: str, values: list[float], most: float) -> None:
    if values:
        verdict(f"{name}, over {len(values)} cases", float(np.exp(np.mean(np.log(values)))), most=most)


def breakdown(seeds: range = range(PROBLEMS)) -> None:
    """Random planted problems with 10% to 40% of outliers, against an oracle that is told where they are."""
    ratios, warned = np.empty(len(seeds)), np.empty(len(seeds), bool)
    for at, seed in enumerate(seeds):
        rng = np.random.default_rng(seed)
        m, n = rng.choice([500, 1000, 2000]), rng.choice([30, 60, 120])
        sizes = {
            "k": rng.integers(2, n // 15 + 2),
            "noise": rng.choice([0.02, 0.05, 0.1]),
            "size": rng.choice([1, 3, 10]),
        }
        t = contaminated(seed, KINDS[seed % len(KINDS)], m, n, share=rng.uniform(0.1, 0.4), **sizes)
        with warnings.catch_warnings(record=True, action="always") as caught:
            ratios[at] = excess(fit(t.X).low_rank(), t)
        warned[at] = bool(caught)
    verdict("not recovered, %", 100 * np.mean(ratios > RECOVERED), most=15)
    verdict("plainly wrong, with no warning", np.sum((ratios > PLAINLY_WRONG) & ~warned), most=0)
    verdict("recovered, with a warning, %", 100 * warned[ratios <= RECOVERED].mean(), most=5)


def fresh_breakdown() -> None:
    """The same on problems that nothing was tuned on."""
    breakdown(FRESH)


def _left_at_spoiled(X: np.ndarray, share: float) -> float:
    Y, hit = spoiled(X, share)
    return error_at(fit(Y).cleaned(), X, hit)


def _fill_error(X: np.ndarray, runs: bool) -> float:
    Y, hidden, _ = real.trial(X, runs=0 if runs else None)
    return error_at(np.nan_to_num(fit(Y).filled()), X, hidden)


def _missed_faults(X: np.ndarray) -> float:
    """Learnt on every other stretch of ten faults' length. In the rest, one sensor at a time is off by one spread."""
    rng, new = np.random.default_rng(0), np.arange(len(X)) // (10 * FAULT) % 2 == 1
    fitted, offsets = fit(X[~new]), np.zeros(X[new].shape)
    for first in range(FAULT, len(offsets) - FAULT, 3 * FAULT):
        offsets[first : first + FAULT, rng.integers(X.shape[1])] = rng.choice([-1, 1])
    limit = np.quantile(fitted.apply(X[new]).abnormality(), 1 - FALSE_ALARMS)
    abnormality = fitted.apply(X[new] + offsets * np.nanstd(X, axis=0)).abnormality()
    return float(np.mean(abnormality[offsets.any(axis=1)] <= limit))


def real_data() -> None:
    """What is left at spoiled entries, the harm to untouched data, the fills, and the share of faults missed."""
    tables, series = list(_data("matrices", "tables")), list(_data("series"))
    with warnings.catch_warnings(action="ignore"):
        _mean("spoiled", [_left_at_spoiled(X, share) for X in tables for share in (0.1, 0.25)], 0.9)
        _mean("harm", [max(error_at(fit(X).cleaned(), X, X == X), SLIGHT) for X in tables + series], 0.16)
        _mean("fills", [_fill_error(X, runs=False) for X in tables + series], 0.45)
        _mean("runs", [_fill_error(X, runs=True) for X in series], 0.5)
        _mean("faults", [_missed_faults(X) for X in series], 0.7)
