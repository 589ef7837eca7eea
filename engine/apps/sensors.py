"""Generated logs of a pump, for the demo."""

from typing import Any

import numpy as np

HISTORY, TODAY = 2000, 300  # rows, ten minutes apart
# Each sensor's level, its response to the load and to the weather, and its noise.
SENSORS = {
    "flow": (120, 15, 0, 1.0),
    "pressure in": (2, -0.1, 0, 0.02),
    "pressure out": (6, 0.5, 0, 0.04),
    "current": (30, 3, 0.2, 0.2),
    "speed": (1450, 60, 0, 4.0),
    "motor temperature": (55, 3, 2, 0.3),
    "bearing temperature": (45, 1.5, 2.5, 0.25),
    "water temperature": (14, 0, 1.5, 0.1),
    "air temperature": (16, 0, 4, 0.3),
    "vibration": (1.8, 0.15, 0, 0.03),
}


def sensor_logs() -> tuple[Any, Any]:
    """A history with gaps and spikes, and a later log in which a bearing runs warm and then a gauge sticks."""
    import pandas
    from scipy.signal import lfilter

    rng, count = np.random.default_rng(0), HISTORY + TODAY
    causes = lfilter([0.2], [1, -0.95], rng.standard_normal((count, 2)), axis=0)
    causes += np.sin(2 * np.pi * np.arange(count)[:, None] / 144 + [0, 1.5])
    level, load, weather, noise = np.transpose(list(SENSORS.values()))
    X = level + causes @ [load, weather] + noise * rng.standard_normal((count, len(level)))
    X[:HISTORY] += 40 * noise * (rng.random((HISTORY, len(level))) < 0.005)
    X[:HISTORY][rng.random((HISTORY, len(level))) < 0.02] = np.nan
    X[HISTORY + 100 : HISTORY + 180, list(SENSORS).index("bearing temperature")] += np.linspace(0, 6, 80)
    X[HISTORY + 240 :, 2] = X[HISTORY + 240, 2]
    frame = pandas.DataFrame(
        X.round(3), pandas.date_range("2025-03-01", periods=count, freq="10min", name="time"), list(SENSORS)
    )
    return frame[:HISTORY], frame[HISTORY:]
