"""`apply`: how many faults it finds, and how fast."""

import itertools
import json
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import plant
from common import has, timed, verdict
from series import sensors, with_gaps

from splitspcp import DataWarning, fit

warnings.simplefilter("ignore", DataWarning)


def _rivals(history: np.ndarray) -> dict[str, Callable[[np.ndarray], Any]]:
    """They take no gaps, so those are filled with the mean."""
    from sklearn.covariance import EmpiricalCovariance
    from sklearn.decomposition import PCA
    from sklearn.ensemble import IsolationForest

    centre, spread = np.nanmean(history, axis=0), np.nanstd(history, axis=0)
    Z = np.nan_to_num((history - centre) / spread)
    pca, forest = PCA(0.9).fit(Z), IsolationForest(random_state=0).fit(Z)

    def t2_and_q(rows: np.ndarray) -> np.ndarray:
        scores = pca.transform(rows)
        t2, q = (
            (scores**2 / pca.explained_variance_).sum(axis=1),
            ((rows - pca.inverse_transform(scores)) ** 2).sum(axis=1),
        )
        return np.array([t2, q])

    limits = np.quantile(t2_and_q(Z), 0.99, axis=1, keepdims=True)
    scores = {
        "PCA's T² and Q": lambda rows: (t2_and_q(rows) / limits).max(axis=0),
        "Mahalanobis": EmpiricalCovariance().fit(Z).mahalanobis,
        "IsolationForest": lambda rows: -forest.score_samples(rows),
    }
    return {name: lambda rows, score=score: score((rows - centre) / spread) for name, score in scores.items()}


def plant_faults() -> None:
    """The share of the Tennessee Eastman plant's faulty rows that is found at 1% false alarms."""
    if not has("tennessee_eastman.npz"):
        return
    histories, normal, faults = plant.runs()
    for name, history in histories.items():
        fitted = fit(history)
        others = ", ".join(
            f"{rival} {plant.found(score, normal, faults):.3f}" for rival, score in _rivals(history).items()
        )
        ours = plant.found(lambda rows, fitted=fitted: fitted.apply(rows).abnormality(), normal, faults)
        verdict(f"{name} history: {others}; ours", ours, least=0.8)
        verdict(
            "alarms on the normal run with its own limit for 1%, in %",
            100 * fitted.apply(normal).alarm().mean(),
            most=6,
        )


def speed() -> None:
    """A batch of 1,000,000×50 planted rows beside `fit` on it, and a stream of a million CSV lines."""
    import psutil

    X = sensors(0, 1_020_000, 50, 8, period=0)
    fitted = fit(X[:20_000])
    for name, new in (("whole", X[20_000:]), ("a tenth missing", with_gaps(X[20_000:]))):
        ours, theirs = timed(lambda new=new: fitted.apply(new).alarm(), 3)[0], timed(partial(fit, new), 3)[0]
        verdict(f"{name}: {ours:.2f} s against {theirs:.2f} s; ratio", ours / theirs, most=1)
    lines = [",".join(f"{value:.4f}" for value in row) for row in with_gaps(X[20_000:25_000], 0.002)]
    answers, memory = map(json.dumps, fitted.stream(itertools.cycle(lines))), []

    def a_tenth() -> None:
        for _ in itertools.islice(answers, 100_000):
            pass
        memory.append(psutil.Process().memory_info().rss)

    verdict("a streamed row, ms", timed(a_tenth, 10)[0] / 100, most=1)
    verdict("growth of memory after the first tenth, MB", (memory[-1] - memory[0]) / 1e6, most=1)
