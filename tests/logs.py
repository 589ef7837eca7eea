"""Planted logs of sensors."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

START = pd.Timestamp("2025-05-01")


def waves(rng, hours, n=5):
    causes = np.column_stack([np.sin(2 * np.pi * hours / period + rng.uniform(0, 6)) for period in (24, 53)])
    return 10 + causes @ rng.normal(size=(2, n))


def framed(X, hours):
    times = pd.DatetimeIndex(START + pd.to_timedelta(np.rint(hours * 3600), "s"), name="time")
    return pd.DataFrame(X, times, [f"s{j}" for j in range(X.shape[1])])


def log(rng, count, n=5, noise=0.03):
    hours = np.arange(float(count))
    return framed(waves(rng, hours, n) + noise * rng.normal(size=(count, n)), hours)


def slow(rng, count, n, memory):
    """Stationary series of unit variance."""
    return lfilter([(1 - memory**2) ** 0.5], [1, -memory], rng.normal(size=(count + 2000, n)), axis=0)[2000:]


def rms(values):
    return float(np.sqrt(np.mean(np.square(np.asarray(values, float)))))


def turn(difference, whole=360):
    return (difference + whole / 2) % whole - whole / 2
