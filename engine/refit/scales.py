"""The prior on the variances of rows, and that of columns, estimated from those variances (empirical Bayes)."""

import math

import numpy as np

from ..kernels.fitting.problem import TINY, scale_cost, shrunk
from .model import ScalePrior

FREEDOMS = 2.0 ** np.arange(1, 13)  # the prior's ν: from variances that differ tenfold, to 2% between them
ENOUGH = 1000  # variances to choose it by


def relative(log_variance: np.ndarray, log_centre: float) -> np.ndarray:
    limit = -math.log(TINY)
    return np.exp(np.clip(log_variance - log_centre, -limit, limit))


def _centre(log_variance: np.ndarray, freedom: np.ndarray, count: np.ndarray, prior: ScalePrior) -> float:
    """The centre of least cost, by a fixed-point iteration from the prior's."""
    log_centre = prior.log_centre
    alike = shrunk(np, relative(log_variance, log_centre), freedom, prior.freedom)[2]
    for _ in range(3):
        raw = relative(log_variance, log_centre)
        weights = count * alike * freedom / (prior.freedom + freedom * raw)
        log_centre += math.log((weights @ raw + TINY) / (weights.sum() + TINY))
    return log_centre


def _median(values: np.ndarray, count: np.ndarray) -> float:
    """The higher of the two middle ones, where each value stands for `count` of them."""
    order = np.argsort(values)
    return float(values[order[np.searchsorted(np.cumsum(count[order]), count.sum() / 2, side="right")]])


def estimated(log_variance: np.ndarray, freedom: np.ndarray, count: np.ndarray | None = None) -> ScalePrior:
    """The prior of least cost for mean squares with these logarithms and degrees of freedom. Each may stand for a
    `count` of them."""
    usable = freedom > 0
    if not usable.any():
        return ScalePrior(0.0, FREEDOMS[-1])
    log_variance, freedom = log_variance[usable], freedom[usable]
    count = np.ones(len(freedom)) if count is None else count[usable]
    informative = freedom >= count @ freedom / count.sum() / 2
    log_centre = _median(log_variance[informative], count[informative])
    log_centre += math.log(3 / max(3 - 2 / max(_median(freedom, count), 1), 1))  # χ²'s median lies under its mean
    some = slice(None, None, 1 + len(freedom) // ENOUGH)
    raw, choices = relative(log_variance[some], log_centre).astype(np.float32), FREEDOMS[:, None].astype(np.float32)
    costs = shrunk(np, raw, freedom[some].astype(np.float32), choices)[1] @ count[some]
    prior_freedom = float(FREEDOMS[costs.argmin()])
    return ScalePrior(_centre(log_variance, freedom, count, ScalePrior(log_centre, prior_freedom)), prior_freedom)


def least_cost(log_variance: np.ndarray, freedom: np.ndarray) -> float:
    """Of these variances under the best of the priors that are centred on their median."""
    log_variance, freedom = log_variance[freedom > 0], freedom[freedom > 0]
    if not len(freedom):
        return 0.0
    variance = relative(log_variance, float(np.median(log_variance)))
    return float(scale_cost(np, variance, freedom, FREEDOMS[:, None]).sum(axis=1).min())
