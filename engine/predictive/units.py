"""Features that come in other units than the history had."""

from collections.abc import Iterator

import numpy as np

from .parts import Parts

LEAST_SAMPLES = 5  # that must agree
LEAST_HISTORY = 30  # samples, with fewer of which too little is known of the units
CALM = 1.5  # times their usual variance, that the other features may have
WHOLE = 0.8  # of a feature's entries must be outliers
CLOSE = 0.9  # the correlation with what was expected, from which a straight line is the explanation
OTHER_SCALE = 1.5  # a smaller factor is more likely a sensor's gain
KELVIN = 273.15


def other_units(parts: Parts) -> Iterator[tuple[int, str]]:
    """Each such feature, and how its values relate to the history's."""
    monitor, seen = parts.monitor, np.count_nonzero(~np.isnan(parts.x), axis=0)
    # Where the other features are off too, it is the state that has changed.
    if monitor.model.moments.evidence < LEAST_HISTORY or np.median(parts.entries.scale) ** 2 > CALM * monitor.optimism:
        return
    far = np.count_nonzero(np.abs(parts.standardised) > 4, axis=0)
    for j in np.flatnonzero((seen >= LEAST_SAMPLES) & (far >= WHOLE * seen)).tolist():
        x, expected = (values[~np.isnan(parts.x[:, j]), j] for values in (parts.x, parts.expected))
        if not x.std():
            continue
        slope, offset = 1.0, float(np.median(x - expected))
        if expected.std() and np.corrcoef(x, expected)[0, 1] > CLOSE:
            slope, offset = np.polyfit(expected, x, 1).tolist()
        elif np.median(expected):  # the level and the spread must have grown alike
            ratio = float(np.median(x) / np.median(expected))
            model = monitor.model
            grown = x.std() / model.widened(model.spread * model.kinds.stretch(model.kinds.backward(model.centre)))[j]
            slope, offset = (ratio, 0.0) if ratio > 0 and 1 / 3 < grown / ratio < 3 else (slope, offset)
        if not 1 / OTHER_SCALE < slope < OTHER_SCALE:
            shift = f" {'+-'[offset < 0]} {abs(offset):.3g}" if abs(offset) > x.std() / 2 else ""
            yield j, f"{slope:.3g} × what is expected{shift}"
        elif abs(abs(shift_alone := float(np.median(x - expected))) / KELVIN - 1) < 0.03:
            yield j, f"what is expected {'+-'[shift_alone < 0]} 273"
