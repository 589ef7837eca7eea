"""Planted data in an order."""

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.signal import lfilter


def sensors(seed=0, m=3000, n=12, k=3, noise=0.1, period=24, memory=0.0):
    """Slow factors with a daily cycle, and noise that has this autocorrelation."""
    rng = np.random.default_rng(seed)
    factors = lfilter([0.3], [1, -0.95], rng.standard_normal((m, k)), axis=0)
    if period:
        factors += 2 * np.sin(2 * np.pi * np.arange(m)[:, None] / period + rng.uniform(0, 6, k))
    errors = lfilter([noise * (1 - memory**2) ** 0.5], [1, -memory], rng.standard_normal((m, n)), axis=0)
    return factors @ rng.standard_normal((k, n)) + errors


def smooth_cube(seed=0, shape=(120, 20, 20), noise=0.02):
    rng = np.random.default_rng(seed)
    field = gaussian_filter(rng.standard_normal(shape), (4, 3, 3))
    return 15 + field / field.std() + noise * rng.standard_normal(shape)


def with_gaps(X, share=0.1, seed=0):
    return np.where(np.random.default_rng(seed + 1000).random(X.shape) < share, np.nan, X)


def rms(errors):
    return float(np.sqrt(np.mean(np.asarray(errors) ** 2)))


def interpolated(X):
    """Linearly, along the first axis."""
    steps = np.arange(len(X))
    return np.apply_along_axis(lambda x: np.interp(steps, steps[~np.isnan(x)], x[~np.isnan(x)]), 0, X)
