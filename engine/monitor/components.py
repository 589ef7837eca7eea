"""A monitor as a PCA, for an estimator that has been updated."""

from typing import NamedTuple

import numpy as np

from .model import Monitor
from .parts import Parts


class Scorer(NamedTuple):
    """Pickled estimators hold this."""

    monitor: Monitor

    def scores(self, X: np.ndarray) -> np.ndarray:
        return np.nan_to_num(Parts(self.monitor, None, np.asarray(X, float)).low_rank) @ self.monitor.subspace.basis.T


def principal_components(monitor: Monitor) -> tuple[np.ndarray, ...]:
    """L's mean, its loadings about that, and each one's variance and its share."""
    subspace, mean = monitor.subspace, np.zeros(monitor.features)
    noise, root = subspace.noise * monitor.spread, np.zeros((subspace.W.shape[1], monitor.features))
    mean[monitor.live], root[:, monitor.live] = monitor.centre + monitor.spread * subspace.mean, subspace.W.T * noise
    _, spreads, loadings = np.linalg.svd(root, full_matrices=False)
    return mean, loadings, spreads**2, spreads**2 / (spreads @ spreads + noise @ noise)
