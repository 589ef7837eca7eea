"""λ from the data, by the square-root PCP rule (Zhang, Yan and Wright, 2021).

The rule holds when level = √2·rms(Z), where λ_L and λ_S are fixed multiples of the level.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

CLOSE, NEARLY = 5e-3, 2.5e-2  # in log(√2·rms(Z) / level): of the last two looks, when the level is frozen
PATIENCE = 60  # looks
TIMID, BOLDER, BOLDEST = 0.6, 1.3, 10.0  # factors of the boldness after an overshoot and after a crawl, and its limit
FALL, RISE = 0.1, 3.0  # the most that the level moves at once
CLEARANCE = 1.08  # of λ_L over the noise's spectral norm, which also varies by chance


class Lambda(NamedTuple):
    l: float
    s: float

    def times(self, factor: float) -> "Lambda":
        return Lambda(self.l * factor, self.s * factor)


def above_the_noise(weights: Lambda, shape: tuple[int, int], share: float) -> Lambda:
    """λ for a level of 1. Z is then noise with an rms of 1/√2, which would enter L if λ_L were below its norm."""
    edge = math.sqrt(share / 2) * (math.sqrt(shape[0]) + math.sqrt(shape[1]))
    return Lambda(max(weights.l, CLEARANCE * edge), weights.s)


@dataclass
class Tuner:
    level: float
    floor: float  # noise-free data would take the level to zero
    observed: int
    active: bool = True
    updates: int = 0
    boldness: float = 2.5  # clipped entries follow the level, so the plain fixed-point step is too short
    miss: float = math.inf

    def update(self, zz: float, settled: bool) -> float:
        """The factor by which to multiply both λ, given ‖Z‖². Freezes once the rule holds at a settled L."""
        miss = 0.5 * math.log(max(2 * zz / self.observed / self.level**2, 1e-4))
        self.updates += 1
        resting = self.level <= 1.001 * self.floor and miss < 0
        if resting or (abs(miss) < CLOSE and abs(self.miss) < NEARLY and settled) or self.updates > PATIENCE:
            self.active = False
            return 1.0
        if math.isfinite(self.miss) and abs(miss) > CLOSE:
            if miss * self.miss < 0:
                self.boldness = max(1.0, TIMID * self.boldness)
            elif abs(miss) > 0.5 * abs(self.miss):
                self.boldness = min(BOLDEST, BOLDER * self.boldness)
        self.miss = miss
        return max(self.floor / self.level, min(RISE, max(FALL, math.exp(self.boldness * miss))))
