"""The readings on either side of each step of a series."""

import numpy as np


def before_and_after(seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nearest other step that is `seen`, each way. Where there is none it is the series' length."""
    places, steps = np.append(np.flatnonzero(seen), len(seen)), np.arange(len(seen))
    return places[np.searchsorted(places, steps) - 1], places[np.searchsorted(places, steps, "right")]
