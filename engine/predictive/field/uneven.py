"""Autoregressions at uneven times. A series is a Matérn process in continuous time plus white noise, and each site is
regressed on its neighbours as their distances say."""

from functools import cached_property
from itertools import product

import numpy as np

ROUGH, SMOOTH = 0, 1  # Matérn's ν is 1/2, which a long range makes a random walk, or 3/2
RANGES = 2.0 ** np.arange(-2, 12.1, 2 / 3)  # in usual steps
WHITE_SHARES = (1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 4e-3, 0.015, 0.05, 0.15, 0.35, 0.6, 0.9)  # of the variance
CANDIDATES = np.array(list(product((ROUGH, SMOOTH), RANGES, WHITE_SHARES)))
COMPARED = 500  # sites, on which the candidates are compared


def correlations(times: np.ndarray, shapes: np.ndarray) -> np.ndarray:
    """Patterns × shapes × sites × sites. `times` is patterns × sites, and each shape is like one of CANDIDATES."""
    smooth, reach, white = shapes.T[:, :, None, None]
    distances = np.abs(times[:, None, :, None] - times[:, None, None, :]) / reach
    return (1 - white) * (1 + smooth * distances) * np.exp(-distances) + white * np.eye(times.shape[1])


def first_innovation(joint: np.ndarray) -> np.ndarray:
    """The weights that give the first site's innovation unit variance. The last two axes have a covariance."""
    first = np.linalg.solve(joint, np.broadcast_to(np.eye(joint.shape[-1], 1), (*joint.shape[:-1], 1)))[..., 0]
    return first / np.sqrt(first[..., :1])


def whitening(processes: np.ndarray, times: np.ndarray, used: np.ndarray) -> np.ndarray:
    """As `autoregression.whitening`. Each process is a shape and a variance, and `used` is like `times`."""
    shapes, which = np.unique(processes[:, :-1], axis=0, return_inverse=True)
    both, apart = used[:, None, :, None] & used[:, None, None, :], np.eye(times.shape[1])
    weights = [first_innovation(np.where(both, correlations(times, shape[None]), apart))[:, 0] for shape in shapes]
    return np.stack([weights[number] for number in which.ravel()], axis=-1) / np.sqrt(processes[:, -1])


class Likelihood:
    """Of the CANDIDATES, on some sites that have all their neighbours. `sites` and `times` are sites × (1 + lags)."""

    def __init__(self, sites: np.ndarray, times: np.ndarray) -> None:
        step = 1 + len(sites) // COMPARED
        self.sites, self.times = sites[::step], times[::step]

    @cached_property
    def _weights(self) -> np.ndarray:
        """Sites × candidates × (1 + lags)."""
        patterns, which = np.unique(self.times, axis=0, return_inverse=True)
        return first_innovation(correlations(patterns, CANDIDATES))[which.ravel()]

    def mean_squares(self, series: np.ndarray, weights: np.ndarray, pooled: bool) -> np.ndarray:
        """Of the innovations: series × candidates, or one row for the sum of all series."""
        lagged, roots = series[self.sites], np.sqrt(weights[self.sites[:, 0]] / len(self.sites))
        lagged = lagged * roots[:, None, None]
        if pooled:  # a square root of each site's moments stands for all the series
            lagged = np.asarray(np.linalg.qr(lagged.transpose(0, 2, 1), mode="r")).transpose(0, 2, 1)
        innovations = self._weights @ lagged
        squares = np.einsum("ics,ics->sc", innovations, innovations)
        return squares.sum(axis=0, keepdims=True) if pooled else squares

    def likeliest(self, mean_squares: np.ndarray) -> np.ndarray:
        """For each series, its shape and its variance."""
        variances = np.maximum(mean_squares, 1e-300)
        best = (np.log(variances) - 2 * np.log(self._weights[:, :, 0]).mean(axis=0)).argmin(axis=1)
        return np.column_stack([CANDIDATES[best], variances[np.arange(len(best)), best]])
